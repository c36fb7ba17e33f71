"""Joins routers by links with rate, delay, queue and loss, and moves their common clock."""

import random
from collections import Counter
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dataplane.bier.membership.members import Channel
from dataplane.bier.membership.messages import ANY
from dataplane.conditions import Conditions
from dataplane.control.config import Config
from dataplane.deploy.arrivals import draw_all
from dataplane.deploy.experiment import PROBE_PORT, Experiment, check_seconds
from dataplane.deploy.plan import Plan
from dataplane.deploy.streams import Delivery
from dataplane.engine.native import CData, ffi, lib, packed
from dataplane.engine.rib.feature import Context
from dataplane.engine.rib.settings import Settings
from dataplane.engine.runtime.memory import Router
from dataplane.engine.workers.group import Workers
from dataplane.impair.channel import channel_fields
from dataplane.inputs import InputError, IPAddress, located, parse_address
from dataplane.sim.hosts import Client, Server, host_config
from dataplane.sim.streams import Streams
from dataplane.sim.viewer import Viewer
from dataplane.topology import Topology
from dataplane.topology.addressing import Attachment
from dataplane.topology.events import check_member

MAX_NODES, MAX_BYTES_IN_FLIGHT = 4096, 1 << 30
_STEP = 10  # seconds between looks at whether the requests have ended
_RECORDED_STEP = 1


def _check(topology: Topology) -> None:
    """Before routes are computed, which takes long in a large network."""
    if topology.workloads:
        raise InputError("workloads: a simulation moves no interfaces; use `dataplane lab run`")
    if len(topology.routers) + len(topology.hosts) > MAX_NODES:
        raise InputError(f"a simulation has up to {MAX_NODES} nodes; use fewer")
    for name, count in Counter(end for link in topology.links for end in link.ends).items():
        if count > lib.DP_MAX_PORTS:
            raise InputError(f"{name} has over {lib.DP_MAX_PORTS} links; use fewer")


class _Node(Router):
    def __init__(self, config: Config, seed: str) -> None:
        self._seed = seed
        self.wiring: object = None  # what its ports point to
        super().__init__(config)
        lib.dp_node_prepare(self.core.workers.first)

    def _make_context(self, _config: Settings) -> Context:
        return Context(Workers(1, live=False), random.Random(self._seed), True, True, {}, {})

    def advance(self, seconds: float, *, raw: bool = False) -> dict[str, list[Any]]:
        raise RuntimeError("a simulation's routers share one clock; call the simulation's run()")


class Simulation(Experiment):
    """One seed gives one result. `routers` and `hosts` have a `Router` for each node."""

    def __init__(self, topology: Topology, seed: int = 1) -> None:
        if not isinstance(seed, int) or seed < 0:
            raise InputError(f"{seed!r} is not a seed; use a whole number")
        with located(topology.loaded_from):
            _check(topology)
        plan = Plan(topology)
        addressing = plan.addressing
        for_links, *for_streams = np.random.default_rng(seed).spawn(1 + len(topology.requests))
        routers = {name: _Node(plan.config(name), f"{seed} {name}") for name in topology.routers}
        self.routers: Mapping[str, Router] = routers
        super().__init__(plan)
        hosts: dict[str, _Node] = {}
        self._viewers: dict[str, Viewer] = {}
        with located(topology.loaded_from):
            self.clients = {
                stream.client: Client(
                    stream, addressing.address(stream.client, stream.vip.version), drawn
                )
                for stream, drawn in zip(
                    topology.requests, draw_all(topology.requests, for_streams), strict=True
                )
            }
            self.servers = {
                name: Server(pools, host.cores)
                for name, host in topology.hosts.items()
                if (pools := [pool for pool in topology.services if name in pool.all_servers])
            }
            self._streams = Streams(addressing)
            joining = {name for one in topology.groups if one.membership for name in one.receivers}
            for name in topology.hosts:
                with located(f"hosts.{name}"):
                    if name in joining:
                        self._viewers[name] = Viewer(name, addressing)
                        self._streams.follow_joins(name, ())
                    roles = (
                        self.clients.get(name),
                        self.servers.get(name),
                        self._streams,
                        self._viewers.get(name),
                    )
                    config = host_config(name, plan, *roles)
                    hosts[name] = _Node(config, f"{seed} {name}")
                if name in plan.host_keys:  # one engine stands for the kernel too
                    hosts[name].core.workers.first.ports.any_mac = True
        self.hosts: Mapping[str, Router] = hosts
        self._nodes = routers | hosts
        # What the nodes have sent as they started, before there were links.
        early = {name: one.take_by_port(raw=True) for name, one in self._nodes.items()}
        self._join([end for pair in addressing.pairs for end in pair], for_links)
        for end in (end for pair in addressing.pairs for end in pair):
            peer = addressing.peer(end)
            if frames := early[end.node].get(end.name):
                self._nodes[peer.node].process(peer.name, frames)

    @property
    def time(self) -> float:
        """In seconds."""
        return float(self._c.now / 1e9)

    @property
    def lost(self) -> int:
        """The frames that links have lost."""
        return sum(wire.channel.lost for wire in self._wires)

    @property
    def crossings(self) -> int:
        """The frames that have crossed a link. It is not public."""
        return int(self._c.crossings)

    def join(self, host: str, group: str, source: str | None = None) -> None:
        """Lets a host join a group with `membership`, for any source or for the host `source`."""
        self._viewer(host, group, source).set(self._channel(group, source), is_joined=True)
        self._streams.follow_joins(host, self._viewers[host].joined)

    def leave(self, host: str, group: str, source: str | None = None) -> None:
        """Undoes `join`."""
        self._viewer(host, group, source).set(self._channel(group, source), is_joined=False)
        self._streams.follow_joins(host, self._viewers[host].joined)

    def set_link(self, node: str, peer: str, up: bool, number: int | None = None) -> None:
        """Cuts the links between two nodes, or restores them, and leaves the routes as they are. Of
        parallel links, `number` chooses one, from 1."""
        if not (ends := self.plan.addressing.links_between(node, peer, number)):
            raise InputError(f"no link joins {node!r} to {peer!r}; name the ends of one")
        for end in ends:
            self._set_link(end.number, up)

    def run(self, seconds: float | None = None) -> None:
        """Lets that much time pass; by default, as much as all traffic and events take."""
        if seconds is not None:
            check_seconds(seconds)
            self.pause(seconds)
            return
        # A recording would otherwise end with an idle stretch.
        while not all(client.done for client in self.clients.values()):
            self.pause(_RECORDED_STEP if self._recorder else _STEP)
        if end := self._end():
            self.pause(max(0, end - self.time))

    def pause(self, seconds: float) -> None:
        end = self._c.now + round(seconds * 1e9)
        while (due := self._next_due() * 1e9) < end + 0.5:
            self._advance_to(max(round(due), self._c.now))
            self._fire()
        self._advance_to(end)

    def requests(self, client: str) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """When each of a client's requests starts, and its response time: NaN if it has none."""
        if client not in self.clients:
            raise InputError(f"{client!r} sends no requests; name the `client` of a [[requests]]")
        return self.clients[client].starts, self.clients[client].response_times()

    def ended_requests(self, client: str) -> NDArray[np.float64]:
        return self.requests(client)[1][self.clients[client].ended()]

    def streams(self) -> list[Delivery]:
        """For each stream, in the topology's order: what was sent, and what each host has got."""
        return self._streams.deliveries()

    def __enter__(self) -> Self:
        """So that a program can use a simulation and a lab alike."""
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def _set_link(self, number: int, up: bool) -> None:
        for end in self.plan.addressing.pairs[number - 1]:
            self._nodes[end.node].set_link(end.name, up)

    def _set_conditions(self, number: int, conditions: Conditions) -> None:
        for wire in self._wires[2 * number - 2 : 2 * number]:
            kept = {"lost": wire.channel.lost, "free_at": wire.channel.free_at}
            fields = channel_fields(conditions, wire.channel.random) | kept
            wire.channel = ffi.new("struct dp_channel *", fields)[0]

    def _probe(self, source: str, address: IPAddress, port: int, tcp: bool) -> None:
        from scapy.layers.inet import IP, TCP, UDP
        from scapy.layers.inet6 import IPv6

        own = self.plan.addressing.address(source, address.version)
        network = (IPv6 if address.version == 6 else IP)(src=str(own), dst=str(address))
        self.hosts[source].send(
            bytes(network / (TCP if tcp else UDP)(sport=PROBE_PORT, dport=port))
        )

    def _viewer(self, host: str, group: str, source: str | None) -> Viewer:
        check_member(self.plan.topology, host, group, source)
        return self._viewers[host]

    def _channel(self, group: str, source: str | None) -> Channel:
        address = parse_address(group)
        if source is None:
            return packed(address), ANY
        return packed(address), packed(self.plan.addressing.address(source, address.version))

    def _advance_to(self, end: int) -> None:
        nodes = self._nodes.values()
        while True:
            lib.dp_sim_run(
                self._c, min(end, *(node.core.context.timers.next_due() for node in nodes))
            )
            if self._c.in_flight > MAX_BYTES_IN_FLIGHT:
                raise InputError(
                    f"over {MAX_BYTES_IN_FLIGHT >> 20} MB are on the links at once; "
                    "lower the rates, delays or queues"
                )
            for node in nodes:
                if (
                    node.core.workers.first.calling
                    or node.core.context.timers.next_due() <= self._c.now
                ):
                    node.advance_to(self._c.now)
                node.raise_interrupt()
            if self._c.now == end:
                return

    def _join(self, ends: list[Attachment], rng: np.random.Generator) -> None:
        self._c: CData = ffi.new("struct dp_sim *", {"most_in_flight": MAX_BYTES_IN_FLIGHT})
        rows = [
            {"worker": node.core.workers.first, "sim": self._c} for node in self._nodes.values()
        ]
        nodes, places = (
            ffi.new("struct dp_node[]", rows),
            {name: n for n, name in enumerate(self._nodes)},
        )
        heap = ffi.new("struct dp_timer *[]", len(rows) + len(ends) + 1)
        self._c.events = (heap, 0, len(heap) - 1)
        self._c.nodes, self._c.node_count = nodes, len(rows)
        self._wires: list[CData] = []
        for end in ends:
            peer, link = self.plan.addressing.peer(end), end.link
            fields = {
                "to": nodes + places[peer.node],
                "port": self._nodes[peer.node].core.workers.port(peer.name),
                "channel": channel_fields(link, int(rng.integers(2**63))),
            }
            self._wires.append(ffi.gc(ffi.new("struct dp_wire *", fields), lib.dp_wire_destroy))
            lib.dp_wire_attach(self._nodes[end.node].core.workers.port(end.name), self._wires[-1])
        for node in self._nodes.values():
            node.wiring = self._c, nodes, heap, self._wires
