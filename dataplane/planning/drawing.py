"""Draws plans."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import networkx
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from dataplane.inputs import InputError
from dataplane.planning.graph import router_links
from dataplane.planning.multicast.plan import Tree
from dataplane.planning.words import counted
from dataplane.topology import Topology

_MOST_LABELS = 80
_PLAIN: dict[str, Any] = {"parse_math": False}  # names are text, whatever they hold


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


def _map(topology: Topology) -> tuple[Figure, Any, dict[str, Any]]:
    graph = networkx.Graph(link.ends for link in router_links(topology))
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


def _save(sheet: Figure, path: Path) -> None:
    for entry in sheet.legend(loc="outside lower center", ncols=5, fontsize="small").get_texts():
        entry.set_parse_math(False)
    try:
        sheet.savefig(path, dpi=130)
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror}); choose another") from None


def draw_arcs(topology: Topology, arcs: Sequence[tuple[str, str]], path: Path) -> None:
    sheet, axes, at = _map(topology)
    if arcs:
        tails, heads = (np.array([at[arc[side]] for arc in arcs]) for side in (0, 1))
        style = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.002, "color": "C0"}
        axes.quiver(*tails.T, *(heads - tails).T, **style)
    axes.plot([], color="C0", label="carries flows")
    for node in at if len(at) <= _MOST_LABELS else ():
        text = topology.routers[node].label or node
        axes.annotate(text, at[node], (4, 4), textcoords="offset points", size=7, **_PLAIN)
    axes.set_title(f"{len(arcs)} of {2 * len(router_links(topology))} arcs")
    _save(sheet, path)


def draw_curves(
    curves: Mapping[str, Sequence[tuple[float, float]]],
    labels: tuple[str, str],
    path: Path,
    style: str,
) -> None:
    sheet = Figure(figsize=(8, 5), layout="constrained")
    axes = sheet.subplots()
    for name, points in curves.items():
        axes.plot(
            [x for x, _ in points],
            [y for _, y in points],
            style,
            label=name,
            drawstyle="steps-post",
        )
    axes.set(xlabel=labels[0], ylabel=labels[1])
    axes.grid(alpha=0.3)
    _save(sheet, path)


def draw(topology: Topology, tree: Tree, source: str, chain: Sequence[str], path: Path) -> None:
    """Each stage has a colour, and its arrows keep to a lane of their own."""
    sheet, axes, at = _map(topology)
    for stage in range(len(chain) + 1):
        colour, hops = f"C{stage}", [hop for hop in tree.links if hop.stage == stage]
        bend = f"arc3,rad={0.06 * (len(chain) - stage)}"
        for hop in hops:
            style = {"arrowstyle": "-|>", "color": colour, "lw": 1.6, "connectionstyle": bend}
            axes.annotate("", at[hop.target], at[hop.source], arrowprops=style)
        if hops:
            axes.plot([], color=colour, label=f"after {chain[stage - 1]}" if stage else "as sent")
    runs: dict[str, list[str]] = {}
    for visit in tree.services:
        runs.setdefault(visit.node, []).append(chain[visit.stage])
    for label, nodes, marker, size, fill in (
        ("service", [*runs], "s", 150, "white"),
        ("destination", tree.destinations, "o", 36, "black"),
        ("source", [source], "*", 220, "gold"),
    ):
        if nodes:
            x, y = np.transpose([at[node] for node in nodes])
            axes.scatter(x, y, size, fill, marker=marker, edgecolors="black", zorder=4, label=label)
    named = {source, *(hop.target for hop in tree.links)}
    for node in named if len(named) <= _MOST_LABELS else {source, *runs}:
        text = topology.routers[node].label or node
        text += f"\n{', '.join(runs[node])}" if node in runs else ""
        weight = "bold" if node in runs else "normal"
        axes.annotate(
            text,
            at[node],
            (7, 6),
            textcoords="offset points",
            size=7,
            weight=weight,
            zorder=5,
            **_PLAIN,
        )
    axes.set_title(
        f"{tree.id}: {counted(len(tree.links), 'link use')}, cost {tree.cost:g}", **_PLAIN
    )
    _save(sheet, path)
