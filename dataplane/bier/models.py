"""The thesis's analysis of repair traffic (section 5.5) and of peer policies (section 6.5).

A tree is given by its `fanouts`: how many children a node has at each depth, from the source down.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from operator import mul
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from dataplane.inputs import InputError

__all__ = ["Cluster", "Traffic", "extra_traffic", "nearest_peer", "traffic"]
Policy = Literal["random", "clustered"]
Floats = NDArray[np.float64]
_MOST_ATTEMPTS = 2048


@dataclass(frozen=True)
class Traffic:
    """Packets on all links for each that the source sends, by the kind of repair."""

    bier: float
    unicast: float
    multicast: float


def _widths(fanouts: Sequence[int]) -> list[int]:
    if not fanouts or any(not isinstance(one, int) or one < 1 for one in fanouts):
        raise InputError("a tree needs a whole number of children at each depth, like [1, 2, 10]")
    return list(accumulate(fanouts, mul))


def _check_share(share: float) -> None:
    if not 0 <= share < 1:
        raise InputError(f"a loss of {share} is out of range; use a share from 0 up to 1")


def extra_traffic(fanouts: Sequence[int]) -> Traffic:
    """Theorem 5.1: at a small loss on every link, repairs add this times the loss."""
    widths = _widths(fanouts)
    links, depths = sum(widths), sum(depth * width for depth, width in enumerate(widths, 1))
    squares = widths[-1] * len(widths) ** 2
    return Traffic(depths, squares - depths + links, links**2 - depths + links)


def traffic(fanouts: Sequence[int], loss: float) -> Traffic:
    """The exact means of section 5.5.2, if no NACK is lost and nobody gives up."""
    widths, kept = _widths(fanouts), 1 - loss
    _check_share(loss)
    flood = sum(width * kept**depth for depth, width in enumerate(widths))
    whole_way = kept ** len(widths)
    unicast = widths[-1] * (1 - whole_way) ** 2 / (loss * whole_way) if loss else 0
    for size in (64, 256, _MOST_ATTEMPTS):
        counts = np.arange(1, size + 1)
        # Equation 5.2: by column the copies that must arrive, and by row those that are sent.
        sending = stats.nbinom.pmf(counts[:, None] - counts, counts, kept)
        attempts, bier = (counts == 1).astype(float), 0.0
        for fanout, width in zip(fanouts[::-1], widths[::-1], strict=True):
            sent = sending @ attempts
            bier += width * float(sent @ counts)
            attempts = np.diff(np.cumsum(sent) ** fanout, prepend=0)
        if attempts.sum() > 1 - 1e-10:
            return Traffic(bier, flood + unicast, flood * float(attempts @ counts))
    raise InputError(f"a packet could take over {_MOST_ATTEMPTS} attempts; lower the loss")


def nearest_peer(fanouts: Sequence[int], losses: Sequence[float]) -> dict[float, float]:
    """Corollary 6.1: for one who lost a packet, the chance of each distance to a copy, in links.

    `losses` are those of the links at each depth. The distance is infinite if nobody has it.
    """
    height = len(_widths(fanouts))
    for loss in losses:
        _check_share(loss)
    if len(losses) != height or not any(losses):
        raise InputError(f"give {height} losses, one for each depth, and not all 0")
    missed = 1 - math.prod(1 - loss for loss in losses)
    chances: dict[float, float] = {}
    barren = 0.0  # that nobody below a node gets what it sends
    for depth in reversed(range(height)):
        branch = losses[depth] + (1 - losses[depth]) * barren
        reached = math.prod(1 - loss for loss in losses[:depth])
        chance = reached * branch * (1 - branch ** (fanouts[depth] - 1))
        chances[2 * (height - depth)] = chance / missed
        barren = branch ** fanouts[depth]
    return chances | {math.inf: barren / missed}


@dataclass(frozen=True)
class Cluster:
    """Section 6.5.2: `size` receivers with one parent, of whom each asks one other."""

    size: int
    policy: Policy

    def __post_init__(self) -> None:
        if self.size < 2 or self.policy not in ("random", "clustered"):
            raise InputError('a cluster has 2 or more members, and is "random" or "clustered"')

    def successes(self, missing: int) -> Floats:
        """Lemmas 6.2 and 6.3: the chances that 0, 1, ... of those `missing` a packet get it."""
        size = self._holding(missing) + missing
        if missing < 2:
            return np.array([0.0] * missing + [1.0])
        if self.policy == "random":
            chance = (size - missing) / (size - 1)
            return np.asarray(stats.binom.pmf(np.arange(missing + 1), missing, chance))
        chances = np.zeros(missing + 1)
        chances[0] = missing * (missing - 1) / (size * (size - 1))
        chances[1] = missing / size - chances[0]
        chances[missing] = 1 - missing / size
        return chances

    def repairs(self, missing: int) -> float:
        """Proposition 6.3: how many peers send a repair, on average."""
        holding = self._holding(missing)
        if self.policy == "random":
            return holding * (1 - ((self.size - 2) / (self.size - 1)) ** missing)
        return 1 - float(self.successes(missing)[0]) if missing else 0

    def mean_repairs(self, loss: float) -> float:
        """Corollary 6.2: the same, if each misses a packet with the chance `loss`."""
        return sum(chance * self.repairs(count) for count, chance in self._missing(loss))

    def served(self, loss: float, share: float) -> float:
        """Equation 6.13: the chance that under that `share` of them need the source."""
        return sum(
            chance
            * float(self.successes(count) @ (count - np.arange(count + 1) < self.size * share))
            for count, chance in self._missing(loss)
        )

    def _missing(self, loss: float) -> list[tuple[int, float]]:
        _check_share(loss)
        return list(enumerate(stats.binom.pmf(np.arange(self.size + 1), self.size, loss).tolist()))

    def _holding(self, missing: int) -> int:
        if not 0 <= missing <= self.size:
            raise InputError(f"{missing} of {self.size} cannot be missing it; use 0 to {self.size}")
        return self.size - missing
