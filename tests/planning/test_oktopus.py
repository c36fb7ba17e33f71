import itertools
import random

import networkx as nx
import pytest

from dataplane.engine.native import lib
from dataplane.planning.graph import Network
from dataplane.planning.multicast import Planner, Workload
from dataplane.planning.multicast.oktopus import SEGMENTS, Oktopus
from dataplane.topology import Topology

from support.planning import lines, network, session


def stored(arrays, oktopus, pair):
    found, paths = lib.dp_segments_between(oktopus.store, *map(arrays.numbers.get, pair)), []
    while found[0] != lib.DP_NONE:
        paths.append((pair[0], *(arrays.hops[arc][1] for arc in found[1 : found[0] + 1])))
        found += found[0] + 1
    return paths


@pytest.mark.parametrize("seed", range(8))
def test_the_store_has_the_shortest_paths_and_a_full_set_of_disjoint_ones(seed):
    arrays = Network(network(random.Random(seed), 12, 14 + 2 * seed))
    oktopus, graph = Oktopus(arrays), nx.Graph(arrays.hops)
    assert stored(arrays, oktopus, "33") == [("3",)]
    for pair in itertools.combinations(graph, 2):
        paths = stored(arrays, oktopus, pair)
        assert len(set(paths)) == len(paths)
        assert all(nx.is_simple_path(graph, [*path]) and path[-1] == pair[1] for path in paths)
        every = nx.all_simple_paths(graph, *pair, cutoff=nx.diameter(graph))
        lengths = sorted(map(len, every))[:SEGMENTS]
        assert [*map(len, paths[: len(lengths)])] == lengths
        union = nx.Graph(hop for path in paths for hop in itertools.pairwise(path))
        assert nx.edge_connectivity(union, *pair) == nx.edge_connectivity(graph, *pair)


def test_segments_are_made_on_demand_when_the_stored_ones_are_full():
    # The bridge from s allows one disjoint path, and the way round is longer than the diameter.
    topology = lines("sa", "ab", "ac", "cd", "de", "ef", "fb")
    arrays = Network(topology)
    assert stored(arrays, Oktopus(arrays), "sb") == [("s", "a", "b")]
    planner = Planner(topology, Workload(link_capacity=1), algorithm="oktopus")
    planner.admit(session("a", "b", "first"))
    assert planner.admit(session("s", "b")).cost == 6
    planner.release("first")
    assert planner.admit(session("s", "b")).cost == 2


def test_a_links_weight_rises_from_half_load_on():
    topology = Topology(routers=[*"abc"], links=[(*"ab",), (*"ac",), (*"cb",)])
    planner = Planner(topology, Workload(link_capacity=100), algorithm="oktopus")
    costs = [planner.admit(session("a", "b", number)).cost for number in range(75)]
    # The direct link weighs (2 load)^2, and passes the two links of the detour at 0.707.
    assert costs == [1] * 70 + [2] * 5
