"""Changes a router's compiled configuration, whole or not at all."""

import logging
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any

from dataplane.engine.native import ffi, lib
from dataplane.engine.rib import roots
from dataplane.engine.rib.feature import Context
from dataplane.engine.rib.graph import Scope
from dataplane.engine.rib.lines import RouteLines
from dataplane.engine.rib.memory import Memory
from dataplane.engine.rib.ports import Ports
from dataplane.engine.rib.rib import Rib
from dataplane.engine.rib.routes import MAX_ROUTES
from dataplane.engine.rib.sets import Member, Rivalry
from dataplane.engine.rib.settings import Settings
from dataplane.engine.rib.setup import Setup
from dataplane.engine.rib.tables import Tables
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError, located

_MOST_WARNINGS = 20
_NO_FIB = bytes(ffi.sizeof("struct dp_fib"))
log = logging.getLogger("dataplane")


class Compiler:
    """A transaction is `prepare`, and then either `commit` or `undo`."""

    def __init__(self, context: Context, router: Any) -> None:
        self.tables: Tables = Tables(context, lambda unit: Setup(unit, self.tables), router)
        self.rib, self.memory = Rib(self.tables), Memory(self.tables)
        self._former: tuple[Settings | None, Ports | None] = None, None
        self._known_tables = self._held_tables = 0
        self._changed_prefixes = 0
        self.allows_unresolved = False  # next hops of the lines that are added
        self._unused_tables: set[int] = set()  # that have been warned of

    def prepare(
        self,
        settings: Settings,
        ports: Ports,
        lines: Iterable[tuple[RouteLines, str]],
        replace_lines: bool = False,
        learn: Callable[[Rib], object] | None = None,
    ) -> None:
        """`lines` come with their origins. `learn` applies what has changed in the kernel, which
        must be accepted even if it makes a loop. If this raises, call `undo`."""
        tables, graph = self.tables, self.tables.graph
        old, old_ports = self._former = tables.settings.subject, tables.ports.subject
        tables.settings.subject, tables.ports.subject = settings, ports
        if not old:
            self._hold(("router",), roots.build_router)
        if ports is not old_ports:
            graph.ask_again(tables.ports)
            self._hold_all("port", roots.build_port, old.ports if old else (), settings.ports)
        if replace_lines:
            self.rib.remove_lines()
        for some, origin in lines:
            self.rib.apply(some, origin)
        if learn:
            learn(self.rib)
        graph.build_new()
        if settings is not old:
            graph.ask_again(tables.settings)
            names = old.sections if old else ()
            self._hold_all("section", roots.build_section, names, settings.sections)
        graph.settle(self._catch_up)
        if failed := graph.failure():
            self._raise(failed)
        if not self.allows_unresolved:
            self.rib.check_next_hops()
        for scope, check in graph.checks() if graph.former else ():
            try:
                check()
            except InputError as error:
                if learn:
                    tables.warnings.append((scope, str(error)))
                    continue
                with located(self.rib.place_of(scope.unit)):
                    raise error from None
        self._changed_prefixes = sum(table.prepare() for table in tables.staged)
        if any(len(table) > MAX_ROUTES for table in tables.staged):
            raise InputError(f"a routing table has at most {MAX_ROUTES} prefixes; use fewer")
        self.memory.reserve()

    def commit(self, steps: Steps, last: Callable[[Steps], object]) -> None:
        """Runs `steps`, the transaction's own, and those that `last` adds, between two batches. A
        change of one prefix that needs no step is published while the workers run."""
        tables, graph = self.tables, self.tables.graph
        if tables.warnings or self.rib.warnings or len(tables.by_id) > 1:
            self._log_warnings()
        accelerator = tables.context.accelerator
        accelerator.begin(graph.former, self._former[1] is not tables.ports.subject)
        for unit in graph.former:
            for commit in unit.scope.commits if unit.scope else ():
                commit(steps)
        for scope in reversed(graph.former.values()):
            while scope and scope.retirements:
                scope.retirements.pop(0)(steps)
        self.memory.write(steps)
        last(steps)
        staged = [*tables.staged]
        for table in staged:
            if steps or self._changed_prefixes > 1:
                steps.call(lib.dp_table_publish, table.c)
            else:
                lib.dp_table_publish(table.c)
        graph.finish()
        self._end()
        try:
            tables.workers.run(steps)
            accelerator.follow(staged, bool(steps))
        finally:
            for table in staged:
                lib.dp_table_finish(table.c)
                self.memory.published(table)

    def undo(self) -> None:
        tables = self.tables
        tables.graph.undo()
        tables.settings.subject, tables.ports.subject = self._former
        for table in tables.staged:
            lib.dp_table_undo(table.c)
        self._held_tables = self._known_tables
        while len(tables.by_id) > max(self._known_tables, 1):
            del tables.routing[tables.by_id.pop().number]
            ffi.buffer(tables.workers.tables.fibs + len(tables.by_id))[:] = _NO_FIB
        self._end()

    def _end(self) -> None:
        self._known_tables, self._former = self._held_tables, (None, None)
        self.tables.staged.clear()
        self.tables.warnings.clear()
        self.rib.begin()

    def _hold(self, key: Hashable, build: Callable[[Setup], object], change: int = 1) -> None:
        graph = self.tables.graph
        graph.hold(graph.unit(key, build), change)
        graph.build_new()

    def _hold_all(
        self, kind: str, build: Callable[[str, Setup], object], old: Any, new: Any
    ) -> None:
        for name in old:
            if name not in new:
                self._hold((kind, name), partial(build, name), -1)
        for name in new:
            if name not in old:
                self._hold((kind, name), partial(build, name))

    def _catch_up(self) -> None:
        while self._held_tables < len(self.tables.by_id):
            number = self.tables.by_id[self._held_tables].number
            self._held_tables += 1
            self._hold(("table", number), partial(roots.build_table, number))
        self.rib.notify_watches()

    def _raise(self, scope: Scope) -> None:
        error, unit, rib = scope.error, scope.unit, self.rib
        assert error
        if isinstance(error, Rivalry):
            first, second = sorted(error.members, key=_stage_of)
            prefix, rival = rib.prefix_of(unit).network(), rib.place_of_route(first, unit)
            with located(rib.place_of_route(second, unit)):
                raise InputError(f"{prefix} is already given by {rival}; {error.fix}")
        with located(rib.place_of(unit)):
            raise error

    def _log_warnings(self) -> None:
        rib, current = (
            self.rib,
            (one for one in self.tables.warnings if one[0].unit.scope is one[0]),
        )
        scopes = {text: scope for scope, text in reversed([*current])}
        warnings = [*rib.warnings, *self._find_unused_tables()]
        count = len(warnings) + len(scopes)
        for text in [*reversed(scopes)][:_MOST_WARNINGS]:
            warnings.append((rib.place_of(scopes[text].unit), text))
        for place, text in warnings[:_MOST_WARNINGS]:
            log.warning("%s", f"{place}: {text}" if place else text)
        if count > _MOST_WARNINGS:
            log.warning("%d more warnings are left out", count - _MOST_WARNINGS)

    def _find_unused_tables(self) -> Iterable[tuple[str, str]]:
        """Linux selects tables by `ip rule`, which a pasted listing does not show."""
        tables, used = self.tables, list[int]()
        for lines in self.rib.sources:
            for kind, meaning in enumerate(lines.meanings):
                if (
                    meaning.edit
                    or not meaning.template
                    or not (table := tables.routing[meaning.table]).id
                ):
                    continue
                if not used:
                    used = [0]
                    for one in used:
                        used += tables.table_users.counts.get(one, {}).keys() - used
                    self._unused_tables -= set(used)
                if table.id not in self._unused_tables and table.id not in used:
                    self._unused_tables.add(table.id)
                    text = (
                        f"no port or SID looks up table {table.number}, so its routes have no "
                        f"effect; move them to the main table, or set `table = {table.number}` on "
                        "a port"
                    )
                    yield lines.place(lines.kinds.index(kind)), text


def _stage_of(member: Member) -> tuple[bool, bool, int]:
    """Of two rivals the later is blamed: ports come first, then lines, then sections."""
    return member.origin != "local", member.owner is not None, member.position
