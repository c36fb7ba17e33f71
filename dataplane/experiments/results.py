"""The papers' headline results, and how ours are held against them."""

import functools
import tomllib
from dataclasses import dataclass
from pathlib import Path

from dataplane.experiments.figure import Figure


@dataclass(frozen=True)
class Result:
    """Our `finding` reproduces it within `agrees`. Within `holds` the paper's point still stands,
    or else the difference is the known one; even a short run must stay there.

    `stated` is the paper's value in words, and `value` as a number if it gives one. `why` says why
    ours differs, or why there is no `experiment`.
    """

    name: str
    measure: str
    stated: str
    value: float | None = None
    unit: str = ""
    experiment: str | None = None
    finding: str = ""
    agrees: tuple[float, float] = (0, 0)
    holds: tuple[float, float] | None = None
    why: str = ""

    def format(self, value: float | None) -> str:
        if value is None:
            return "none"
        return (f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}") + self.unit


@dataclass(frozen=True)
class Judgement:
    result: Result
    ours: float | None

    @property
    def verdict(self) -> str:
        for verdict, (low, high) in (
            ("reproduced", self.result.agrees),
            ("differs", self.result.holds or self.result.agrees),
        ):
            if self.ours is not None and low <= self.ours <= high:
                return verdict
        return "fails"

    @property
    def ok(self) -> bool:
        return self.verdict != "fails"

    def as_json(self) -> dict[str, object]:
        facts = {key: getattr(self.result, key) for key in ("name", "measure", "stated", "value")}
        why = self.result.why if self.verdict == "differs" else ""
        return facts | {"ours": self.ours, "verdict": self.verdict, "why": why}


@functools.cache
def all_results() -> dict[str, Result]:
    rows = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    return {name: Result(name, **keys) for name, keys in rows.items()}


def judge(experiment: str, figure: Figure) -> list[Judgement]:
    own = (one for one in all_results().values() if one.experiment == experiment)
    return [Judgement(one, figure.findings[one.finding]) for one in own]
