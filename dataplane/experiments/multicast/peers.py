"""Chapter 6: repair from peers."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from dataplane.experiments.figure import Figure, Panel
from dataplane.experiments.multicast import measuring
from dataplane.experiments.multicast.measuring import (
    SECONDS,
    Keys,
    Outcome,
    Run,
    against_loss,
    sweep,
)
from dataplane.inputs import checked
from dataplane.topology import Topology

Losses = Sequence[float]
_LOSSES = (0.001, 0.01, 0.025, 0.035, 0.05, 0.1)
Points = Mapping[str, list[tuple[float, float]]]
_NO_POINTS: Points = {}
_BURSTS = {"burst_seconds": 0.0025}
_POLICIES: dict[str, Keys] = {
    "source_alone": {},
    "random": {"policy": "random", "peerstrings": 1},
    "clustered": {"policy": "clustered", "peerstrings": 1},
    "two_peerstrings": {"policy": "clustered", "peerstrings": 2},
    "epsilon_greedy": {"policy": "epsilon-greedy", "peerstrings": 1},
}


def _by_peer(results: Mapping[str, Outcome]) -> Panel:
    names = sorted(next(iter(results.values())).peer_repairs, key=lambda name: int(name[1:]))
    curves = {policy: [one.peer_repairs[name] for name in names] for policy, one in results.items()}
    return Panel("peer", "its repairs at 5% loss", [int(name[1:]) for name in names], curves)


def _compare(
    title: str,
    remark: str,
    network: Callable[[float], Keys],
    policies: tuple[str, str],
    seed: int,
    seconds: float,
    losses: Losses,
    rates: Points = _NO_POINTS,
    repairs: Points = _NO_POINTS,
) -> Figure:
    """`rates` and `repairs` are the thesis's."""
    networks = [network(loss) for loss in losses]
    results = sweep(
        {
            name: [Run(one, _POLICIES[name], seed, seconds) for one in networks]
            for name in ("source_alone", *policies)
        }
    )
    findings: dict[str, float] = {
        f"{name}_source_repairs_at_{100 * loss:g}_percent": curve[losses.index(loss)].source_repairs
        for loss in (0.025, 0.05)
        for name, curve in results.items()
    }
    lossy = {name: results[name][losses.index(0.05)] for name in policies}
    alone, first, second = (
        max(1, one[losses.index(0.05)].source_repairs) for one in results.values()
    )
    findings |= {
        "source_repairs_alone_over_first": round(alone / first, 2),
        "source_repairs_first_over_second": round(first / second, 2),
        "source_mbit_at_10_percent": max(results[name][-1].mean_rate() for name in policies),
    }
    sizes = {
        f"{name}, by {who}": counts
        for name, one in lossy.items()
        for who, counts in zip(("the source", "peers"), one.sizes, strict=True)
    }
    panels = [
        against_loss(losses, results, "the source's link (Mbit/s)", Outcome.mean_rate, **rates),
        against_loss(
            losses, results, "repairs by the source", lambda one: one.source_repairs, **repairs
        ),
        _by_peer(lossy),
        measuring.repair_sizes(sizes),
    ]
    return Figure(title, findings, remark, panels)


def _datacentre(loss: float) -> Keys:
    return measuring.datacentre(loss=loss, **_BURSTS)


def figure_6_11(seed: int, seconds: float = SECONDS, losses: Losses = _LOSSES) -> Figure:
    remark = (
        "In the thesis the source's link is full from 7% alone, and under 680 Mbit/s with peers."
    )
    title = "Figure 6.11: random and clustered peers"
    return _compare(
        title,
        remark,
        _datacentre,
        ("random", "clustered"),
        seed,
        seconds,
        losses,
        {"source_alone": [(7, 1000)], "clustered": [(10, 680)]},
    )


def figure_6_12(seed: int, seconds: float = SECONDS, losses: Losses = _LOSSES) -> Figure:
    remark = "At 5% the thesis's source makes 131,000, 33,000 and 15,000 repairs."
    title = "Figure 6.12: one peerstring and two"
    papers = {"source_alone": 131_000, "clustered": 33_000, "two_peerstrings": 15_000}
    repairs = {name: [(5.0, count * seconds / SECONDS)] for name, count in papers.items()}
    return _compare(
        title,
        remark,
        _datacentre,
        ("clustered", "two_peerstrings"),
        seed,
        seconds,
        losses,
        repairs=repairs,
    )


def figure_6_13(seed: int, seconds: float = SECONDS, losses: Losses = _LOSSES) -> Figure:
    def network(loss: float) -> Keys:
        topology, ideal = checked(Topology, _datacentre(loss)), {"h1", "h11", "h21", "h31"}
        links = [
            link.model_copy(update={"loss": 0}) if ideal & set(link.ends) else link
            for link in topology.links
        ]
        return {"hosts": topology.hosts, "routers": topology.routers, "links": links}

    remark = "In the thesis the greedy policy finds the ideal peers: 1, 11, 21 and 31."
    title = "Figure 6.13: one ideal peer in each rack"
    return _compare(title, remark, network, ("random", "epsilon_greedy"), seed, seconds, losses)


def figure_6_14(
    seed: int, topology: Path, seconds: float = SECONDS, losses: Losses = _LOSSES
) -> Figure:
    return _compare(
        "Figure 6.14: peers in BT Europe",
        "In the thesis peers cut the source's repairs at least 2.2 times, and the greedy policy "
        "turns to 17, 5 and 21.",
        lambda loss: measuring.isp(topology, "11", loss=loss, **_BURSTS),
        ("random", "epsilon_greedy"),
        seed,
        seconds,
        losses,
    )


def multicast_scale(seed: int, seconds: float = 1) -> Figure:
    costs: dict[int, list[float]] = {40: [], 256: [], 1024: []}
    findings: dict[str, float] = {}
    for fanouts in ((2, 2, 10), (4, 8, 8), (16, 8, 8), (2, 2, 10)):
        link = measuring.LINK | _BURSTS | {"loss": 0.005}
        shape = {"name": "tree", "fanouts": fanouts, "host": {"bier": True}, "link": link}
        policy = _POLICIES["two_peerstrings"]
        run = Run({"shape": shape}, policy, seed, seconds, bitstring_length=2048, rate=100e6)
        (outcome,) = sweep({"alone": [run]})["alone"]
        receivers = len(outcome.peer_repairs)
        costs[receivers].append(outcome.cpu_seconds / outcome.crossings * 1e9)
        findings[f"delivery_ratio_of_{receivers}"] = outcome.ratio
        findings[f"crossings_of_{receivers}"] = outcome.crossings
    means = {receivers: round(sum(some) / len(some)) for receivers, some in costs.items()}
    findings |= {f"ns_a_crossing_of_{receivers}": cost for receivers, cost in means.items()}
    return Figure(
        "The cost of a simulation",
        findings | {"cost_ratio": round(means[1024] / means[40], 2)},
        "This is CPU time for a frame on a link, at 100 Mbit/s and 0.5% loss with two peerstrings. "
        "The smallest run is made first and last. Only a run's second half is counted.",
        [Panel("receivers", "ns a crossing", [*means], {"CPU time": [*means.values()]})],
    )
