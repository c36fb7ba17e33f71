import itertools
import math
import random

import networkx as nx
import pytest

from dataplane import InputError
from dataplane.planning.multicast import Plan, Planner, Workload, check, sample
from dataplane.topology import Topology

from support import ROOT
from support.planning import lines, network, problem, session

ALGORITHMS = ["layered", "oktopus", "msa", "exact"]
AWARE = ["layered", "oktopus", "exact"]  # of capacities, while they search
SQUARE = lines("ab", "bd", "ac", "ce", "ed")  # a short way from a to d, and a long one


def hops(tree):
    assert tree.admitted, tree.reason
    return {f"{hop.source}{hop.target}{hop.stage or ''}" for hop in tree.links}


def optimum(topology, workload, one):
    """Dreyfus and Wagner's programme, on a layered graph built by NetworkX."""
    graph, last = nx.DiGraph(), len(one.chain)
    for stage, link in itertools.product(range(last + 1), topology.links):
        for a, b in itertools.permutations(link.ends):
            graph.add_edge((a, stage), (b, stage), weight=link.cost)
    for stage, name in enumerate(one.chain):
        for node in workload.services[name].nodes:
            graph.add_edge((node, stage), (node, stage + 1), weight=0)
    far = nx.floyd_warshall(graph)
    best = {frozenset([end]): {v: far[v][end, last] for v in graph} for end in one.destinations}
    for size in range(2, len(one.destinations) + 1):
        for ends in map(frozenset, itertools.combinations(one.destinations, size)):
            parts = [part for part in best if part < ends]
            split = {v: min(best[part][v] + best[ends - part][v] for part in parts) for v in graph}
            best[ends] = {v: min(far[v][u] + split[u] for u in graph) for v in graph}
    return best[frozenset(one.destinations)][one.source, 0]


def test_exact_is_the_optimum_and_the_default_is_close():
    costs = dict.fromkeys(ALGORITHMS, 0)
    for seed in range(40):
        topology, workload = problem(seed)
        least = optimum(topology, workload, workload.sessions[0])
        for algorithm in ALGORITHMS:
            plan = Planner(topology, workload, algorithm=algorithm).solve()
            assert check(topology, workload, plan) == []
            assert plan.sessions[0].cost >= least
            costs[algorithm] += plan.sessions[0].cost
        assert plan.sessions[0].cost == least
    assert costs["layered"] <= 1.005 * costs["exact"]
    assert max(costs.values()) <= 1.15 * costs["exact"]


@pytest.mark.long
@pytest.mark.parametrize("objective", ["cost", "load"])
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_no_limit_is_ever_broken_and_release_gives_everything_back(algorithm, objective):
    outcomes = []
    for seed in range(4 if algorithm == "exact" else 60):
        topology, workload = problem(seed, sessions=12, tight=True)
        planner = Planner(topology, workload, algorithm=algorithm, objective=objective)
        empty, plan = (planner.links(), planner.services()), planner.solve()
        assert check(topology, workload, plan) == []
        outcomes += [tree.admitted for tree in plan.sessions]
        for tree in plan.sessions:
            assert tree.admitted or tree.reason
            planner.release(tree.id)
        assert (planner.links(), planner.services()) == empty
        assert algorithm == "exact" or planner.solve() == plan
    assert 0.2 < sum(outcomes) / len(outcomes) < 0.9


@pytest.mark.parametrize(
    ("chain", "keys"), [("xy", {"table_capacity": 2}), ("xx", {})], ids=["table", "service"]
)
def test_services_that_do_not_fit_one_node_are_split(chain, keys):
    services = dict.fromkeys("xy", {"nodes": ["b", "c"], "capacity": 1})  # noqa: RUF024
    planner = Planner(lines("ab", "bc", "cd"), Workload(services=services, **keys))
    assert [one.node for one in planner.admit(session("a", "d", chain=[*chain])).services] == [
        "b",
        "c",
    ]


def test_a_mistyped_resource_is_refused():
    planner = Planner(SQUARE, Workload(services={"x": {"nodes": ["b"], "capacity": {"cpu": 5}}}))
    with pytest.raises(InputError, match="did you mean 'cpu'"):
        planner.admit(session("a", "d", chain=["x"], resources={"x": {"CPU": 10}}))


@pytest.mark.long
def test_the_default_admits_what_is_possible():
    possible = found = 0
    for seed in range(150):
        topology, workload = problem(seed, tight=True)
        ours, best = (
            Planner(topology, workload, algorithm=name).solve().sessions[0]
            for name in ("layered", "exact")
        )
        assert best.admitted >= ours.admitted
        possible, found = possible + best.admitted, found + ours.admitted
    assert found == possible > 75


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_link_crossed_at_two_stages_is_charged_twice(algorithm):
    services = {"x": {"nodes": ["b"]}, "y": {"nodes": ["a"]}}
    for capacity, fits in ((2, True), (1, False)):
        workload = Workload(services=services, link_capacity=capacity)
        planner = Planner(lines("ab"), workload, algorithm=algorithm)
        assert planner.admit(session("a", "b", chain=["x", "y"])).admitted == fits
        assert [link.used for link in planner.links()] == ([2, 1] if fits else [0, 0])


@pytest.mark.parametrize("algorithm", AWARE)
def test_a_second_crossing_goes_round_a_link_with_room_for_one(algorithm):
    workload = Workload(services={"x": {"nodes": ["b"]}, "y": {"nodes": ["a"]}}, link_capacity=1)
    tree = Planner(SQUARE, workload, algorithm=algorithm).admit(session("a", "b", chain=["x", "y"]))
    assert len(hops(tree)) == 6


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_chain_may_repeat_a_service(algorithm):
    workload = Workload(services={"x": {"nodes": ["b"], "capacity": 3}, "y": {"nodes": ["c"]}})
    planner = Planner(lines("ab", "bc"), workload, algorithm=algorithm)
    assert hops(planner.admit(session("a", "a", chain=["x", "y", "x"]))) == {
        "ab",
        "bc1",
        "cb2",
        "ba3",
    }
    assert not planner.admit(session("a", "a", "t", chain=["x", "y", "x"])).admitted
    assert planner.services()[0].used == {"uses": 2}


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(
    "keys", [{"avoid_nodes": ["b"]}, {"avoid_links": [("d", "b")]}, {"avoid_sessions": ["first"]}]
)
def test_what_a_session_avoids_is_left_out(algorithm, keys):
    planner = Planner(SQUARE, algorithm=algorithm)
    planner.admit(session("b", "a", "first"))
    assert hops(planner.admit(session("a", "d", **keys))) == {"ac", "ce", "ed"}


def test_a_later_session_keeps_away_from_one_that_avoids_it():
    planner = Planner(SQUARE)
    planner.admit(session("a", "b", avoid_sessions=["late"]))
    assert hops(planner.admit(session("a", "d", "late"))) == {"ac", "ce", "ed"}


@pytest.mark.parametrize("algorithm", AWARE)
def test_a_delay_bound_takes_the_more_expensive_path(algorithm):
    links = [
        link.model_copy(update={"delay": 0.02 if "b" in link.ends else 0.01})
        for link in SQUARE.links
    ]
    planner = Planner(Topology(routers=SQUARE.routers, links=links), algorithm=algorithm)
    assert hops(planner.admit(session("a", "d", max_delay="40 ms"))) == {"ab", "bd"}
    assert hops(planner.admit(session("a", "d", max_delay="30 ms"))) == {"ac", "ce", "ed"}
    assert "within 29 ms" in planner.admit(session("a", "d", max_delay=0.029)).reason


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_objective_load_spreads_what_cost_stacks(algorithm):
    workload = Workload(link_capacity=1000, sessions=[session("a", "d", n) for n in range(6)])
    for objective, fullest in (("cost", 6), ("load", 3)):
        planner = Planner(SQUARE, workload, algorithm=algorithm, objective=objective)
        planner.solve()
        assert max(link.used for link in planner.links()) == fullest


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_custom_costs_and_usage(algorithm):
    planner = Planner(
        SQUARE,
        Workload(services={"x": {"nodes": ["a", "c", "e"], "capacity": {"cpu": 10}}}),
        algorithm=algorithm,
        link_cost=lambda link, _: math.inf if link.target == "b" else link.cost,
        link_usage=lambda _, one: 1.5 * one.bandwidth,
        service_cost=lambda service, _: 0 if service.node == "c" else 0.25,
        service_usage=lambda _, one: {"cpu": one.bandwidth},
    )
    tree = planner.admit(session("a", "d", bandwidth=6, chain=["x"]))
    assert {link.used for link in planner.links() if link.used} == {9}
    assert len(hops(tree)) == 3
    # Oktopus takes the first provider on a segment, whatever it costs.
    first = "a" if algorithm == "oktopus" else "c"
    assert [one.node for one in planner.services() if one.used["cpu"] == 6] == [first]
    assert planner.admit(session("a", "d", "t", 6, chain=["x"])).services[0].node != first


@pytest.mark.parametrize("value", [-1, math.nan, None, "1"])
def test_a_function_that_returns_nonsense_is_named_and_nothing_is_lost(value):
    planner = Planner(SQUARE, link_cost=lambda _, one: 1 if one.bandwidth == 1 else value)
    planner.admit(session("a", "d"))
    before = planner.plan(), planner.links()
    with pytest.raises(InputError, match="link_cost has returned"):
        planner.admit(session("a", "d", bandwidth=2))
    assert (planner.plan(), planner.links()) == before


def test_a_changed_session_reuses_its_own_room_or_stays_as_it_was():
    planner = Planner(lines("ab", "bc"), Workload(link_capacity=2))
    planner.admit(session("a", "b", bandwidth=2))
    assert hops(planner.admit(session("a", "bc", bandwidth=2))) == {"ab", "bc"}
    before = planner.plan(), planner.links()
    assert not planner.admit(session("a", "b", bandwidth=3)).admitted
    assert (planner.plan(), planner.links()) == before


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"destinations": "bz"}, "z cannot be reached from a"),
        ({"bandwidth": "11 Mbps"}, "no path to c has 11 Mbit/s to spare"),
        ({"avoid_nodes": ["b"]}, "every path to c has a node or link that it avoids"),
        ({"avoid_nodes": ["c"]}, "it avoids c, which is one of its own ends"),
        ({"chain": ["far"]}, "no node with the service far can be reached"),
        ({"chain": ["full"]}, "the service full has no capacity left"),
        ({"destinations": "d"}, "every path to d has a router whose table is full"),
    ],
)
def test_a_refusal_has_its_reason_and_leaves_the_others_alone(algorithm, keys, reason):
    topology = lines("ab", "bc", "cd", "yz")
    workload = Workload(
        link_capacity="10 Mbps",
        table_capacities={"d": 0},
        services={"far": {"nodes": ["y"]}, "full": {"nodes": ["b"], "capacity": 0}},
        sessions=[session("a", **{"destinations": "c"} | keys), session("a", "c", "t", "10M")],
    )
    refused, other = Planner(topology, workload, algorithm=algorithm).solve().sessions
    assert (refused.admitted, refused.reason, refused.links) == (False, reason, ())
    assert other.admitted


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_links_may_be_free_and_sessions_trivial(algorithm):
    for seed in range(10):
        topology = network(random.Random(seed), 9, 16, costs=(0, 0, 1))
        sessions = [session(0, [3, 5, 8]), session(0, [], "none"), session(0, [0], "itself")]
        workload = Workload(sessions=sessions)
        plan = Planner(topology, workload, algorithm=algorithm).solve()
        assert check(topology, workload, plan) == []
        assert [tree.admitted for tree in plan.sessions] == [True] * 3
        gap = plan.sessions[0].cost - optimum(topology, workload, sessions[0])
        assert gap == 0 or algorithm in ("oktopus", "msa")
    assert Planner(Topology(routers=["a"]), algorithm=algorithm).admit(session("a", "a")).admitted


def test_rising_prices_admit_more_than_the_baselines():
    topology = Topology(shape={"name": "waxman", "nodes": 30, "degree": 3})
    workload = sample(topology, 400).model_copy(update={"link_capacity": 5e8})
    ours, *others = (
        sum(tree.admitted for tree in Planner(topology, workload, algorithm=name).solve().sessions)
        for name in ("layered", "oktopus", "msa")
    )
    assert 400 > ours > max(others)


def test_the_files_of_version_1_open_whole(tmp_path):
    folder = ROOT / "tests/planning/version_1"
    workload, plan = Workload.load(folder / "workload.json"), Plan.load(folder / "plan.json")
    assert workload.sessions[0].max_delay == 0.06
    assert workload.services["firewall"].capacities == {"paris": {"cpu": 20}}
    assert [tree.admitted for tree in plan.sessions] == [True, True, False]
    assert check(Topology(shape="europe"), workload, plan) == []
    for document in (workload, plan):
        document.save(tmp_path / "again.json")
        assert type(document).load(tmp_path / "again.json") == document
