"""`dataplane plan aggregate`."""

import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dataplane.cli.output import Json, print_json, print_table
from dataplane.cli.plans.common import (
    Compare,
    Drawing,
    LabFile,
    Network,
    Seed,
    TimeLimit,
    algorithms,
    check_outputs,
    load_topology,
    tracked,
)
from dataplane.inputs import InputError, located

if TYPE_CHECKING:
    from dataplane.planning.aggregation import Aggregation
    from dataplane.topology import Topology

_FLOWS, _MOST_ROWS = 1000, 20


def _simulate(topology: "Topology", plan: "Aggregation", seed: int) -> dict[str, Any]:
    from dataplane.control.aggregation import network_for
    from dataplane.sim import Simulation

    simulation = Simulation(network_for(topology, plan, streams=True), seed)
    paths = [path for path in plan.paths if len(path.nodes) > 1]
    simulation.run()
    simulation.run(max(path.max_delay for path in paths))
    pairs = [*zip(paths, simulation.streams(), strict=True)]
    return {
        "sent": sum(one.sent for _, one in pairs),
        "received": sum(sum(one.received.values()) for _, one in pairs),
        # Each link's delay is rounded to a nanosecond.
        "late_paths": sum(
            one.slowest > path.max_delay + 1e-9 * len(path.nodes) for path, one in pairs
        ),
        "slowest": max(one.slowest for _, one in pairs),
    }


def _print(
    plan: "Aggregation", summaries: dict[str, dict[str, Any]], simulated: dict[str, Any] | None
) -> None:
    print(
        f"{sum(path.flows for path in plan.paths)} flows are routed, "
        f"between {len(plan.paths)} pairs of routers\n"
    )
    print_table(
        ("algorithm", "arcs", "no fewer than", "mean ms", "seconds"),
        (
            (
                name,
                one["arcs"],
                one["lower_bound"],
                f"{one['mean_delay'] * 1000:.1f}",
                f"{one['seconds']:.3f}",
            )
            for name, one in summaries.items()
        ),
    )
    print(
        f"\n{plan.rules.before} rules before, and {plan.rules.after} after: "
        f"{len(plan.arcs)} of those are for transit"
    )
    if plan.late:
        print(
            f"\n{len(plan.late)} flows cannot meet their bounds"
            + "; --json has them all" * (len(plan.late) > _MOST_ROWS)
        )
        rows = (
            (
                one.flow,
                one.source,
                one.destination,
                f"{one.max_delay * 1000:g}",
                "no path" if one.least_delay is None else f"{one.least_delay * 1000:g}",
            )
            for one in plan.late[:_MOST_ROWS]
        )
        print_table(("flow", "from", "to", "bound ms", "least ms"), rows, words=3)
    if simulated:
        print(
            "\nSimulated: {received} of {sent} datagrams came; {late_paths} late paths".format(
                **simulated
            )
        )


def aggregate(
    topology: Network = "random:50",
    flows: Annotated[Path | None, typer.Option(metavar="FILE", help="CSV or JSON.")] = None,
    count: Annotated[
        int | None, typer.Option(min=1, help=f"Draw so many flows instead; by default {_FLOWS}.")
    ] = None,
    alpha: Annotated[
        float, typer.Option(help="The common bound, over the largest least delay.")
    ] = 2,
    algorithm: Annotated[
        str, typer.Option(help="local-search, heuristic, least-delay, fewest-hops or exact.")
    ] = "local-search",
    compare: Compare = "heuristic,least-delay,fewest-hops",
    time_limit: TimeLimit = 60,
    seed: Seed = 1,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Send packets down every path.")
    ] = False,
    lab: LabFile = None,
    draw: Drawing = None,
    as_json: Json = False,
) -> None:
    """Route many flows over few links, each within its delay bound."""
    from dataplane.planning import aggregation
    from dataplane.planning.aggregation.planner import ALGORITHMS

    check_outputs((topology, flows), draw, lab)
    if flows and count:
        raise InputError("--count draws flows; leave it or --flows out")
    names, network = algorithms(algorithm, compare, ALGORITHMS), load_topology(topology, seed)
    if not any(link.delay for link in network.links):
        raise InputError(
            f"{topology}: no link has a delay; give links a `delay`, or nodes coordinates"
        )
    given = (
        aggregation.read_flows(flows, network)
        if flows
        else aggregation.sample(network, count or _FLOWS, seed=seed)
    )
    plans, summaries = [], {}
    for name in tracked(names, "algorithms"):
        start = time.perf_counter()
        one = aggregation.aggregate(
            network, given, algorithm=name, alpha=alpha, time_limit=time_limit, seed=seed
        )
        plans.append(one)
        summaries[name] = {
            "arcs": len(one.arcs),
            "lower_bound": one.lower_bound,
            "timed_out": one.timed_out,
            "mean_delay": sum(path.flows * path.delay for path in one.paths)
            / max(1, len(given) - len(one.late)),
            "seconds": round(time.perf_counter() - start, 4),
        }
        if one.timed_out:
            print(f"dataplane: {name} has run out of time; its best plan is given", file=sys.stderr)
    plan = plans[0]
    with located("--simulate"):
        simulated = _simulate(network, plan, seed) if simulate and plan.arcs else None
    if as_json:
        print_json(vars(plan) | {"algorithms": summaries, "simulation": simulated})
    else:
        _print(plan, summaries, simulated)
    if lab:
        from dataplane.control.aggregation import network_for
        from dataplane.topology.extending import save

        with located("--lab"):
            save(network_for(network, plan), lab)
    if draw:
        from dataplane.planning.drawing import draw_arcs

        draw_arcs(network, plan.arcs, draw)
    if simulated and (simulated["late_paths"] or simulated["received"] < simulated["sent"]):
        raise typer.Exit(1)
