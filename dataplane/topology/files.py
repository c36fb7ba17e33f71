"""Reads the graph files of other programs: GraphML, GML, node-link JSON, SteinLib and others."""

import html
import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from pydantic import Field, model_validator

from dataplane.files.storage import MAX_FILE_BYTES, parse_json, read_bytes, read_text
from dataplane.inputs import InputError, Model, check_known, located
from dataplane.topology.graphs import check_size, keys_of, named_by_labels
from dataplane.topology.libraries import repetita, sndlib_text, sndlib_xml

Records = Iterable[tuple[str, Any]]  # each with its place in the file


def read_graph(path: Path) -> dict[str, Any] | None:
    """A topology's keys, or None if the file is in none of these formats, or too large for any."""
    if not path.is_file() or path.stat().st_size > MAX_FILE_BYTES:  # a pipe can be read only once
        return None
    start = (
        read_bytes(path, 65536)
        .replace(b"\0", b"")
        .lstrip(b"\xef\xbb\xbf\xff\xfe")
        .decode("latin-1")
    )
    start = re.sub(r"(^|[\r\n])[ \t]*#[^\r\n]*", "", start).lstrip()
    for pattern, read in _FORMATS.items():
        if re.match(pattern, start, re.IGNORECASE):
            return keys_of(read(path))
    return None


class GraphFile(Model):
    """The `graph` of a lab's file. `link` holds keys for every link."""

    file: Path
    labels: bool = True
    link: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, data: object) -> object:
        return {"file": data} if isinstance(data, str | os.PathLike) else data

    def _expand(self) -> dict[str, Any]:
        with located(self.file):
            read_bytes(self.file, 1)  # says why, if it cannot be read
            if not (keys := read_graph(self.file)):
                raise InputError("its format is not known; give GraphML, GML or another graph file")
        keys = named_by_labels(keys) if self.labels else keys
        return {"routers": keys["routers"], "links": [one | self.link for one in keys["links"]]}


def _graph(nodes: Records, edges: Records, **attributes: Any) -> Any:
    import networkx

    graph = networkx.MultiGraph(**attributes)
    for place, node in nodes:
        with located(place):
            name = _id(node, "id")
            if name in graph:
                raise InputError(f"the id {name!r} is taken; give each node its own")
            graph.add_nodes_from([(name, node)])
    for place, edge in edges:
        with located(place):
            ends = _id(edge, "source"), _id(edge, "target")
            for end in ends:
                check_known("node", end, graph)
            graph.add_edges_from([(*ends, dict(edge))])
    return graph


def _id(record: Any, key: str) -> str:
    if not isinstance(record, Mapping) or record.get(key) is None:
        raise InputError(f"it has no `{key}`; add one")
    value = record[key]
    return str(tuple(value) if isinstance(value, list) else value)


def _graphml(path: Path) -> Any:
    """NetworkX makes up the nodes that edges name, merges ids, and leaves defaults out."""
    try:
        root = ElementTree.fromstring(read_bytes(path).lstrip())
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"not valid GraphML ({error}); fix that") from None
    if root.find("{*}networkStructure") is not None:
        return _graph(*sndlib_xml(root))
    keys, graph = root.findall("{*}key"), root.find("{*}graph")
    if graph is None or graph.find(".//{*}hyperedge") is not None:
        raise InputError("GraphML needs a <graph> of nodes and plain edges; give it one")
    items = {kind: graph.findall(f".//{{*}}{kind}") for kind in ("node", "edge")}
    check_size(len(items["node"]), len(items["edge"]))
    names = {key.get("id"): key.get("attr.name") or key.get("id") for key in keys}

    def records(kind: str) -> Records:
        defaults = {
            names[key.get("id")]: key.findtext("{*}default")
            for key in keys
            if key.get("for", "all") in (kind, "all")
        }
        for number, item in enumerate(items[kind], 1):
            data = {
                names.get(one.get("key"), one.get("key")): one.text
                for one in item.iterfind("{*}data")
            }
            yield f"{kind} number {number}", defaults | data | item.attrib

    return _graph(records("node"), records("edge"))


def _gml(path: Path) -> Any:
    """NetworkX refuses repeated labels and undeclared parallel edges, which real files have."""
    try:
        text = read_text(path)
    except InputError:
        text = read_bytes(path).decode("latin-1")  # the format's own encoding
    check_size(*(len(re.findall(rf"(?i)\b{kind}\s*\[", text)) for kind in ("node", "edge")))
    top: dict[str, Any] = {}
    nested, key, line = [top], None, 1
    found: dict[str, list[tuple[str, Any]]] = {"node": [], "edge": []}
    for token in re.findall(r'"[^"]*"|#[^\r\n]*|[][]|\r\n?|\n|[^][\s]+', text):
        line += len(re.findall(r"\r\n?|\n", token))
        if token[0] in "#\r\n":
            continue
        if key is None and token == "]" and len(nested) > 1:
            nested.pop()
        elif key is None and re.fullmatch(r"\w+", token):
            key = token.lower()
        elif key is None or token == "]":
            raise InputError(f"line {line}: not valid GML at {token!r:.40}; write keys and values")
        elif token == "[":
            nested.append({})
            if len(nested) == 3 and key in found:
                found[key].append((f"line {line}", nested[-1]))
            key = None
        else:
            nested[-1][key], key = html.unescape(token.strip('"')), None
    if len(nested) > 1 or key:
        raise InputError(f"line {line}: it ends before its last ]; is it cut short?")
    return _graph(found["node"], found["edge"])


def _node_link(path: Path) -> Any:
    keys = parse_json(read_text(path))
    name = "edges" if "edges" in keys else "links"
    if not isinstance(keys.get("nodes"), list) or not isinstance(keys.get(name), list):
        raise InputError("node-link JSON has the lists `nodes`, and `links` or `edges`; add them")
    check_size(len(keys["nodes"]), len(keys[name]))
    # In D3's files, nodes with no id go by their place in the list.
    nodes = [
        {"id": index} | node if isinstance(node, dict) else node
        for index, node in enumerate(keys["nodes"])
    ]
    return _graph(
        ((f"nodes[{index}]", node) for index, node in enumerate(nodes)),
        ((f"{name}[{index}]", edge) for index, edge in enumerate(keys[name])),
    )


def _is_count(word: str) -> bool:
    return word.isdecimal() and len(word) < 100


def _steinlib(path: Path) -> Any:
    nodes: dict[str, dict[str, Any]] = {}
    edges: list[tuple[str, Any]] = []
    terminals: list[str] = []
    promised: dict[str, int] = {}
    section = ""
    for number, line in enumerate(read_text(path).splitlines(), 1):
        with located(f"line {number}"):
            match section, line.partition("#")[0].lower().split():
                case _, ["section", section, *_]:
                    pass
                case _, ["end"]:
                    section = ""
                case "graph", ["nodes", count] if _is_count(count) and not nodes:
                    check_size(nodes=int(count))
                    nodes = {str(n): {"id": n} for n in range(1, int(count) + 1)}
                case "graph" | "terminals", ["edges" | "terminals" as what, n] if _is_count(n):
                    promised[what] = int(n)
                    check_size(links=promised.get("edges", 0))
                case "graph", ["e", source, target, cost]:
                    edges.append(
                        (f"line {number}", {"source": source, "target": target, "cost": cost})
                    )
                case "terminals", ["t" | "root" as kind, name]:
                    if name not in nodes:
                        raise InputError(f"there is no node {name!r}; they are 1 to {len(nodes)}")
                    terminals.insert(0 if kind == "root" else len(terminals), name)
                case "coordinates", ["dd", name, x, y] if name in nodes:
                    nodes[name] |= {"x": x, "y": y}
                case "graph" | "terminals", [_, *_]:
                    raise InputError(
                        f"cannot read {line.strip()!r:.60}; an undirected instance has "
                        "`Nodes N` once, `E FROM TO COST` and `T NODE`"
                    )
    check_size(links=len(edges))
    if section or (edges and "terminals" not in promised and not terminals):
        raise InputError("it ends before its terminals do; is it cut short?")
    for what, found in (("edges", edges), ("terminals", terminals)):
        if len(found) < promised.get(what, 0):
            raise InputError(
                f"it has {len(found)} of its {promised[what]} {what}; is it cut short?"
            )
    return _graph(
        (("", node) for node in nodes.values()), edges, terminals=dict.fromkeys(terminals)
    )


_FORMATS: dict[str, Callable[[Path], Any]] = {
    "<": _graphml,
    r"\{": _node_link,
    r'(\w+\s+("[^"]*"|[\d.]+)\s+)*graph\s*\[': _gml,
    r"33D32945|section\s+\w": _steinlib,
    r"\?SNDlib native|(META|NODES)\s*\(": lambda path: _graph(*sndlib_text(read_text(path))),
    r"NODES\s+\d+\s+label": lambda path: _graph(*repetita(read_text(path))),
}
