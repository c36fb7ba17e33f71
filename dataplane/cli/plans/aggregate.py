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
    Labels,
    LabFile,
    Network,
    Seed,
    TimeLimit,
    algorithms,
    check_outputs,
    file_option,
    load_topology,
    print_some,
    tracked,
)
from dataplane.inputs import InputError, located
from dataplane.planning.words import counted

if TYPE_CHECKING:
    from dataplane.planning.aggregation import Aggregation
    from dataplane.topology import Topology

_FLOWS, _MOST_ROWS = 1000, 20


def _simulate(topology: "Topology", plan: "Aggregation", seed: int) -> dict[str, Any]:
    from dataplane.deploy.aggregation import network_for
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
    flows = counted(sum(path.flows for path in plan.paths), "flow")
    print(f"Routed: {flows}, between {counted(len(plan.paths), 'pair')} of routers\n")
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
        f"\n{counted(plan.rules.before, 'rule')} before, and {plan.rules.after} after, "
        f"with {len(plan.arcs)} for transit"
    )
    if plan.late:
        bounds = "its bound" if len(plan.late) == 1 else "their bounds"
        print(f"\n{counted(len(plan.late), 'flow')} cannot meet {bounds}")
        rows = [
            (
                one.flow,
                one.source,
                one.destination,
                f"{one.max_delay * 1000:g}",
                "no path" if one.least_delay is None else f"{one.least_delay * 1000:g}",
            )
            for one in plan.late
        ]
        print_some(("flow", "from", "to", "bound ms", "least ms"), rows, _MOST_ROWS, words=3)
    if simulated:
        print(
            f"\nSimulated: {simulated['received']} of {simulated['sent']} datagrams came; "
            + counted(simulated["late_paths"], "late path")
        )


def aggregate(
    topology: Network = "random:50",
    flows: Annotated[Path | None, file_option("CSV or JSON.")] = None,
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
    labels: Labels = False,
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
    from dataplane.planning.aggregation.planner import ALGORITHMS, check_options
    from dataplane.planning.graph import GIVE_DELAYS
    from dataplane.topology.traffic import MAX_STREAMS

    check_outputs((topology, flows), draw, lab)
    if flows and count:
        raise InputError("--count draws flows; leave it or --flows out")

    def check(routers: int) -> None:
        check_options(routers, alpha, time_limit)
        if simulate or lab:
            from dataplane.deploy.aggregation import MAX_ROUTERS

            if routers > MAX_ROUTERS:
                raise InputError(
                    f"--simulate and --lab take up to {MAX_ROUTERS} routers; use fewer"
                )

    names = algorithms(algorithm, compare, ALGORITHMS)
    network = load_topology(topology, seed, labels, check)
    if not any(link.delay for link in network.links):
        raise InputError(f"{topology}: no link has a delay; {GIVE_DELAYS}")
    given = (
        aggregation.read_flows(flows, network)
        if flows
        else aggregation.sample(network, count or _FLOWS, seed=seed)
    )
    if simulate and len({one[:2] for one in given}) > MAX_STREAMS:
        raise InputError(f"--simulate takes up to {MAX_STREAMS} pairs of ends; use fewer flows")
    plans, summaries = {}, {name: dict[str, Any]() for name in names}
    # The exact one goes first, since it may refuse the problem.
    for name in tracked(sorted(names, key=lambda name: name != "exact"), "algorithms"):
        start = time.perf_counter()
        one = plans[name] = aggregation.aggregate(
            network, given, algorithm=name, alpha=alpha, time_limit=time_limit, seed=seed
        )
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
    plan = plans[names[0]]
    with located("--simulate"):
        simulated = _simulate(network, plan, seed) if simulate and plan.arcs else None
    if as_json:
        print_json(vars(plan) | {"algorithms": summaries, "simulation": simulated})
    else:
        _print(plan, summaries, simulated)
    if lab:
        from dataplane.deploy.aggregation import network_for
        from dataplane.topology.extending import save

        with located("--lab"):
            save(network_for(network, plan), lab)
    if draw:
        from dataplane.planning.drawing import draw_arcs

        draw_arcs(network, plan.arcs, draw)
    if simulated and (simulated["late_paths"] or simulated["received"] < simulated["sent"]):
        raise typer.Exit(1)
