import json

import pytest

from dataplane import InputError
from dataplane.deploy.plan import Plan
from dataplane.inputs import checked
from dataplane.topology import Topology


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"routers": ["r"] * 1_000_001}, "up to 1000000 nodes"),
        ({"links": [()] * 1_000_001}, "up to 1000000 links"),
        ({"hosts": ["h" * 65]}, "up to 64 letters"),
        ({"routers": ["r" * 201]}, "1 to 200 printable"),
        ({"shape": {"name": "grid", "nodes": 50_001}}, "equal to 50000"),
        ({"shape": {"name": "grid", "nodes": 99, "degree": 33}}, "equal to 32"),
        ({"shape": {"name": "fat-tree", "k": 34}}, "equal to 32"),
        ({"shape": {"name": "tree", "fanouts": [1] * 33}}, "at most 32"),
        ({"shape": {"name": "tree", "fanouts": [1001]}}, "equal to 1000"),
        ({"shape": {"name": "tree", "fanouts": [128, 129]}}, "over 16384 hosts"),
        ({"routers": [f"r{n}" for n in range(2237)]}, "over 5000000 routes"),
        (
            {
                "routers": {"a": {"x": json.loads("[" * 40 + "]" * 40)}, "b": {}},
                "links": [("a", "b")],
            },
            "nested over 32 deep",
        ),
    ],
)
def test_a_network_beyond_a_limit_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Plan(checked(Topology, keys))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<graphml><graph>" + "<node/>" * 4 + "</graph></graphml>", "up to 3 nodes"),
        ("graph [" + " node [ ]" * 4 + " ]", "up to 3 nodes"),
        (json.dumps({"nodes": [0] * 4, "links": []}), "up to 3 nodes"),
        ("SECTION Graph\nNodes 4\n", "up to 3 nodes"),
        ("SECTION Graph\nEdges 1000001\n", "up to 1000000 links"),
        ("SECTION Graph\nNodes 2\nNodes 2\n", "`Nodes N` once"),
        pytest.param("SECTION Graph\nNodes " + "9" * 5000, "cannot read", id="digits"),
    ],
)
def test_a_file_is_counted_before_its_nodes_are_read(tmp_path, monkeypatch, text, message):
    monkeypatch.setattr("dataplane.topology.graphs.MAX_NODES", 3)
    (tmp_path / "net").write_text(text)
    with pytest.raises(InputError, match=message):
        Topology.load(tmp_path / "net")


@pytest.mark.parametrize("start", ["<graphml>", "graph ["])
def test_a_huge_file_is_refused_in_any_format(tmp_path, monkeypatch, start):
    for module in ("files.storage", "topology.files"):
        monkeypatch.setattr(f"dataplane.{module}.MAX_FILE_BYTES", 1 << 20)
    (tmp_path / "net").write_text(start + " " * (1 << 20))
    with pytest.raises(InputError, match="larger than 1 MB"):
        Topology.load(tmp_path / "net")


def test_only_so_many_nodes_have_addresses(monkeypatch):
    monkeypatch.setattr("dataplane.topology.addressing.MAX_NUMBER", 2)
    with pytest.raises(InputError, match="only 2 nodes and links"):
        Plan(Topology(hosts=["a", "b", "c"]))


def test_a_position_beyond_any_float_is_passed_over(tmp_path):
    (tmp_path / "net").write_text(f'graph [ node [ id "a" x {10**400} y 1 ] ]')
    assert Topology.load(tmp_path / "net").routers["a"].position is None
