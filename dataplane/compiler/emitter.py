"""Writes C along the paths through a function.

A path has its own types for the variables. Where paths meet they are joined if one type holds each
variable that is still needed. Otherwise each goes on by itself, with its own copy of the code.
"""

import itertools
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NoReturn, TypeVar

from dataplane.compiler.code import Block, If, Jump, bare, identifier, negated
from dataplane.compiler.values import (
    Const,
    Int,
    Leaf,
    Maybe,
    Mismatch,
    OptionValue,
    Refused,
    Stale,
    Tuple,
    Unknown,
    Value,
    aligned,
    boolean,
    common,
    integer,
    noun_of,
    walk,
    with_leaves,
)

T = TypeVar("T")
V = TypeVar("V", bound=Value)
RESULT = "="  # the variable in which a path carries an expression's value to a join
# Variables that begin with "!" are the compiler's, and have this value on paths that lack them.
UNSET = Tuple((integer(-1), integer(0), integer(False)))
_MOST_LINES, _MOST_PATHS = 6000, 64


class Ended(Exception):
    """The present path has returned, or always raises."""


@dataclass
class Path:
    block: Block
    variables: dict[str, Value] = field(default_factory=dict)
    known: dict[Hashable, Any] = field(default_factory=dict)  # what need not be read again
    unset: frozenset[str] = frozenset()  # names of fields that may be None

    def branch(self, block: Block) -> "Path":
        return Path(block, dict(self.variables), dict(self.known), self.unset)


Outcome = tuple[Path, Value]


class Emitter:
    def __init__(self) -> None:
        self.body = Block()
        self.path, self.line = Path(self.body), "its verdict"
        self.unknown: list[Refused] = []  # where paths were cut short by `Unknown` values
        self.place = ""
        self._numbers, self._lines = itertools.count(1), 0

    def name(self, hint: str) -> str:
        return f"{identifier(hint)}_{next(self._numbers)}"

    def emit(self, line: str) -> None:
        self._lines += 1
        if self._lines > _MOST_LINES:
            raise Refused(
                f"it needs more than {_MOST_LINES} lines of C; use a Map for long tables, and give "
                "each variable one type"
            )
        self.path.block.items.append(line)

    def bind(self, value: V, hint: str) -> V:
        """Computes its parts now, into variables."""

        def needs_variable(part: Value) -> bool:
            is_known = isinstance(part, Int) and part.known is not None
            return isinstance(part, Leaf) and not is_known and not re.fullmatch(r"[\w.]+", part.c)

        def store(leaf: Leaf) -> str:
            if not needs_variable(leaf):
                return leaf.c
            self.emit(f"{leaf.ctype} {(name := self.name(hint))} = {bare(leaf.c)};")
            return name

        return with_leaves(value, store) if any(map(needs_variable, walk(value))) else value

    def end(self, verdict: str) -> NoReturn:
        self.emit(f"return {verdict};")
        raise Ended

    def raising(self, cause: str) -> str:
        """`cause` is the compiler's own text."""
        return f'dp_raise(p, "{self.line}: {cause}")'

    def fail(self, cause: str) -> NoReturn:
        self.end(self.raising(cause))

    def check(self, condition: Int, cause: str) -> None:
        """The packet raises unless it holds."""
        if condition.known == 0:
            self.fail(cause)
        if condition.known is None and not self.path.known.get(condition.c):
            self.emit(f"if (dp_unlikely({bare(negated(condition.c))}))")
            self.emit(f"    return {self.raising(cause)};")
            self.path.known[condition.c] = True

    def usable(self, value: Value, none: bool = False) -> Value:
        """With `none` it may be None. Otherwise that raises."""
        if isinstance(value, Maybe) and not none:
            self.check(value.present, "a value is None")
            value = value.value
        if isinstance(value, OptionValue) and not none:
            is_number = boolean(f"({value.width.c} == 1 || {value.width.c} == 2)")
            self.check(is_number, "the TCP option is no number")
            value = value.bits
        if isinstance(value, Stale):
            raise Refused(value.why)
        if isinstance(value, Unknown):
            fix = "give it as in Map(..., value=int)"
            self.unknown.append(
                Refused(f"the type of the values in {value.name} is not known; {fix}")
            )
            self.unknown[-1].place = self.place
            raise Ended
        return value

    def spoil(self, is_affected: Callable[[Value], bool], why: str) -> None:
        variables = self.path.variables
        for name, value in variables.items():
            if any(map(is_affected, walk(value))):
                variables[name] = Stale(why)

    def fork(self, condition: Int) -> tuple[Path | None, Path | None]:
        """The paths on which it holds, and on which it does not."""
        path = self.path
        if condition.known is not None:
            return (path, None) if condition.known else (None, path)
        yes, no = (path.branch(Block(path.block)) for _ in range(2))
        yes.known[condition.c] = no.known[negated(condition.c)] = True
        path.block.items.append(If(condition.c, yes.block, no.block))
        return yes, no

    def along(self, path: Path | None, work: Callable[[], T]) -> list[tuple[Path, T]]:
        """Gives nothing if the path ends."""
        if path:
            self.path = path
            with suppress(Ended):
                value = work()
                return [(self.path, value)]
        return []

    def either(
        self, condition: Int, then: Callable[[], Value], otherwise: Callable[[], Value]
    ) -> Value:
        if condition.known is not None:
            return then() if condition.known else otherwise()
        start, (yes, no) = self.path, self.fork(condition)
        assert yes and no
        outcomes = self.along(yes, then) + self.along(no, otherwise)
        if len(outcomes) == 2 and all(
            not one.block.items and one.variables == start.variables for one in (yes, no)
        ):
            start.block.items.pop()
            self.path = start
            return _chosen(condition, outcomes[0][1], outcomes[1][1])
        return self.unite(outcomes)

    def choose(self, arms: Sequence[tuple[Int, Callable[[], Value]]]) -> Value:
        """The first arm whose condition holds. The last one's is not tested."""
        (condition, arm), *others = arms
        return self.either(condition, arm, lambda: self.choose(others)) if others else arm()

    def unite(self, outcomes: Sequence[Outcome]) -> Value:
        """Goes on with one path, inside an expression."""
        if not outcomes:
            raise Ended
        for path, value in outcomes:
            path.variables[RESULT] = value
        self.path, *others = self.join([path for path, _ in outcomes], lambda _: True)
        if others:
            raise _two_types(self.path.variables[RESULT], others[0].variables[RESULT])
        return self.path.variables.pop(RESULT)

    def join(self, paths: Sequence[Path], is_needed: Callable[[str], bool]) -> list[Path]:
        groups: list[tuple[list[Path], dict[str, Value]]] = []
        for path in paths:
            own = {name: one for name, one in path.variables.items() if is_needed(name)}
            for members, types in groups:
                with suppress(Mismatch):
                    types |= _common_types(types, own)
                    members.append(path)
                    break
            else:
                groups.append(([path], own))
        if len(groups) > _MOST_PATHS:
            raise Refused("its variables have too many combinations of types; give each one type")
        return [self._merged(*group) if group[0][1:] else group[0][0] for group in groups]

    def _merged(self, paths: list[Path], types: dict[str, Value]) -> Path:
        lineages = zip(*(path.block.ancestors() for path in paths), strict=False)
        home = [blocks[0] for blocks in lineages if len(set(blocks)) == 1][-1]
        joined = Path(Block(home, self.name("joined")))
        joined.unset = frozenset().union(*(path.unset for path in paths))
        joined.known = {
            key: one
            for key, one in paths[0].known.items()
            if all(path.known.get(key) is one for path in paths)
        }
        for name, kind in types.items():
            values = [path.variables.get(name, UNSET) for path in paths]
            same = all(one == values[0] for one in values)
            joined.variables[name] = (
                values[0] if same else self._phi(name, kind, paths, values, home)
            )
        for path in paths:
            path.block.items.append(Jump(joined.block))
        home.items.append(joined.block)
        return joined

    def _phi(
        self, name: str, kind: Value, paths: list[Path], values: list[Value], home: Block
    ) -> Any:
        columns = _unknown_columns(kind, values)

        def variable(leaf: Leaf) -> str:
            column = [one.c for one in next(columns)]
            new = self.name(name.partition(":")[2])
            home.declarations.append(f"{leaf.ctype} {new};")
            for path, expression in zip(paths, column, strict=True):
                path.block.items.append(f"{new} = {bare(expression)};")
            return new

        return with_leaves(kind, variable)


def _common_types(types: dict[str, Value], own: dict[str, Value]) -> dict[str, Value]:
    if any(name[0] != "!" for name in types.keys() ^ own.keys()):
        raise Mismatch
    return {name: common(types.get(name, UNSET), own.get(name, UNSET)) for name in types | own}


def _unknown_columns(kind: Value, values: Sequence[Value]) -> Iterator[list[Leaf]]:
    """For each leaf of `kind` that is not a literal, that part of each value."""
    for pairs in zip(*(aligned(kind, value) for value in values), strict=True):
        if not (isinstance(leaf := pairs[0][0], Int) and leaf.known is not None):
            yield [own for _, own in pairs]


def _two_types(one: Value, other: Value) -> Refused:
    return Refused(
        f"this gives {noun_of(one)} or {noun_of(other)}, and one C variable cannot hold both; "
        "use an `if` statement"
    )


def _chosen(condition: Int, one: Value, other: Value) -> Value:
    try:
        kind = common(one, other)
    except Mismatch:
        raise _two_types(one, other) from None
    columns = _unknown_columns(kind, [one, other])

    def expression(leaf: Leaf) -> str:
        first, second = (own.c for own in next(columns))
        if isinstance(leaf, Int) and leaf.is_bool and {first, second} & {"0", "1"}:
            test = condition.c if second in "01" else negated(condition.c)
            rest, constant = (first, second) if second in "01" else (second, first)
            if constant == "0":
                return all_of([boolean(test), boolean(rest)]).c
            return any_of([boolean(negated(test)), boolean(rest)]).c
        cast = f"({leaf.ctype})"
        return f"({condition.c} ? {cast}{first} : {cast}{second})"

    return one if one == other and isinstance(one, Const) else with_leaves(kind, expression)


def _combined(conditions: Sequence[Int], operator: str, neutral: bool) -> Int:
    texts = [one.c for one in conditions if one.c != str(int(neutral))]
    if not texts or str(int(not neutral)) in texts:
        return integer(neutral != bool(texts))
    return boolean(f"({f' {operator} '.join(texts)})" if texts[1:] else texts[0])


def all_of(conditions: Sequence[Int]) -> Int:
    return _combined(conditions, "&&", True)


def any_of(conditions: Sequence[Int]) -> Int:
    return _combined(conditions, "||", False)


def not_(condition: Int) -> Int:
    return (
        boolean(negated(condition.c)) if condition.known is None else integer(not condition.known)
    )
