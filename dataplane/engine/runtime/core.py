"""A running router's control side, for the packages that build on the engine."""

import bisect
import gc
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dataplane.engine.native import lib
from dataplane.engine.observe.counters import Counters, read_counters
from dataplane.engine.rib.feature import Context
from dataplane.engine.rib.lines import RouteLines
from dataplane.engine.rib.rib import COMMAND, FILE, KEPT, Rib
from dataplane.engine.rib.settings import Settings, changed
from dataplane.engine.rib.transaction import Compiler
from dataplane.engine.runtime.batch import BatchReader, joined
from dataplane.engine.runtime.history import History
from dataplane.engine.runtime.plugin_state import StateCommands
from dataplane.engine.runtime.ports import Opener, PortSet
from dataplane.engine.runtime.reports import Changes, difference
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError, located

HISTORY = "changes"  # its name in the state file
log = logging.getLogger("dataplane")
Lines = list[tuple[RouteLines, str]]


class Core:
    """Its methods take `context.lock`, so any thread may call them."""

    settings: Settings

    def __init__(self, context: Context, opener: Opener, router: Any) -> None:
        """`router` is a weak proxy."""
        self.context, self.workers = context, context.workers
        self.ports = PortSet(context, opener)
        self.compiler = Compiler(context, router)
        self.tables, self.rib = self.compiler.tables, self.compiler.rib
        self.history = History(context.saved.get(HISTORY, {}))
        self.state = StateCommands(context)
        self.can_keep = True
        self.after_change: Callable[[], object] = lambda: None
        self._is_changing = self._has_old_plugins = False
        self._reader: BatchReader | None = None

    def load(self, config: Settings, report: bool = False) -> Changes | None:
        """Changes to a whole configuration, and the kept changes on top of it."""
        with self.context.lock, located(config.origin):
            is_first = not hasattr(self, "settings")
            if not is_first and (config.workers, config.cpus) != (
                self.settings.workers,
                self.settings.cpus,
            ):
                raise InputError("workers: they cannot change while a router runs; start a new one")
            if is_first and (
                early := {k: one for k, one in config.sections.items() if one[0].is_first}
            ):
                bare = {
                    k: one.model_copy(update={"ingress": (), "egress": ()})
                    for k, one in config.ports.items()
                }
                self._change(changed(config, sections=early, ports=bare), [], True)
            kept = fitting = [*self.history.kept.values()]
            try:
                changes = self._change(*self._with_kept(config, kept), True, report)
            except InputError:
                if not kept:
                    raise
                self._change(*self._with_kept(config, []), True, trial=True)
                self.compiler.allows_unresolved = True  # as when the kept changes were made
                try:
                    fitting = self._fitting(config, [], kept)
                    changes = self._change(*self._with_kept(config, fitting), True, report)
                finally:
                    self.compiler.allows_unresolved = False
            self.history.skipped = {*kept} - {*fitting}
            if self.history.passing:
                self.history.drop_passing(
                    "the restart has undone" if is_first else "the reload undoes"
                )
                self.context.unsaved.add(HISTORY)
            return changes

    def apply(
        self, lines: Sequence[str], keep: bool = False, report: bool = False
    ) -> Changes | None:
        """Applies a batch of changes."""
        with self.context.lock:
            if keep and not self.can_keep:
                raise InputError("--keep needs a state file; start the router with --state FILE")
            if keep:
                self.history.check_room(lines)
            lines = joined(lines)
            name = (lambda _: "") if report and len(lines) == 1 else _line_at
            batch = self._reader_for(self.settings).read(lines, self.settings, name)
            routes = [(batch.routes, KEPT if keep else COMMAND)]
            try:
                changes = self._change(batch.settings, routes, False, report)
            except InputError as error:
                if not batch.others or str(error).startswith("line "):
                    raise
                with located(name(self._blame(lines, [*batch.others], str(error)))):
                    raise error from None
            self.history.record(lines, batch, keep)
            self.context.unsaved.add(HISTORY)
            return changes

    def edit(self, settings: Settings) -> Changes:
        """Changes the settings, and leaves the routes alone."""
        with self.context.lock:
            changes = self._change(settings, [], False, report=True)
            assert changes
            return changes

    def learn(self, work: Callable[[Rib], object]) -> None:
        """Applies what has changed in the kernel's routes."""
        with self.context.lock:
            self._change(self.settings, [], False, learn=work)

    def examine_ports(self) -> None:
        """Applies what has changed in Linux on the ports' interfaces."""
        with self.context.lock:
            self._change(
                changed(self.settings, ports={**self.settings.ports}), [], False, learn=bool
            )

    def forget(self) -> list[str]:
        """The kept changes last only until the next reload or restart from now on."""
        with self.context.lock:
            history, lines = self.history, [*self.history.kept.values()]
            history.passing, history.kept = history.kept | history.passing, {}
            self.context.unsaved.add(HISTORY)
            return lines

    def command(self, name: str, arguments: Mapping[str, Any]) -> Any:
        """Runs one of the features' commands."""
        self.workers.check_between_batches(name)
        with self.context.lock:
            return self.find_command(name)(**arguments)

    def find_command(self, name: str) -> Callable[..., Any]:
        for known in [
            self.state.commands(),
            *(f.commands() for f in self.context.features.values()),
        ]:
            if command := known.get(name):
                return command
        section = name.partition(".")[0]
        raise InputError(f"the router has no command {name!r:.100}; add `{section}` to its file")

    def counters(self) -> Counters:
        ports = self.ports.running.items()
        return read_counters(self.tables, {name: one.backend.missed() for name, one in ports})

    def attend(self) -> None:
        for feature in [*self.context.features.values()]:
            feature.attend()

    def reclaim(self, now: bool = False) -> None:
        """Frees what earlier changes have replaced."""
        memory = self.compiler.memory
        memory.reclaim(now)
        if not memory.has_garbage():
            self.ports.release()
            if self._has_old_plugins:  # a module and its functions refer to each other
                self._has_old_plugins = False
                gc.collect()
                lib.dp_trim_heap()

    def dismantle(self) -> None:
        """Breaks the cycles, so that the memory goes as soon as the user lets go of the router."""
        self.tables.graph.dismantle()
        for part in (self.context, self.tables, self.compiler, *self.tables.features.values()):
            vars(part).clear()
        vars(self).clear()

    def _reader_for(self, settings: Settings) -> BatchReader:
        if not self._reader or self._reader.registry is not settings.registry:
            self._reader = BatchReader(settings.registry)
        return self._reader

    def _with_kept(self, config: Settings, kept: list[str]) -> tuple[Settings, Lines]:
        batch = self._reader_for(config).read(kept, config, lambda _: "", again=True)
        return batch.settings, [(config.routes, FILE), (batch.routes, KEPT)]

    def _blame(self, lines: Sequence[str], suspects: list[int], message: str) -> int:
        """The index of the first suspect with which a batch fails as it has."""

        def fails(last: int) -> bool:
            batch = self._reader_for(self.settings).read(lines[: last + 1], self.settings, _line_at)
            try:
                self._change(batch.settings, [(batch.routes, COMMAND)], False, trial=True)
            except InputError as error:
                return str(error) == message
            return False

        return suspects[bisect.bisect_left(suspects, True, hi=len(suspects) - 1, key=fails)]

    def _fitting(self, config: Settings, good: list[str], doubtful: list[str]) -> list[str]:
        """Adds to the `good` kept changes those of the others that still fit the configuration."""
        try:
            self._change(*self._with_kept(config, good + doubtful), True, trial=True)
        except InputError as error:
            if len(doubtful) > 1:
                half = len(doubtful) // 2
                return self._fitting(
                    config, self._fitting(config, good, doubtful[:half]), doubtful[half:]
                )
            log.warning("the kept change %r is skipped: %s", doubtful[0], error)
            return good
        return good + doubtful

    def _change(
        self,
        settings: Settings,
        lines: Lines,
        replace_lines: bool,
        report: bool = False,
        trial: bool = False,
        learn: Callable[[Rib], object] | None = None,
    ) -> Changes | None:
        self._check_ready()
        former, compiler = getattr(self, "settings", None), self.compiler
        is_scarce = self.tables.next_hops.is_scarce() or self.tables.behaviours.is_scarce()
        if not self.workers.threads:
            self.workers.settle()
        elif compiler.memory.has_garbage() and (is_scarce or replace_lines):
            self.reclaim(now=is_scarce)
        new_ports = not former or settings.ports is not former.ports
        self._is_changing = True
        try:
            try:
                ports = (
                    self.ports.prepare(settings.ports) if new_ports else self.tables.ports.subject
                )
            except BaseException:
                self.ports.undo()
                raise
            try:
                compiler.prepare(settings, ports, lines, replace_lines, learn)
            except BaseException:
                self._undo(new_ports)
                raise
            if trial:
                self._undo(new_ports)
                return None
            removed = self.rib.changed_lines(added=False) if report else []
            self.rib.annotate()
            added = self.rib.changed_lines(added=True) if report else []
            steps, self.settings = Steps(), settings
            if new_ports:
                self.ports.open(steps)
            compiler.commit(steps, self.ports.close if new_ports else bool)
        finally:
            self._is_changing = False
        if former and former.registry is not settings.registry and former.registry.sources:
            self._has_old_plugins = True
        if not self.workers.threads and compiler.memory.has_garbage():
            self.reclaim(now=True)
        for feature in [*self.context.features.values()]:
            feature.after_change()
        self.after_change()
        return difference(former or settings, settings, added, removed) if report else None

    def _undo(self, new_ports: bool) -> None:
        self.compiler.undo()
        if new_ports:
            self.ports.undo()

    def _check_ready(self) -> None:
        self.workers.check_between_batches("reconfigure")
        if self._is_changing:
            raise RuntimeError("the router is being reconfigured already")
        if self.workers.threads and (hung := self.workers.threads.hung()):
            raise InputError(f"nothing can change, because {hung}; restart the router")


def _line_at(index: int) -> str:
    return f"line {index + 1}"
