"""Draws plans."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dataplane.planning.graph import router_links
from dataplane.planning.multicast.plan import Tree
from dataplane.planning.words import counted
from dataplane.topology import Topology
from dataplane.topology.drawing import MOST_LABELS, PLAIN, draw_map, label_nodes, save


def _map(topology: Topology) -> tuple[Figure, Any, dict[str, Any]]:
    return draw_map(topology, (link.ends for link in router_links(topology)))


def draw_arcs(topology: Topology, arcs: Sequence[tuple[str, str]], path: Path) -> None:
    sheet, axes, at = _map(topology)
    if arcs:
        tails, heads = (np.array([at[arc[side]] for arc in arcs]) for side in (0, 1))
        style = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.002, "color": "C0"}
        axes.quiver(*tails.T, *(heads - tails).T, **style)
    axes.plot([], color="C0", label="carries flows")
    label_nodes(topology, axes, at)
    axes.set_title(f"{len(arcs)} of {2 * len(router_links(topology))} arcs")
    save(sheet, path)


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
    save(sheet, path)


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
    for node in named if len(named) <= MOST_LABELS else {source, *runs}:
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
            **PLAIN,
        )
    axes.set_title(
        f"{tree.id}: {counted(len(tree.links), 'link use')}, cost {tree.cost:g}", **PLAIN
    )
    save(sheet, path)
