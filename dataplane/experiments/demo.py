"""The demo: HTTP through a Maglev VIP and a 6LB one, and a multicast stream across BIER."""

import itertools
import json
import socket
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from dataplane import balance
from dataplane.deploy.plan import Plan
from dataplane.engine.runtime.router import BaseRouter
from dataplane.experiments import PROGRAM
from dataplane.experiments.balancing.readiness import await_servers
from dataplane.lab.lab import Lab
from dataplane.lab.namespaces import NamespaceError
from dataplane.topology import Pool, Topology

REQUESTS, DATAGRAMS = 60, 200
HTTP_PORT, STREAM_PORT = 80, 5000


@dataclass(frozen=True)
class Hunt:
    """The same requests through 6LB, while the server `busy` has long connections."""

    vip: str
    busy: str | None
    requests: int
    failed: int
    served: dict[str, int]


@dataclass(frozen=True)
class Result:
    """All figures are counted at the end hosts."""

    ports: str  # "veth" or "memory"
    note: str
    vip: str
    group: str
    requests: int
    failed: int
    served: dict[str, int]
    sixlb: Hunt
    multicast_expected: int
    multicast_delivered: int
    multicast_duplicates: int
    received: dict[str, int]
    trace: list[str]

    @property
    def ok(self) -> bool:
        return (
            not (self.failed or self.sixlb.failed or self.multicast_duplicates)
            and self.multicast_delivered == self.multicast_expected
        )


def run() -> Result:
    topology = Topology.load(Path(__file__).with_name("demo.toml"))
    try:
        lab = Lab(topology)
    except NamespaceError as error:
        return _in_memory(topology, str(error))
    with lab:
        return _live(lab, topology)


def _live(lab: Lab, topology: Topology) -> Result:
    (pool, hunted), (group,) = topology.services, topology.groups
    stream = [group.group, STREAM_PORT, DATAGRAMS]
    for name in pool.servers:
        lab.hosts[name].start([*PROGRAM, "serve", name, HTTP_PORT])
    for name in pool.servers:
        lab.hosts[name].wait_for_port(HTTP_PORT)
    edge = lab.routers["edge"]
    await_servers(edge, 2 * len(pool.servers))

    def fetch(vip: object) -> dict[str, int]:
        return dict(
            json.loads(
                lab.hosts["client"].run([*PROGRAM, "fetch", vip, HTTP_PORT, REQUESTS]).stdout
            )
        )

    edge.trace(100)
    served = fetch(pool.vip)
    with ExitStack() as connections:
        hunt = _hunt(hunted, _occupy(lab, hunted, connections), fetch(hunted.vip))

    viewers = {
        name: lab.hosts[name].start([*PROGRAM, "listen", *stream]) for name in group.receivers
    }
    for name in viewers:
        lab.hosts[name].wait_for_port(STREAM_PORT)
    lab.hosts["source"].run([*PROGRAM, "stream", *stream])
    numbers = {}
    for name, viewer in viewers.items():
        numbers[name] = [] if viewer.wait(60) else json.loads(viewer.stdout)
    return _result(topology, "veth", "", served, hunt, numbers, edge)


def _occupy(lab: Lab, pool: Pool, connections: ExitStack) -> str:
    """Opens connections from ports whose first candidate is one server, until that is busy."""
    busy, client = pool.servers[0], lab.address("client")
    ports = (
        port
        for port in range(2000, 3000)
        if balance.where(
            lab.routers["edge"], f"[{client}]:{port}", f"[{pool.vip}]:{HTTP_PORT}"
        ).candidates[0]
        == lab.agent(busy)
    )
    for port in itertools.islice(ports, (pool.agent or {})["threshold"]):
        connection = connections.enter_context(lab.hosts["client"].socket(socket.AF_INET6))
        connection.settimeout(5)
        connection.bind((client, port))
        connection.connect((str(pool.vip), HTTP_PORT))
    return busy


def _hunt(pool: Pool, busy: str | None, served: Mapping[str, int]) -> Hunt:
    by_server = {name: served.get(name, 0) for name in pool.servers}
    return Hunt(str(pool.vip), busy, REQUESTS, REQUESTS - sum(served.values()), by_server)


def _in_memory(topology: Topology, note: str) -> Result:
    """A request here is a SYN; it is served if it arrives as a server's kernel would accept it."""
    from scapy.layers.inet import TCP, UDP
    from scapy.layers.inet6 import IPv6, IPv6ExtHdrSegmentRouting

    from dataplane.lab.wired import WiredRouters

    (pool, hunted), (group,) = topology.services, topology.groups
    plan = Plan(topology)
    network, addressing = WiredRouters(plan), plan.addressing
    edge = network.routers["edge"]

    def arrivals(to: Pool) -> Counter[str]:
        client = IPv6(src=str(addressing.address("client")), dst=str(to.vip))
        syns = [client / TCP(sport=40000 + number, dport=HTTP_PORT) for number in range(REQUESTS)]
        return Counter(
            host
            for host, frames in network.send("client", syns).items()
            for frame in frames
            if (
                frame.addresses == [str(to.vip), str(addressing.sid(host))]
                if IPv6ExtHdrSegmentRouting in frame
                else frame[IPv6].dst == str(to.vip)
            )
        )

    edge.trace(1)
    served = arrivals(pool)
    hunt = _hunt(hunted, None, arrivals(hunted))

    source = IPv6(src=str(addressing.address("source")), dst=str(group.group))
    stream = [
        source / UDP(sport=STREAM_PORT, dport=STREAM_PORT) / n.to_bytes(4) for n in range(DATAGRAMS)
    ]
    arrived = network.send("source", stream)
    numbers = {
        name: [int.from_bytes(frame.load) for frame in arrived.get(name, ())]
        for name in group.receivers
    }
    return _result(topology, "memory", note, served, hunt, numbers, edge)


def _result(
    topology: Topology,
    ports: str,
    note: str,
    served: Mapping[str, int],
    hunt: Hunt,
    numbers: Mapping[str, Sequence[int]],
    edge: BaseRouter,
) -> Result:
    (pool, _), (group,) = topology.services, topology.groups
    received = {name: len(set(arrived)) for name, arrived in numbers.items()}
    traces = (trace.steps for trace in edge.traces() if "Balance" in str(trace))
    return Result(
        ports=ports,
        note=note,
        vip=str(pool.vip),
        group=str(group.group),
        requests=REQUESTS,
        failed=REQUESTS - sum(served.values()),
        served={name: served.get(name, 0) for name in pool.servers},
        sixlb=hunt,
        multicast_expected=DATAGRAMS * len(group.receivers),
        multicast_delivered=sum(received.values()),
        multicast_duplicates=sum(map(len, numbers.values())) - sum(received.values()),
        received=received,
        trace=list(next(traces, ())),
    )
