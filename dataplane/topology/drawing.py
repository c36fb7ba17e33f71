"""Draws a network, on which others draw their results."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import networkx
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from dataplane.inputs import InputError
from dataplane.topology.model import Topology

MOST_LABELS = 80
PLAIN: dict[str, Any] = {"parse_math": False}  # names are text, whatever they hold


def check_format(path: Path) -> None:
    if path.suffix[1:].lower() not in ("png", "svg", "pdf"):
        raise InputError(f"{path}: that is no kind of picture; end it in .png, .svg or .pdf")


def _places(topology: Topology, graph: Any) -> dict[str, Any]:
    """A node with no position goes among its neighbours."""
    places: dict[str, Any] = {
        name: np.array(one.position) for name, one in topology.routers.items() if one.position
    }
    if not places:
        return dict(
            networkx.spring_layout(graph, seed=1, iterations=100 if len(graph) < 500 else 10)
        )
    rng, corners = np.random.default_rng(1), np.array([*places.values()])
    spread = 0.02 * (np.ptp(corners, axis=0).max() or 1)
    for layer in networkx.bfs_layers(graph, [*places]):
        for node in (node for node in layer if node not in places):
            near = [places[other] for other in graph[node] if other in places]
            places[node] = np.mean(near, axis=0) + rng.normal(0, spread, 2)
    return {node: corners.min(axis=0) + rng.normal(0, spread, 2) for node in graph} | places


def draw_map(
    topology: Topology, links: Iterable[tuple[str, str]]
) -> tuple[Figure, Any, dict[str, Any]]:
    """The sheet, its axes, and where each node is."""
    graph = networkx.Graph([*links])
    graph.add_nodes_from(topology.routers)
    at = _places(topology, graph)
    sheet = Figure(figsize=(11, 8), layout="constrained")
    axes = sheet.subplots()
    lines = [(at[a], at[b]) for a, b in graph.edges]
    axes.add_collection(LineCollection(lines, colors="0.85", linewidths=0.8, zorder=0))
    x, y = np.transpose([*at.values()])
    axes.scatter(x, y, s=10, color="0.7")
    axes.axis("off")
    return sheet, axes, at


def save(sheet: Figure, path: Path) -> None:
    """The curves that have labels get a legend, unless their axes have one."""
    check_format(path)
    if any(one.get_legend_handles_labels()[0] and not one.get_legend() for one in sheet.axes):
        sheet.legend(loc="outside lower center", ncols=5, fontsize="small")
    for legend in filter(None, [*sheet.legends, *(one.get_legend() for one in sheet.axes)]):
        for entry in legend.get_texts():
            entry.set_parse_math(False)
    try:
        sheet.savefig(path, dpi=130)
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror}); choose another") from None


def label_nodes(topology: Topology, axes: Any, at: Mapping[str, Any]) -> None:
    for node in at if len(at) <= MOST_LABELS else ():
        label = topology.routers[node].label if node in topology.routers else None
        text = f"{label} ({node})" if label and label.strip() != node else node
        axes.annotate(text, at[node], (4, 4), textcoords="offset points", size=7, **PLAIN)
