"""Flow-aware placement: chapter 4 of the thesis."""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

from dataplane.inputs import InputError, check_known
from dataplane.planning.graph import Indexes
from dataplane.planning.placement.cluster import Cluster
from dataplane.planning.placement.front import Front, undominated
from dataplane.planning.words import check_time_limit
from dataplane.topology import Topology

if TYPE_CHECKING:
    from dataplane.planning.placement.model import Model

ALGORITHMS = ("local-search", "incremental", "exact")
MAX_STEPS, MAX_BUDGET, MAX_VARIABLES = 1000, 10**18, 3_000_000


def check_options(
    cluster: Cluster, algorithm: str, budget: int | None, step: int | None, time_limit: float
) -> tuple[int, int]:
    """Gives the budget and the step, with their defaults."""
    check_known("algorithm", algorithm, ALGORITHMS)
    check_time_limit(time_limit)
    if budget is None:
        budget = round(30 * sum(one.size for one in cluster.tasks) / max(1, len(cluster.tasks)))
    if not 0 <= budget <= MAX_BUDGET:
        raise InputError(f"the budget must be 0 to {MAX_BUDGET:.0e}; keep to that")
    step = max(1, -(-budget // 6)) if step is None else step
    if step < 1 or budget > step * MAX_STEPS:
        raise InputError(f"the budget has up to {MAX_STEPS} steps of 1 or more; raise the step")
    if algorithm != "local-search":
        demands = {(one.source, one.destination) for one in cluster.demands if one.rate}
        if not _suits_highs(len(cluster.machines), len(cluster.tasks), len(demands)):
            raise InputError(f"HiGHS would need over {MAX_VARIABLES} variables; use local search")
    return budget, step


def _suits_highs(machines: int, tasks: int, demands: int = 0) -> bool:
    return tasks * machines + demands * machines**2 <= MAX_VARIABLES


def _starts(model: "Model", budget: int, deadline: float) -> Iterator[Indexes]:
    """Placements that fit. The last is the best."""
    from dataplane.planning.placement import exact

    start, is_small = model.packed(), _suits_highs(len(model.machines), len(model.tasks))
    if start is None or model.migration(start) > budget:
        if not is_small:  # packing is hard, and only HiGHS can say that it is impossible
            raise InputError(
                f"machines are overfull, and HiGHS would need over {MAX_VARIABLES} variables to "
                "repack them; raise the budget or their capacities"
            )
        yield from exact.feasible(model, budget, deadline)
        return
    yield start
    if is_small and (model.cpu[start < 0] <= model.room.sum() - model.taken(start).sum()).any():
        with suppress(TimeoutError):  # a move may make room for a new task
            for packing in exact.feasible(model, budget, min(deadline, time.monotonic() + 5)):
                if (packing < 0).sum() < (start < 0).sum():
                    yield (start := packing)


def place(
    topology: Topology,
    cluster: Cluster,
    *,
    algorithm: str = "local-search",
    budget: int | None = None,
    step: int | None = None,
    time_limit: float = 60,
    seed: int = 1,
) -> Front:
    """`budget` bounds the sizes of the tasks that move, by default to 30 of the mean size. All but
    the exact algorithm find a placement for each `step` of it, by default a sixth."""
    from dataplane.planning.placement import annealing, exact
    from dataplane.planning.placement.model import Model

    most, stride = check_options(cluster, algorithm, budget, step, time_limit)
    deadline, model = time.monotonic() + time_limit, Model(topology, cluster)

    def search() -> Iterator[Indexes]:
        if algorithm == "exact" or not model.tasks:
            if (packed := model.packed()) is not None and model.migration(packed) <= most:
                yield packed
            yield from exact.pareto(model, most, deadline) if model.tasks else ()
            return
        start = None
        for start in _starts(model, most, deadline):
            yield start
        if start is None:
            return
        if algorithm == "incremental":
            yield from exact.incremental(model, start, most, stride, deadline)
        else:
            first = 0 if (model.home < 0).any() else stride
            budgets = [
                one for one in (*range(first, most, stride), most) if one >= model.migration(start)
            ]
            yield from annealing.anneal(model, start, budgets, seed, deadline)

    found, timed_out, demand = [], False, float(model.rate.sum() * model.unit)
    try:
        for machine in search():
            found.append(model.placement(machine))
            is_whole = found[-1].placed == len(model.tasks)
            if algorithm != "exact" and is_whole and found[-1].throughput >= demand * (1 - 1e-9):
                break
    except TimeoutError:
        timed_out = True
    return Front(
        "timed out" if timed_out else "solved" if found else "infeasible",
        undominated(one for one in found if one.migration <= most),
        model.placement(model.home).throughput,
        demand,
    )
