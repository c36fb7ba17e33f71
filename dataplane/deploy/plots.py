"""Pictures of a `Series`."""

from collections.abc import Iterator
from itertools import groupby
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

_MOST_CURVES, _MOST_LINKS, _MOST_EVENTS = 8, 16, 12
_LINKS = "Busiest links, Mbit/s"
Curves = list[tuple[str, Any]]
_NOTICEABLE = 0.01  # of the highest load


def _stream_curves(series: "Series") -> Iterator[tuple[str, Any]]:
    are_few = sum(map(len, series.streams)) <= _MOST_CURVES
    for index, stream in enumerate(series.streams):
        given = series.topology.streams[index]
        title = f"stream {index}: {given.source} to {given.to}"
        if given.to in stream:
            yield title, stream[given.to]
        elif are_few:
            yield from ((f"{title}, at {name}", one) for name, one in stream.items())
        elif stream:
            yield f"{title}, mean", np.mean([*stream.values()], axis=0)


def _busy_until(series: "Series") -> float:
    """A run may go on long after its traffic, while one request waits."""
    rates = [x for one in series.streams for x in one.values()]
    busy = np.any([*rates, *(one.rate for one in series.requests.values())], axis=0)
    return float(series.time[busy][-1] if busy.any() else series.time[-1])


def _draw_curves(axes: Any, series: "Series", title: str, curves: Curves) -> None:
    for name, values in curves[:_MOST_CURVES]:
        axes.stairs(values, _edges(series), baseline=None, label=name, linewidth=1.5, alpha=0.8)
    axes.set(ylabel=title, ylim=(0, 1.1 * axes.get_ylim()[1]))
    axes.grid(alpha=0.3)
    if curves:
        axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def _draw_links(axes: Any, series: "Series", title: str, curves: Curves) -> None:
    """A row for each, since the links of one path would hide each other's curves."""
    names, rows = zip(*curves[:_MOST_LINKS], strict=True)
    places = np.arange(len(rows) + 1) - 0.5
    mesh = axes.pcolormesh(_edges(series), places, np.array(rows), cmap="Blues", vmin=0)
    axes.set_yticks(range(len(rows)), names, size="small", **PLAIN)
    axes.invert_yaxis()
    axes.figure.colorbar(mesh, cax=axes.inset_axes([1.02, 0, 0.02, 1]), label=title)


def _edges(series: "Series") -> Any:
    return np.r_[series.start, series.time]


def plot(series: "Series", path: Path, start: float, end: float | None) -> None:
    if end is None:
        last = max([_busy_until(series), *(one.at for one in series.events)])
        end = last + (last - series.start) / 20
    peak = max((one.max(initial=0) for one in series.links.values()), default=0)
    busy = [item for item in series.links.items() if item[1].max(initial=0) > _NOTICEABLE * peak]
    busy.sort(key=lambda item: -item[1].mean() - item[1].std())
    panels = {
        "Streams received, Mbit/s": [(name, one / 1e6) for name, one in _stream_curves(series)],
        "Mean response time, ms": [
            (f"of {name}", x.mean * 1e3) for name, x in series.requests.items()
        ],
        _LINKS: [("{} to {}".format(*ends), one / 1e6) for ends, one in busy],
    }
    shown = {title: curves for title, curves in panels.items() if curves} or {"No traffic": []}
    sheet = Figure(figsize=(10, 1 + 3 * len(shown)), layout="constrained")
    column = sheet.subplots(len(shown), sharex=True, squeeze=False).ravel()
    for axes, (title, curves) in zip(column, shown.items(), strict=True):
        (_draw_links if title == _LINKS else _draw_curves)(axes, series, title, curves)
        for event in series.events:
            axes.axvline(event.at, color="0.5", linestyle=":", linewidth=1)
    labelled = [one for one in series.events if start <= one.at <= end]
    for at, events in groupby(labelled * (len(labelled) <= _MOST_EVENTS), lambda one: one.at):
        place = {"xy": (at, 1.02), "xycoords": ("data", "axes fraction")}
        column[0].annotate("\n".join(map(str, events)), **place, size=7, rotation=20, **PLAIN)
    column[-1].set(xlabel="Seconds", xlim=(max(start, series.start), min(end, series.time[-1])))
    save(sheet, path)


def draw(series: "Series", path: Path, start: float, end: float | None) -> None:
    end = _busy_until(series) if end is None else end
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
    failed = dict.fromkeys(one.fail for one in series.events if one.fail and one.at < end)
    for number, named in enumerate(failed):
        places, line = (
            ([at[named]], "rx") if isinstance(named, str) else ([at[one] for one in named], "r--")
        )
        axes.plot(*np.transpose(places), line, label=None if number else "has failed", zorder=5)
    label_nodes(series.topology, axes, at)
    sheet.colorbar(colours, ax=axes, label="Mbit/s", shrink=0.6)
    axes.set_title(
        f"Mean load from {max(start, series.start):.4g} to {series.time[chosen][-1]:.4g} s"
    )
    save(sheet, path)
