import json

import networkx as nx
import pytest

from dataplane import InputError, Router
from dataplane.deploy.plan import Plan
from dataplane.topology import Topology

GRAPHML = """<?xml version="1.0"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="w" for="all" attr.name="Weight" attr.type="double"><default>2</default></key>
<graph edgedefault="directed"><node id="1"/><node id="2"/><node id="3"/><node id="4"/>
<edge id="e" source="1" target="2"><data key="w">7</data></edge><edge id="e" source="2" target="1"/>
<edge source="2" target="3"><data key="w">0.5</data></edge><edge source="3" target="3"/>
</graph></graphml>"""
GML = """# a comment
Creator "someone #1"
graph [ node [ id 1 label "A [x]" ] node [ id 2 label "A [x]" graphics [ w 3 ] ]
node [ id 3 label "None" ] node [ id 4 ]
edge [ source 1 target 2 weight 7 ] edge [ source 1 target 2 weight 2 ]
edge [ source 2 target 3 cost 5.0E-1 weight 9 ] ]"""
STP = """33D32945 STP File, STP Format Version 1.0
SECTION Comment
Name "E 1 4 1"
END
SECTION Graph
Nodes 4
Edges 2
E 1 2 2
E 2 3 0.5
END
SECTION Terminals
Terminals 2
T 3
T 1
END
EOF"""
NODES = [{"id": n} for n in (1, 2, 3, 4)]
EDGES = [{"source": 1, "target": "2", "cost": 2}, {"source": 2, "target": 3, "weight": "0.5"}]
TEXTS = {
    "graphml": GRAPHML,
    "gml": GML,
    "stp": STP,
    "pace": STP[STP.index("SECTION Graph") :],
    "links": json.dumps({"nodes": NODES, "links": EDGES}),
    "edges": json.dumps({"nodes": NODES, "edges": EDGES}),
}


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "net").write_bytes(text.encode(encoding))
    return Topology.load(tmp_path / "net")


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")]
)
@pytest.mark.parametrize("kind", TEXTS)
def test_every_format_gives_the_same_network(tmp_path, kind, encoding, newline):
    topology = load(tmp_path, TEXTS[kind].replace("\n", newline), encoding)
    assert [*topology.routers] == ["1", "2", "3", "4"]
    assert {"".join(sorted(link.ends)): link.cost for link in topology.links} == {
        "12": 2,
        "23": 0.5,
    }
    assert topology.terminals == (("3", "1") if kind in ("stp", "pace") else ())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GRAPHML.replace('target="3"/', 'target="9"/'), "edge number 4: there is no node '9'"),
        (GRAPHML[:-9], "not valid GraphML"),
        (GRAPHML.replace(">7<", ">seven<"), "'seven' is not a cost"),
        (GRAPHML.replace('id="4"', 'id="3"'), "the id '3' is taken"),
        (STP[: STP.index("SECTION Terminals")], "cut short"),
        (GML.replace("target 3", "target 9"), "line 6: there is no node '9'"),
        (GML.replace("id 4", "id 3"), "line 4: the id '3' is taken"),
        (GML.replace("weight 7", "weight -7"), "from 1 to 2: '-7' is not a cost"),
        (GML[:-2], "cut short"),
        (STP.replace("E 2 3 0.5\n", ""), "1 of its 2 edges"),
        (STP.replace("E 2 3", "A 2 3"), "line 9: cannot read"),
        (STP.replace("T 3", "T 9"), "line 13: there is no node '9'"),
        (json.dumps({"nodes": NODES[:2], "links": EDGES}), r"links\[1\]: there is no node '3'"),
        (json.dumps({"nodes": NODES}), "has the lists"),
        ('{"nodes": [], "nodes": []}', "given twice"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, text, message):
    with pytest.raises(InputError, match=f"net: .*{message}"):
        load(tmp_path, text)


def pair_as_gml(first, second, edge=""):
    return (
        f"graph [ node [ id 0 {first} ] node [ id 1 {second} ] edge [ source 0 target 1 {edge} ] ]"
    )


@pytest.mark.parametrize(
    ("text", "kilometres"),
    [
        (pair_as_gml("lon 0 lat 0", "lon 0 lat 1"), 111.19),
        (pair_as_gml("lon 0 lat 0", "lon 0 lat 1", "dist 150"), 150),
        (pair_as_gml("lon 0 lat 0", "lon 0 lat 1", "dist 150 delay 0.001"), 200),
        (pair_as_gml("lon 0 lat 0", "lon 0 lat 0", "dist 0.0"), 0),
        (pair_as_gml("lon 200 lat 175", "lon 200 lat 275", "dist 100"), 100),
        ('{"nodes": [{}, {}], "edges": [{"source": 0, "target": 1, "dist": 80.5}]}', 80.5),
        (pair_as_gml("lon 200 lat 175", "lon 200 lat 275"), None),
        (pair_as_gml("lon 0 lat 0", ""), None),
        (pair_as_gml("x 0 y 0", "x 0 y 1", 'dist "far"'), None),
        (pair_as_gml("", "", "dist -1"), None),
    ],
)
def test_a_delay_comes_from_a_distance_or_is_unknown(tmp_path, text, kilometres):
    (link,) = load(tmp_path, text).links
    assert link.has_delay == (kilometres is not None)
    assert link.delay == pytest.approx((kilometres or 0) / 200_000, rel=0.001)


def test_names_and_positions_are_read_from_gml_and_json(tmp_path):
    as_json = '{"nodes": [{"id": 0, "name": "Oslo", "pos": [10.8, 59.9]}], "edges": []}'
    for text in (pair_as_gml('label "Oslo" lon 10.8 lat 59.9', ""), as_json):
        node = load(tmp_path, text).routers["0"]
        assert (node.label, node.position) == ("Oslo", (10.8, 59.9))


def test_a_router_may_be_named_in_any_script():
    names = ["\u6771\u4eac\u3000\u5317", "\u062e\u0631\u0645\u200c\u0622\u0628\u0627\u062f"]
    assert [*Topology.from_networkx(nx.path_graph(names)).routers] == names
    with pytest.raises(InputError, match="cannot name a router"):
        Topology.from_networkx(nx.path_graph(["a\x1b[2J"]))


def test_delay_follows_from_coordinates():
    graph = nx.path_graph(["London", "New York", "nowhere"])
    graph.nodes["London"].update(Longitude=-0.13, Latitude=51.51)
    graph.nodes["New York"].update(Longitude=-74.01, Latitude=40.71)
    delays = [link.delay for link in Topology.from_networkx(graph).links]
    assert delays == pytest.approx([5570e3 / 2e8] * 2, rel=0.001)


def test_routers_with_any_names_can_run():
    plan = Plan(
        Topology.from_networkx(
            nx.star_graph(["New York", "a;b", "a b", "-x", "Zürich", (1, 2), "{x}"])
        )
    )
    assert len(Router(plan.config("New York")).counters().ports) == 6


@pytest.mark.parametrize("name", ["grid", "random", "scale-free", "waxman"])
@pytest.mark.parametrize("nodes", [2, 3, 200])
def test_generated_networks_are_connected_and_seeded(name, nodes):
    one, same, other = (
        Topology(shape={"name": name, "nodes": nodes, "seed": n}) for n in (1, 1, 2)
    )
    graph = nx.Graph(link.ends for link in one.links)
    assert (len(graph), nx.is_connected(graph)) == (nodes, True)
    assert one == same != other
    assert nodes < 200 or 3.6 < 2 * len(one.links) / nodes < 4.2
