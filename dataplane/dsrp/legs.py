"""Sets connections up system by system, and tears them down. A leg is one's stay in this system."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from ipaddress import IPv6Address

from dataplane.dsrp.channel import ProtocolError
from dataplane.dsrp.matrices import Matrices
from dataplane.dsrp.messages import MAX_PATH, Broken, Ready, Route, Setup, Teardown, text

MAX_LEGS = 65536
_TOO_LONG = f"its way has over {MAX_PATH - 1} links and services"
Origin = tuple[str, int]  # the peer that has asked, or "" for this controller, and its number


@dataclass
class _Leg:
    origin: Origin
    reply: Callable[[Ready | Broken], None]
    cost: float = 0
    path: list[str] = field(default_factory=list)
    segments: list[str] = field(default_factory=list)
    # What it rests on: nodes, each with a neighbour or a service, and the SID that this had.
    links: list[tuple[str, str, str]] = field(default_factory=list)
    services: list[tuple[str, str, str]] = field(default_factory=list)
    onward: str = ""  # the next system


class _RefusedError(Exception):
    pass


class Legs:
    def __init__(self, matrices: Matrices) -> None:
        self._matrices, self._numbers = matrices, itertools.count(1)
        self._legs: dict[int, _Leg] = {}
        self._by_origin: dict[Origin, int] = {}

    def __len__(self) -> int:
        return len(self._legs)

    def set_up(self, peer: str, setup: Setup, reply: Callable[[Ready | Broken], None]) -> None:
        stage, leg = setup.trail[-1][1], _Leg((peer, setup.leg), reply)
        if (
            len(setup.chain) != len(setup.places)
            or stage > len(setup.chain)
            or leg.origin in self._by_origin
        ):
            raise ProtocolError("a Setup contradicts itself")
        self._matrices.refresh()
        try:
            if len(self._legs) >= MAX_LEGS:
                raise _RefusedError(f"a controller on its way is full, with {MAX_LEGS} legs")
            trail = self._cross(leg, setup)
        except _RefusedError as refusal:
            reply(Broken(leg=setup.leg, reason=text(refusal)))
            return
        number = self._by_origin[leg.origin] = next(self._numbers)
        self._legs[number] = leg
        if leg.onward:
            self._matrices.peers[leg.onward](
                setup.model_copy(update={"leg": number, "trail": trail})
            )
        else:
            last = self._matrices.nodes[setup.destination].sid
            self._answer(number, Route(cost=0, path=(setup.destination,), segments=(last,)))

    def hear(self, peer: str, message: Ready | Broken) -> None:
        """From the next system. A leg that has ended meanwhile is no fault."""
        if message.leg not in self._legs or self._legs[message.leg].onward != peer:
            return
        if isinstance(message, Ready):
            self._answer(message.leg, message.route)
        else:
            self._break(message.leg, message.reason)

    def tear_down(self, origin: Origin) -> None:
        if origin in self._by_origin:
            self._end(self._by_origin[origin])

    def review(self) -> None:
        """Breaks the legs that have lost a link, a node, a service or a peer."""
        peers = self._matrices.peers
        for number, leg in [*self._legs.items()]:
            if leg.origin[0] and leg.origin[0] not in peers:
                self._end(number)
            elif fault := self._fault(leg):
                self._break(number, fault)

    def _fault(self, leg: _Leg) -> str:
        matrices, nodes = self._matrices, self._matrices.nodes
        if leg.onward and leg.onward not in matrices.peers:
            return f"the controller of {leg.onward} is lost"
        for node, other, sid in leg.links:
            if not matrices.has_link(node, other) or nodes[node].links[other].sid != sid:
                return f"the link from {node} to {other} is lost"
        for node, name, sid in leg.services:
            offer = nodes[node].services.get(name) if node in nodes else None
            if not offer or offer.sid != sid:
                return f"the service {name} at {node} is lost"
        return "" if leg.onward or leg.path[-1] in nodes else f"the node {leg.path[-1]} is lost"

    def _cross(self, leg: _Leg, setup: Setup) -> tuple[tuple[str, int], ...]:
        """Follows the shortest way to each place in turn, as far as this system goes."""
        matrices, trail, targets = (
            self._matrices,
            [*setup.trail],
            (*setup.places, setup.destination),
        )
        node, stage = trail[-1]
        if node not in matrices.nodes:
            raise _RefusedError(f"the node {node} is lost")
        leg.path.append(node)
        while node in matrices.nodes and (node, stage) != (setup.destination, len(setup.chain)):
            report = matrices.nodes[node]
            if node == targets[stage]:
                if not (offer := report.services.get(setup.chain[stage])):
                    raise _RefusedError(f"the service {setup.chain[stage]} at {node} is lost")
                leg.services.append((node, setup.chain[stage], offer.sid))
                sid, stage = str(IPv6Address(int(IPv6Address(offer.sid)) | stage)), stage + 1
            else:
                way = matrices.system.leg(node, targets[stage])
                if not way or not matrices.has_link(node, way[0]):
                    raise _RefusedError(f"there is no way from {node} to {targets[stage]}")
                offer = report.links[way[0]]
                leg.links.append((node, way[0], offer.sid))
                sid, node = offer.sid, way[0]
                leg.path.append(node)
            if (node, stage) in trail:
                raise _RefusedError("its way loops while routes settle")
            if len(trail) >= MAX_PATH:
                raise _RefusedError(_TOO_LONG)
            trail.append((node, stage))
            leg.cost += offer.cost
            leg.segments.append(sid)
        leg.onward = "" if node in matrices.nodes else matrices.owners[node]
        return tuple(trail)

    def _answer(self, number: int, rest: Route) -> None:
        leg = self._legs[number]
        path, segments = (*leg.path[:-1], *rest.path), (*leg.segments, *rest.segments)
        if max(len(path), len(segments)) > MAX_PATH or not rest.segments:
            self._break(number, _TOO_LONG)
        else:
            route = Route(cost=min(leg.cost + rest.cost, 1e9), path=path, segments=segments)
            leg.reply(Ready(leg=leg.origin[1], route=route))

    def _break(self, number: int, reason: str) -> None:
        leg = self._end(number)
        leg.reply(Broken(leg=leg.origin[1], reason=text(reason)))

    def _end(self, number: int) -> _Leg:
        leg = self._legs.pop(number)
        del self._by_origin[leg.origin]
        if leg.onward in self._matrices.peers:
            self._matrices.peers[leg.onward](Teardown(leg=number))
        return leg
