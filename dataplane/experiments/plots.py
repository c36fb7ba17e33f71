"""Draws a figure, with the paper's values beside ours."""

import itertools
import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib import figure as sheets

from dataplane.experiments.figure import Figure, Panel
from dataplane.experiments.results import Judgement
from dataplane.topology.drawing import save

# A method keeps its colour in all plots. By a curve's name: that colour, and its legend.
_METHODS = {
    "bier": ("C0", "repair by BIER"),
    "unicast": ("C1", "repair by unicast"),
    "multicast": ("C2", "repair by multicast"),
    "source_alone": ("C0", "the source alone"),
    "random": ("C1", "a random peer"),
    "clustered": ("C2", "a clustered peer"),
    "two_peerstrings": ("C3", "clustered, two peerstrings"),
    "epsilon_greedy": ("C4", "epsilon-greedy"),
    "Maglev": ("C0", "Maglev"),
    "threshold 4": ("C1", "6LB, threshold 4"),
    "threshold 8": ("C2", "6LB, threshold 8"),
    "threshold 16": ("C3", "6LB, threshold 16"),
    "dynamic": ("C4", "6LB, dynamic threshold"),
    "round robin": ("C5", "round robin"),
    "chain": ("C6", "a chain"),
    "baseline": ("C0", "without SRv6"),
    "unbuffered": ("C1", "SRv6, no buffer"),
    "buffered": ("C2", "SRv6 with a buffer"),
    "layered": ("C2", "our planner"),
    "oktopus": ("C0", "Oktopus"),
    "msa": ("C1", "MSA"),
    "obsta": ("C0", "OBSTA"),
    "spt": ("C1", "shortest paths"),
    "steiner": ("C3", "Steiner trees"),
    "discounted": ("C2", "our discounted search"),
    "least-delay": ("C1", "least delay"),
    "fewest-hops": ("C3", "fewest hops"),
    "heuristic": ("C0", "the paper's heuristic"),
    "local-search": ("C2", "our local search"),
}
_WITH_MARKERS = 30  # points
_PAPER, _OURS = "0.7", "0.25"


def _styles(panels: Sequence[Panel]) -> dict[str, tuple[str, str]]:
    """A name such as "random, by peers" is a part of its method, and is drawn dashed."""
    names = dict.fromkeys(name for one in panels for name in (*one.curves, *one.models))
    known = {
        name: _METHODS[name.split(", by ")[0]]
        for name in names
        if name.split(", by ")[0] in _METHODS
    }
    taken = {colour for colour, _ in known.values()}
    free = itertools.cycle(f"C{n}" for n in range(10) if f"C{n}" not in taken)
    return {
        name: (known[name][0], known[name][1] + "".join(name.partition(", by ")[1:]))
        if name in known
        else (next(free), name + " loss" * name.endswith("%"))
        for name in names
    }


def _draw_panel(axes: Any, panel: Panel, styles: dict[str, tuple[str, str]]) -> None:
    is_named, marker = isinstance(panel.x[0], str), "." * (len(panel.x) <= _WITH_MARKERS)
    for name, values in panel.curves.items():
        line = "o" if is_named else marker + ("--" if name.endswith(", by peers") else "-")
        axes.plot(panel.x, values, line, color=styles[name][0], label=styles[name][1], alpha=0.85)
    for name, values in panel.models.items():
        axes.plot(panel.x, values, ":", color=styles[name][0], label=f"{styles[name][1]} (model)")
    for name, points in panel.paper.items():
        style = {"color": styles[name][0], "markersize": 12, "markeredgecolor": "black"}
        axes.plot(*zip(*points, strict=True), "*", **style, label=f"{styles[name][1]} (the paper)")
    axes.set(xlabel=panel.x_label, ylabel=textwrap.fill(panel.y_label, 36))
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    if panel.logarithmic:
        axes.set_xscale("log")
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def _draw_result(axes: Any, one: Judgement) -> None:
    result = one.result
    values = {"ours": one.ours or 0} | ({} if result.value is None else {"the paper": result.value})
    bars = axes.barh([*values], [*values.values()], color=[_OURS, _PAPER])
    axes.bar_label(bars, [*map(result.format, values.values())], padding=3, size="small")
    stated = f" The paper: {result.stated}." if result.value is None else ""
    title = f"{result.measure}: {one.verdict}.{stated}"
    axes.set_title(textwrap.fill(title, 64), size="small", loc="left")
    axes.set(xticks=[], ylim=(-0.5, 1.5))
    axes.margins(x=0.25)
    axes.spines[["top", "right", "bottom"]].set_visible(False)


def plot(figure: Figure, judgements: Sequence[Judgement], path: Path) -> None:
    rows = math.ceil(len(judgements) / 2)
    heights = [1.2 * rows or 0.01, 3.2 * len(figure.panels)]
    sheet = sheets.Figure(figsize=(10, 0.5 + sum(heights)), layout="constrained")
    sheet.suptitle(figure.title)
    top, bottom = sheet.subfigures(2, height_ratios=heights, squeeze=False).flat
    for number, one in enumerate(judgements, 1):
        _draw_result(top.add_subplot(rows, 2, number), one)
    styles, column = _styles(figure.panels), bottom.subplots(len(figure.panels), squeeze=False)
    for panel, axes in zip(figure.panels, column.flat, strict=True):
        _draw_panel(axes, panel, styles)
    save(sheet, path)
