import itertools
import random

import networkx as nx
import pytest
from scipy.optimize import linprog

from dataplane import InputError
from dataplane.planning.placement import Cluster, place, sample
from dataplane.topology import Topology

ALGORITHMS = ["local-search", "incremental", "exact"]
PAIR = Topology(hosts=["m1", "m2"], links=[{"ends": ("m1", "m2"), "rate": 1}])
FIGURE_4_1 = Cluster(
    machines={"m1": 1, "m2": 3},
    tasks=[{"id": 1, "machine": "m1"}, {"id": 2, "machine": "m2"}, {"id": 3, "cpu": 2}],
    demands=[{"source": 1, "destination": 2, "rate": 2}],
)


def points(front):
    return {(round(one.throughput, 5), one.placed, one.migration) for one in front.placements}


def throughput(topology, cluster, where):
    graph = nx.Graph((*link.ends, {"rate": link.rate}) for link in topology.links)
    demands = [
        one for one in cluster.demands if where.get(one.source) and where.get(one.destination)
    ]
    paths = [nx.shortest_path(graph, where[one.source], where[one.destination]) for one in demands]
    paths = [[*itertools.pairwise(path)] or [(path[0], path[0])] for path in paths]
    arcs = sorted({arc for path in paths for arc in path})
    limits = [cluster.loopback if a == b else graph.edges[a, b]["rate"] for a, b in arcs]
    rows, bounds = (
        [[arc in path for path in paths] for arc in arcs],
        [(0, one.rate) for one in demands],
    )
    return -linprog([-1] * len(demands), rows, limits, bounds=bounds).fun if demands else 0


def brute_force(topology, cluster, budget):
    found = set()
    choices = ([*cluster.machines, *[None] * (not task.machine)] for task in cluster.tasks)
    for places in itertools.product(*choices):
        pairs = [*zip(cluster.tasks, places, strict=True)]
        moved = sum(task.size for task, at in pairs if task.machine not in (None, at))
        rooms = cluster.machines.items()
        if moved <= budget and all(
            sum(task.cpu for task, at in pairs if at == m) <= room for m, room in rooms
        ):
            carried = throughput(topology, cluster, {task.id: at for task, at in pairs})
            found.add((round(carried, 5), sum(map(bool, places)), moved))
    return {
        a
        for a in found
        if not any(b != a and b[0] >= a[0] and b[1] >= a[1] and b[2] <= a[2] for b in found)
    }


def tiny(seed):
    rng = random.Random(seed)
    pairs = [("m1", "r1"), ("m2", "r1"), ("r1", "r2"), ("m3", "r2")]
    links = [{"ends": pair, "rate": rng.randint(1, 6)} for pair in pairs]
    machines = {f"m{n}": rng.randint(2, 4) for n in (1, 2, 3)}
    tasks = [
        {"id": n, "cpu": rng.randint(1, 2), "size": rng.choice([2, 4, 6]), "machine": home}
        for n, home in enumerate([*machines, rng.choice([None, "m1"]), None])
    ]
    demands = [
        {"source": a, "destination": b, "rate": rng.randint(1, 9)}
        for a, b in rng.sample([*itertools.permutations(range(5), 2)], 6)
    ]
    cluster = Cluster(machines=machines, tasks=tasks, demands=demands, loopback=12)
    return Topology(hosts=[*machines], routers=["r1", "r2"], links=links), cluster


def test_figure_4_1():
    front = place(PAIR, FIGURE_4_1, algorithm="exact")
    assert points(front) == {(1, 3, 0), (2, 2, 1)}
    assert front.choose().moves == {"3": "m2"}
    assert front.choose("throughput").moves == {"1": "m2"}
    assert front.choose(lambda one: -one.placed).placed == 2


@pytest.mark.parametrize("seed", range(8))
def test_the_exact_front_is_that_of_brute_force_and_the_others_never_beat_it(seed):
    topology, cluster = tiny(seed)
    best = brute_force(topology, cluster, 8)
    for algorithm in ALGORITHMS:
        front = place(topology, cluster, algorithm=algorithm, budget=8, step=4)
        assert front.status == ("solved" if best else "infeasible")
        for one in front.placements:
            assert one.throughput == pytest.approx(throughput(topology, cluster, one.machines))
            for name, room in cluster.machines.items():
                assert (
                    sum(task.cpu for task in cluster.tasks if one.machines.get(task.id) == name)
                    <= room
                )
        for own in points(front):
            assert any(t >= own[0] and p >= own[1] and m <= own[2] for t, p, m in best)
    assert points(front) == best


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("size", [1, 4_000_000_001])
def test_a_task_moves_to_make_room_for_a_new_one(algorithm, size):
    tasks = [
        {"id": 1, "machine": "m1", "size": size},
        {"id": 2, "machine": "m2", "size": 2 * size - 1},
        {"id": 3, "cpu": 2},
    ]
    front = place(PAIR, Cluster(machines={"m1": 2, "m2": 2}, tasks=tasks), algorithm=algorithm)
    assert (front.status, points(front)) == ("solved", {(0, 2, 0), (0, 3, size)})


def test_local_search_comes_near_algorithm_4():
    topology, cluster = sample(4, 24)
    ours, theirs = (
        place(topology, cluster, algorithm=one, budget=4, step=2) for one in ALGORITHMS[:2]
    )
    assert ours.before < 0.97 * theirs.choose().throughput <= ours.choose().throughput
    assert max(ours.choose().migration, theirs.choose().migration) <= 4


def test_throughput_rises_with_each_step_of_the_budget():
    front = place(*sample(30, 200), budget=20, step=5)
    assert [one.migration for one in front.placements] == [0, 5, 10, 15, 20]
    assert front.placements[0].throughput == front.before
    assert 0 < front.choose("knee").migration < 20


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_machine_that_has_shrunk_is_emptied_or_said_to_be_too_small(algorithm):
    cluster = FIGURE_4_1.model_copy(update={"machines": {"m1": 0, "m2": 3}})
    assert place(PAIR, cluster, algorithm=algorithm).choose().moves == {"1": "m2"}
    front = place(PAIR, cluster, algorithm=algorithm, budget=0)
    assert (front.status, front.placements) == ("infeasible", ())
    with pytest.raises(InputError, match="infeasible"):
        front.choose()


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_out_of_time_it_gives_what_it_has(algorithm):
    front = place(*sample(20, 40), algorithm=algorithm, time_limit=1e-6)
    assert (front.status, front.choose().throughput) == ("timed out", front.before)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_machines_may_be_apart_and_tasks_silent(algorithm):
    apart = Topology(hosts=["m1", "m2"])
    front = place(
        apart, FIGURE_4_1.model_copy(update={"tasks": FIGURE_4_1.tasks[:2]}), algorithm=algorithm
    )
    assert points(front) == {(0, 2, 0), (2, 2, 1)}
    assert points(
        place(PAIR, FIGURE_4_1.model_copy(update={"demands": ()}), algorithm=algorithm)
    ) == {(0, 3, 0)}
    assert points(place(PAIR, Cluster(machines={"m1": 1}, tasks=[]), algorithm=algorithm)) == {
        (0, 0, 0)
    }
