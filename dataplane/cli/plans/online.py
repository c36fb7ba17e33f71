"""`dataplane plan online`."""

import math
import random
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dataplane.cli.output import Json, print_json, print_table
from dataplane.cli.plans.common import (
    Drawing,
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

if TYPE_CHECKING:
    from dataplane.planning.online import Controller, Trace
    from dataplane.topology import Topology

_SLOTS, _EVENTS, _MOST_MEMBERS = 195, 10, 200
_COSTS = ("total", "tree", "branches", "rerouting")


def _with_random_costs(topology: "Topology", seed: int) -> "Topology":
    """The paper's ranges of delay and loss. A link costs the time to get a packet over it."""
    rng = random.Random(seed)
    links = tuple(
        link.model_copy(update={"cost": rng.uniform(10, 100) / (1 - rng.uniform(0.01, 0.1))})
        for link in topology.links
    )
    return topology.model_copy(update={"links": links})


def _run(name: str, controller: "Controller", trace: "Trace") -> dict[str, Any]:
    slots, seconds = [], 0.0
    for slot in tracked(trace.slots, name):
        start = time.perf_counter()
        slots.append(controller.step(slot.join, slot.leave))
        seconds += time.perf_counter() - start
    totals = {key: math.fsum(getattr(one, key) for one in slots) for key in _COSTS}
    return totals | {"ms_a_slot": round(seconds * 1000 / max(1, len(slots)), 3), "slots": slots}


def online(
    topology: Network = "europe",
    workload: Annotated[Path | None, file_option("Joins and leaves by slot, as JSON.")] = None,
    members: Annotated[
        int | None, typer.Option(min=1, help="Draw a group that grows to so many instead.")
    ] = None,
    slots: Annotated[int | None, typer.Option(min=1, help=f"Of that; by default {_SLOTS}.")] = None,
    events: Annotated[
        int | None, typer.Option(min=1, help=f"Its joins and leaves a slot; by default {_EVENTS}.")
    ] = None,
    alpha: Annotated[float, typer.Option(help="The cost of a branch node.")] = 0.1,
    beta: Annotated[float, typer.Option(help="The weight of rerouting.")] = 0.6,
    gamma: Annotated[float, typer.Option(help="OBSTA's weight of cost now, from 0 to 1.")] = 0.9,
    stability: Annotated[float, typer.Option(help="OBSTA's threshold, from 0 to 1.")] = 0.2,
    random_costs: Annotated[
        bool, typer.Option("--random-costs", help="Draw links' costs from delay and loss.")
    ] = False,
    seed: Seed = 1,
    save_workload: SavedWorkload = None,
    draw: Drawing = None,
    as_json: Json = False,
) -> None:
    """Follow a changing group with OBSTA, shortest paths and Steiner trees."""
    from dataplane.planning.graph import Network as Arrays
    from dataplane.planning.online import Controller, Trace, sample
    from dataplane.planning.online.controller import ALGORITHMS, check_weights

    check_outputs((topology, workload), draw, save_workload)
    if workload and (members or slots or events):
        raise InputError("--members, --slots and --events draw a workload; leave --workload out")
    weights = {"alpha": alpha, "beta": beta, "gamma": gamma, "stability": stability}
    check_weights(**weights)
    network = load_topology(topology, seed)
    network = _with_random_costs(network, seed) if random_costs else network
    if workload:
        trace = Trace.load(workload)
        trace.check_against(Arrays(network))
    else:
        usual = min(_MOST_MEMBERS, max(1, len(network.routers) * 2 // 5))
        trace = sample(
            network, members or usual, slots or _SLOTS, events=events or _EVENTS, seed=seed
        )
    controllers = {
        name: Controller(network, trace.source, algorithm=name, **weights) for name in ALGORITHMS
    }
    results = {name: _run(name, one, trace) for name, one in controllers.items()}
    tree = controllers["obsta"].tree()
    for name in dict.fromkeys(name for one in results["obsta"]["slots"] for name in one.refused):
        print(f"dataplane: {name} cannot join: {trace.source} does not reach it", file=sys.stderr)
    if as_json:
        last = tree.model_dump(mode="json", by_alias=True, exclude_none=True)
        print_json({"source": trace.source, **weights, "algorithms": results, "tree": last})
    else:
        print(
            f"{counted(len(trace.slots), 'slot')} from {trace.source}, "
            f"ending with {counted(len(tree.destinations or ()), 'member')}\n"
        )
        print_table(
            ("algorithm", *_COSTS, "ms a slot"),
            (
                (name, *(rounded(one[key]) for key in _COSTS), one["ms_a_slot"])
                for name, one in results.items()
            ),
        )
    if save_workload:
        trace.save(save_workload)
    if draw:
        from dataplane.planning import drawing

        drawing.draw(network, tree, trace.source, (), draw)
