"""First-available balancing: sections 9.3 and 9.4 of the thesis.

Each request that reaches the last instance leaves all others full, so the gaps between them are
independent, and the last instance is a GI/M/1 queue. That gives the same figures as the thesis's
renewal rewards, from one sparse system.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import splu

from dataplane.balance.models import waiting
from dataplane.balance.models.waiting import Floats
from dataplane.inputs import InputError

MAX_STATES = 4096  # of the instances before the last
_NEARLY_ONE = 1 - 1e-7


def is_tractable(instances: int, threshold: int) -> bool:
    return (instances - 1) * math.log(threshold + 1) <= math.log(MAX_STATES) + 1e-9


class Chain:
    """`instances` (n) in a chain with a `threshold` (c), under a total `load` (rho).

    It may be unstable well below one unit of load for each instance. Its times are then infinite.
    """

    def __init__(self, load: float, instances: int, threshold: int) -> None:
        if not (0 < load < 1e6 and instances >= 1 and threshold >= 1):
            raise InputError("a chain needs some load, an instance, and a threshold of 1 or more")
        if not is_tractable(instances, threshold):
            raise InputError(
                f"{instances} instances with threshold {threshold} have over {MAX_STATES} "
                "states; simulate them"
            )
        self.load, self.instances, self.threshold = load, instances, threshold
        queues = np.array(list(np.ndindex(*[threshold + 1] * (instances - 1))), int)
        count = len(queues)
        # What an arrival finds before it; in the last state, all are full.
        first_free = (queues[:-1] < threshold).argmax(axis=1) if count > 1 else np.zeros(0, int)
        self._found = queues[np.arange(count - 1), first_free]
        steps = (threshold + 1) ** np.arange(instances - 2, -1, -1)
        busy, instance = np.nonzero(queues)
        sources = np.concatenate([np.arange(count - 1), busy])
        targets = np.concatenate([np.arange(count - 1) + steps[first_free], busy - steps[instance]])
        rates = np.concatenate([np.full(count - 1, load), np.ones(len(busy))])
        # Negated, the generator of a process that ends when a request overflows.
        leaving = sparse.diags(load + (queues > 0).sum(axis=1), dtype=float)
        self._matrix = (
            leaving - sparse.coo_matrix((rates, (sources, targets)), (count, count))
        ).T.tocsc()
        stays = self._times(0)
        self._shares: Floats = stays / stays.sum()
        self._before = float(self._shares @ queues.sum(axis=1))
        self.last_utilisation = float(load * self._shares[-1])
        self.stable = self.last_utilisation < _NEARLY_ONE
        self._root = self._find_root() if self.stable else 1.0

    def mean(self) -> float:
        """The mean response time."""
        return (self._before + self.last_queue) / self.load

    def percentile(self, percent: float) -> float:
        """That percentile of the response time, in mean service times."""
        return waiting.percentile(self._ahead, percent) if self.stable else math.inf

    @property
    def last_queue(self) -> float:
        """The mean number of requests at the last instance."""
        return self.last_utilisation / (1 - self._root) if self.stable else math.inf

    @property
    def found_full(self) -> float:
        """The share of its arrivals that find it at the threshold or above."""
        return float(self._root**self.threshold)

    @property
    def found_empty(self) -> float:
        """The share of the last instance's arrivals that find it empty."""
        return 1 - self._root

    def _times(self, discount: float) -> Floats:
        """The discounted time in each state from one overflow to the next."""
        count = self._matrix.shape[0]
        start = np.zeros(count)
        start[-1] = 1
        matrix = self._matrix + discount * sparse.identity(count, format="csc")
        return np.asarray(splu(matrix, permc_spec="MMD_AT_PLUS_A").solve(start))

    def _find_root(self) -> float:
        """sigma = A(1 - sigma) for the gaps' transform A, with the root at 1 divided out."""
        if self._times(1).sum() >= 1:  # it is too small to be told from 0
            return 0.0
        return float(brentq(lambda root: self._times(1 - root).sum() - 1, 0, 1, xtol=1e-14))

    def _ahead(self, count: NDArray[np.int64]) -> Floats:
        found = np.bincount(self._found, self._shares[:-1], self.threshold + 1)
        before = np.cumsum(found[::-1])[::-1][np.minimum(count, self.threshold)]
        return np.asarray(before + self._shares[-1] * self._root**count)
