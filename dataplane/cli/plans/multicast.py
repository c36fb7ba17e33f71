"""`dataplane plan multicast` and `dataplane plan check`."""

import math
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dataplane.cli.output import Json, print_json, print_table
from dataplane.cli.plans.common import (
    Compare,
    Drawing,
    Labels,
    LabFile,
    Network,
    SavedWorkload,
    Seed,
    algorithms,
    check_outputs,
    file_option,
    load_topology,
    print_some,
    rounded,
    tracked,
)
from dataplane.inputs import InputError, check_known, located

if TYPE_CHECKING:
    from dataplane.planning.multicast import Plan, Planner, Workload
    from dataplane.topology import Topology

_SESSIONS, _MOST_ROWS = 10, 50
WorkloadFile = Annotated[Path | None, file_option("Services and sessions, as JSON.")]
Sessions = Annotated[
    int | None, typer.Option(min=1, help=f"Draw so many instead; by default {_SESSIONS}.")
]


def _workload(topology: "Topology", path: Path | None, count: int | None, seed: int) -> "Workload":
    from dataplane.planning.multicast import Session, Workload, sample

    if path and count:
        raise InputError("--sessions draws a workload; leave it or --workload out")
    if path:
        return Workload.load(path)
    if topology.terminals and not count:
        source, *others = topology.terminals
        only = Session(id="s0", source=source, destinations=tuple(others), bandwidth=1)
        return Workload(sessions=(only,))
    return sample(topology, count or _SESSIONS, seed=seed)


def _run(name: str, planner: "Planner", workload: "Workload", seconds: float) -> dict[str, Any]:
    """`seconds_so_far` has the time after each quarter of the sessions."""
    times = [seconds]
    for session in tracked(workload.sessions, name):
        start = time.perf_counter()
        planner.admit(session)
        times.append(times[-1] + time.perf_counter() - start)
    trees = [tree for tree in planner.plan().sessions if tree.admitted]
    loads = [one.used / one.capacity for one in planner.links() if one.capacity < math.inf]
    return {
        "admitted": len(trees),
        "refused": len(workload.sessions) - len(trees),
        "cost": math.fsum(tree.cost or 0 for tree in trees),
        "link_uses": sum(len(tree.links) for tree in trees),
        "highest_load": max(loads, default=None),
        "seconds": round(times[-1], 5),
        "seconds_so_far": [round(times[(len(times) - 1) * n // 4], 5) for n in range(1, 5)],
    }


def _print(plan: "Plan", workload: "Workload", summaries: dict[str, dict[str, Any]]) -> None:
    pairs = [*zip(workload.sessions, plan.sessions, strict=True)]
    if len(pairs) <= _MOST_ROWS:
        rows = (
            (
                one.id,
                one.source,
                " ".join(f"{one.chain[visit.stage]}@{visit.node}" for visit in tree.services)
                or None,
                len(one.destinations),
                f"{one.bandwidth / 1e6:g}",
                len(tree.links),
                rounded(tree.cost),
            )
            for one, tree in pairs
            if tree.admitted
        )
        heads = ("session", "source", "services", "destinations", "Mbit/s", "link uses", "cost")
        print_table(heads, rows, words=3)
        print()
    if refused := [(tree.id, tree.reason) for _, tree in pairs if not tree.admitted]:
        most = _MOST_ROWS if len(pairs) <= _MOST_ROWS else 10
        print_some(("refused", "because"), refused, most, words=2)
        print()
    print_table(
        ("algorithm", "admitted", "refused", "cost", "fullest link", "seconds"),
        (
            (
                name,
                one["admitted"],
                one["refused"],
                rounded(one["cost"]),
                None if one["highest_load"] is None else f"{one['highest_load']:.1%}",
                f"{one['seconds']:.3f}",
            )
            for name, one in summaries.items()
        ),
    )


def _draw(
    topology: "Topology", workload: "Workload", plan: "Plan", wanted: str | None, path: Path
) -> None:
    from dataplane.planning.drawing import draw

    for session, tree in zip(workload.sessions, plan.sessions, strict=True):
        if tree.admitted and wanted in (None, tree.id):
            return draw(topology, tree, session.source, session.chain, path)
    typer.echo(f"dataplane: {path} is not drawn, since there is no such tree", err=True)
    raise typer.Exit(1)


def multicast(
    topology: Network = "europe",
    workload: WorkloadFile = None,
    sessions: Sessions = None,
    algorithm: Annotated[str, typer.Option(help="layered, oktopus, msa or exact.")] = "layered",
    compare: Compare = "",
    objective: Annotated[str, typer.Option(help="cost, or load for the fullest link's.")] = "cost",
    labels: Labels = False,
    seed: Seed = 1,
    out: Annotated[Path | None, file_option("Write the plan.")] = None,
    save_workload: SavedWorkload = None,
    lab: LabFile = None,
    draw: Drawing = None,
    session: Annotated[
        str | None, typer.Option(metavar="ID", help="For --draw; by default the first admitted.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Find trees for sessions whose traffic must pass chains of services."""
    from dataplane.planning.multicast.planner import ALGORITHMS, OBJECTIVES, Planner

    check_outputs((topology, workload), draw, out, save_workload, lab)
    names = algorithms(algorithm, compare, ALGORITHMS)
    check_known("objective", objective.lower(), OBJECTIVES)
    if "oktopus" in names:
        from dataplane.planning.multicast.oktopus import check_size

        network = load_topology(topology, seed, labels, check_size)
    else:
        network = load_topology(topology, seed, labels)
    asked = _workload(network, workload, sessions, seed)
    if session is not None:
        with located("--session"):
            check_known("session", session, [one.id for one in asked.sessions])
    planners = {}
    for name in names:
        start = time.perf_counter()
        planner = Planner(network, asked, algorithm=name, objective=objective.lower())
        planners[name] = planner, time.perf_counter() - start
    summaries = {name: _run(name, one, asked, spent) for name, (one, spent) in planners.items()}
    plan = planners[names[0]][0].plan()
    if as_json:
        print_json(plan.as_json() | {"algorithms": summaries})
    else:
        _print(plan, asked, summaries)
    if out:
        plan.save(out)
    if save_workload:
        asked.save(save_workload)
    if lab:
        from dataplane.lab.export import save_lab

        with located("--lab"):
            save_lab(network, asked, plan, lab)
    if draw:
        _draw(network, asked, plan, session, draw)


def check(
    plan: Annotated[Path, typer.Argument(metavar="PLAN", help="From any planner, as JSON.")],
    topology: Network = "europe",
    workload: WorkloadFile = None,
    sessions: Sessions = None,
    labels: Labels = False,
    seed: Seed = 1,
    as_json: Json = False,
) -> None:
    """Validate a multicast plan against its topology and workload."""
    from dataplane.planning import multicast

    network, given = load_topology(topology, seed, labels), multicast.Plan.load(plan)
    faults = multicast.check(network, _workload(network, workload, sessions, seed), given)
    if as_json:
        print_json({"ok": not faults, "faults": faults})
    else:
        admitted = sum(tree.admitted for tree in given.sessions)
        print(
            "\n".join(faults)
            or f"The plan is valid, and admits {admitted} of {len(given.sessions)}."
        )
    raise typer.Exit(1 if faults else 0)
