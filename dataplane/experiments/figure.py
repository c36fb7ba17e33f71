"""A figure's data, and its plot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Panel:
    """`models` are drawn dotted, each in the colour of the curve with its name."""

    x_label: str
    y_label: str
    x: Sequence[float]
    curves: Mapping[str, Sequence[float | None]]
    models: Mapping[str, Sequence[float | None]] = field(default_factory=dict)
    logarithmic: bool = False  # in x


@dataclass(frozen=True)
class Figure:
    """`findings` are held against the thesis in `remark`."""

    title: str
    findings: Mapping[str, float | None]
    remark: str
    panels: Sequence[Panel]

    def plot(self, path: Path) -> None:
        from matplotlib import figure

        sheet = figure.Figure(figsize=(8, 1 + 3.5 * len(self.panels)), layout="constrained")
        sheet.suptitle(self.title)
        for panel, axes in zip(
            self.panels, sheet.subplots(len(self.panels), squeeze=False).flat, strict=True
        ):
            colours = {name: f"C{n}" for n, name in enumerate({**panel.curves, **panel.models})}
            for style, suffix, curves in (
                (".-", "", panel.curves),
                (":", " (model)", panel.models),
            ):
                for name, values in curves.items():
                    axes.plot(panel.x, values, style, color=colours[name], label=name + suffix)
            axes.set(xlabel=panel.x_label, ylabel=panel.y_label, ylim=(0, None))
            axes.set_xscale("log" if panel.logarithmic else "linear")
            axes.grid(alpha=0.3)
            axes.legend(fontsize="small")
        sheet.savefig(path, dpi=120)
