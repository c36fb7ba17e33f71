import itertools
import json
import random
from collections import Counter

import networkx as nx
import pytest

from dataplane import InputError
from dataplane.planning.multicast import Planner
from dataplane.planning.online import Controller, Trace, sample
from dataplane.topology import Topology

from support import ROOT, dataplane
from support.planning import lines, network, session


def paths(tree, members):
    above = {hop.target: hop.source for hop in tree.links}
    assert len(above) == len(tree.links)

    def path(node):
        return {frozenset((node, above[node])), *path(above[node])} if node in above else set()

    return {node: path(node) for node in members}


def union(sets):
    return set().union(*sets)


def churn(seed, ties):
    rng = random.Random(seed)
    size = rng.randint(3, 25)
    costs = rng.choice([(1,), (0, 1, 2)]) if ties else [rng.uniform(1, 10) for _ in range(5000)]
    topology, members, slots = network(rng, size, rng.randint(size, 3 * size), costs), set(), []
    for _ in range(25):
        share = rng.choice([0.1, 0.1, 0.5, 1])
        leave = {node for node in sorted(members) if rng.random() < share}
        join = {
            str(n) for n in range(1, size) if str(n) not in members and rng.random() < share / 2
        }
        members = members - leave | join
        slots.append((sorted(join), sorted(leave)))
    weights = {"alpha": rng.choice([0, 0.1, 5]), "beta": rng.choice([0, 0.6, 20])}
    return topology, slots, weights | {"gamma": rng.random(), "stability": rng.choice([0, 0.2, 1])}


@pytest.mark.long
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("algorithm", ["obsta", "spt", "steiner", "discounted"])
def test_costs_follow_their_definitions_and_the_lemmas_hold(algorithm, ties):
    rerouted = 0
    for seed in range(40):
        topology, slots, weights = churn(seed, ties)
        graph = nx.Graph((*link.ends, {"weight": link.cost}) for link in topology.links)
        distance, shortest = nx.single_source_dijkstra(graph, "0")
        controller = Controller(topology, 0, algorithm=algorithm, **weights)
        before, budget, spent = {}, 0, 0

        def weight(links, graph=graph):
            return sum(graph.edges[link]["weight"] for link in links)

        for join, leave in slots:
            costs, tree = controller.step(join, leave), controller.tree()
            assert set(controller.members) == before.keys() - set(leave) | set(join)
            now = paths(tree, controller.members)
            links, staying = union(now.values()), now.keys() & before.keys()
            assert len(links) == len(tree.links)
            assert all(any("0" in link for link in path) for path in now.values())
            degrees = Counter(itertools.chain(*links))
            moved = union(now[one] for one in staying) ^ union(before[one] for one in staying)
            assert costs.tree == pytest.approx(weight(links))
            assert costs.branches == sum(n >= 3 or node == "0" for node, n in degrees.items())
            assert costs.rerouting == pytest.approx(weight(moved))
            budget += sum(distance[node] + weights["alpha"] for node in now)
            spent += (
                costs.tree + weights["alpha"] * costs.branches + weights["beta"] * costs.rerouting
            )
            assert costs.deposit == pytest.approx(budget - spent, abs=1e-6)
            if not ties:
                best = {one: {*map(frozenset, itertools.pairwise(shortest[one]))} for one in now}
                detours = union(now[one] ^ best[one] for one in now)
                assert costs.potential_rerouting == pytest.approx(weight(detours))
            if algorithm == "obsta":
                assert (
                    costs.deposit >= weights["beta"] * costs.potential_rerouting - 1e-6
                )  # Lemma 1
                assert budget >= spent - 1e-6  # Lemma 2
            if algorithm == "spt":
                assert all(weight(now[one]) == pytest.approx(distance[one]) for one in now)
            if algorithm == "steiner":
                ends = itertools.combinations(["0", *now], 2)
                far = dict(nx.all_pairs_dijkstra_path_length(graph)) if seed < 5 else None
                closure = nx.Graph((a, b, {"weight": far[a][b]}) for a, b in ends) if far else None
                assert (
                    not far or costs.tree <= nx.minimum_spanning_tree(closure).size("weight") + 1e-9
                )
            before, rerouted = now, rerouted + costs.rerouting
    assert (rerouted > 0) == (algorithm != "spt")


@pytest.mark.parametrize(("beta", "last"), [(0.1, 11), (0.25, 17)])
def test_a_member_is_moved_only_if_that_pays(beta, last):
    """b hangs behind a. Once a has gone, its own link saves 6 a slot, and takes 28 to move to."""
    costs = {"sa": 10, "ab": 7, "sb": 11, "ac": 30}
    links = [{"ends": tuple(pair), "cost": cost} for pair, cost in costs.items()]
    controller = Controller(
        Topology(routers=[*"sabc"], links=links), "s", alpha=0, beta=beta, gamma=1
    )
    assert controller.step(["a", "c"]).tree == 40
    for _ in range(5):  # a and c share a link, which builds the deposit up
        controller.step()
    controller.step(leave="c")
    assert controller.step("b").tree == 17
    assert controller.step(leave="a").tree == last


def test_a_node_that_cannot_be_reached_is_refused_and_the_others_join():
    controller = Controller(lines("ab", "yz"), "a")
    costs = controller.step(["z", "b"])
    assert (costs.refused, controller.members, costs.total) == (("z",), ("b",), 1.1)
    assert controller.step(leave=["b", "z"]).total == 0


def test_bad_input_changes_nothing():
    controller = Controller(lines("ab", "bc"), "a")
    for join, message in ((["b", "q"], "there is no node 'q'"), (["b", "a"], "a is the source")):
        with pytest.raises(InputError, match=message):
            controller.step(join)
    assert controller.members == ()
    with pytest.raises(InputError, match="gamma cannot be 2"):
        Controller(lines("ab"), "a", gamma=2)


@pytest.mark.parametrize(("members", "slots"), [(23, 50), (10, 195), (20, 3), (1, 1)])
def test_a_drawn_group_grows_to_its_size(members, slots):
    trace, inside = sample(Topology(shape="europe"), members, slots), set()
    for slot in trace.slots:
        assert set(slot.leave) <= inside
        assert not inside & set(slot.join)
        inside = inside - set(slot.leave) | set(slot.join)
    assert (len(inside), len(trace.slots)) == (members, slots)


def test_a_trace_of_version_1_opens_whole():
    trace = Trace.load(ROOT / "tests/planning/version_1/trace.json")
    assert (trace.source, len(trace.slots), trace.slots[2].leave) == ("paris", 3, ("rome",))


def test_the_default_trace_has_four_joins_for_each_leave():
    slots = sample(Topology(shape={"name": "waxman", "nodes": 300}), 120).slots
    assert [sum(len(getattr(one, key)) for one in slots) for key in ("join", "leave")] == [160, 40]


def test_a_member_that_returns_is_not_stable_at_once():
    controller = Controller(lines("ab"), "a")
    for step in ({"join": "b"}, {}, {}, {}, {}):
        controller.step(**step)
    assert controller._stable()
    controller.step(leave="b")
    controller.step(join="b")
    assert not controller._stable()


def test_the_bound_is_close_under_the_optimum():
    bounds = optima = 0
    for seed in range(25):
        rng = random.Random(seed)
        topology = network(rng, 14, 30, [rng.uniform(1, 10) for _ in range(99)])
        members = rng.sample(sorted({*topology.routers} - {"0"}), rng.randint(1, 7))
        (controller := Controller(topology, 0, alpha=0)).step(members)
        optimum = Planner(topology, algorithm="exact").admit(session("0", members)).cost
        assert controller.lower_bound() <= optimum + 1e-9
        bounds, optima = bounds + controller.lower_bound(), optima + optimum
    assert bounds > 0.98 * optima


def test_our_search_is_close_to_the_bound_and_under_the_others():
    report = json.loads(
        dataplane("plan", "online", "--topology", "waxman:200", "--random-costs", "--json").stdout
    )
    totals = {name: one["total"] for name, one in report["algorithms"].items()}
    assert (
        report["lower_bound"]
        < totals["discounted"]
        == min(totals.values())
        < 1.05 * report["lower_bound"]
    )
