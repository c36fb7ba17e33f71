"""`dataplane plan services`."""

import itertools
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dataplane.cli.output import Json, print_json, print_table
from dataplane.cli.plans.common import (
    Drawing,
    Labels,
    SavedWorkload,
    Seed,
    algorithms,
    check_outputs,
    file_option,
    load_topology,
    rounded,
    tracked,
)
from dataplane.inputs import InputError, checked
from dataplane.planning.words import counted

if TYPE_CHECKING:
    from dataplane.planning.services import Catalogue, Route, ServiceRouting
    from dataplane.topology import Topology

_MOST_REQUESTS, _LONGEST = 2_000_000, 4


def _ratio(route: "Route | None", best: "Route") -> float:
    if route and math.isclose(route.cost, best.cost):
        return 1
    return route.cost / best.cost if route and best.cost else math.inf


def _evaluate(
    nodes: list[str], chains: list[tuple[str, ...]], ours: "ServiceRouting", best: "ServiceRouting"
) -> dict[int, list[float]]:
    """By the chain's length, the cost over the optimum of each request that has a route."""
    ratios: dict[int, list[float]] = {len(chain): [] for chain in chains}
    for source in tracked(nodes, "requests"):
        for chain, destination in itertools.product(chains, nodes):
            if optimum := best.route(source, destination, chain):
                ratios[len(chain)].append(_ratio(ours.route(source, destination, chain), optimum))
    return {length: sorted(some) for length, some in ratios.items() if some}


def _report_all(
    ratios: dict[int, list[float]], facts: dict[str, Any], draw: Path | None, as_json: bool
) -> None:
    rows = [
        {
            "services": length,
            "requests": len(some),
            "optimal": round(some.count(1) / len(some), 4),
            "within_half": round(sum(one <= 1.5 for one in some) / len(some), 4),
            "under_double": round(sum(one < 2 for one in some) / len(some), 4),
            "worst": round(some[-1], 3) if some[-1] < math.inf else None,
        }
        for length, some in ratios.items()
    ]
    if as_json:
        print_json(facts | {"by_length": rows})
    else:
        requests, nodes, systems, rounds = (
            counted(facts[f"{noun}s"], noun) for noun in ("request", "node", "system", "round")
        )
        print(f"{requests} on {nodes} in {systems}; {facts['algorithm']} settles in {rounds}\n")
        print_table(
            ("services", "requests", "optimal", "at most 1.5 times", "under double", "worst"),
            (
                [f"{cell:.1%}" if 2 <= n <= 4 else cell for n, cell in enumerate(row.values())]
                for row in rows
            ),
        )
    if draw:
        from dataplane.planning.drawing import draw_curves

        curves = {
            counted(length, "service"): [(one, n / len(some)) for n, one in enumerate([1, *some])][
                :: len(some) // 2000 + 1
            ]
            for length, some in ratios.items()
        }
        draw_curves(curves, ("cost over the optimum", "share of requests"), draw, "-")


def _draw_route(topology: "Topology", chain: tuple[str, ...], route: "Route", path: Path) -> None:
    from dataplane.planning.drawing import draw
    from dataplane.planning.multicast import Tree

    stage, links = 0, []
    for node, onward in itertools.pairwise(route.path):
        while route.places[stage : stage + 1] == (node,):
            stage += 1
        links.append({"from": node, "to": onward, "stage": stage})
    visits = [{"node": node, "stage": number} for number, node in enumerate(route.places)]
    keys = {
        "id": "route",
        "cost": route.cost,
        "destinations": route.path[-1:],
        "links": links,
        "services": visits,
    }
    draw(topology, checked(Tree, keys), route.path[0], chain, path)


def _report_listed(
    topology: "Topology",
    catalogue: "Catalogue",
    ours: "ServiceRouting",
    best: "ServiceRouting",
    draw: Path | None,
) -> list[dict[str, Any]]:
    rows = []
    for one in catalogue.requests:
        route, optimum = (
            routing.route(one.source, one.destination, one.chain) for routing in (ours, best)
        )
        rows.append(dict(one) | {"route": route, "optimum": optimum.cost if optimum else None})
        if route and draw:
            _draw_route(topology, one.chain, route, draw)
            draw = None
    return rows


def services(
    topology: Annotated[
        str | None,
        typer.Option(metavar="FILE|SHAPE", help="By default twelve systems of four nodes."),
    ] = None,
    workload: Annotated[
        Path | None, file_option("Services, systems and requests, as JSON.")
    ] = None,
    algorithm: Annotated[str, typer.Option(help="approximate, dsmr or layered.")] = "approximate",
    labels: Labels = False,
    seed: Seed = 1,
    save_workload: SavedWorkload = None,
    draw: Drawing = None,
    as_json: Json = False,
) -> None:
    """Route requests through services, beside the optimum. With none listed, try them all."""
    from dataplane.planning.services import Catalogue, ServiceRouting, sample
    from dataplane.planning.services.catalogue import offer
    from dataplane.planning.services.routing import ALGORITHMS

    check_outputs((topology, workload), draw, save_workload)
    (name,), (network, catalogue) = algorithms(algorithm, "", ALGORITHMS), sample(seed=seed)
    if topology:
        network = load_topology(topology, seed, labels)
        catalogue = Catalogue(services=offer(network, seed))
    catalogue, nodes = Catalogue.load(workload) if workload else catalogue, [*network.routers]
    lengths = range(0 if catalogue.requests else _LONGEST + 1)
    count = len(nodes) ** 2 * sum(math.perm(len(catalogue.services), length) for length in lengths)
    if count > _MOST_REQUESTS:
        raise InputError(
            f"there are {count} possible requests, and up to {_MOST_REQUESTS} are tried; "
            "list some in a --workload"
        )
    chains = [
        chain for length in lengths for chain in itertools.permutations(catalogue.services, length)
    ]
    ours = ServiceRouting(network, catalogue, algorithm=name, chains=chains)
    best = ServiceRouting(network, catalogue, algorithm="layered")
    facts = {
        "algorithm": name,
        "nodes": len(nodes),
        "systems": len(nodes)
        - sum(len(set(some)) - 1 for some in catalogue.systems.values() if some),
        "rounds": ours.rounds,
        "requests": count or len(catalogue.requests),
    }
    if save_workload:
        catalogue.save(save_workload)
    if not catalogue.requests:
        _report_all(_evaluate(nodes, chains, ours, best), facts, draw, as_json)
        return
    rows = _report_listed(network, catalogue, ours, best, draw)
    if as_json:
        print_json(facts | {"routes": rows})
        return
    print_table(
        ("from", "to", "services", "path", "cost", "optimum"),
        (
            (
                row["source"],
                row["destination"],
                " ".join(
                    map("@".join, zip(row["chain"], route.places, strict=True))
                    if (route := row["route"])
                    else row["chain"]
                )
                or None,
                " ".join(route.path) if route else "there is no way",
                rounded(route.cost if route else None),
                rounded(row["optimum"]),
            )
            for row in rows
        ),
        words=4,
    )
