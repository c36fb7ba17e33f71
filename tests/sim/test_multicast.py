"""Streams, shapes, and the multicast figures at a fraction of their length."""

import json

import networkx
import pytest

from dataplane import InputError
from dataplane.bier import models
from dataplane.experiments.multicast import measuring
from dataplane.inputs import checked
from dataplane.sim import Simulation
from dataplane.topology import Topology

from support import ROOT, SHARED, dataplane


def run(reliable, seconds=0.25, **link):
    return measuring.measure(measuring.Run(measuring.datacentre(**link), reliable, 1, seconds))


@pytest.mark.long
@pytest.mark.parametrize("kind", ["bier", "unicast", "multicast"])
def test_traffic_agrees_with_the_exact_model(kind):
    ideal, lossy = run({"repair": kind}, 0.02), run({"repair": kind}, loss=0.004)
    heartbeats = ideal.downstream - 47 * ideal.packets
    extra = (lossy.downstream - heartbeats) / lossy.packets - 47
    assert extra == pytest.approx(vars(models.traffic([1, 2, 2, 10], 0.004))[kind] - 47, rel=0.08)
    assert (lossy.ratio, ideal.mean_rate()) == (1, pytest.approx(500, abs=2))


@pytest.mark.long
def test_each_peerstring_relieves_the_source():
    alone, one, two = (
        run({"policy": "clustered", "peerstrings": count}, loss=0.025).source_repairs
        for count in range(3)
    )
    assert alone > 2.5 * one > 4 * two > 0


@pytest.mark.parametrize(
    ("shape", "hosts", "routers", "links"),
    [
        ("datacentre", 41, 7, 47),
        ({"name": "tree", "fanouts": [3, 2]}, 7, 4, 10),
        ({"name": "Fat-Tree", "k": 4}, 17, 20, 49),
    ],
)
def test_shapes_carry_multicast_to_ordinary_hosts(shape, hosts, routers, links):
    topology = Topology(
        shape=shape,
        groups=[{"group": "239.1.1.1", "sources": ["source"], "receivers": ["h*"]}],
        streams=[
            {"source": "source", "to": to, "rate": "800k", "seconds": 0.1}
            for to in ("239.1.1.1", "h2")
        ],
    )
    assert (len(topology.hosts), len(topology.routers), len(topology.links)) == (
        hosts,
        routers,
        links,
    )
    simulation = Simulation(topology)
    simulation.run()
    group, background = simulation.streams()
    assert list(group.received.values()) == [10] * (hosts - 1)
    assert background.received == {"h2": 10}


def test_a_fat_tree_has_k_ports_on_every_router():
    topology = Topology(shape={"name": "fat-tree", "k": 6})
    graph = networkx.Graph(link.ends for link in topology.links[1:])
    assert {graph.degree(name) for name in topology.routers} == {6}
    assert networkx.diameter(graph) == 6


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"shape": "star"}, "shape.name"),
        ({"shape": {"name": "tree"}}, "takes `fanouts`"),
        ({"shape": {"name": "fat-tree", "k": 3}}, "multiple of 2"),
        ({"shape": {"name": "tree", "fanouts": [1000] * 3}}, "use fewer"),
        ({"shape": "datacentre", "links": 3}, "write a list"),
        (
            {
                "shape": "datacentre",
                "streams": [{"source": "h1", "to": "ff3e::1", "rate": 1, "seconds": 1}],
            },
            "no host or group 'ff3e::1'",
        ),
    ],
)
def test_wrong_shapes_and_streams_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        checked(Topology, keys)


def test_a_labs_plugins_reach_the_engines_in_its_hosts(tmp_path):
    policy = "from dataplane.bier import peer_policy\nnone = peer_policy('none')(lambda _: [])\n"
    (tmp_path / "mine.py").write_text(policy)
    text = (ROOT / "examples/multicast.toml").read_text().replace("epsilon-greedy", "none")
    (tmp_path / "lab.toml").write_text(text.replace("[shape]", 'plugins = ["mine.py"]\n[shape]'))
    simulation = Simulation(Topology.load(tmp_path / "lab.toml"))
    simulation.run(0.2)
    features = simulation.hosts["h7"].counters().features
    assert (
        features["reliable_recovered_from_source"] > features["reliable_recovered_from_peers"] == 0
    )


@pytest.mark.long
def test_the_example_delivers_everything():
    result = json.loads(dataplane("sim", "run", ROOT / "examples/multicast.toml", "--json").stdout)
    stream = result["streams"][0]
    assert result["lost"] > 0
    assert set(stream["received"].values()) == {stream["sent"]}


@pytest.mark.long
@pytest.mark.parametrize("name", ["figure-5.5", "figure-6.14"])
def test_figures_are_plotted(name, tmp_path):
    words = ["sim", "run", name, "--seconds", 0.02, "--out", tmp_path, "--json"]
    if name == "figure-6.14":
        assert "give --topology" in dataplane(*words, status=2).stderr
        if not SHARED.exists():
            pytest.skip("../shared is absent")
        words += ["--topology", SHARED / "data/zoo/BtEurope.graphml"]
    assert all(json.loads(dataplane(*words).stdout)["findings"].values())
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
