"""Whatever is done to a good input, a parser takes it or raises InputError."""

import json
import re
import socket
import tomllib
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dataplane import Client, Config, InputError, Router
from dataplane.control.operator import Operator
from dataplane.control.server import serve
from dataplane.deploy.plan import Plan
from dataplane.inputs import checked
from dataplane.topology import Topology

from support import ROOT, config
from support.everything import everything

LINES = (_ROUTER := everything()).core.rib.lines()
WORDS = sorted({word for line in LINES for word in line.split()})
ODD = [
    "",
    "-1",
    "0x",
    "1e9",
    "9" * 5000,
    "'",
    "\0",
    "٣",
    "²",
    "::/129",
    "fe80::1%a",
    "table",
    "\ud800",
]
VALUES = st.recursive(
    st.sampled_from([None, True, 0, -1, 2**70, 1.5, float("inf"), "*", "fc00::1", *ODD]),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(ODD), inner, max_size=2)
    ),
    max_leaves=3,
)
REQUESTS = [
    ("route.add", {"line": "blackhole fd00::/8", "replace": True}),
    ("route.remove", {"prefix": "fd00::/8", "table": "main", "metric": None}),
    ("server.set", {"sid": "fc00::7", "weight": 1, "service": None}),
    ("filter", {"filter": "tcp port 80"}),
    (
        "services.where",
        {"client": "[fd00::1]:1", "service": "[2001:db8:f::1]:80", "protocol": "tcp"},
    ),
]
GRAPHS = {
    "graphml": '<graphml><key id="w" attr.name="cost"><default>2</default></key><graph>'
    '<node id="1"/><node id="2"/><edge source="1" target="2"><data key="w">7</data></edge>'
    "</graph></graphml>",
    "gml": 'graph [ node [ id 1 label "a" x 1 y 2 ] node [ id 2 ] '
    "edge [ source 1 target 2 cost 7 ] ]",
    "json": '{"nodes": [{"id": 1}, {"id": 2}], "links": [{"source": 1, "target": 2, "cost": 7}]}',
    "stp": "SECTION Graph\nNodes 2\nEdges 1\nE 1 2 7\nEND\n"
    "SECTION Terminals\nTerminals 1\nT 1\nEND",
}
GRAPH_WORDS = [
    *ODD,
    "1",
    "2",
    "nan",
    "1e999",
    "null",
    "true",
    "[",
    "]",
    "[1]",
    "{}",
    '"',
    "\n",
]


def damaged(data, value):
    """With one part, at any depth, replaced."""
    if not (isinstance(value, dict | list) and value) or not data.draw(st.integers(0, 7)):
        return data.draw(VALUES)
    key = data.draw(st.sampled_from([*value] if isinstance(value, dict) else range(len(value))))
    copy = value.copy()
    copy[key] = damaged(data, value[key])
    return copy


@settings(max_examples=500)
@given(st.sampled_from(LINES), st.integers(0, 12), st.integers(0, 2), st.sampled_from(WORDS + ODD))
def test_route_lines(line, at, replaced, word):
    words = line.split()
    words[at : at + replaced] = [word]
    with suppress(InputError):
        assert len(config(" ".join(words)).routes) >= 1


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.toml")), ids=lambda path: path.stem)
@given(st.data())
def test_routers_and_topologies(path, data):
    def read(keys):
        if "ports" in keys:
            return Router(Config.from_keys(keys, path.parent, ""))
        return Plan(checked(Topology, keys))

    keys = tomllib.loads(path.read_text())
    del keys["version"]
    read(keys)
    key = data.draw(st.sampled_from([*keys]))
    with suppress(InputError):
        read(keys | {key: damaged(data, keys[key])})


@pytest.fixture(scope="module")
def graph_file(tmp_path_factory: pytest.TempPathFactory) -> Path:
    return tmp_path_factory.mktemp("graph") / "net"


@pytest.mark.parametrize("kind", GRAPHS)
@given(st.data(), st.sampled_from(GRAPH_WORDS))
def test_graph_files(graph_file: Path, kind: str, data: st.DataObject, word: str) -> None:
    text = GRAPHS[kind]
    start, end = data.draw(st.sampled_from([one.span() for one in re.finditer(r"\w+|\S", text)]))
    graph_file.write_text(text[:start] + word + text[end:], errors="surrogatepass")
    try:
        topology = Topology.load(graph_file)
    except InputError as error:
        assert str(graph_file) in str(error)
    else:
        assert {end for link in topology.links for end in link.ends} <= {*topology.routers}


@pytest.mark.parametrize("name", ["\0.py", "\ud800.py"], ids=["nul", "surrogate"])
def test_an_impossible_file_name(name):
    with pytest.raises(InputError):
        config(plugins=[name])


@pytest.fixture(scope="module")
def control(tmp_path_factory):
    file, path = ROOT / "examples/router.toml", tmp_path_factory.mktemp("c") / "s"
    loaded = Config.load(file)
    router = Router(loaded)
    with serve(Operator(router, lambda: Config.load(file)), path):
        yield path


@settings(max_examples=300)
@given(st.sampled_from(REQUESTS), st.data())
def test_every_control_request_gets_an_answer(control, command, data):
    request = damaged(data, {"version": 1, "command": command[0], "arguments": command[1]})
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(30)
        connection.connect(str(control))
        connection.sendall(json.dumps(request).encode() + b"\n")
        with connection.makefile("rb") as replies:
            reply = json.loads(replies.readline())
    assert len(reply.keys() & {"result", "error"}) == 1
    assert "internal error" not in reply.get("error", "")
    assert Client(control).counters().ports
