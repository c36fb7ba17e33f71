"""Reads from a router's tables which of a shared port's packets are the host's."""

import logging
import socket
from collections.abc import Iterator
from ipaddress import ip_network
from itertools import islice, takewhile

from dataplane.engine.drivers.division import Division
from dataplane.engine.native import Key
from dataplane.engine.port import OnHost
from dataplane.engine.rib import ip, sets
from dataplane.engine.rib.prefixes import PrefixTable
from dataplane.engine.rib.tables import RoutingTable, Tables
from dataplane.inputs import IPAddress, IPNetwork

_GROUPS = [Key.of(ip_network(one)) for one in ("224.0.0.0/4", "ff00::/8")]
_EVERYTHING = ip_network("0.0.0.0/0"), ip_network("::/0")
MOST_LEFT = 256  # prefixes in a shared port's filters
log = logging.getLogger("dataplane")


class Divider:
    def __init__(self, tables: Tables) -> None:
        self._tables, self._warned = tables, set[int]()
        self._found: dict[int, dict[int, list[Key]]] = {}  # by table and set, its prefixes

    def divide(self, on_host: OnHost, table_number: int, transit: bool) -> Division:
        tables = self._tables
        table = tables.routing.get(table_number)
        others = (one for one in on_host.others if not (table and self._is_taken(table, one)))
        own = (one.ip for one in on_host.addresses if not one.is_link_local)
        listened = {what for what, _ in tables.listeners.counts.get(None, ())}
        protocols = {one for one in listened if isinstance(one, int)}
        protocols |= {socket.IPPROTO_ICMPV6} if "passing_errors" in listened else set()
        if transit and table_number not in tables.left_to_kernel:
            tables.left_to_kernel[table_number] = self._prefixes(table) if table else ()
        return Division(
            (*dict.fromkeys((*own, *others)),),
            tables.left_to_kernel[table_number] if transit else self._own_prefixes(table),
            frozenset(protocols),
            frozenset(one[0] for one in tables.ethertypes.counts.get(None, ())),
            bool(table and any(self._has_routes(table, one) for one in _GROUPS)),
            tuple(tables.selectors.counts.get(None, ())),
            "group_messages" in listened,
        )

    def _head(self, action: int) -> sets.Member:
        return sets.members_of(self._tables.actions.units[action])[0]

    def _is_taken(self, table: RoutingTable, address: IPAddress) -> bool:
        """By a VIP, a SID or a route of the router's own."""
        action = table.prefixes[address.version].get(Key.of(address))
        return bool(action) and sets.OWN <= self._head(action).template.rank < sets.HOST

    def _has_routes(self, table: RoutingTable, key: Key) -> bool:
        prefixes = table.prefixes[key.version]
        action = prefixes.get(key)
        is_own = action and self._head(action).template.rank < sets.HOST
        return bool(is_own) or any(self._inside(prefixes, key))

    def _own_prefixes(self, table: RoutingTable | None) -> tuple[tuple[IPNetwork, bool], ...]:
        """Leaves everything to the kernel but the VIPs and SIDs."""
        units = self._tables.actions.units.values()
        heads = (one[0] for unit in units if unit.holds if (one := sets.members_of(unit)))
        own = {
            one.key.network(): False
            for one in heads
            if table and one.key and one.template.route.table == table.number
            if one.origin != sets.LINUX
            and (one.template.route.sid or one.template.rank == sets.OWN)
        }
        if len(own) > MOST_LEFT and table and table.id not in self._warned:
            self._warned.add(table.id)
            log.warning("a port with `transit = false` takes only %d VIPs and SIDs", MOST_LEFT)
        return *islice(own.items(), MOST_LEFT), *((one, True) for one in _EVERYTHING)

    def _prefixes(self, table: RoutingTable) -> tuple[tuple[IPNetwork, bool], ...]:
        """The unsupported routes that can be left to the kernel, and the routes inside them."""
        units = (one for one in self._tables.unsupported.counts.get(table.id, ()) if one.holds)
        found, self._found[table.id] = self._found.get(table.id, {}), {}
        chosen, missing = dict[IPNetwork, bool](), 0
        for unit in sorted(units, key=lambda one: (one.holds, one.number)):
            missing += unit.holds
            if len(chosen) == MOST_LEFT or len(self._found[table.id]) == MOST_LEFT:
                continue
            prefixes = table.prefixes[self._head(unit.number).template.route.prefix.version]
            keys = found.get(unit.number, [])
            is_whole = len(keys) == min(unit.holds, MOST_LEFT)
            if not is_whole or any(prefixes.get(key) != unit.number for key in keys):
                listed = prefixes.having([unit.number], self._tables.actions.end)
                keys = sorted(one.key for one in islice(listed, MOST_LEFT))
            self._found[table.id][unit.number] = keys
            for key in keys:
                inside = islice(self._inside(prefixes, key), MOST_LEFT)
                more = {key.network(): True, **dict(inside)}
                if len(chosen) + len(more.keys() - chosen.keys()) <= MOST_LEFT:
                    chosen |= more
                    missing -= 1
        if missing and table.id not in self._warned:
            log.warning(
                "%d unsupported routes of table %d cannot be left to the kernel, "
                "so their packets are dropped: "
                "the limit is %d prefixes, with those inside them; "
                "see `dataplane show routes`, and make their interfaces ports",
                *(missing, table.number, MOST_LEFT),
            )
        self._warned = self._warned | {table.id} if missing else self._warned - {table.id}
        return tuple(chosen.items())

    def _inside(self, prefixes: PrefixTable, key: Key) -> Iterator[tuple[IPNetwork, bool]]:
        outer = key.network()
        for one in takewhile(lambda one: one.key.network()[0] in outer, prefixes.listed(key)):
            head = self._head(one.value)
            if head.template.rank < sets.DEFAULT and head.origin != sets.HOSTS:
                action = self._tables.entry(one.value).action
                yield one.key.network(), isinstance(action, ip.Unsupported)
