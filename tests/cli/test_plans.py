import json

import pytest

from support import built_in_lab
from support.commands import dataplane

SESSION = {"id": "s0", "source": 0, "destinations": [3], "bandwidth": "7.2 Mbps", "chain": ["fw"]}
WORKLOAD = {"version": 1, "services": {"fw": {"nodes": [1]}}, "sessions": [SESSION]}
GRID = ("--topology", "grid:4", "--workload", "w.json")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "w.json").write_text(json.dumps(WORKLOAD))


def test_a_plan_has_the_documented_form_and_passes_its_check(tmp_path):
    status, out, _ = dataplane("plan", "multicast", *GRID, "--json", "--compare", "exact,msa")
    report = json.loads(out)
    (tree,) = report["sessions"]
    assert (status, tree["id"], tree["admitted"]) == (0, "s0", True)
    assert tree["links"] == [
        {"from": "0", "to": "1", "stage": 0},
        {"from": "1", "to": "3", "stage": 1},
    ]
    assert tree["services"] == [{"node": "1", "stage": 0}]
    assert {name: one["cost"] for name, one in report["algorithms"].items()} == {
        "layered": 2,
        "exact": 2,
        "msa": 2,
    }
    (tmp_path / "p.json").write_text(out)
    assert dataplane("plan", "check", "p.json", *GRID)[0] == 0
    (tmp_path / "p.json").write_text(out.replace('"to": "3"', '"to": "0"'))
    status, out, _ = dataplane("plan", "check", "p.json", *GRID)
    assert (status, "3 does not get the traffic" in out) == (1, True)


def test_each_planner_runs_with_no_file_and_again_from_what_it_saved(tmp_path):
    for planner in ("multicast", "online"):
        first = dataplane(
            "plan", planner, "--json", "--save-workload", "saved.json", "--draw", "t.png"
        )
        again = dataplane("plan", planner, "--json", "--workload", "saved.json")
        key = "sessions" if planner == "multicast" else "tree"
        assert json.loads(first[1])[key] == json.loads(again[1])[key]
        assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")
        (tmp_path / "t.png").unlink()
        assert "algorithm" in dataplane("plan", planner)[1]


def test_names_stay_text_in_tables_and_drawings(tmp_path):
    names = ["$\\frac{$", "[red]<b>"]
    graph = {
        "nodes": [{"id": n} for n in names],
        "links": [dict(zip(("source", "target"), names, strict=True))],
    }
    (tmp_path / "g.json").write_text(json.dumps(graph))
    status, out, _ = dataplane(
        "plan", "multicast", "--topology", "g.json", "--draw", "t.svg", "--lab", "l.toml"
    )
    assert (status, all(name in out for name in names)) == (0, True)
    assert dataplane("lab", "show", "l.toml")[0] == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"destinations": [3, 9]}, "w.json: sessions[0].destinations[1]: there is no node '9'"),
        ({"source": "x"}, "w.json: sessions[0].source: there is no node 'x'"),
        ({"chain": ["fww"]}, "sessions[0].chain[0]: there is no service 'fww'; did you mean 'fw'?"),
        ({"bandwidth": "fast"}, "sessions[0].bandwidth: 'fast' is not a rate"),
        ({"avoid_links": [[0, 3]]}, "sessions[0].avoid_links[0]: no link joins"),
        ({"avoid_sessions": ["s1"]}, "sessions[0].avoid_sessions: there is no session 's1'"),
        ({"destination": [3]}, "unknown key 'destination'; did you mean 'destinations'?"),
        ({"group": "ff02::1"}, "no group that routers forward"),
    ],
)
def test_a_bad_workload_is_named_with_its_place(tmp_path, change, message):
    (tmp_path / "w.json").write_text(json.dumps(WORKLOAD | {"sessions": [SESSION | change]}))
    status, out, error = dataplane("plan", "multicast", *GRID)
    assert (status, out) == (2, "")
    assert message in error


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("multicast", "--topology", "waxmann:9"), "did you mean 'waxman:100'"),
        (("multicast", "--algorithm", "octopus"), "did you mean 'oktopus'"),
        (("multicast", *GRID, "--out", "w.json"), "reads or writes that already"),
        (("multicast", "--draw", "t.doc"), "no kind of picture"),
        (("multicast", *GRID, "--objective", "load"), "give `link_capacity`"),
        (("online", "--members", "24"), "the source reaches 23 nodes"),
    ],
)
def test_bad_options_are_refused(options, message):
    status, _, error = dataplane("plan", *options)
    assert status == 2
    assert message in error


def test_a_network_of_hosts_alone_is_refused(tmp_path):
    (tmp_path / "t.toml").write_text('version = 1\nhosts = ["a"]')
    (tmp_path / "w.json").write_text("{}")
    options = "--topology", "t.toml", "--workload", "w.json", "--algorithm", "oktopus"
    status, _, error = dataplane("plan", "multicast", *options)
    assert (status, "t.toml: the network has no routers" in error) == (2, True)


@pytest.mark.long
def test_the_evaluation_of_service_routing(tmp_path):
    report = json.loads(dataplane("plan", "services", "--json", "--draw", "c.png")[1])
    assert (report["requests"], report["systems"], report["nodes"]) == (149_760, 12, 48)
    rows = report["by_length"]
    assert sum(row["requests"] for row in rows) == 149_760
    assert [row["optimal"] == 1 for row in rows] == [True, True, False, False, False]
    assert (tmp_path / "c.png").exists()


def test_listed_requests_get_their_routes(tmp_path):
    requests = [
        {"source": 0, "destination": 3, "chain": ["fw"]},
        {"source": 0, "destination": 1, "chain": ["none"]},
    ]
    keys = {
        "version": 1,
        "services": {"fw": {"2": 0.5}, "none": {}},
        "systems": {"a": [0, 1]},
        "requests": requests,
    }
    (tmp_path / "w.json").write_text(json.dumps(keys))
    first, second = json.loads(
        dataplane("plan", "services", *GRID, "--json", "--draw", "r.svg")[1]
    )["routes"]
    assert first["route"] == {"cost": 2.5, "path": ["0", "2", "3"], "places": ["2"]}
    assert (first["optimum"], second["route"]) == (2.5, None)
    assert "there is no way" in dataplane("plan", "services", *GRID)[1]


def test_aggregated_flows_arrive_in_time_by_their_routes(tmp_path):
    options = [
        "--topology",
        "random:12",
        "--count",
        60,
        "--simulate",
        "--lab",
        "l.toml",
        "--draw",
        "a.png",
    ]
    status, out, _ = dataplane("plan", "aggregate", *options, "--json")
    report = json.loads(out)
    assert (status, report["simulation"]["late_paths"]) == (0, 0)
    assert report["simulation"]["received"] == 5 * len(report["paths"])
    slowest = max(path["delay"] for path in report["paths"])
    assert report["simulation"]["slowest"] == pytest.approx(slowest, abs=1e-7)
    assert (tmp_path / "l.toml").read_text().count(" encap seg6") == report["rules"]["after"]
    assert dataplane("lab", "show", "l.toml")[0] == 0


def test_late_flows_are_listed(tmp_path):
    (tmp_path / "f.csv").write_text("from;to;delay (ms)\nparis;rome;0,5\nparis;oslo;50\n")
    status, out, _ = dataplane("plan", "aggregate", "--topology", "europe", "--flows", "f.csv")
    assert (status, "1 flow cannot meet its bound" in out) == (0, True)


def test_a_placement_is_chosen_or_said_to_be_impossible(tmp_path):
    options = [
        "--machines",
        4,
        "--tasks",
        30,
        "--budget",
        3,
        "--save-workload",
        "c.json",
        "--draw",
        "p.png",
    ]
    chosen = json.loads(dataplane("plan", "place", *options, "--json")[1])["chosen"]
    assert len(chosen["moves"]) == chosen["migration"] == 3
    again = dataplane("plan", "place", "--workload", "c.json", "--budget", 3, "--json")
    assert json.loads(again[1])["chosen"] == chosen
    (tmp_path / "c.json").write_text((tmp_path / "c.json").read_text().replace(": 20.0", ": 2"))
    status, _, error = dataplane("plan", "place", "--workload", "c.json")
    assert (status, "cannot fit" in error) == (1, True)


@pytest.mark.live
def test_rebalancing_raises_throughput_and_loses_nothing():
    report = built_in_lab("rebalance")
    assert report["lost_to_moves"] == 0
    assert report["after_mbps"] > 1.5 * report["before_mbps"]
