"""`dataplane plan online`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from dataplane.cli.output import Json, print_json, print_table
from dataplane.cli.plans.common import (
    Drawing,
    Labels,
    Network,
    SavedWorkload,
    Seed,
    check_outputs,
    file_option,
    load_topology,
    rounded,
    tracked,
)
from dataplane.inputs import InputError
from dataplane.planning.words import counted

_SLOTS, _MOST_MEMBERS = 195, 200


def online(
    topology: Network = "europe",
    workload: Annotated[Path | None, file_option("Joins and leaves by slot, as JSON.")] = None,
    members: Annotated[
        int | None, typer.Option(min=1, help="Draw a group that grows to so many instead.")
    ] = None,
    slots: Annotated[int | None, typer.Option(min=1, help=f"Of that; by default {_SLOTS}.")] = None,
    events: Annotated[
        int | None,
        typer.Option(
            min=1, help="Its joins and leaves a slot; by default it has four joins for each leave."
        ),
    ] = None,
    alpha: Annotated[float, typer.Option(help="The cost of a branch node.")] = 0.1,
    beta: Annotated[float, typer.Option(help="The weight of rerouting.")] = 0.6,
    gamma: Annotated[float, typer.Option(help="OBSTA's weight of cost now, from 0 to 1.")] = 0.9,
    stability: Annotated[float, typer.Option(help="OBSTA's threshold, from 0 to 1.")] = 0.2,
    random_costs: Annotated[
        bool, typer.Option("--random-costs", help="Draw links' costs from delay and loss.")
    ] = False,
    labels: Labels = False,
    seed: Seed = 1,
    save_workload: SavedWorkload = None,
    draw: Drawing = None,
    as_json: Json = False,
) -> None:
    """Follow a changing group with OBSTA, shortest paths, Steiner trees and a discounted search."""
    from dataplane.planning.graph import Network as Arrays
    from dataplane.planning.online import Controller, Trace, sample
    from dataplane.planning.online.comparison import COSTS, follow, lower_bound, with_random_costs
    from dataplane.planning.online.controller import ALGORITHMS, check_weights

    check_outputs((topology, workload), draw, save_workload)
    if workload and (members or slots or events):
        raise InputError("--members, --slots and --events draw a workload; leave --workload out")
    weights = {"alpha": alpha, "beta": beta, "gamma": gamma, "stability": stability}
    check_weights(**weights)
    network = load_topology(topology, seed, labels)
    network = with_random_costs(network, seed) if random_costs else network
    if workload:
        trace = Trace.load(workload)
        trace.check_against(Arrays(network))
    else:
        usual = min(_MOST_MEMBERS, max(1, len(network.routers) * 2 // 5))
        trace = sample(network, members or usual, slots or _SLOTS, events=events, seed=seed)
    controllers = {
        name: Controller(network, trace.source, algorithm=name, **weights) for name in ALGORITHMS
    }
    results = {name: follow(one, tracked(trace.slots, name)) for name, one in controllers.items()}
    cheapest = Controller(network, trace.source, algorithm="spt", **weights)
    bound = lower_bound(cheapest, tracked(trace.slots, "lower bound"))
    tree = controllers["obsta"].tree()
    for name in dict.fromkeys(name for one in results["obsta"]["slots"] for name in one.refused):
        print(f"dataplane: {name} cannot join: {trace.source} does not reach it", file=sys.stderr)
    if as_json:
        last = tree.model_dump(mode="json", by_alias=True, exclude_none=True)
        print_json(
            {
                "source": trace.source,
                **weights,
                "algorithms": results,
                "lower_bound": bound,
                "tree": last,
            }
        )
    else:
        print(
            f"{counted(len(trace.slots), 'slot')} from {trace.source}, "
            f"ending with {counted(len(tree.destinations or ()), 'member')}\n"
        )
        print_table(
            ("algorithm", *COSTS, "ms a slot"),
            (
                (name, *(rounded(one[key]) for key in COSTS), one["ms_a_slot"])
                for name, one in results.items()
            ),
        )
        print(f"\nNo algorithm can have a total under {rounded(bound)}.")
    if save_workload:
        trace.save(save_workload)
    if draw:
        from dataplane.planning import drawing

        drawing.draw(network, tree, trace.source, (), draw)
