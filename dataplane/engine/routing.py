"""Decides which route serves each prefix, and compiles routes to actions."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from ipaddress import IPv6Network, ip_network
from typing import TYPE_CHECKING

from dataplane.engine import ip
from dataplane.engine.native import lib
from dataplane.engine.plugins import Action
from dataplane.engine.presence import Presence
from dataplane.engine.routes import NextHop, Route
from dataplane.engine.settings import Port
from dataplane.engine.tables import Site
from dataplane.inputs import MAIN_TABLE, InputError, IPAddress, IPNetwork

if TYPE_CHECKING:
    from dataplane.engine.setup import Setup

MAX_ALTERNATIVES = 256  # routes for one prefix
_DEFAULT_METRIC = {4: 0, 6: 1024}  # as in Linux
_ANSWERS = lib.DP_ANSWERS
_OWN, _SUBNET = -1, math.inf
_LINK_SCOPE = (IPv6Network("fe80::/10"), IPv6Network("ff02::/16"))
# The destinations of neighbour discovery (RFC 4861 section 2.3).
_DISCOVERY = tuple(map(IPv6Network, ("fe80::/10", "ff02::1", "ff02::2", "ff02::1:ff00:0/104")))


def metric_of(route: Route) -> int:
    return _DEFAULT_METRIC[route.prefix.version] if route.metric is None else route.metric


def _would_take_discovery(route: Route) -> bool:
    """A plugin that only looks at packets passes them on, and so may have such a route."""
    prefix = route.prefix
    if not isinstance(prefix, IPv6Network) or int(prefix.network_address) >> 120 < 0xFE:
        return False
    path = route.nexthops[0]
    if (
        path.action
        and path.action._declaration.passes_on
        and not (path.via or path.dev or route.sid)
    ):
        return False
    return any(map(prefix.subnet_of, _LINK_SCOPE)) and any(map(prefix.overlaps, _DISCOVERY))


@dataclass(frozen=True, slots=True)
class _Candidate:
    metric: float
    paths: tuple[tuple[int, int], ...]  # actions, with their weights
    place: str
    preference: int | None  # among those with its metric, if it may share that


class RoutingTable:
    def __init__(self, setup: "Setup") -> None:
        self._setup = setup
        self._tables = setup.tables
        self._ports = setup.ports
        self._candidates: dict[tuple[int, IPNetwork], list[_Candidate]] = defaultdict(list)
        self._paths: dict[tuple[int, NextHop], int] = {}
        self._passing_on: list[tuple[int, IPNetwork, int]] = []
        self._answered: list[tuple[int, IPNetwork]] = []
        self._first_routes: dict[int, str] = {}  # their places, by their tables' numbers
        self._order = {name: place for place, name in enumerate(self._ports)}
        self._own = {(name, own.ip) for name, port in self._ports.items() for own in port.addresses}

    def add(self, route: Route) -> None:
        if _would_take_discovery(route):
            if any(path.via or path.action for path in route.nexthops):  # unlike the kernel's own
                self._tables.warn(
                    f"the route for {route.prefix} is ignored, because neighbour discovery needs "
                    "these link-local addresses; remove it"
                )
            return
        table = self._tables.worker.table_id(route.table)
        self._first_routes.setdefault(route.table, self._tables.place)
        paths = []
        for path in route.nexthops:
            action = self._path(route, table, path)
            if route.mtu:
                action = self._setup.compile(ip.Limit(mtu=route.mtu, action=action))
            paths.append((action, path.weight))
        self._offer(table, route.prefix, metric_of(route), *paths, preference=route._preference)
        if route.sid:
            self._tables.internal[route.prefix] = True

    def own(self, address: IPAddress, action: Action, table: int = 0) -> None:
        """Makes an address the router's: it has no other route, and external ports reach it."""
        prefix = ip_network(address)
        self._offer(table, prefix, _OWN, (self._setup.compile(action, lib.DP_ANSWERS), 1))
        self._tables.internal[prefix] = False

    def add_subnets(self, name: str, port: Port) -> None:
        table = self._tables.worker.table_id(port.table)
        for subnet in dict.fromkeys(own.network for own in port.subnets()):
            self._offer(table, subnet, _SUBNET, (self._setup.compile(ip.OnLink(dev=name)), 1))
            if subnet.version == 4 and subnet.prefixlen < 31:
                self.add_default(ip_network(subnet.broadcast_address), ip.BROADCAST, table)
        for own in port.subnets():
            self.own(own.ip, ip.Local(), table)

    def add_default(self, prefix: IPNetwork, action: Action, table: int = 0) -> None:
        """For a prefix that has no route of its own."""
        self._tables.routes[table].setdefault(prefix, self._setup.compile(action))

    def ports_with(self, via: IPAddress, table: int) -> list[str]:
        """The ports on whose link `via` is; those of that routing table first."""
        worker, names = self._tables.worker, set[str]()
        for host_bits, links in self._links[via.version].items():
            names.update(links.get(int(via) >> host_bits, ()))
        return sorted(
            sorted(names, key=self._order.__getitem__),
            key=lambda name: worker.port(name).table != table,
        )

    def port_towards(
        self, via: IPAddress, dev: str | None, onlink: bool = False, table: int = 0
    ) -> str:
        """Checks that `via` can be a neighbour on `dev`, or finds the port on which it is."""
        if dev is not None:
            self._tables.worker.port_index(dev)
        if via.is_multicast or via.is_unspecified or via.is_loopback:
            raise InputError(f"{via} cannot be a neighbour; use a unicast address")
        found = next((name for name in self.ports_with(via, table) if dev in (None, name)), None)
        name = found or dev
        if name and (name, via) in self._own:
            raise InputError(f"{via} is this router's own address; name the neighbour's")
        if found:
            return found
        if dev is None:
            raise InputError(f"{via} is in no port's subnet; add `dev PORT`, or fix the address")
        numbered = any(own.version == via.version for own in self._ports[dev].subnets())
        if numbered and not onlink and not via.is_link_local:
            raise InputError(f"{via} is in no subnet of {dev}; fix it, or add `onlink` to a route")
        return dev

    def finish(self) -> None:
        special = {prefix: self._setup.compile(action) for prefix, action in ip.SPECIAL.items()}
        for table in self._tables.worker.tables.values():
            self._tables.routes[table] = special | self._tables.routes[table]
        hidden = {}  # by a route's action: that of the worse routes for its prefix
        for (table, prefix), candidates in self._candidates.items():
            chosen = 0
            ranked = sorted(candidates, key=lambda one: (one.metric, -(one.preference or 0)))
            for one in reversed(ranked):
                first, _ = one.paths[0]
                if chosen:
                    hidden[first] = chosen
                elif prefix.version == 6 and prefix in _LINK_SCOPE:
                    hidden[first] = special[prefix]
                if len(one.paths) > 1 or (chosen and self._can_fail(first)):
                    chosen = self._setup.compile(ip.Multipath(paths=one.paths, backup=chosen))
                else:
                    chosen = first
            self._tables.routes[table][prefix] = chosen
            if self._tables.entries[chosen].flags & _ANSWERS:
                self._answered.append((table, prefix))
        for table, prefix, number in self._passing_on:
            self._tables.entries[number].next = hidden.get(number) or self._tables.covering(
                table, prefix
            )
        self._tables.presence = self._presence()
        self._warn_of_unused_tables()

    def _presence(self) -> list[Presence]:
        """By port. VIPs and SIDs are answered for on the ports in whose subnets they lie."""
        tables = self._tables
        announced = {name: [own.ip for own in port.addresses] for name, port in self._ports.items()}
        for table, prefix in self._answered:
            for name in self.ports_with(prefix.network_address, table):
                announced[name].append(prefix.network_address)
        return [
            Presence.of(
                announced[name], [tables.worker.link_locals[name], *self._add_anycast(name)]
            )
            for name in tables.worker.names
        ]

    def _add_anycast(self, name: str) -> list[IPAddress]:
        """The Subnet-Router addresses of a port, except those that have another use."""
        tables, port, added = self._tables, self._ports[name], list[IPAddress]()
        table = tables.worker.table_id(port.table)
        for own in port.subnets():
            address = own.network.network_address
            prefix = ip_network(address)
            if (
                own.version == 6
                and own.network.prefixlen < 127  # RFC 6164
                and not tables.has_next_hop(address, name)
                and tables.entries[tables.covering(table, prefix)].on_link
            ):
                self.add_default(prefix, ip.Anycast(), table)
                added.append(address)
        return added

    def _warn_of_unused_tables(self) -> None:
        """Linux selects tables by `ip rule`, which a pasted listing does not show."""
        ids = self._tables.worker.tables
        leads_to: dict[int, set[int]] = defaultdict(set)  # tables' numbers, by a table's id
        for entry in self._tables.entries:
            for option in ("table", "vrftable"):
                if isinstance(number := getattr(entry.action, option, None), int):
                    leads_to[entry.table].add(number)
        used: set[int] = {MAIN_TABLE, *(port.table for port in self._ports.values())}
        waiting = [*used]
        while waiting:
            found = leads_to[ids.get(waiting.pop(), 0)] - used
            used |= found
            waiting += found
        for number, place in self._first_routes.items():
            if number not in used:
                self._tables.place = place
                self._tables.warn(
                    f"no port or SID looks up table {number}, so its routes have no effect; "
                    f"move them to the main table, or set `table = {number}` on a port"
                )

    @cached_property
    def _links(self) -> dict[int, dict[int, dict[int, set[str]]]]:
        """The ports of subnets and static neighbours: by IP version, host bits and the others."""
        links: dict[int, dict[int, dict[int, set[str]]]] = {4: {}, 6: {}}
        for name, port in self._ports.items():
            subnets = [own.network for own in port.subnets()]
            for prefix in (*subnets, *map(ip_network, port.neighbours)):
                host_bits = prefix.max_prefixlen - prefix.prefixlen
                alike = links[prefix.version].setdefault(host_bits, {})
                alike.setdefault(int(prefix.network_address) >> host_bits, set()).add(name)
        return links

    def _can_fail(self, action: int) -> bool:
        """What adds headers has the port of its first segment, once that is looked up."""
        return any(
            entry.port != lib.DP_NO_PORT or entry.overhead for entry in self._tables.behind(action)
        )

    def _offer(
        self,
        table: int,
        prefix: IPNetwork,
        metric: float,
        *paths: tuple[int, int],
        preference: int | None = None,
    ) -> None:
        candidates = self._candidates[table, prefix]
        for other in candidates:
            if _SUBNET in (metric, other.metric):
                continue
            if _OWN in (metric, other.metric):
                raise InputError(f"{prefix} is already given by {other.place}; use another address")
            if metric != other.metric:
                continue
            if preference is None:
                raise InputError(f"{prefix} is already given by {other.place}; remove one")
            if preference == (other.preference or 0):
                self._tables.warn(
                    f"{other.place} has the same prefix and metric, so this route is only its "
                    "backup; to share the load, write one route with a `nexthop` for each"
                )
        if candidates and sum(one.metric != _SUBNET for one in candidates) >= MAX_ALTERNATIVES:
            raise InputError(f"a prefix has at most {MAX_ALTERNATIVES} routes; use fewer")
        candidates.append(_Candidate(metric, paths, self._tables.place, preference))

    def _path(self, route: Route, table: int, path: NextHop) -> int:
        if path.action is None:
            return self._plain(table, path)
        # Linux wants some interface on an SRv6 route, often a dummy or a VRF, and does not use it.
        unused = not path.action._declaration.passes_on and path.dev not in self._ports
        dev = None if unused or path.dev == "lo" else path.dev
        if dev:
            self._tables.worker.port_index(dev)
        site = Site(table, dev)
        if route.sid:
            single = route.prefix.prefixlen == 128
            return self._setup.compile(path.action, lib.DP_SID | single * lib.DP_ANSWERS, site)
        if not path.action._declaration.passes_on:
            return self._setup.compile(path.action, 0, site)
        if len(route.nexthops) > 1:
            raise InputError("a plugin's action cannot be one of several next hops; use one")
        if route.mtu:
            raise InputError("`mtu` cannot bound what a plugin adds; put it on the route behind")
        action = self._setup.compile_apart(path.action, lib.DP_PASSES_ON, site)
        if path.via or dev:
            plain = NextHop(path.via, dev, onlink=path.onlink)
            self._tables.entries[action].next = self._plain(table, plain)
        else:
            self._passing_on.append((table, route.prefix, action))
        return action

    def _plain(self, table: int, path: NextHop) -> int:
        if (action := self._paths.get((table, path))) is None:
            action = self._paths[table, path] = (
                self._tables.forward(
                    path.via, self.port_towards(path.via, path.dev, path.onlink, table)
                )
                if path.via
                else self._setup.compile(ip.OnLink(dev=str(path.dev)))
            )
        return action
