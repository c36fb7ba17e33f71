"""A delay bound never passes silently over a link whose delay is not given."""

import json

import networkx as nx
import pytest

from dataplane import InputError
from dataplane.planning.aggregation import Flow, aggregate
from dataplane.planning.multicast import Planner, Workload, check
from dataplane.planning.multicast.planner import ALGORITHMS
from dataplane.topology import Topology
from dataplane.topology.extending import save

from support import dataplane
from support.planning import lines, session

# The shortest path from a to c has no delay.
TRIANGLE = Topology(
    routers=[*"abc"],
    links=[{"ends": [*"ab"], "delay": 0}, {"ends": [*"bc"], "delay": 0.01}, [*"ac"]],
)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_only_a_bounded_session_avoids_an_unknown_delay(algorithm, caplog):
    planner = Planner(TRIANGLE, algorithm=algorithm)
    assert (planner.admit(session("a", "c")).cost, caplog.messages) == (1, [])
    assert planner.admit(session("a", "c", "t", max_delay=0.01)).cost == 2
    assert not planner.admit(session("a", "c", "u", max_delay=0.009)).admitted
    (warning,) = caplog.messages
    assert "the delay of 1 of 3 links is unknown (first: 'a' to 'c')" in warning


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_refusal_names_the_unknown_delay(algorithm):
    tree = Planner(lines("ab"), algorithm=algorithm).admit(session("a", "b", max_delay=1))
    assert "every path to b has a link whose delay is unknown" in tree.reason


def test_the_checker_cannot_confirm_such_a_bound():
    free, bounded = (Workload(sessions=[session("a", "c", max_delay=one)]) for one in (None, 1))
    plan = Planner(TRIANGLE, free).solve()
    assert check(TRIANGLE, free, plan) == []
    (fault,) = check(TRIANGLE, bounded, plan)
    assert "c is reached over a link whose delay is unknown" in fault


def test_aggregation_refuses_a_bound_and_warns_of_the_common_one(caplog):
    with pytest.raises(InputError, match="1 of 3 links is unknown"):
        aggregate(TRIANGLE, [Flow("a", "b"), Flow("a", "c", 0.001)])
    aggregate(TRIANGLE, [Flow("a", "c")])
    assert "they count as 0" in caplog.text


def test_an_estimate_is_used_with_a_warning(caplog):
    graph = nx.path_graph("abc")
    nx.set_node_attributes(graph, {"a": {"lon": 0, "lat": 0}, "b": {"lon": 1, "lat": 0}})
    topology = Topology.from_networkx(graph)
    assert Planner(topology).admit(session("a", "c", max_delay=1)).admitted
    assert not aggregate(topology, [Flow("a", "c", 1)]).late
    assert ["1 of 2 links is only an estimate" in line for line in caplog.messages] == [True] * 2


def test_a_saved_topology_tells_zero_from_unknown(tmp_path):
    save(TRIANGLE, tmp_path / "lab.toml")
    links = Topology.load(tmp_path / "lab.toml").links
    assert [link.has_delay for link in links] == [True, True, False]


def test_a_comparison_warns_once(tmp_path):
    save(lines("ab"), tmp_path / "lab.toml")
    one = {"id": "s", "source": "a", "destinations": ["b"], "bandwidth": 1, "max_delay": "1 ms"}
    (tmp_path / "w.json").write_text(json.dumps({"version": 1, "sessions": [one]}))
    command = "plan multicast --topology lab.toml --workload w.json --compare msa --json"
    done = dataplane(*command.split(), cwd=tmp_path)
    assert not json.loads(done.stdout)["sessions"][0]["admitted"]
    assert done.stderr.count("lab.toml: the delay of 1 of 1 links is unknown") == 1
