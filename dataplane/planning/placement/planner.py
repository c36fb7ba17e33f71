"""Flow-aware placement: chapter 4 of the thesis."""

import time
from collections.abc import Iterator
from contextlib import suppress

from dataplane.inputs import InputError, suggest
from dataplane.planning.graph import Indexes
from dataplane.planning.placement.cluster import Cluster
from dataplane.planning.placement.front import Front, undominated
from dataplane.topology import Topology

ALGORITHMS = ("local-search", "incremental", "exact")
MAX_STEPS = 1000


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

    if algorithm not in ALGORITHMS:
        raise InputError(f"there is no algorithm {algorithm!r}; {suggest(algorithm, ALGORITHMS)}")
    deadline, model = time.monotonic() + time_limit, Model(topology, cluster)
    most = round(30 * model.size.mean() if model.tasks else 0) if budget is None else budget
    stride = max(1, -(-most // 6)) if step is None else step
    if not 0 <= most <= min(stride * MAX_STEPS, 10**18) or stride < 1 or not time_limit > 0:
        raise InputError(
            f"the budget must be 0 to 1e18, in up to {MAX_STEPS} steps of 1 or more, "
            "and the time limit above 0; keep to that"
        )

    def search() -> Iterator[Indexes]:
        start = model.packed()
        start = start if start is not None and model.migration(start) <= most else None
        yield from [] if start is None else [start]
        if not model.tasks:
            return
        if algorithm == "exact":
            yield from exact.pareto(model, most, deadline)
            return
        if start is None:  # packing is hard, and only HiGHS can say that it is impossible
            for start in exact.feasible(model, most, deadline):
                yield start
            if start is None:
                return
        elif (start < 0).any() and model.cpu[start < 0].min() <= model.room.sum() - model.taken(
            start
        ).sum():
            with suppress(TimeoutError):  # a move may make room for a new task
                for packing in exact.feasible(model, most, min(deadline, time.monotonic() + 5)):
                    if (packing < 0).sum() < (start < 0).sum():
                        yield (start := packing)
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
