"""Pictures of a `Series`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from dataplane.inputs import InputError
from dataplane.topology.drawing import PLAIN, draw_map, label_nodes, save

if TYPE_CHECKING:
    from dataplane.deploy.series import Series

_MOST_CURVES, _MOST_EVENTS = 8, 12
_NOTICEABLE = 0.01  # of the highest load


def _stream_curves(series: "Series") -> Iterator[tuple[str, Any]]:
    are_few = sum(map(len, series.streams)) <= _MOST_CURVES
    for given, stream in zip(series.topology.streams, series.streams, strict=True):
        if are_few or len(stream) == 1:
            yield from ((f"from {given.source} to {name}", one) for name, one in stream.items())
        elif stream:
            yield f"from {given.source} to {given.to}, mean", np.mean([*stream.values()], axis=0)


def plot(series: "Series", path: Path) -> None:
    peak = max((one.max(initial=0) for one in series.links.values()), default=0)
    busy = [item for item in series.links.items() if item[1].max(initial=0) > _NOTICEABLE * peak]
    busy.sort(key=lambda item: -item[1].max() - item[1].std())
    panels = {
        "Streams received, Mbit/s": [(name, one / 1e6) for name, one in _stream_curves(series)],
        "Mean response time, ms": [(name, one.mean * 1e3) for name, one in series.requests.items()],
        "Busiest links, Mbit/s": [("from {} to {}".format(*ends), x / 1e6) for ends, x in busy],
    }
    shown = {title: curves for title, curves in panels.items() if curves} or {"No traffic": []}
    sheet = Figure(figsize=(10, 1 + 2.6 * len(shown)), layout="constrained")
    column = sheet.subplots(len(shown), sharex=True, squeeze=False).ravel()
    for axes, (title, curves) in zip(column, shown.items(), strict=True):
        for name, values in curves[:_MOST_CURVES]:
            axes.plot(series.time, values, label=name, drawstyle="steps-pre", alpha=0.8)
        for event in series.events:
            axes.axvline(event.at, color="0.5", linestyle=":", linewidth=1)
        axes.set(ylabel=title, ylim=(0, 1.1 * axes.get_ylim()[1]))
        axes.grid(alpha=0.3)
        if curves:
            axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    for event in series.events if len(series.events) <= _MOST_EVENTS else ():
        place = {"xy": (event.at, 1.02), "xycoords": ("data", "axes fraction")}
        column[0].annotate(str(event), **place, size=7, rotation=20, **PLAIN)
    column[-1].set_xlabel("Seconds")
    save(sheet, path)


def draw(series: "Series", path: Path, start: float, end: float) -> None:
    chosen = (series.time > start) & (series.time <= end)
    if not chosen.any():
        raise InputError(f"nothing was recorded between {start:g} and {end:g} s; widen that")
    loads = {ends: one[chosen].mean() / 1e6 for ends, one in series.links.items()}
    sheet, axes, at = draw_map(series.topology, (link.ends for link in series.topology.links))
    peak = max(loads.values(), default=0) or 1
    colours = ScalarMappable(Normalize(0, peak), colormaps["viridis_r"])
    for (sender, receiver), load in loads.items():
        if load > _NOTICEABLE * peak:
            style = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=0.08", "shrinkA": 3}
            more = {"color": colours.to_rgba(np.array(load)), "lw": 0.8 + 2.5 * load / peak}
            axes.annotate("", at[receiver], at[sender], arrowprops=style | more)
    label_nodes(series.topology, axes, at)
    sheet.colorbar(colours, ax=axes, label="Mbit/s", shrink=0.6)
    axes.set_title(f"Mean load from {start:g} to {series.time[chosen][-1]:.3g} s")
    save(sheet, path)
