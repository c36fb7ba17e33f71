"""What an experiment finds: its figures, and the curves for its plot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Panel:
    """`models` are drawn dotted, and the points that the `paper` states as stars. Each has the
    colour of the curve with its name."""

    x_label: str
    y_label: str
    x: Sequence[float] | Sequence[str]
    curves: Mapping[str, Sequence[float | None]]
    models: Mapping[str, Sequence[float | None]] = field(default_factory=dict)
    logarithmic: bool = False  # in x
    paper: Mapping[str, Sequence[tuple[float | str, float]]] = field(default_factory=dict)


@dataclass(frozen=True)
class Figure:
    """results.toml holds the `findings` against the paper. `remark` says how they were found."""

    title: str
    findings: Mapping[str, float | None]
    remark: str
    panels: Sequence[Panel]
