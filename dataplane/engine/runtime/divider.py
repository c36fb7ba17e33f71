"""Reads from a router's tables which of a shared port's packets are the host's."""

import socket
from collections.abc import Iterator
from itertools import islice, takewhile

from dataplane.engine.drivers.division import Division
from dataplane.engine.native import Key
from dataplane.engine.port import OnHost
from dataplane.engine.rib import ip, sets
from dataplane.engine.rib.prefixes import PrefixTable
from dataplane.engine.rib.tables import RoutingTable, Tables
from dataplane.inputs import IPAddress, IPNetwork

MOST_LEFT = 32  # prefixes in a shared port's filters


class Divider:
    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._found: dict[int, dict[int, list[Key]]] = {}  # by table and set, its prefixes

    def divide(self, on_host: OnHost, table_number: int) -> Division:
        tables = self._tables
        table = tables.routing.get(table_number)
        others = (one for one in on_host.others if not (table and self._is_taken(table, one)))
        own = (one.ip for one in on_host.addresses if not one.is_link_local)
        protocols = {number for number, _ in tables.listeners.counts.get(None, ())}
        tables.left_to_kernel[table_number] = left = self._prefixes(table) if table else ()
        return Division(
            (*dict.fromkeys((*own, *others)),),
            left,
            frozenset(socket.IPPROTO_ICMPV6 if one is None else one for one in protocols),
            frozenset(one[0] for one in tables.ethertypes.counts.get(None, ())),
        )

    def _head(self, action: int) -> sets.Member:
        return sets.members_of(self._tables.actions.units[action])[0]

    def _is_taken(self, table: RoutingTable, address: IPAddress) -> bool:
        """By a VIP, a SID or a route of the router's own."""
        action = table.prefixes[address.version].get(Key.of(address))
        return bool(action) and sets.OWN <= self._head(action).template.rank < sets.HOST

    def _prefixes(self, table: RoutingTable) -> tuple[tuple[IPNetwork, bool], ...]:
        """The unsupported routes that can be left to the kernel, and the routes inside them."""
        units = (one for one in self._tables.unsupported.counts.get(table.id, ()) if one.holds)
        few = sorted((one for one in units if one.holds <= MOST_LEFT), key=lambda one: one.number)
        found, self._found[table.id] = self._found.get(table.id, {}), {}
        chosen: dict[IPNetwork, bool] = {}
        for unit in few[:MOST_LEFT]:
            prefixes = table.prefixes[self._head(unit.number).template.route.prefix.version]
            keys = found.get(unit.number, [])
            if len(keys) != unit.holds or any(prefixes.get(key) != unit.number for key in keys):
                keys = [one.key for one in prefixes.having([unit.number], self._tables.actions.end)]
            self._found[table.id][unit.number] = keys
            for key in keys:
                more = {key.network(): True, **dict(islice(self._inside(prefixes, key), MOST_LEFT))}
                chosen |= more if len(chosen | more) <= MOST_LEFT else {}
        return tuple(chosen.items())

    def _inside(self, prefixes: PrefixTable, key: Key) -> Iterator[tuple[IPNetwork, bool]]:
        outer = key.network()
        for one in takewhile(lambda one: one.key.network()[0] in outer, prefixes.listed(key)):
            head = self._head(one.value)
            if head.template.rank < sets.DEFAULT and head.origin != sets.HOSTS:
                action = self._tables.entry(one.value).action
                yield one.key.network(), isinstance(action, ip.Unsupported)
