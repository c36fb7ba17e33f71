"""Each limit that the planners' pages state is refused by name, before the work that it bounds."""

import itertools
import json

import pytest

from dataplane import InputError
from dataplane.planning.aggregation import Flow, aggregate
from dataplane.planning.placement import Cluster, place
from dataplane.topology import Topology

from support.commands import dataplane

SESSION = {"id": "s", "source": 0, "destinations": [1], "bandwidth": 1}
REQUEST = {"source": 0, "destination": 1}


def chained(length):
    return {"services": {"f": {"nodes": [0]}}, "sessions": [SESSION | {"chain": ["f"] * length}]}


def crowd(machines, tasks, **task):
    return {
        "machines": {f"m{n + 1}": 1 for n in range(machines)},
        "tasks": [{"id": n} | task for n in range(tasks)],
    }


@pytest.mark.parametrize(
    ("words", "workload", "message"),
    [
        ("multicast --sessions 1000001", None, "up to 1000000 sessions"),
        ("multicast --sessions 1000000 --topology grid:101", None, "100000000 sessions times"),
        ("multicast --sessions 1000000 --algorithm x", None, "no algorithm 'x'"),
        ("multicast --topology grid:4", chained(33), "at most 32 items"),
        ("multicast --topology waxman:50000 --algorithm oktopus", None, "up to 2000"),
        ("multicast --topology grid:600 --compare exact", None, "over 2000000 variables"),
        ("online --slots 1000001", None, "1 to 1000000 slots"),
        ("online --slots 1000000 --events 21 --members 21", None, "20000000 events"),
        ("online --slots 1000000 --alpha 2e15", None, "use 0 to 1e+15"),
        ("aggregate --count 2000001", None, "up to 2000000 flows"),
        ("aggregate --count 2000000 --alpha 1001", None, "up to 1000"),
        ("aggregate --topology waxman:10001", None, "up to 10000 routers"),
        ("aggregate --time-limit nan", None, "seconds above 0"),
        ("aggregate --topology grid:400 --compare exact", None, "over 1000000 variables"),
        ("aggregate --topology grid:201 --simulate", None, "up to 200 routers"),
        ("aggregate --topology grid:200 --count 13000 --simulate", None, "up to 10000 pairs"),
        ("place --machines 2001", None, "1 to 2000 machines"),
        ("place", crowd(2001, 0), "1 to 2000 machines"),
        ("place --tasks 401", None, "20 for each machine"),
        ("place", crowd(1, 1, size=10**12 + 1), "equal to 1000000000000"),
        (f"place --budget {10**18 + 1}", None, "0 to 1e+18"),
        ("place --budget 1001 --step 1", None, "up to 1000 steps"),
        ("place --machines 100 --compare incremental", None, "over 3000000 variables"),
        ("place --algorithm exact", crowd(2000, 1501), "over 3000000 variables"),
        ("services --topology grid:200", None, "up to 2000000 are tried"),
        (
            "services --topology grid:4",
            {"services": {"f": {}}, "requests": [REQUEST | {"chain": ["f"] * 9}]},
            "at most 8 items",
        ),
        (
            "services --topology grid:1000",
            {"services": {name: {} for name in "abcde"}, "requests": [REQUEST]},
            "over 5000000 entries",
        ),
    ],
)
def test_a_command_names_the_limit(tmp_path, words, workload, message):
    (tmp_path / "w.json").write_text(json.dumps(workload))
    given = ["--workload", tmp_path / "w.json"] if workload else []
    status, out, error = dataplane("plan", *words.split(), *given)
    assert (status, out) == (2, "")
    assert message in error


@pytest.mark.parametrize(
    ("limit", "words", "message"),
    [
        ("graph.MAX_LAYERED", "multicast", "over 9 nodes and arcs"),
        ("graph.MAX_LAYERED", "services", "over 9 nodes and arcs"),
        ("multicast.workload.MAX_ACCOUNTS", "multicast", "resources times routers are over 9"),
        ("placement.model.MAX_HOPS", "place", "over 9 hops"),
    ],
)
def test_a_limit_that_takes_a_huge_network_is_named(monkeypatch, limit, words, message):
    monkeypatch.setattr(f"dataplane.planning.{limit}", 9)
    status, _, error = dataplane("plan", words)
    assert status == 2
    assert message in error


def test_endless_flows_are_refused():
    with pytest.raises(InputError, match="up to 2000000 flows"):
        aggregate(Topology(shape="europe"), itertools.repeat(Flow("oslo", "rome")))


def test_local_search_gives_highs_no_packing_that_is_too_large(monkeypatch):
    monkeypatch.setattr("dataplane.planning.placement.planner.MAX_VARIABLES", 1)
    topology = Topology(routers=["m1", "m2"], links=[("m1", "m2")])
    tasks = [{"id": n, "cpu": 0.5, "machine": f"m{n}"} for n in (1, 2)]
    cluster = Cluster(**crowd(2, 0) | {"tasks": [*tasks, {"id": "new"}]})
    assert place(topology, cluster).choose().placed == 2  # HiGHS would make room for the third
    with pytest.raises(InputError, match="variables to repack"):
        place(topology, Cluster(**crowd(2, 3, machine="m1")))
