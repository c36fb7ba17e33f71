"""SNDlib's and REPETITA's files, names from labels, and a lab's file with a `graph`."""

import pytest

from dataplane import InputError
from dataplane.planning.online import Controller
from dataplane.topology import Topology

REPETITA = """NODES 3
label x y
0_New_York -74.0 40.7
1_Twin -87.6 41.8
2_Twin -77.0 38.9

EDGES 4
label src dest weight bw delay
edge_0 0 1 10 1000000 400
edge_1 1 0 10 1000000 400
edge_2 1 2 7 40000 900
edge_3 2 1 7 40000 900
"""
NATIVE = """?SNDlib native format; type: network; version: 1.0
# a comment (with a bracket
NODES (
  West ( 18.6 54.2 )
  East ( 21.0 52.2 )
)
LINKS (
  L1 ( West East ) 155.00 0.00 0.00 156.00 ( 155.00 156.00 622.00 468.00 )
)
DEMANDS (
  D1 ( West East ) 1 195.00 UNLIMITED
)
"""
XML = """<?xml version="1.0"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0"><networkStructure>
<nodes coordinatesType="geographical">
<node id="West"><coordinates><x>18.6</x><y>54.2</y></coordinates></node>
<node id="East"><coordinates><x>21.0</x><y>52.2</y></coordinates></node></nodes>
<links><link id="L1"><source>West</source><target>East</target>
<preInstalledModule><capacity>155.0</capacity></preInstalledModule></link></links>
</networkStructure></network>
"""


def load(folder, text, **options):
    (folder / "network").write_text(text)
    return Topology.load(folder / "network", **options)


def test_repetitas_two_directions_are_one_link(tmp_path):
    links = [(*one.ends, one.cost, one.rate, one.delay) for one in load(tmp_path, REPETITA).links]
    assert links == [("0", "1", 10, 1e9, 4e-4), ("1", "2", 7, 4e7, 9e-4)]


@pytest.mark.parametrize("text", [NATIVE, XML])
def test_sndlib_gives_rates_and_delays_from_the_map(tmp_path, text):
    (link,) = load(tmp_path, text).links
    assert (link.ends, link.rate) == (("West", "East"), 155e6)
    assert link.delay == pytest.approx(274e3 / 2e8, rel=0.02)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (REPETITA.replace("7 40000 900", "7 fast 900"), "line 11: 'fast' is not a number"),
        (REPETITA[:-25], "cut short"),
        (NATIVE.replace("( West East ) 155", "( West North ) 155"), "line 8.*North"),
        (NATIVE[:-3], "cut short"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)


def test_labels_name_the_nodes_where_they_are_unique(tmp_path):
    assert [*load(tmp_path, REPETITA, labels=True).routers] == ["New_York", "1", "2"]
    with pytest.raises(InputError, match=r"label of the node 0; .*--labels"):
        Controller(load(tmp_path, REPETITA), "New_York")


def test_a_labs_file_takes_its_graph_from_a_file_beside_it(tmp_path):
    (tmp_path / "map.txt").write_text(REPETITA)
    keys = 'graph = { file = "map.txt", link = { rate = "1M" } }\nhosts = ["h"]\n'
    topology = load(tmp_path, f'version = 1\n{keys}links = [["h", "New_York"]]\n')
    assert [one.rate for one in topology.links] == [1e6, 1e6, None]
    with pytest.raises(InputError, match=r"graph: .*absent"):
        load(tmp_path, 'version = 1\ngraph = "absent"\n')
