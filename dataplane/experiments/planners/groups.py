"""OBSTA's evaluation: its Figures 8 and 9, and Table I."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dataplane.experiments.figure import Figure, Panel
from dataplane.experiments.parallel import on_all_cores
from dataplane.inputs import checked
from dataplane.planning.online import Controller, sample
from dataplane.planning.online.comparison import COSTS, follow, lower_bound, with_random_costs
from dataplane.planning.online.controller import ALGORITHMS
from dataplane.topology import Topology

_MEASURES = (*COSTS, "ms_a_slot")
Run = tuple[Path | int, int, int, int | None]  # a network or its size, members, seed and events


def _compare(run: Run) -> list[list[float]]:
    """By algorithm and measure. The last row holds the lower bound."""
    network, members, seed, events = run
    if isinstance(network, Path):
        topology = Topology.load(network)
    else:
        topology = checked(Topology, {"shape": {"name": "waxman", "nodes": network, "seed": seed}})
    topology = with_random_costs(topology, seed)
    trace = sample(topology, members, events=events, seed=seed)
    totals = (
        follow(Controller(topology, trace.source, algorithm=name), trace.slots)
        for name in ALGORITHMS
    )
    bound = lower_bound(Controller(topology, trace.source, algorithm="spt"), trace.slots)
    return [*([one[key] for key in _MEASURES] for one in totals), [bound] * len(_MEASURES)]


def _figure(title: str, cases: dict[str, tuple[Path | int, int]], seeds: range) -> Figure:
    runs = {
        f"{name}{suffix}": [(*case, seed, events) for seed in seeds]
        for suffix, events in (("", None), (",\nchurning", 10))
        for name, case in cases.items()
    }
    sums = np.array([np.sum(some, axis=0) for some in on_all_cores(_compare, runs).values()])
    by: dict[str, dict[str, Any]] = {
        name: dict(zip(_MEASURES, sums[:, row].T, strict=True))
        for row, name in enumerate((*ALGORITHMS, "bound"))
    }

    def over(name: str, other: str, key: str) -> Any:
        return by[name][key] / by[other][key]

    def usual(name: str, other: str, key: str) -> float:
        """In percent, for the traces that mostly join."""
        return round(
            100 * float(by[name][key][: len(cases)].sum() / by[other][key][: len(cases)].sum()), 1
        )

    def panel(label: str, other: str, key: str) -> Panel:
        curves = {name: over(name, other, key).round(3).tolist() for name in ALGORITHMS}
        return Panel("", label, [*runs], curves)

    return Figure(
        title,
        {
            "saving_on_spt_percent": round(100 - usual("obsta", "spt", "total"), 1),
            "saving_on_steiner_percent": round(100 - usual("obsta", "steiner", "total"), 1),
            "possible_saving_on_steiner_percent": round(
                100 - usual("bound", "steiner", "total"), 1
            ),
            "rerouting_percent": usual("obsta", "steiner", "rerouting"),
            "fewer_branches_percent": round(100 - usual("obsta", "steiner", "branches"), 1),
            "steiner_time_over_obsta": round(100 / usual("obsta", "steiner", "ms_a_slot"), 3),
            "discounted_above_bound_percent": round(
                100 * float(over("discounted", "bound", "total")[: len(cases)].max()) - 100, 1
            ),
        },
        "The paper's trace cannot be had, so these are drawn: 195 slots with four joins for each "
        "leave, as the findings use, and churning ones with ten joins and leaves in each slot.",
        [
            panel("total cost over the lower bound", "bound", "total"),
            panel("rerouting over that of Steiner trees", "steiner", "rerouting"),
            panel("branch nodes over those of Steiner trees", "steiner", "branches"),
        ],
    )


def obsta_real(seed: int, zoo: Path, seeds: int = 20) -> Figure:
    sizes = {"TataNld": 58, "UsSignal": 25}
    cases: dict[str, tuple[Path | int, int]] = {
        name: (zoo / f"{name}.graphml", count) for name, count in sizes.items()
    }
    return _figure("OBSTA's Figure 8: real networks", cases, range(seed, seed + seeds))


def obsta_large(
    seed: int, seeds: int = 2, sizes: Sequence[int] = (1000, 3000, 5000), members: int = 200
) -> Figure:
    cases: dict[str, tuple[Path | int, int]] = {
        f"{size:,} nodes": (size, members) for size in sizes
    }
    return _figure(
        f"OBSTA's Figure 9: {members} members on large networks", cases, range(seed, seed + seeds)
    )
