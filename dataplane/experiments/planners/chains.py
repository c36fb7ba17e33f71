"""Oktopus's evaluation: its Table 6.1, and Figures 6.1 and 6.6."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from statistics import mean
from typing import Any

from dataplane.experiments.figure import Figure, Panel
from dataplane.experiments.parallel import on_all_cores
from dataplane.planning.multicast import Planner, sample
from dataplane.topology import Topology

_PAPERS_GAPS = {"AttMpls": 4.75, "Dfn": 1.75, "Columbus": 8.5, "Ion": 5.9, "Colt": 5.5}
_SESSIONS = 4000
# By what is varied: its label, and its values.
_SWEEPS: dict[str, tuple[str, tuple[Any, ...]]] = {
    "chain_length": ("services in a chain", (3, 4, 5, 6)),
    "auxiliary": ("share of nodes with each auxiliary service", (0.05, 0.15, 0.25, 0.35, 0.45)),
    "density": ("share of nodes that receive a session", (0.1, 0.2, 0.3, 0.4)),
    "order": ("order of the services", ("partial", "random")),
}


@dataclass(frozen=True)
class _Run:
    network: Path
    algorithm: str
    seed: int
    sessions: int
    keys: dict[str, Any] = field(default_factory=dict)
    capacity: float = 1  # of the links, as a share of the paper's


@dataclass(frozen=True)
class _Outcome:
    admitted: int
    mean_links: float
    seconds: float


def _plan(run: _Run) -> _Outcome:
    topology = Topology.load(run.network)
    workload = sample(topology, run.sessions, seed=run.seed, **run.keys)
    workload = workload.model_copy(update={"link_capacity": 10e9 * run.capacity})
    planner, start = Planner(topology, workload, algorithm=run.algorithm), time.process_time()
    sizes = [len(tree.links) for tree in planner.solve().sessions if tree.admitted]
    return _Outcome(len(sizes), mean(sizes), time.process_time() - start)


def oktopus_cost(seed: int, zoo: Path, sessions: int = 10, networks: int = 5) -> Figure:
    names = [*_PAPERS_GAPS][:networks]
    outcomes = on_all_cores(
        _plan,
        {
            algorithm: [_Run(zoo / f"{name}.graphml", algorithm, seed, sessions) for name in names]
            for algorithm in ("exact", "oktopus", "msa", "layered")
        },
    )
    best = outcomes.pop("exact")
    gaps = {
        name: [
            round(100 * x.mean_links / y.mean_links - 100, 2)
            for x, y in zip(some, best, strict=True)
        ]
        for name, some in outcomes.items()
    }
    seconds = (sum(one.seconds for one in some) for some in (best, outcomes["oktopus"]))
    return Figure(
        f"Oktopus's Table 6.1: the cost of {sessions} sessions",
        {f"{name}_mean_gap_percent": round(mean(some), 2) for name, some in gaps.items()}
        | {"exact_time_over_oktopus": round(next(seconds) / next(seconds))},
        "The sessions are drawn as in its section 6.1, and the optimum is found by HiGHS.",
        [
            Panel(
                "",
                "cost above the optimum (%)",
                names,
                gaps,
                paper={"oktopus": [*_PAPERS_GAPS.items()][:networks]},
            )
        ],
    )


def oktopus_sweeps(seed: int, zoo: Path, sessions: int = _SESSIONS) -> Figure:
    """With fewer sessions, the links shrink in proportion."""
    network, share = zoo / "Ion.graphml", sessions / _SESSIONS
    counts = [sessions * quarters // 4 for quarters in (1, 2, 3, 4)]
    points = [(sessions, {key: one}) for key, (_, values) in _SWEEPS.items() for one in values]
    points += [(count, {}) for count in counts]
    outcomes = on_all_cores(
        _plan,
        {
            name: [_Run(network, name, seed, *one, share) for one in points]
            for name in ("oktopus", "msa")
        },
    )
    shares = {
        name: [
            round(100 * one.admitted / count, 1)
            for one, (count, _) in zip(some, points, strict=True)
        ]
        for name, some in outcomes.items()
    }
    findings, panels, start = dict[str, float](), list[Panel](), 0
    for key, (label, values) in (_SWEEPS | {"sessions": ("sessions", (*counts,))}).items():
        curves = {name: some[start : start + len(values)] for name, some in shares.items()}
        start += len(values)
        gain = max(100 * ours / theirs - 100 for ours, theirs in zip(*curves.values(), strict=True))
        findings[f"{key}_largest_gain_percent"] = round(gain, 1)
        panels.append(Panel(label, "sessions admitted (%)", values, curves))
    ours, theirs = (some[-1].mean_links for some in outcomes.values())
    return Figure(
        f"Oktopus's Figures 6.1 and 6.6: {sessions:,} sessions on Ion",
        findings | {"tree_size_over_msa": round(ours / theirs, 3)},
        "What a sweep does not vary is drawn as in section 6.1, with each auxiliary service at a "
        "quarter of the nodes. A gain is how many more sessions Oktopus admits than MSA.",
        panels,
    )
