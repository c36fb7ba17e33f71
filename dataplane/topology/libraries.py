"""Reads the networks of SNDlib and REPETITA. Their demands are left out."""

import re
from typing import Any
from xml.etree.ElementTree import Element

from dataplane.inputs import InputError, located
from dataplane.topology.graphs import check_size

Records = list[tuple[str, dict[str, Any]]]  # each with its place in the file
_ID = r"([^\s()]+)"


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{text!r:.40} is not a number; fix that") from None


def _sndlib_link(source: object, target: object, capacity: str | None) -> dict[str, Any]:
    """Its capacities are in Mbit/s. A link without an installed one has no limit."""
    return {"source": source, "target": target, "rate": _number(capacity or "0") * 1e6 or None}


def sndlib_xml(root: Element) -> tuple[Records, Records]:
    def text(item: Element, path: str) -> str | None:
        return (item.findtext(path) or "").strip() or None

    structure = "{*}networkStructure/"
    items = [root.findall(f"{structure}{{*}}{kind}s/{{*}}{kind}") for kind in ("node", "link")]
    check_size(*map(len, items))
    is_map = root.find(f"{structure}{{*}}nodes[@coordinatesType='geographical']") is not None
    keys = dict(zip(("lon", "lat") if is_map else "xy", "xy", strict=True))
    nodes, links = Records(), Records()
    for number, item in enumerate(items[0], 1):
        place = {key: text(item, f"{{*}}coordinates/{{*}}{tag}") for key, tag in keys.items()}
        nodes.append((f"node number {number}", {"id": item.get("id"), **place}))
    for number, item in enumerate(items[1], 1):
        with located(where := f"link number {number}"):
            fields = "{*}source", "{*}target", "{*}preInstalledModule/{*}capacity"
            links.append((where, _sndlib_link(*(text(item, one) for one in fields))))
    return nodes, links


def sndlib_text(text: str) -> tuple[Records, Records]:
    nodes, links, section, depth = Records(), Records(), "", 0
    for number, whole in enumerate(text.splitlines(), 1):
        line, where = whole.partition("#")[0].strip(), f"line {number}"
        was_inside, depth = depth, depth + line.count("(") - line.count(")")
        with located(where):
            if not (was_inside and depth and line):
                section = line.partition("(")[0].strip().upper() if line else section
            elif section == "NODES":
                if not (found := re.fullmatch(rf"{_ID}\s*(?:\(\s*{_ID}\s+{_ID}\s*\))?", line)):
                    raise InputError("cannot read this node; write NAME ( LONGITUDE LATITUDE )")
                nodes.append((where, {"id": found[1], "lon": found[2], "lat": found[3]}))
            elif section == "LINKS":
                if not (found := re.match(rf"{_ID}\s*\(\s*{_ID}\s+{_ID}\s*\)\s*{_ID}?", line)):
                    raise InputError("cannot read this link; write NAME ( FROM TO ) CAPACITY ...")
                links.append((where, _sndlib_link(found[2], found[3], found[4])))
    if depth:
        raise InputError("it ends before its last ); is it cut short?")
    check_size(len(nodes), len(links))
    return nodes, links


def repetita(text: str) -> tuple[Records, Records]:
    """A node's id is its place in the list. Rates are in kbit/s, and delays in microseconds."""
    nodes, links, promised, section = Records(), Records(), dict[str, int](), ""
    for number, line in enumerate(text.splitlines(), 1):
        with located(where := f"line {number}"):
            match section, line.partition("#")[0].split():
                case _, [] | ["label", "x" | "src", *_]:
                    pass
                case _, ["NODES" | "EDGES" as section, count]:
                    promised[section] = int(min(_number(count), 1e9))
                    check_size(promised.get("NODES", 0), promised.get("EDGES", 0))
                case "NODES", [*words, x, y] if words:
                    # It writes the Topology Zoo's labels as 0_New_York.
                    label = " ".join(words).removeprefix(f"{len(nodes)}_")
                    nodes.append((where, {"id": len(nodes), "label": label, "x": x, "y": y}))
                case "EDGES", [_, source, target, cost, rate, delay]:
                    link = {"source": source, "target": target, "cost": cost}
                    more = {"rate": _number(rate) * 1e3 or None, "delay": _number(delay) / 1e6}
                    links.append((where, link | more))
                case _:
                    raise InputError(
                        f"cannot read {line.strip()!r:.60}; a node is `LABEL X Y`, "
                        "and an edge `LABEL SRC DEST WEIGHT BW DELAY`"
                    )
    if "EDGES" not in promised or (len(nodes), len(links)) < (*promised.values(),):
        raise InputError("it has fewer nodes or edges than it says; is it cut short?")
    return nodes, links
