"""Writes actions to C, and frees what changes have replaced once no frame can need it."""

import time
from dataclasses import dataclass, field

from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.plugins.runner import Runner
from dataplane.engine.plugins.threads import PluginThread
from dataplane.engine.rib.graph import Scope, Unit
from dataplane.engine.rib.prefixes import PrefixTable
from dataplane.engine.rib.tables import Tables
from dataplane.engine.workers.steps import Steps

# How long old actions are kept, for frames on their way to another worker and to a plugin.
_HANDOVER_SECONDS, _PLUGINS_SECONDS = 0.09, 5
_SECONDS_TO_END = 0.05  # a plugin's thread keeps its module alive until it has ended
_ROW_SIZE, _TRAFFIC_SIZE = ffi.sizeof("struct dp_action"), ffi.sizeof("struct dp_traffic")


@dataclass
class _Garbage:
    since: float = 0.0
    units: dict[Unit, None] = field(default_factory=dict)
    memory: list[object] = field(default_factory=list)


class Memory:
    def __init__(self, tables: Tables) -> None:
        self._tables, self._workers = tables, tables.workers
        self._actions: CData = ffi.new("struct dp_action[]", 0)
        self.traffic: list[CData] = [ffi.new("struct dp_traffic[]", 0)] * len(self._workers.each)
        self._older, self._newer = _Garbage(), _Garbage()
        self._unreclaimed: set[PrefixTable] = set()
        self._larger: tuple[CData, list[CData]] = self._actions, self.traffic

    def reserve(self) -> None:
        """Makes room for all the numbers in use. It is the last part of a change that can fail."""
        actions, traffic = self._actions, self.traffic
        if (count := self._tables.actions.end) > len(actions):
            actions = ffi.new("struct dp_action[]", 2 * count)
        if (count := self._tables.counters.end) > len(traffic[0]):
            traffic = [ffi.new("struct dp_traffic[]", 2 * count + 8) for _ in traffic]
        self._larger = actions, traffic

    def write(self, steps: Steps) -> None:
        """Adds the steps for the transaction's actions. A new one needs none, since no worker looks
        at it until a route leads there."""
        graph, (actions, traffic) = self._tables.graph, self._larger
        if is_new := actions is not self._actions:
            ffi.memmove(actions, self._actions, len(self._actions) * _ROW_SIZE)
            self._actions = self._replace("actions", [self._actions], [actions], steps)[0]
        if traffic is not self.traffic:
            for old, new in zip(self.traffic, traffic, strict=True):
                steps.call(lib.dp_copy, new, old, len(old) * _TRAFFIC_SIZE)
            self.traffic = self._replace("traffic", self.traffic, traffic, steps)
        for unit, former in graph.former.items():
            if former:
                self._discard(former)
            if not unit.scope:
                if unit not in graph.created:
                    self._newer.units[unit] = None
                    self._older.units.pop(unit, None)
            elif unit.numbers is self._tables.actions:
                if is_new or unit in graph.created:
                    actions[unit.number] = unit.entry.row()
                elif not former or not former.entry or former.entry.row() != unit.entry.row():
                    steps.store(actions + unit.number, unit.entry.row())

    def published(self, table: PrefixTable) -> None:
        if self._workers.threads:
            self._unreclaimed.add(table)

    def has_garbage(self) -> bool:
        return bool(self._older.since or self._newer.since or self._unreclaimed)

    def reclaim(self, now: bool = False) -> None:
        """Frees what is old enough; with `now` all, even if frames wait for its plugins."""
        self._unreclaimed = {one for one in self._unreclaimed if not lib.dp_table_reclaim(one.c)}
        is_busy = any(plugin.has_frames() for plugin in self._tables.context.plugins)
        age = time.monotonic() - self._older.since
        if not now and age < (_PLUGINS_SECONDS if is_busy else _HANDOVER_SECONDS):
            return
        freed = [self._older, self._newer] if now else [self._older]
        self._older, self._newer = _Garbage() if now else self._newer, _Garbage()
        self._older.since = self._older.since and time.monotonic()
        if now:
            self._workers.settle()
        if any(one.since for one in freed):
            self._free([unit for one in freed for unit in one.units if not unit.scope])

    def _discard(self, scope: Scope) -> None:
        self._newer.since = self._newer.since or time.monotonic()
        self._newer.memory.append((scope.kept, scope.entry, scope.value))
        for part in (scope.commits, scope.checks, scope.needs, scope.answers):
            part.clear()  # their closures refer to the scope

    def _replace(self, name: str, old: list[CData], new: list[CData], steps: Steps) -> list[CData]:
        for index, worker in enumerate(self._workers.each):
            steps.set(worker, **{name: new[index % len(new)]})
        steps.keep(old)
        return new

    def _free(self, units: list[Unit]) -> None:
        tables, steps, each = self._tables, Steps(), self._workers.each
        for unit in units:
            if unit.numbers is tables.actions:
                steps.call(lib.dp_clear, self._actions + unit.number, _ROW_SIZE)
            elif unit.numbers is tables.counters:
                for traffic in self.traffic:
                    steps.call(lib.dp_clear, traffic + unit.number, _TRAFFIC_SIZE)
            elif unit.numbers is tables.next_hops:
                for worker in each:
                    steps.call(lib.dp_next_hop_clear, worker, unit.number)
            elif unit.numbers is tables.behaviours:
                for worker in each:
                    steps.call(lib.dp_behaviour_set, worker, unit.number, 0, 0)
            elif isinstance(unit.state, Runner):
                unit.state.abandon(steps)
        for worker in each if steps else ():
            steps.call(lib.dp_forget_actions, worker)
        self._workers.run(steps)
        for unit in units:
            tables.graph.forget(unit)
            if isinstance(unit.state, PluginThread):
                tables.context.plugins.discard(unit.state)
                unit.state.close(_SECONDS_TO_END)
