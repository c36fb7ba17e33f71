"""Decides which route serves each prefix, and compiles routes to actions."""

import math
from collections import defaultdict
from dataclasses import dataclass
from ipaddress import ip_network
from typing import TYPE_CHECKING

from dataplane.engine import ip
from dataplane.engine.native import lib
from dataplane.engine.plugins import Action
from dataplane.engine.routes import NextHop, Route
from dataplane.engine.settings import Port
from dataplane.engine.tables import Site
from dataplane.inputs import InputError, IPAddress, IPNetwork

if TYPE_CHECKING:
    from dataplane.engine.setup import Setup

_DEFAULT_METRIC = {4: 0, 6: 1024}  # as in Linux
_OWN, _SUBNET = -1, math.inf


def metric_of(route: Route) -> int:
    return _DEFAULT_METRIC[route.prefix.version] if route.metric is None else route.metric


@dataclass(frozen=True, slots=True)
class _Candidate:
    metric: float
    actions: tuple[int, ...]
    place: str


class RoutingTable:
    def __init__(self, setup: "Setup") -> None:
        self._setup = setup
        self._tables = setup.tables
        self._ports = setup.ports
        self._candidates: dict[tuple[int, IPNetwork], list[_Candidate]] = defaultdict(list)
        self._paths: dict[tuple[int, NextHop], int] = {}
        self._passing_on: list[tuple[int, IPNetwork, int]] = []

    def add(self, route: Route) -> None:
        table = self._tables.worker.table_id(route.table)
        common = math.gcd(*(path.weight for path in route.nexthops))
        actions = []
        for path in route.nexthops:
            action = self._path(route, table, path)
            if route.mtu:
                action = self._setup.compile(ip.Limit(mtu=route.mtu, action=action))
            actions += [action] * (path.weight // common)
        self._offer(table, route.prefix, metric_of(route), *actions)
        if route.sid:
            self._tables.internal[route.prefix] = True

    def own(self, address: IPAddress, action: Action, table: int = 0) -> None:
        """Makes an address the router's: it has no other route, and external ports reach it."""
        self._offer(table, ip_network(address), _OWN, self._setup.compile(action, lib.DP_ANSWERS))
        self._tables.internal[ip_network(address)] = False

    def add_subnets(self, name: str, port: Port) -> None:
        table = self._tables.worker.table_id(port.table)
        for own in port.subnets():
            self._offer(table, own.network, _SUBNET, self._setup.compile(ip.OnLink(dev=name)))
            if own.version == 4 and own.network.prefixlen < 31:
                self.add_default(ip_network(own.network.broadcast_address), ip.BROADCAST, table)
            self.own(own.ip, ip.Local(), table)

    def add_default(self, prefix: IPNetwork, action: Action, table: int = 0) -> None:
        """For a prefix that has no route of its own."""
        self._tables.routes[table].setdefault(prefix, self._setup.compile(action))

    def ports_with(self, via: IPAddress, table: int) -> list[str]:
        """The ports on whose link `via` is; those of that routing table first."""
        names = (
            name
            for name, port in self._ports.items()
            if via in port.neighbours or any(via in own.network for own in port.subnets())
        )
        return sorted(names, key=lambda name: self._tables.worker.port(name).table != table)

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
        if name and any(via == own.ip for own in self._ports[name].addresses):
            raise InputError(f"{via} is this router's own address; name the neighbour's")
        if found:
            return found
        if dev is None:
            raise InputError(f"{via} is in no port's subnet; add `dev PORT`, or mend the address")
        numbered = any(own.version == via.version for own in self._ports[dev].subnets())
        if numbered and not onlink and not via.is_link_local:
            raise InputError(f"{via} is in no subnet of {dev}; mend it, or add `onlink` to a route")
        return dev

    def finish(self) -> None:
        for table in self._tables.worker.tables.values():
            for prefix, action in ip.SPECIAL.items():
                self.add_default(prefix, action, table)
        for (table, prefix), candidates in self._candidates.items():
            chosen = 0
            for one in sorted(candidates, key=lambda candidate: candidate.metric)[::-1]:
                if len(one.actions) > 1 or (chosen and self._can_fail(one.actions[0])):
                    chosen = self._setup.compile(ip.Multipath(actions=one.actions, backup=chosen))
                else:
                    chosen = one.actions[0]
            self._tables.routes[table][prefix] = chosen
        for table, prefix, number in self._passing_on:
            self._tables.entries[number].next = self._tables.covering(table, prefix)

    def _can_fail(self, action: int) -> bool:
        """What adds headers has the port of its first segment, once that is looked up."""
        return any(
            entry.port != lib.DP_NO_PORT or entry.overhead for entry in self._tables.behind(action)
        )

    def _offer(self, table: int, prefix: IPNetwork, metric: float, *actions: int) -> None:
        for other in self._candidates[table, prefix]:
            if _SUBNET in (metric, other.metric):
                continue
            if _OWN in (metric, other.metric):
                raise InputError(f"{prefix} is already given by {other.place}; use another address")
            if metric == other.metric:
                raise InputError(f"{prefix} is already given by {other.place}; remove one")
        self._candidates[table, prefix].append(_Candidate(metric, actions, self._tables.place))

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
        if (table, path) not in self._paths:
            self._paths[table, path] = (
                self._tables.forward(
                    path.via, self.port_towards(path.via, path.dev, path.onlink, table)
                )
                if path.via
                else self._setup.compile(ip.OnLink(dev=str(path.dev)))
            )
        return self._paths[table, path]
