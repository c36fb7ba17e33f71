"""Against the optima and the real files in ../shared."""

import csv
import json

import pytest

from dataplane.planning.multicast import Planner, Workload, check
from dataplane.topology import Topology

from support.planning import session, shared

SIZES = {"AttMpls": 25, "Dfn": 58, "Columbus": 70, "Ion": 125, "Colt": 153}


@pytest.mark.parametrize(("algorithm", "gap"), [("layered", 0.01), ("oktopus", 0.1), ("msa", 0.1)])
@pytest.mark.parametrize("name", SIZES)
def test_chains_are_near_their_optima(name, algorithm, gap):
    topology = Topology.load(shared(f"zoo/{name}.graphml"))
    workload = Workload.load(shared(f"chains/{name}.json"))
    least = sum(json.loads(shared(f"chains/{name}.optimum.json").read_text()).values())
    plan = Planner(topology, workload, algorithm=algorithm).solve()
    assert check(topology, workload, plan) == []
    assert least <= sum(len(tree.links) for tree in plan.sessions) <= least * (1 + gap)


def test_the_exact_solver_finds_the_recorded_optima():
    topology, workload = (
        Topology.load(shared("zoo/AttMpls.gml")),
        Workload.load(shared("chains/AttMpls.json")),
    )
    plan = Planner(topology, workload, algorithm="exact").solve()
    recorded = json.loads(shared("chains/AttMpls.optimum.json").read_text())
    assert {tree.id: tree.cost for tree in plan.sessions} == recorded


def test_steiner_trees_are_near_their_optima():
    gaps = []
    for row in csv.DictReader(shared("steiner/optima.csv").read_text().splitlines()):
        topology = Topology.load(shared(f"steiner/{row['file']}"))
        tree = Planner(topology).admit(session(topology.terminals[0], topology.terminals[1:]))
        gaps.append(tree.cost / int(row["optimum"]) - 1)
    assert min(gaps) >= 0
    assert sum(gaps) / len(gaps) <= 0.015


@pytest.mark.parametrize(
    ("name", "size"), (SIZES | {"TataNld": 145, "UsSignal": 63, "BtEurope": 24}).items()
)
def test_both_of_the_zoos_formats_give_one_network(name, size):
    one, other = (Topology.load(shared(f"zoo/{name}.{kind}")) for kind in ("graphml", "gml"))
    assert len(one.routers) == size
    assert one.routers == other.routers
    assert {frozenset(link.ends) for link in one.links} == {
        frozenset(link.ends) for link in other.links
    }
