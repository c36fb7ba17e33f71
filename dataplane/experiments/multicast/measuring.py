"""The networks, parameters and measures that chapters 5 and 6 of the thesis share."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dataplane.bier.reliable.endpoint import Reliability
from dataplane.engine.native import lib
from dataplane.experiments.figure import Panel
from dataplane.experiments.parallel import on_all_cores
from dataplane.inputs import InputError, checked
from dataplane.sim.simulation import Simulation
from dataplane.topology import Topology

RATE, LINK_RATE, FRAME, SECONDS = 500e6, 1e9, 1500, 4.0
GROUP = "ff3e::1"
LINK = {"rate": LINK_RATE, "delay": 1e-6, "queue": 512 * FRAME, "loses": "bier"}
_STEPS, _LAST_REPAIRS = 20, 0.2
_THESIS = {
    "aggregation": 0.007,
    "retry": 0.015,
    "retries": 3,
    "peer_tries": 3,
    "peer_hold": 0.05,
    "source_hold": 0.1,
    "repair_rate": 10**7,
    "policy": "source",
    "peerstrings": 0,
}
Keys = Mapping[str, Any]


@dataclass(frozen=True)
class Run:
    """`network` has the hosts `source` and `h*`. `watched` are ports, each a node and a name."""

    network: Keys
    reliable: Keys
    seed: int
    seconds: float
    background: Sequence[Keys] = ()
    watched: Sequence[tuple[str, str]] = (("source", "eth0"),)
    bitstring_length: int = 64
    rate: float = RATE


@dataclass
class Outcome:
    """The lists have an item for each step of time. Rates are Mbit/s."""

    rates: list[list[float]]  # by watched port
    delivery: list[float] = field(default_factory=list)
    packets: int = 0
    ratio: float = 0
    source_repairs: int = 0
    peer_repairs: dict[str, int] = field(default_factory=dict)
    sizes: tuple[list[int], ...] = ()  # of the source's repairs, and of the peers'
    downstream: int = 0  # frames sent away from the source, in a tree
    gigabits: float = 0  # a second, on all links together
    crossings: int = 0  # in the second half, when the caches have their memory
    cpu_seconds: float = 0  # for those

    def mean_rate(self, port: int = 0) -> float:
        return round(sum(self.rates[port]) / _STEPS, 1)


def datacentre(**link: Any) -> Keys:
    return {"shape": {"name": "datacentre", "host": {"bier": True}, "link": LINK | link}}


def isp(path: Path, source_at: str, **link: Any) -> Keys:
    """Each router but the source's has a receiver."""
    graph = Topology.load(path)
    if "11" not in graph.routers or {"17", "5"} not in [set(link.ends) for link in graph.links]:
        raise InputError(f"{path}: it is not BT Europe; give the Topology Zoo's BtEurope.graphml")
    hosts = {"source" if node == source_at else f"h{node}": f"r{node}" for node in graph.routers}
    pairs = [*hosts.items(), *((f"r{a}", f"r{b}") for a, b in (link.ends for link in graph.links))]
    return {
        "hosts": {name: {"bier": True} for name in hosts},
        "routers": list(hosts.values()),
        "links": [LINK | link | {"ends": pair} for pair in pairs],
    }


def _topology(run: Run) -> Topology:
    reliable = _THESIS | dict(run.reliable)
    size = FRAME - lib.DP_BIER_HEADER - lib.DP_SHIM_SIZE
    size -= (1 + int(str(reliable["peerstrings"]))) * run.bitstring_length // 8
    stream = {"source": "source", "to": GROUP, "size": size, "rate": run.rate * size / FRAME}
    keys = {
        "groups": [{"group": GROUP, "sources": ["source"], "receivers": ["h*"], "reliable": True}],
        "bier": {"bitstring_length": run.bitstring_length, "reliable": reliable},
        "streams": [stream | {"seconds": run.seconds}, *run.background],
    }
    return checked(Topology, keys | dict(run.network))


def measure(run: Run) -> Outcome:
    simulation = Simulation(_topology(run), run.seed)
    nodes, step = {**simulation.routers, **simulation.hosts}, run.seconds / _STEPS
    ports = [nodes[node].core.workers.port(name) for node, name in run.watched]
    outcome = Outcome([[] for _ in ports])
    sizes, packets, received = [0] * len(ports), 0, 0
    for number in range(_STEPS):
        start, crossed = time.process_time(), simulation.crossings
        simulation.run(step)
        if number >= _STEPS // 2:
            outcome.cpu_seconds += time.process_time() - start
            outcome.crossings += simulation.crossings - crossed
        for rates, port, size in zip(outcome.rates, ports, sizes, strict=True):
            rates.append(round((port.sent_bytes - size) * 8 / step / 1e6, 1))
        sizes, now = [port.sent_bytes for port in ports], simulation.streams()[0]
        due = max(1, (now.sent - packets) * len(now.received))
        outcome.delivery.append(round((sum(now.received.values()) - received) / due, 4))
        packets, received = now.sent, sum(now.received.values())
    everywhere = [
        node.core.workers.port(name)
        for node in nodes.values()
        for name in node.core.workers.indexes
    ]
    outcome.gigabits = round(sum(one.sent_bytes for one in everywhere) * 8 / run.seconds / 1e9, 2)
    simulation.run(_LAST_REPAIRS)
    delivery = simulation.streams()[0]
    outcome.packets, outcome.ratio = delivery.sent, round(delivery.ratio, 5)
    counts = {
        name: feature.endpoint.c.counts
        for name, host in simulation.hosts.items()
        if (feature := host.core.context.feature(Reliability)) and feature.endpoint
    }
    outcome.source_repairs = counts["source"].repairs_as_source
    outcome.peer_repairs = {name: counts[name].repairs_as_peer for name in delivery.received}
    outcome.sizes = tuple(
        [
            sum(column)
            for column in zip(*(one.repair_sizes[by] for one in counts.values()), strict=True)
        ]
        for by in (0, 1)
    )
    for pair in simulation.plan.addressing.pairs:
        upper = next(end for end in pair if end.node == end.link.ends[0])
        outcome.downstream += nodes[upper.node].core.workers.port(upper.name).sent
    return outcome


def sweep(runs: Mapping[str, Iterable[Run]]) -> dict[str, list[Outcome]]:
    """On all cores, each run in a process of its own."""
    listed = {name: list(some) for name, some in runs.items()}
    _topology(next(iter(listed.values()))[0])  # so that bad input is told of at once
    return on_all_cores(measure, listed)


def against_loss(
    losses: Sequence[float],
    results: Mapping[str, Sequence[Outcome]],
    label: str,
    value: Callable[[Outcome], float],
    **paper: Sequence[tuple[float, float]],
) -> Panel:
    curves = {name: [value(one) for one in curve] for name, curve in results.items()}
    return Panel(
        "loss on each link (%)", label, [round(100 * one, 3) for one in losses], curves, paper=paper
    )


def repair_sizes(histograms: Mapping[str, Sequence[int]]) -> Panel:
    sizes = range(1, 41)
    curves = {
        name: [round(sum(counts[: size + 1]) / sum(counts), 4) for size in sizes]
        for name, counts in histograms.items()
        if any(counts)
    }
    return Panel("receivers of a repair", "share of repairs with at most so many", [*sizes], curves)


def fills_link_from(losses: Sequence[float], curve: Sequence[Outcome]) -> float | None:
    """The least of the losses, in percent, at which the source's link is 97% full."""
    pairs = zip(losses, curve, strict=True)
    full = (loss for loss, one in pairs if one.mean_rate() * 1e6 >= 0.97 * LINK_RATE)
    return next((round(100 * loss, 3) for loss in full), None)
