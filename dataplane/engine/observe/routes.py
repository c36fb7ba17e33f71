"""The routes and neighbours that are in force."""

from collections.abc import Iterable, Iterator
from ipaddress import ip_network
from itertools import islice
from typing import Any, NamedTuple

from dataplane.engine.native import CData, Key, ffi, lib, unpacked
from dataplane.engine.rib import sets
from dataplane.engine.rib.lines import spelled
from dataplane.engine.rib.prefixes import Listed
from dataplane.engine.rib.sets import Members, members_of
from dataplane.engine.rib.setup import BUILT_IN
from dataplane.engine.rib.tables import RoutingTable, Tables
from dataplane.engine.workers.group import Workers
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import MAIN_TABLE, InputError, IPAddress

PAGE = 10_000  # prefixes
Record = dict[str, Any]
_UNSUPPORTED = "unsupported: "
_AT_ONCE = 4096  # neighbours
_STATES = {
    lib.DP_NEIGHBOUR_UNKNOWN: "unused",
    lib.DP_NEIGHBOUR_INCOMPLETE: "incomplete",
    lib.DP_NEIGHBOUR_STALE: "stale",
    lib.DP_NEIGHBOUR_PROBE: "probe",
    lib.DP_NEIGHBOUR_REACHABLE: "reachable",
    lib.DP_NEIGHBOUR_STATIC: "static",
}


def _neighbours_of(workers: Workers, index: int) -> Iterator[CData]:
    for first in range(0, lib.DP_MAX_NEIGHBOURS, _AT_ONCE):
        reports, steps = ffi.new("struct dp_neighbour_report[]", _AT_ONCE), Steps()
        count = steps.call(lib.dp_list_neighbours, workers.each[index], first, _AT_ONCE, reports)
        workers.look(steps, index)
        yield from reports[0 : count.value]


def list_neighbours(workers: Workers) -> list[Record]:
    """Each worker has its own cache. A neighbour is shown as the one that knows most has it."""
    found: dict[tuple[int, bytes], tuple[int, bool, str]] = {}
    for index in range(len(workers.each)):
        for one in _neighbours_of(workers, index):
            key, row = (
                (one.port, bytes(one.address)),
                (one.state, one.failed, bytes(one.mac).hex(":")),
            )
            found[key] = max(found.get(key, row), row)
    return [
        {
            "address": str(unpacked(address)),
            "port": workers.names[port],
            "mac": mac if state >= lib.DP_NEIGHBOUR_STALE else None,
            "state": "failed" if failed else _STATES[state],
        }
        for (port, address), (state, failed, mac) in sorted(found.items())
        if workers.indexes.get(workers.names[port]) == port
    ]


def read_traffic(tables: Tables) -> list[CData]:
    """A copy of each worker's counters."""
    copies = []
    tables.context.accelerator.count()
    for index, worker in enumerate(tables.workers.each):
        copies.append((steps := Steps()).read(worker.traffic[0 : tables.counters.end]))
        tables.workers.look(steps, index)
    return copies


class Counted(NamedTuple):
    """A SID, or a route with `count`."""

    table: int
    prefix: str
    metric: int
    is_sid: bool
    action: str
    packets: int
    bytes: int


def counted_routes(tables: Tables) -> Iterator[Counted]:
    traffic = read_traffic(tables)
    for number, unit in tables.counters.units.items():
        if unit.scope and unit.users:
            template, _, key, *_ = members_of(next(iter(unit.users)).unit)[0]
            assert key
            route, metric = template.route, sets.metric_of(template.rank) or 0
            action = str(route.nexthops[0].action or next(iter(unit.users)).unit.entry.label)
            counts = sum(c[number].packets for c in traffic), sum(c[number].bytes for c in traffic)
            yield Counted(route.table, spelled(key), metric, route.sid, action, *counts)


class RouteReader:
    """Hold the router's lock while it is in use."""

    def __init__(self, tables: Tables) -> None:
        self._tables, self._traffic = tables, read_traffic(tables)
        self._exits: dict[tuple[int, int], bool] = {}
        self._sets: dict[int, list[tuple[sets.Member, Record]]] = {}

    def page(self, after: list[int] | None) -> tuple[list[Record], list[int] | None]:
        """Routes from behind a cursor, and the cursor for the next page if there may be one."""
        prefixes = [*islice(self._prefixes(after), PAGE)]
        records = [
            record
            for table, one in prefixes
            for record in self._records(table, one.key, one.value, one.spelling)
            if record["origin"] != BUILT_IN
        ]
        return records, [prefixes[-1][0].id, *prefixes[-1][1].key] if len(
            prefixes
        ) == PAGE else None

    def get(self, address: IPAddress, number: int) -> Record | None:
        """The route that a packet to `address` takes."""
        if number not in self._tables.routing:
            raise InputError(f"the router has no table {number}; see `dataplane show routes`")
        table, key = self._tables.routing[number], Key.of(address)
        key, action = table.prefixes[address.version].match(key)
        if action and self._is_idle_anycast(action):
            key, action = table.prefixes[6].match(Key.of(ip_network(address).supernet()))
        return next((one for one in self._records(table, key, action) if one["active"]), None)

    def _is_idle_anycast(self, action: int) -> bool:
        unit = self._tables.actions.units[action]
        is_anycast = members_of(unit)[0].template.rank == sets.ANYCAST
        return is_anycast and not unit.entry.flags & lib.DP_ANYCAST

    def _prefixes(self, after: list[int] | None) -> Iterator[tuple[RoutingTable, Listed]]:
        start = (after[0], after[1]) if after else (0, 0)
        for table in self._tables.by_id[start[0] :]:
            for version, prefixes in table.prefixes.items():
                if (table.id, version) >= start:
                    cursor = Key(*after[1:]) if after and (table.id, version) == start else None
                    yield from ((table, one) for one in prefixes.listed(cursor))

    def _records(
        self, table: RoutingTable, key: Key, action: int, spelling: int = 0
    ) -> Iterable[Record]:
        if action not in self._sets:
            self._sets[action] = self._describe(members_of(self._tables.actions.units[action]))
        for member, record in self._sets[action]:
            yield (
                {
                    "prefix": spelled(key),
                    "table": "main" if table.number == MAIN_TABLE else table.number,
                    "line": member.template.line(key, spelling),
                }
                | record
                | self._fate(table, key, record)
            )

    def _fate(self, table: RoutingTable, key: Key, record: Record) -> Record:
        """What becomes of the packets of a route that the router cannot carry out."""
        if not (label := record["paths"][0]["path"]).startswith(_UNSUPPORTED):
            return {}
        is_left = (key.network(), True) in self._tables.left_to_kernel.get(table.number, ())
        return {"unsupported": label.removeprefix(_UNSUPPORTED), "left_to_kernel": is_left}

    def _describe(self, members: Members) -> list[tuple[sets.Member, Record]]:
        """The active route is the best one that has a path up, or else the last that is tried."""
        described: list[tuple[sets.Member, Record]] = []
        while members:
            unit = self._tables.graph.units.get(("routes", members))
            if not (unit and unit.scope):
                break
            member, counter = members[0], unit.entry.counter
            rank = member.template.rank
            paths = [
                {"path": self._label(action), "weight": weight, "up": self._is_up(action)}
                for action, weight in unit.scope.value
            ]
            counts = {
                field: sum(getattr(one[counter], field) for one in self._traffic)
                if counter
                else None
                for field in ("packets", "bytes")
            }
            metric = sets.metric_of(rank)
            record = {"origin": member.origin, "metric": metric, "active": False, "paths": paths}
            described.append((member, record | counts))
            members = tuple(one for one in members[1:] if one.template.rank < sets.DEFAULT)
        usable = (one for _, one in described if any(path["up"] for path in one["paths"]))
        if described:
            next(usable, described[-1][1])["active"] = True
        return described

    def _label(self, action: int) -> str:
        unit = self._tables.actions.units[action]
        assert isinstance(unit.key, tuple)
        label = unit.entry.label.removeprefix("forward ").removeprefix("on-link ")
        if unit.key[0] != "resolution":
            return label
        return f"via {unit.key[2]} ({'unresolved' if unit.entry.unresolved else label})"

    def _is_up(self, action: int) -> bool:
        exits = self._tables.exits(action)
        is_unresolved = self._tables.entry(action).unresolved
        return not is_unresolved and (not exits or any(map(self._is_open, exits)))

    def _is_open(self, way: tuple[int, int]) -> bool:
        if way not in self._exits:
            workers, (port, next_hop) = self._tables.workers, way
            self._exits[way] = bool(workers.first.ports[port].up)
            for index, worker in enumerate(workers.each if next_hop else ()):
                failed = (steps := Steps()).call(lib.dp_next_hop_has_failed, worker, next_hop)
                workers.look(steps, index)
                self._exits[way] &= not failed.value
        return self._exits[way]
