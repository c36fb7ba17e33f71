import json

import pytest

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
