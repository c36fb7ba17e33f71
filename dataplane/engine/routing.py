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
from dataplane.inputs import InputError, IPAddress, IPNetwork

if TYPE_CHECKING:
    from dataplane.engine.setup import Setup

_DEFAULT_METRIC = {4: 0, 6: 1024}  # as in Linux
_OWN, _SUBNET = -1, math.inf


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
        self._candidates: dict[IPNetwork, list[_Candidate]] = defaultdict(list)
        self._paths: dict[NextHop, int] = {}
        self._passing_on: list[tuple[IPNetwork, int]] = []

    def add(self, route: Route) -> None:
        metric = _DEFAULT_METRIC[route.prefix.version] if route.metric is None else route.metric
        common = math.gcd(*(path.weight for path in route.nexthops))
        actions = [
            action
            for path in route.nexthops
            for action in [self._path(route, path)] * (path.weight // common)
        ]
        self._offer(route.prefix, metric, *actions)
        if route.sid:
            self._tables.internal[route.prefix] = True

    def own(self, address: IPAddress, action: Action) -> None:
        """Makes an address the router's: it has no other route, and external ports reach it."""
        self._offer(ip_network(address), _OWN, self._setup.compile(action, lib.DP_ANSWERS))
        self._tables.internal[ip_network(address)] = False

    def add_subnets(self, name: str, port: Port) -> None:
        for own in port.subnets():
            self._offer(own.network, _SUBNET, self._on_link(name))
            if own.version == 4 and own.network.prefixlen < 31:
                self.add_default(ip_network(own.network.broadcast_address), ip.BROADCAST)
            self.own(own.ip, ip.Local())

    def add_default(self, prefix: IPNetwork, action: Action) -> None:
        """For a prefix that has no route of its own."""
        self._tables.routes.setdefault(prefix, self._setup.compile(action))

    def port_towards(self, via: IPAddress, dev: str | None, onlink: bool = False) -> str:
        """Checks that `via` can be a neighbour on `dev`, or finds the port on which it is."""
        if dev is not None:
            self._tables.worker.port_index(dev)
        candidates = self._ports if dev is None else {dev: self._ports[dev]}
        if via.is_multicast or via.is_unspecified or via.is_loopback:
            raise InputError(f"{via} cannot be a neighbour; use a unicast address")
        for name, port in candidates.items():
            if any(via == own.ip for own in port.addresses):
                raise InputError(f"{via} is this router's own address; name the neighbour's")
            if via in port.neighbours or any(via in own.network for own in port.subnets()):
                return name
        if dev is None:
            raise InputError(f"{via} is in no port's subnet; add `dev PORT`, or mend the address")
        numbered = any(own.version == via.version for own in self._ports[dev].subnets())
        if numbered and not onlink and not via.is_link_local:
            raise InputError(f"{via} is in no subnet of {dev}; mend it, or add `onlink` to a route")
        return dev

    def finish(self) -> None:
        for prefix, action in ip.SPECIAL.items():
            self.add_default(prefix, action)
        for prefix, candidates in self._candidates.items():
            chosen = 0
            for one in sorted(candidates, key=lambda candidate: candidate.metric)[::-1]:
                can_fail = self._tables.entries[one.actions[0]].port != lib.DP_NO_PORT
                if len(one.actions) > 1 or (chosen and can_fail):
                    chosen = self._setup.compile(ip.Multipath(actions=one.actions, backup=chosen))
                else:
                    chosen = one.actions[0]
            self._tables.routes[prefix] = chosen
        for prefix, number in self._passing_on:
            self._tables.entries[number].next = self._tables.covering(prefix)

    def _offer(self, prefix: IPNetwork, metric: float, *actions: int) -> None:
        for other in self._candidates[prefix]:
            if _SUBNET in (metric, other.metric):
                continue
            if _OWN in (metric, other.metric):
                raise InputError(f"{prefix} is already given by {other.place}; use another address")
            if metric == other.metric:
                raise InputError(f"{prefix} is already given by {other.place}; remove one")
        self._candidates[prefix].append(_Candidate(metric, actions, self._tables.place))

    def _on_link(self, dev: str) -> int:
        action = self._setup.compile(ip.OnLink(dev=dev))
        self._tables.entries[action].port = self._tables.worker.port_index(dev)
        return action

    def _path(self, route: Route, path: NextHop) -> int:
        if path.action is None:
            return self._plain(path)
        dev = None if path.dev == "lo" else path.dev
        if dev:
            self._tables.worker.port_index(dev)
        path.action._check_route(route)
        if route.sid:
            single = route.prefix.prefixlen == 128
            return self._setup.compile(path.action, lib.DP_ANSWERS if single else 0)
        if not path.action._declaration.passes_on:
            return self._setup.compile(path.action)
        if len(route.nexthops) > 1:
            raise InputError("a plugin's action cannot be one of several next hops; use one")
        action = self._setup.compile_apart(path.action, lib.DP_PASSES_ON)
        if path.via or dev:
            self._tables.entries[action].next = self._plain(
                NextHop(path.via, dev, onlink=path.onlink)
            )
        else:
            self._passing_on.append((route.prefix, action))
        return action

    def _plain(self, path: NextHop) -> int:
        if path not in self._paths:
            self._paths[path] = (
                self._tables.forward(path.via, self.port_towards(path.via, path.dev, path.onlink))
                if path.via
                else self._on_link(str(path.dev))
            )
        return self._paths[path]
