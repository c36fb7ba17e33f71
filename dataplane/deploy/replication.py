"""Compiles a tree to replication segments, with state only where it branches, is served or ends."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from ipaddress import IPv6Address

from dataplane.engine.native import lib
from dataplane.inputs import InputError
from dataplane.planning.graph import Network, Numbers
from dataplane.planning.multicast import Session, Tree
from dataplane.topology.addressing import Addressing, Attachment

Routes = dict[str, list[str]]  # by router
Vertex = tuple[str, int]  # a router and a stage
FIRST_TABLE, MAX_DEPTH = 1000, 62
# The fifth group of a SID.
_END_X, _REPLICATE, _PROXY = 0xC1, 0xC2, 0xC3


def port_towards(addressing: Addressing, router: str, peer: str) -> Attachment:
    ends = (end for end in addressing.attachments[router] if addressing.peer(end).node == peer)
    return min(ends, key=lambda end: end.link.cost)


def link_sid(addressing: Addressing, end: Attachment) -> IPv6Address:
    return addressing.locator(end.node)[_END_X << 48 | end.number]


def link_route(addressing: Addressing, end: Attachment) -> str:
    """As the last segment it also takes the tunnel's header off."""
    via = addressing.peer(end).ipv6.ip
    return f"{link_sid(addressing, end)} encap seg6local action End.X nh6 {via} flavors usd"


@dataclass(frozen=True)
class Version:
    """One tree of a session. Its next has the other `colour`, so that both can be in place."""

    session: Session
    tree: Tree
    number: int
    group: str
    colour: int


class Compiler:
    """`host_of` names the host at a router: its own, or with a service's name that service's."""

    def __init__(self, addressing: Addressing, host_of: Callable[[str, str | None], str]) -> None:
        self._addressing, self._host_of = addressing, host_of
        self._network = Network(addressing.topology)
        self._distances: dict[str, Numbers] = {}

    def transit(self, router: str) -> Iterator[str]:
        """The SIDs that all trees share: one for each link to another router."""
        for end in self._addressing.attachments[router]:
            if self._addressing.peer(end).node in self._network.numbers:
                yield link_route(self._addressing, end)

    def steering(self, version: Version) -> str:
        """The route by which the source's router puts the group on this tree."""
        root = self._own(version, (version.session.source, 0))
        return f"{version.group}/128 encap seg6 mode encap.red segs {root}"

    def state(self, version: Version) -> Routes:
        session, tree = version.session, version.tree
        children = defaultdict[Vertex, list[str]](list)
        for hop in tree.links:
            children[hop.source, hop.stage].append(hop.target)
        served = {(visit.node, visit.stage) for visit in tree.services}
        leaves = {(node, len(session.chain)) for node in session.destinations}
        stops = served | leaves
        routes, waiting = defaultdict[str, list[str]](list), [(session.source, 0)]
        depths = dict.fromkeys(waiting, 0)
        for vertex in waiting:
            (router, stage), options = vertex, []
            for child in children[vertex]:
                path = [router, child]
                while (at := (path[-1], stage)) not in stops and len(children[at]) == 1:
                    path += children[at]
                if children[at] or at in stops:
                    waiting.append(at)
                    depths[at] = depths.get(vertex, 0) + len(path) - 1
                    if depths[at] > MAX_DEPTH:
                        raise InputError(
                            f"session {session.id}: {at[0]} is over {MAX_DEPTH} hops down, "
                            "where hop limits run out; give the session a `max_delay`"
                        )
                    segments = [*self._segments(path), self._own(version, at)]
                    options.append(f"branch {','.join(map(str, segments))}")
            if vertex in leaves:
                options.append(f"oif {self._port(router, self._host_of(router, None)).name}")
            if vertex in served:
                waiting.append((router, stage + 1))
                options.append(f"table {FIRST_TABLE + 2 * stage + version.colour}")
                routes[router] += self._service(version, vertex)
            action = f"encap seg6local action End.Replicate {' '.join(options)}"
            sid = self._own(version, vertex)
            routes[router].append(f"{sid} {action}" if options else f"blackhole {sid}")
        return routes

    def _service(self, version: Version, vertex: Vertex) -> Iterator[str]:
        """The proxy's label tells apart the stages and colours that share a service."""
        (router, stage), lane = vertex, 2 * vertex[1] + version.colour
        end = self._port(router, self._host_of(router, version.session.chain[stage]))
        proxy, onward = self._own(version, vertex, _PROXY), self._own(version, (router, stage + 1))
        table, service = f"table {FIRST_TABLE + lane}", self._addressing.peer(end).ipv6.ip
        yield f"{version.group}/128 encap seg6 mode encap.red segs {proxy},{onward} {table}"
        yield f"{proxy} encap seg6local action End.AD nh6 {service} label {lane + 1}"

    def _segments(self, path: list[str]) -> list[IPv6Address]:
        """Few segments that force a path: none where it is the only shortest one."""
        segments, start = [], 0
        while start < len(path) - 1:
            end = start
            while end < len(path) - 1 and self._is_only_way(path[start], path[end], path[end + 1]):
                end += 1
            if end == len(path) - 1:
                break
            # End.X serves as a segment to its router too.
            link = self._port(path[end], path[end + 1])
            segments.append(link_sid(self._addressing, link))
            start = end + 1
        if len(segments) > lib.DP_MAX_SEGMENTS:
            raise InputError(f"the path from {path[0]} to {path[-1]} needs too many segments")
        return segments

    def _is_only_way(self, origin: str, before: str, router: str) -> bool:
        """Do all shortest paths from `origin` enter `router` from `before`?"""
        network = self._network
        if origin not in self._distances:
            self._distances[origin], _ = network.shortest_paths(
                network.cost, network.numbers[origin]
            )
        distance = self._distances[origin]
        return {before} == {
            peer
            for end in self._addressing.attachments[router]
            if (peer := self._addressing.peer(end).node) in network.numbers
            and math.isclose(
                distance[network.numbers[peer]] + end.link.cost,
                distance[network.numbers[router]],
                rel_tol=1e-8,
            )
        }

    def _port(self, router: str, peer: str) -> Attachment:
        return port_towards(self._addressing, router, peer)

    def _own(self, version: Version, vertex: Vertex, kind: int = _REPLICATE) -> IPv6Address:
        lane = 2 * vertex[1] + version.colour
        return self._addressing.locator(vertex[0])[kind << 48 | version.number << 8 | lane]
