"""From the queue that a request finds to the time that it spends."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.stats import poisson

from dataplane.inputs import InputError

Floats = NDArray[np.float64]
# For each count, the probability that a request finds at least that many before it.
Ahead = Callable[[NDArray[np.int64]], Floats]


def share_slower(ahead: Ahead, time: float) -> float:
    """A request is still there if no more services have ended than it found."""
    spread = 12 * math.sqrt(time) + 40
    ended = np.arange(max(0, int(time - spread)), int(time + spread))
    return float(poisson.pmf(ended, time) @ ahead(ended))


def percentile(ahead: Ahead, percent: float) -> float:
    if not 0 < percent < 100:
        raise InputError(
            f"a percentile of {percent} is out of range; use more than 0, less than 100"
        )
    rest, late = 1 - percent / 100, 1.0
    while share_slower(ahead, late) > rest:
        late *= 2
    return float(brentq(lambda time: share_slower(ahead, time) - rest, 0, late, xtol=1e-12))
