"""Compiles incrementally.

A configuration compiles to units: one for each port, section, action, next hop and set of routes.
Building a unit gives a scope, which records the units that it uses, the questions that it has
asked, and what it claims. A change builds again only the units whose answers have changed, and a
unit goes when its last user does. Until the commit, every former scope is kept for `undo`.
"""

import heapq
from collections.abc import Callable, Hashable, Iterable, Iterator
from enum import IntEnum
from typing import Any, Generic, TypeVar

from dataplane.engine.rib.entry import Entry
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError

K = TypeVar("K", bound=Hashable)
V = TypeVar("V", bound=Hashable)
Question = tuple[Any, ...]  # a function, and its arguments after the topic's subject


class Need(IntEnum):
    """Which changes of a unit make its user build again."""

    NUMBER = 0  # none
    SHAPE = 1  # those of where its packets go
    ALL = 2


class Numbers:
    """Ids that C knows units by. The lowest free one is used first."""

    def __init__(self, first: int, last: int, too_many: str) -> None:
        self.units: dict[int, Unit] = {}
        self.end, self._last, self._too_many = first, last, too_many
        self._free: list[int] = []

    def take(self, unit: "Unit") -> int:
        if not self._free and self.end > self._last:
            raise InputError(self._too_many)
        if not self._free:
            self._free.append(self.end)
            self.end += 1
        self.units[number := heapq.heappop(self._free)] = unit
        return number

    def give_back(self, number: int) -> None:
        del self.units[number]
        heapq.heappush(self._free, number)

    def is_scarce(self) -> bool:
        return 2 * len(self.units) > self._last


class Unit:
    """It has no scope until it is built, nor once it is unused."""

    __slots__ = ("build", "holds", "key", "number", "numbers", "scope", "state", "users")

    def __init__(self, key: Hashable, build: Callable[[Any], object], numbers: Numbers | None):
        self.key, self.build, self.numbers = key, build, numbers
        self.number = numbers.take(self) if numbers else 0
        self.scope: Scope | None = None
        self.users: dict[Scope, Need] = {}
        self.holds = 0  # by routes in a table, or by the configuration
        self.state: Any = None  # outlives its scopes

    @property
    def entry(self) -> Entry:
        assert self.scope and self.scope.entry
        return self.scope.entry


class Topic:
    """Something that scopes ask about, and which may change."""

    def __init__(self, subject: Any = None) -> None:
        self.subject = subject
        self.askers: dict[Question, dict[Scope, None]] = {}

    def answer(self, question: Question) -> Any:
        """A refusal is an answer too, since a change may lift it."""
        try:
            return question[0](self.subject, *question[1:])
        except InputError as error:
            return error

    def add(self, question: Question, scope: "Scope") -> None:
        self.askers.setdefault(question, {})[scope] = None

    def remove(self, question: Question, scope: "Scope") -> None:
        del self.askers[question][scope]
        if not self.askers[question]:
            del self.askers[question]


class Claims(Topic, Generic[K, V]):
    """Values that several scopes may give under one key. Equal ones count once."""

    def __init__(self) -> None:
        super().__init__({})
        self.counts: dict[K, dict[V, int]] = self.subject

    @staticmethod
    def at(counts: dict[K, dict[V, int]], key: K) -> tuple[V, ...]:
        return tuple(counts.get(key, ()))

    def count(self, key: K, value: V, change: int) -> bool:
        """Says whether the value has come or gone."""
        values = self.counts.setdefault(key, {})
        values[value] = count = values.get(value, 0) + change
        if not count:
            del values[value]
        if not values:
            del self.counts[key]
        return count == max(change, 0)

    def changed(self, graph: "Graph", key: K) -> None:
        if (self.at, key) in self.askers:
            graph.ask_again(self, [(self.at, key)])


class Scope:
    """What one build of a unit has made and depends on."""

    def __init__(self, unit: Unit) -> None:
        self.unit = unit
        self.is_open = True
        self.entry: Entry | None = None  # of an action
        self.value: Any = None  # what the build has returned
        self.error: InputError | None = None
        self.tolerates = False  # it has done without the units that have failed
        self.needs: dict[Unit, Need] = {}
        self.answers: dict[tuple[Topic, Question], Any] = {}
        self.claims: list[tuple[Claims[Any, Any], Any, Any]] = []
        self.kept: list[object] = []
        self.checks: list[tuple[Unit, Callable[[], object]]] = []
        self.commits: list[Callable[[Steps], object]] = []
        self.retirements: list[Callable[[Steps], object]] = []


def same(one: object, other: object) -> bool:
    try:
        return one is other or bool(one == other)
    except Exception:  # a user's settings may hold anything, such as arrays
        return False


class Graph:
    def __init__(self, make_scope: Callable[[Unit], Scope]) -> None:
        self.units: dict[Hashable, Unit] = {}
        self._make_scope = make_scope
        self._begin()

    def _begin(self) -> None:
        self.former: dict[Unit, Scope | None] = {}  # of the units that were built or dropped
        self.created: dict[Unit, None] = {}
        self._former_holds: dict[Unit, int] = {}
        self._unbuilt: dict[Unit, None] = {}
        self._stale: dict[Unit, None] = {}
        self._unused: dict[Unit, None] = {}
        self._failed: dict[Unit, bool] = {}  # with whether a user has failed with it
        self._reshaped: set[Unit] = set()

    def unit(
        self, key: Hashable, build: Callable[[Any], object], numbers: Numbers | None = None
    ) -> Unit:
        """Finds or makes it. It is built once something needs it or holds it."""
        unit = self.units.get(key)
        if unit is None:
            unit = self.units[key] = Unit(key, build, numbers)
            self.created[unit] = None
        return unit

    def hold(self, unit: Unit, change: int = 1) -> None:
        self._former_holds.setdefault(unit, unit.holds)
        unit.holds += change
        if not unit.holds:
            self._unused[unit] = None
        elif not unit.scope:
            self._unbuilt[unit] = None

    def need(self, user: Scope, unit: Unit, need: Need = Need.NUMBER) -> Scope:
        if not unit.scope or (need and unit in self._stale):
            self._build(unit)
        assert unit.scope
        self.depend(user, unit, need)
        if unit.scope.error:
            self._failed[unit] = True
            self.depend(user, unit, Need.ALL)
            raise unit.scope.error
        return unit.scope

    def need_later(self, user: Scope, unit: Unit, meanwhile: Entry) -> None:
        """For a unit that can only be built once the routes are known."""
        if not unit.scope:
            self.former.setdefault(unit, None)
            unit.scope = self._make_scope(unit)
            unit.scope.entry = meanwhile
            self._stale[unit] = None
        self.depend(user, unit, Need.NUMBER)

    @staticmethod
    def depend(user: Scope, unit: Unit, need: Need) -> None:
        user.needs[unit] = unit.users[user] = max(need, user.needs.get(unit, need))

    def claim(self, scope: Scope, claims: Claims[K, V], key: K, value: V) -> None:
        scope.claims.append((claims, key, value))
        if claims.count(key, value, 1):
            claims.changed(self, key)

    def ask_again(self, topic: Topic, questions: Iterable[Question] | None = None) -> None:
        for question in topic.askers if questions is None else questions:
            answer = topic.answer(question)
            for scope in topic.askers[question]:
                if not same(scope.answers[topic, question], answer):
                    self._stale[scope.unit] = None

    def build_new(self) -> None:
        while self._unbuilt:
            units, self._unbuilt = self._unbuilt, {}
            for unit in units:
                if unit.holds and not unit.scope:
                    self._build(unit)

    def settle(self, before_stale: Callable[[], object]) -> None:
        """Builds until nothing is out of date."""
        waiting: list[Unit] = []
        while True:
            self.build_new()
            if self._unused:
                unit, _ = self._unused.popitem()
                if unit.scope and not unit.holds and not unit.users:
                    self._replace(unit, None)
                continue
            before_stale()
            if self._unused or self._unbuilt:
                continue
            if not self._stale:
                return
            waiting = waiting or [*reversed(self._stale)]
            if (unit := waiting.pop()) in self._stale:
                self._build(unit)

    def failure(self) -> Scope | None:
        """A build may fail for a moment, until its unit is dropped or built again. This is the
        first that has stayed so. A user's failure is preferred, since its message says more."""
        failed = sorted(self._failed, key=self._failed.__getitem__) if self._failed else ()
        scopes = (unit.scope for unit in failed if unit.scope and unit.scope.error)
        return next((one for one in scopes if not self._is_tolerated(one.unit)), None)

    def _is_tolerated(self, unit: Unit) -> bool:
        users = (
            one.tolerates or (one.error and self._is_tolerated(one.unit)) for one in unit.users
        )
        return not unit.holds and bool(unit.users) and all(users)

    def checks(self) -> Iterator[tuple[Scope, Callable[[], object]]]:
        """Those of new scopes, and those behind which something has changed."""
        affected, waiting = set(self._reshaped), [*self._reshaped]
        scopes = dict.fromkeys(unit.scope for unit in self.former if unit.scope)
        while waiting:
            for user in waiting.pop().users:
                scopes[user] = None
                if user.entry and user.unit not in affected:
                    affected.add(user.unit)
                    waiting.append(user.unit)
        for scope in scopes:
            for unit, check in scope.checks:
                if unit in affected or scope.unit in self.former:
                    yield scope, check

    def finish(self) -> None:
        for unit in self.created:
            if not unit.scope:
                self.forget(unit)
        self._begin()

    def undo(self) -> None:
        for unit, scope in self.former.items():
            self._link(unit.scope, -1, notify=False)
            self._link(scope, 1, notify=False)
            unit.scope = scope
        for unit, holds in self._former_holds.items():
            unit.holds = holds
        self.finish()

    def forget(self, unit: Unit) -> None:
        del self.units[unit.key]
        if unit.numbers:
            unit.numbers.give_back(unit.number)

    def dismantle(self) -> None:
        """Breaks the cycles, so that a router's memory goes as soon as its user lets go of it."""
        for unit in self.units.values():
            if unit.scope:
                vars(unit.scope).clear()
            unit.scope = unit.state = None
        self.units.clear()

    def _build(self, unit: Unit) -> None:
        self._stale.pop(unit, None)
        self._failed.pop(unit, None)
        scope = self._make_scope(unit)
        try:
            scope.value = unit.build(scope)
        except InputError as error:
            scope.error, scope.entry = error, Entry("")
            scope.commits, scope.retirements, scope.checks = [], [], []
            self._failed[unit] = False
        finally:
            scope.is_open = False
            self._replace(unit, scope)

    def _replace(self, unit: Unit, scope: Scope | None) -> None:
        """The new scope is linked before the old one is unlinked, so what both need stays."""
        old, unit.scope = unit.scope, scope
        self.former.setdefault(unit, old)
        self._link(old, -1, notify=True)
        if not scope:
            self._stale.pop(unit, None)
        elif old:
            before, after = old.entry, scope.entry
            if not (before and after) or before.shape() != after.shape():
                changes = Need.SHAPE
                self._reshaped.add(unit)
            elif before != after:
                changes = Need.ALL
            else:
                return
            self._stale |= {user.unit: None for user, need in unit.users.items() if need >= changes}

    def _link(self, scope: Scope | None, change: int, notify: bool) -> None:
        if scope is None:
            return
        for unit, need in scope.needs.items():
            if change > 0:
                unit.users[scope] = need
            else:
                del unit.users[scope]
                if not unit.users:
                    self._unused[unit] = None
        for topic, question in scope.answers:
            (topic.add if change > 0 else topic.remove)(question, scope)
        for claims, key, value in scope.claims:
            if claims.count(key, value, change) and notify:
                claims.changed(self, key)
