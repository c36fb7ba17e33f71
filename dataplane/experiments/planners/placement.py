"""Figures 4.4 to 4.6: Algorithm 4 against the exact Pareto front."""

import time
from collections.abc import Sequence
from statistics import median

from dataplane.experiments.figure import Figure, Panel
from dataplane.experiments.parallel import on_all_cores
from dataplane.planning.placement import place, sample

_STEPS, _TIME_LIMIT = (1, 3, 5), 600
Run = tuple[tuple[int, int], int, int, str, int]


def _front(run: Run) -> tuple[list[float], float]:
    """The best throughput within each budget from 0 on, in Gbit/s; and the CPU time."""
    size, seed, budget, algorithm, step = run
    topology, cluster = sample(*size, seed=seed)
    start = time.process_time()
    found = place(
        topology, cluster, algorithm=algorithm, budget=budget, step=step, time_limit=_TIME_LIMIT
    )
    if found.status != "solved":
        raise TimeoutError(f"the {algorithm} front took over {_TIME_LIMIT} s")
    within = (
        max([found.before, *(one.throughput for one in found.placements if one.migration <= most)])
        for most in range(budget + 1)
    )
    return [round(one / 1e9, 1) for one in within], time.process_time() - start


def figure_4_5(
    seed: int,
    sizes: Sequence[tuple[int, int]] = ((3, 18), (3, 24), (4, 16), (4, 20)),
    budget: int = 8,
) -> Figure:
    ways = {"the exact front": ("exact", 1), "local-search": ("local-search", 1)}
    ways |= {f"Algorithm 4, steps of {step}": ("incremental", step) for step in _STEPS}
    runs = {name: [(size, seed, budget, *way) for size in sizes] for name, way in ways.items()}
    fronts = on_all_cores(_front, runs)
    exact, *_, coarse = fronts.values()
    pairs = [*zip(exact, coarse, strict=True)]
    names = [f"{machines} machines, {tasks} tasks" for machines, tasks in sizes]
    return Figure(
        "Figures 4.4 to 4.6: approximate and exact Pareto fronts",
        {
            "largest_error_percent": round(
                max(100 - 100 * b[-1] / a[-1] for (a, _), (b, _) in pairs), 2
            ),
            "median_speedup": round(median(a / b for (_, a), (_, b) in pairs), 1),
        },
        "The clusters are drawn as in section 4.5.2, "
        "but are smaller: HiGHS takes too long over the "
        "thesis's, of 20 machines and more. The findings are for steps of 5.",
        [
            Panel(
                "tasks moved",
                f"Gbit/s, with {names[0]}",
                [*range(budget + 1)],
                {name: some[0][0] for name, some in fronts.items()},
            ),
            Panel(
                "",
                f"throughput after {budget} moves, over that before",
                names,
                {name: [round(x[-1] / x[0], 3) for x, _ in some] for name, some in fronts.items()},
            ),
            Panel(
                "",
                "CPU seconds",
                names,
                {name: [round(took, 2) for _, took in some] for name, some in fronts.items()},
            ),
        ],
    )
