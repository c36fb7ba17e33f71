"""A router's timers in Python."""

import heapq
import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

NEVER = 2**64 - 1


@dataclass(order=True)
class _Timer:
    due: int
    order: int
    interval: int = field(compare=False)
    call: Callable[[], object] | None = field(compare=False)


class Timers:
    """Times are nanoseconds of the router's clock."""

    def __init__(self) -> None:
        self._heap: list[_Timer] = []
        self._running: dict[Hashable, _Timer] = {}
        self._order = itertools.count()

    def start(self, key: Hashable, interval: int, call: Callable[[], object], now: int) -> None:
        """A timer that already runs under that key gets the new call, and keeps its deadline."""
        if key not in self._running:
            self._running[key] = _Timer(now + interval, next(self._order), interval, call)
            heapq.heappush(self._heap, self._running[key])
        self._running[key].call = call

    def stop(self, key: Hashable, call: Callable[[], object]) -> None:
        """Does nothing if another call has taken its place."""
        if self._running[key].call is call:
            self._running.pop(key).call = None
            if len(self._heap) > 2 * len(self._running):
                self._heap = sorted(self._running.values())

    def next_due(self) -> int:
        while self._heap and not self._heap[0].call:
            heapq.heappop(self._heap)
        return self._heap[0].due if self._heap else NEVER

    def fire(self, not_before: int) -> None:
        """Fires the timer that `next_due` found. It makes up for no tick before `not_before`."""
        timer = heapq.heappop(self._heap)
        timer.due += timer.interval * max(1, (not_before - timer.due) // timer.interval + 1)
        heapq.heappush(self._heap, timer)
        assert timer.call
        timer.call()
