import itertools
import math
import random

import networkx as nx
import pytest

from dataplane import InputError
from dataplane.planning.services import Catalogue, ServiceRouting
from dataplane.planning.services.system import System

from support.planning import lines, network

CHAINS = [(), ("x",), ("y",), ("x", "y"), ("y", "x", "y"), ("z", "x", "y")]


def case(seed):
    """Systems are drawn with no regard to links, so many fall into pieces."""
    rng = random.Random(seed)
    topology = network(rng, 9, rng.randint(8, 16), rng.choice([(1,), (0, 1, 2), (1, 3, 7, 20)]))
    nodes = [*topology.routers]
    services = {
        name: {node: rng.randint(0, 4) for node in rng.sample(nodes, rng.randint(1, 3))}
        for name in "xyz"
    }
    homes = {node: rng.choice("pqr-") for node in nodes} if seed % 3 else {}
    systems = {name: [node for node in homes if homes[node] == name] for name in "pqr"}
    return topology, Catalogue(services=services, systems=systems)


@pytest.mark.parametrize("seed", range(15))
def test_dsmr_is_optimal_and_so_is_the_approximation_for_one_service(seed):
    topology, catalogue = case(seed)
    graph = nx.Graph((*link.ends, {"weight": link.cost}) for link in topology.links)
    far, offers = nx.floyd_warshall(graph), catalogue.services
    routings = {
        name: ServiceRouting(topology, catalogue, algorithm=name, chains=CHAINS)
        for name in ("layered", "dsmr", "approximate")
    }
    for source, destination, chain in itertools.product(graph, graph, CHAINS):

        def cost(places, chain=chain, ends=(source, destination)):
            ways = sum(far[a][b] for a, b in itertools.pairwise([ends[0], *places, ends[1]]))
            return ways + sum(offers[name][at] for name, at in zip(chain, places, strict=True))

        least = min(map(cost, itertools.product(*(offers[name] for name in chain))))
        for name, routing in routings.items():
            route = routing.route(source, destination, chain)
            assert (route.path[0], route.path[-1]) == (source, destination)
            assert nx.is_path(graph, route.path)
            remaining = iter(route.path)
            assert all(place in remaining for place, _ in itertools.groupby(route.places))
            assert route.cost == cost(route.places)
            assert route.cost == least or (name == "approximate" and len(chain) > 1)


def test_the_approximation_places_from_the_back():
    """y is best at b on the way to d, which leaves x a detour; together they are best at e."""
    catalogue = Catalogue(services={"x": {"e": 0}, "y": {"b": 0, "e": 0}})
    topology = lines("ab", "bd", "ac", "ce", "ed")
    assert ServiceRouting(topology, catalogue).route("a", "d", ["x", "y"]).places == ("e", "b")
    assert (
        ServiceRouting(topology, catalogue, algorithm="layered").route("a", "d", ["x", "y"]).cost
        == 3
    )


@pytest.mark.parametrize("algorithm", ["layered", "dsmr", "approximate"])
def test_what_has_no_way_has_no_route(algorithm):
    routing = ServiceRouting(
        lines("ab", "yz"), Catalogue(services={"x": {"y": 1}, "none": {}}), algorithm=algorithm
    )
    assert [routing.route("a", *rest) for rest in (("z",), ("b", "x"), ("a", "none"))] == [None] * 3
    with pytest.raises(InputError, match="there is no service 'q'"):
        routing.route("a", "b", "q")


def test_a_lost_destination_is_withdrawn_without_counting_up():
    ring = {node: {(node + 1) % 6: 1, (node - 1) % 6: 1} for node in range(6)} | {9: {0: 1}}
    ring[0][9] = 1
    systems = {node: System() for node in ring}

    def settle():
        for node, system in systems.items():
            system.describe({node: ring[node]}, {})
        for rounds in range(100):
            changes = [pair for system in systems.values() for pair in system.update().items()]
            for node, rows in changes:
                for other in ring[node]:
                    systems[other].hear(node, rows)
            if not changes:
                return rounds
        return math.inf

    assert settle() == 5
    assert systems[3].lookup(3, 9, ()).cost == 4
    del ring[0][9], ring[9][0]
    assert settle() <= 7
    assert [systems[node].lookup(node, 9, ()) for node in range(6)] == [None] * 6
