"""Two candidates among many servers: section 7.5 of the thesis."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from dataplane.balance.models import waiting
from dataplane.balance.models.waiting import Floats
from dataplane.inputs import InputError

MAX_LOAD, MAX_THRESHOLD = 0.9999, 10_000


class Hunting:
    """6LB or SHELL at `load` (lambda) for each server. A `threshold` (c) of 0 is Maglev.

    `passed` (s_c) is the share of the offers that the first candidate passes on.
    """

    def __init__(self, load: float, threshold: int) -> None:
        if not 0 < load <= MAX_LOAD:
            raise InputError(f"a load of {load} is out of range; use more than 0, up to {MAX_LOAD}")
        if threshold not in range(MAX_THRESHOLD + 1):
            raise InputError(
                f"a threshold of {threshold} is out of range; use 0 to {MAX_THRESHOLD}"
            )
        self.load, self.threshold = load, threshold

        def shorter(passed: float) -> Floats:
            """The shares of the servers whose queues have 0 to c requests."""
            growth = np.arange(threshold + 1) * np.log(load * (1 + passed))
            return np.asarray((1 - load) * np.exp(np.minimum(growth, 100)))

        # Equation 7.5 has a false root, and its balance equations have none.
        passed = brentq(lambda share: 1 - shorter(share)[:-1].sum() - share, -1e-9, 1, xtol=1e-15)
        self.passed = max(float(passed), 0.0)
        self._ratio = load * self.passed  # of each tail to the one before, from c on
        self._tails = self.passed + np.append(
            np.cumsum(shorter(self.passed)[-2::-1][:threshold])[::-1], 0
        )

    def mean(self, delay: float = 0) -> float:
        """The mean response time, if passing an offer on takes `delay`."""
        return self._moments()[0] / self.load + delay * self.passed

    def percentile(self, percent: float) -> float:
        """That percentile of the response time, in mean service times."""
        return waiting.percentile(lambda count: self._tail(count + 1) / self.load, percent)

    @property
    def fairness(self) -> float:
        """Jain's index of the servers' queues."""
        first, second = self._moments()
        return first**2 / second

    @property
    def wrongly_passed(self) -> float:
        """The share of the offers that are passed on to a longer queue: equation 7.8."""
        return self.load * self.passed**3 / (1 + self._ratio)

    def _tail(self, count: NDArray[np.int64]) -> Floats:
        """The share of the servers with at least that many requests."""
        within = np.minimum(count, self.threshold)
        return np.asarray(self._tails[within] * self._ratio ** (count - within))

    def _moments(self) -> tuple[float, float]:
        counts, tails, ratio = np.arange(1, self.threshold + 1), self._tails[1:], self._ratio
        beyond = self.passed * ratio / (1 - ratio)
        second = (2 * counts - 1) @ tails + beyond * (2 * self.threshold - 1 + 2 / (1 - ratio))
        return float(tails.sum() + beyond), float(second)
