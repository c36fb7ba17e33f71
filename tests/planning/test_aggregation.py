import itertools
import random

import networkx as nx
import pytest

from dataplane.planning.aggregation import Flow, Late, Rules, aggregate, sample
from dataplane.topology import Topology

from support.planning import lines, network

ALGORITHMS = ["least-delay", "fewest-hops", "heuristic", "local-search", "exact"]


def delays(topology):
    return {hop: link.delay for link in topology.links for hop in (link.ends, link.ends[::-1])}


def serves(arcs, topology, flows):
    graph = nx.DiGraph((*arc, {"weight": delays(topology)[arc]}) for arc in arcs)
    far = dict(nx.all_pairs_dijkstra_path_length(graph))
    return all(far.get(a, {}).get(b, 1e9) <= bound + 1e-12 for a, b, bound in flows)


def case(seed, nodes, links, count):
    rng = random.Random(seed)
    topology = network(rng, nodes, links)
    return topology, [
        one._replace(max_delay=rng.randint(4, 25) / 1000)
        for one in sample(topology, count, seed=seed)
    ]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_each_flow_is_in_time_or_listed(algorithm):
    late = 0
    for seed in range(6):
        topology, flows = case(seed, 9, 16, 25)
        plan, delay = aggregate(topology, flows, algorithm=algorithm), delays(topology)
        paths = {
            (path.nodes[0], path.nodes[-1]): [*itertools.pairwise(path.nodes)]
            for path in plan.paths
        }
        assert set(plan.arcs) == set(itertools.chain(*paths.values()))
        hopeless = [n for n, flow in enumerate(flows) if not serves(delay, topology, [flow])]
        assert [one.flow for one in plan.late] == hopeless
        assert sum(path.flows for path in plan.paths) == len(flows) - len(hopeless)
        for flow in (flow for n, flow in enumerate(flows) if n not in hopeless):
            assert sum(map(delay.get, paths[flow[:2]])) <= flow.max_delay + 1e-12
        late += len(hopeless)
    assert late > 10


@pytest.mark.parametrize("seed", range(6))
def test_exact_agrees_with_brute_force_and_local_search_is_close(seed):
    topology, flows = case(seed, 5, 6, 7)
    flows = [flow for flow in flows if serves(delays(topology), topology, [flow])]
    subsets = (
        arcs for n in itertools.count() for arcs in itertools.combinations(delays(topology), n)
    )
    least = len(next(arcs for arcs in subsets if serves(arcs, topology, flows)))
    best = aggregate(topology, flows, algorithm="exact")
    assert (len(best.arcs), best.lower_bound, best.timed_out) == (least, least, False)
    assert len(aggregate(topology, flows).arcs) <= least + 1


@pytest.mark.parametrize("name", ["random", "scale-free"])
def test_it_takes_fewer_arcs_than_the_baselines(name):
    topology = Topology(shape={"name": name, "nodes": 50})
    flows = sample(topology, 1000)
    quick, short, slides, ours = (
        len(aggregate(topology, flows, algorithm=one).arcs) for one in ALGORITHMS[:4]
    )
    assert ours < slides < min(quick, short) / 1.5


def test_a_path_with_more_new_arcs_is_found_where_the_one_with_fewest_is_late():
    """One label a node would keep only the slow way to c."""
    delay = {"ab": 5, "bc": 5, "ax": 1, "xc": 1, "cd": 3}
    links = [{"ends": tuple(pair), "delay": ms / 1000} for pair, ms in delay.items()]
    flows = [Flow("a", "b", 0.005), Flow("b", "c", 0.005), Flow("a", "d", 0.012)]
    plan = aggregate(Topology(routers=[*"abcdx"], links=links), flows, algorithm="heuristic")
    assert ("a", "x", "c", "d") in [path.nodes for path in plan.paths]


def test_the_common_bound_and_the_rules():
    topology = lines("ab", "bc", "yz", delay=0.01)
    plan = aggregate(
        topology, [("a", "c"), ("a", "c"), ("a", "b"), ("b", "b"), ("a", "z")], alpha=1.5
    )
    assert {path.max_delay for path in plan.paths} == {0.03}
    assert plan.late == (Late(4, "a", "z", 0.03, None),)
    assert plan.rules == Rules(before=3 + 3 + 2, after=2 + 2)


def test_out_of_time_it_gives_its_best():
    topology = Topology(shape={"name": "random", "nodes": 30})
    flows = sample(topology, 300)
    plan = aggregate(topology, flows, algorithm="exact", time_limit=1e-6)
    assert (plan.timed_out, plan.arcs) == (True, aggregate(topology, flows).arcs)
