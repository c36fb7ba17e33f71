"""How experiments sum up response times."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Latency:
    """The times are those of the requests that did not fail, or None if all did."""

    requests: int
    failed: int
    mean_ms: float | None = None
    p90_ms: float | None = None
    p99_ms: float | None = None

    @classmethod
    def of(cls, seconds: ArrayLike) -> Self:
        """NaN stands for a request that failed."""
        times = np.asarray(seconds, float)
        served = times[~np.isnan(times)] * 1000
        figures = [served.mean(), *np.percentile(served, [90, 99])] if len(served) else []
        return cls(len(times), len(times) - len(served), *(round(float(one), 3) for one in figures))

    def gain_over(self, other: Self) -> float | None:
        return round(other.mean_ms / self.mean_ms, 2) if self.mean_ms and other.mean_ms else None
