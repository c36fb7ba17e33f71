"""How many servers a load needs."""

import itertools
import math
from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from dataplane.balance.models.chain import Chain, is_tractable
from dataplane.balance.models.hunting import MAX_LOAD, Hunting
from dataplane.inputs import InputError

_THRESHOLDS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_MOST_SERVERS = 1 << 40
Measure = Callable[[Hunting | Chain], float]


@dataclass(frozen=True)
class Size:
    """The fewest servers that meet a target, their best threshold, and the time they reach."""

    servers: int
    threshold: int | None
    seconds: float


def size(
    rate: float, service_time: float, target: float, percentile: float | None = 90
) -> dict[str, Size | None]:
    """By mode, for `rate` requests a second that take `service_time` seconds on average.

    `target` bounds that percentile of the response time or, with None, its mean. A chain that is
    too long for its model is None.
    """
    if not (0 < rate < math.inf and 0 < service_time < math.inf and 0 < target < math.inf):
        raise InputError("the rate, the service time and the target must be above 0; fix them")
    load = rate * service_time
    if not 1e-6 <= load <= 1e6:
        raise InputError(
            f"that is work for {load:g} servers; ask for between a millionth and a million"
        )

    def measure(model: Hunting | Chain) -> float:
        return service_time * (model.mean() if percentile is None else model.percentile(percentile))

    least = measure(Hunting(1e-5, 0))
    if target <= least:
        raise InputError(f"an idle server takes {least:.3g} s; allow more than that")
    counts = range(math.ceil(load / MAX_LOAD), _MOST_SERVERS)

    def fewest(threshold: int) -> tuple[int, float, int]:
        def time(count: int) -> float:
            # One server has nobody to pass an offer to.
            return measure(Hunting(min(load / count, MAX_LOAD), threshold if count > 1 else 0))

        count = counts[
            bisect_left(counts, True, hi=int(load * 1e5) + 1, key=lambda n: time(n) <= target)
        ]
        return count, time(count), threshold

    def result(best: tuple[int, float, int] | None) -> Size | None:
        return best and Size(best[0], best[2] or None, best[1])

    hunting = result(min(map(fewest, _THRESHOLDS)))
    chain = result(min(_shortest_chains(load, measure, target), default=None))
    return {"maglev": result(fewest(0)), "6lb": hunting, "shell": hunting, "chain": chain}


def _shortest_chains(
    load: float, measure: Measure, target: float
) -> Iterator[tuple[int, float, int]]:
    for count in itertools.count(math.floor(load) + 1):
        thresholds = [one for one in _THRESHOLDS if is_tractable(count, one)]
        times = {one: measure(Chain(load, count, one)) for one in thresholds}
        if not times or min(times.values()) <= target:
            yield from ((count, time, one) for one, time in times.items() if time <= target)
            return
