"""`dataplane plan place`."""

import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dataplane.cli.output import Json, print_json, print_table
from dataplane.cli.plans.common import (
    Compare,
    Drawing,
    Labels,
    SavedWorkload,
    Seed,
    TimeLimit,
    algorithms,
    check_outputs,
    file_option,
    load_topology,
    print_some,
    tracked,
)
from dataplane.inputs import InputError, check_known
from dataplane.planning.words import counted

if TYPE_CHECKING:
    from dataplane.planning.placement import Cluster, Front, Placement

_MACHINES, _MOST_MOVES = 20, 50
_WHY = {
    "timed out": "has run out of time; what it has found is given",
    "infeasible": "finds that the running tasks cannot fit their machines within the budget",
}


def _mbps(rate: float) -> str:
    return f"{rate / 1e6:,.6g}" if rate < 1e11 else f"{rate / 1e6:,.0f}"


def _print(
    cluster: "Cluster",
    fronts: dict[str, "Front"],
    seconds: dict[str, float],
    chosen: "Placement | None",
) -> None:
    first = next(iter(fronts.values()))
    print(
        f"{counted(len(cluster.tasks), 'task')} on {counted(len(cluster.machines), 'machine')}: "
        f"{_mbps(first.before)} of {_mbps(first.demand)} Mbit/s get through\n"
    )
    print_table(
        ("algorithm", "", "placed", "migration", "Mbit/s"),
        (
            (name, "chosen" * (one is chosen), one.placed, one.migration, _mbps(one.throughput))
            for name, front in fronts.items()
            for one in front.placements
        ),
        words=2,
    )
    print("\n" + ", ".join(f"{name} took {spent:.3f} s" for name, spent in seconds.items()))
    if chosen and chosen.moves:
        homes = {task.id: task.machine for task in cluster.tasks}
        print()
        rows = [(task, homes[task], to) for task, to in chosen.moves.items()]
        print_some(("task", "from", "to"), rows, _MOST_MOVES, words=3)
    if chosen and (left := [task.id for task in cluster.tasks if task.id not in chosen.machines]):
        print(f"\nNo machine for {counted(len(left), 'task')}: {', '.join(left[:_MOST_MOVES])}")


def place(
    topology: Annotated[
        str | None, typer.Option(metavar="FILE|SHAPE", help="By default racks of ten machines.")
    ] = None,
    workload: Annotated[Path | None, file_option("Machines, tasks and demands, as JSON.")] = None,
    demands: Annotated[Path | None, file_option("CSV or JSON, in place of the workload's.")] = None,
    machines: Annotated[
        int | None, typer.Option(min=1, help=f"Draw a cluster of so many; by default {_MACHINES}.")
    ] = None,
    tasks: Annotated[
        int | None, typer.Option(min=2, help="By default five for each of those.")
    ] = None,
    algorithm: Annotated[
        str, typer.Option(help="local-search, incremental or exact.")
    ] = "local-search",
    compare: Compare = "",
    budget: Annotated[
        int | None, typer.Option(min=0, help="The sizes that may move; by default 30 tasks'.")
    ] = None,
    step: Annotated[
        int | None, typer.Option(min=1, help="Of the budget; by default a sixth.")
    ] = None,
    policy: Annotated[
        str, typer.Option(help="Chooses a point: placed, throughput or knee.")
    ] = "placed",
    time_limit: TimeLimit = 60,
    labels: Labels = False,
    seed: Seed = 1,
    save_workload: SavedWorkload = None,
    draw: Drawing = None,
    as_json: Json = False,
) -> None:
    """Move and place tasks so that their traffic gets through."""
    from dataplane.planning import placement
    from dataplane.planning.placement import exact as _  # noqa: F401 (SciPy's import is not timed)
    from dataplane.planning.placement.front import POLICIES
    from dataplane.planning.placement.planner import ALGORITHMS, check_options

    check_outputs((topology, workload, demands), draw, save_workload)
    check_known("policy", policy, POLICIES)
    if (workload and (machines or tasks)) or (topology and not workload):
        raise InputError(
            "give a --workload and perhaps its --topology, or draw both with --machines and --tasks"
        )
    names, size = algorithms(algorithm, compare, ALGORITHMS), machines or _MACHINES
    if workload:
        cluster = placement.Cluster.load(workload)
        network = (
            load_topology(topology, seed, labels)
            if topology
            else placement.sample(len(cluster.machines), 2)[0]
        )
    else:
        network, cluster = placement.sample(size, tasks or 5 * size, seed=seed)
    cluster = placement.read_demands(demands, cluster) if demands else cluster
    for name in names:
        check_options(cluster, name, budget, step, time_limit)
    fronts, seconds = {}, {}
    for name in tracked(names, "algorithms"):
        start = time.perf_counter()
        fronts[name] = placement.place(
            network,
            cluster,
            algorithm=name,
            budget=budget,
            step=step,
            time_limit=time_limit,
            seed=seed,
        )
        seconds[name] = round(time.perf_counter() - start, 4)
        if fronts[name].status in _WHY:
            print(f"dataplane: {name} {_WHY[fronts[name].status]}", file=sys.stderr)
    chosen = fronts[names[0]].choose(policy) if fronts[names[0]].placements else None
    if as_json:
        reports = {name: vars(front) | {"seconds": seconds[name]} for name, front in fronts.items()}
        print_json({"status": fronts[names[0]].status, "chosen": chosen, "algorithms": reports})
    else:
        _print(cluster, fronts, seconds, chosen)
    if save_workload:
        cluster.save(save_workload)
    if draw and chosen:
        from dataplane.planning.drawing import draw_curves

        curves: dict[str, list[tuple[float, float]]] = {}
        for name, front in fronts.items():
            for one in front.placements:
                curves.setdefault(f"{name}, {one.placed} placed", []).append(
                    (one.migration, one.throughput / 1e6)
                )
        draw_curves(curves, ("migration", "throughput (Mbit/s)"), draw, "o-")
    raise typer.Exit(0 if chosen else 1)
