"""Things to do at given times, of which most are put off again and again."""

import heapq
import itertools
import math
from collections.abc import Callable, Hashable


class Agenda:
    """Times are seconds of the router's clock. Its owner sets `now`."""

    def __init__(self) -> None:
        self.now = 0.0
        self._tasks: dict[Hashable, tuple[float, Callable[[], object]]] = {}
        self._queued: dict[Hashable, float] = {}  # the earliest entry of each in the heap
        self._heap: list[tuple[float, int, Hashable]] = []
        self._order = itertools.count()

    def set(self, key: Hashable, seconds: float, call: Callable[[], object]) -> None:
        """In place of any other task with that key."""
        self._tasks[key] = self.now + seconds, call
        self._queue(key, self.now + seconds)

    def hasten(self, key: Hashable, seconds: float, call: Callable[[], object]) -> None:
        """The same, unless the task is due by then already."""
        if self.left(key) > seconds:
            self.set(key, seconds, call)

    def cancel(self, key: Hashable) -> None:
        self._tasks.pop(key, None)

    def left(self, key: Hashable) -> float:
        return self._tasks[key][0] - self.now if key in self._tasks else math.inf

    def run(self) -> None:
        """Does what is due."""
        while self._heap and self._heap[0][0] <= self.now:
            when, _, key = heapq.heappop(self._heap)
            if self._queued.get(key) != when:
                continue
            del self._queued[key]
            if self.left(key) <= 0:
                self._tasks.pop(key)[1]()
            elif key in self._tasks:
                self._queue(key, self._tasks[key][0])
        if len(self._heap) > 2 * len(self._tasks) + 64:
            self._queued = {key: when for key, (when, _) in self._tasks.items()}
            self._heap = sorted(
                (when, next(self._order), key) for key, when in self._queued.items()
            )

    def next_due(self) -> float | None:
        return self._heap[0][0] if self._heap else None

    def _queue(self, key: Hashable, when: float) -> None:
        if when < self._queued.get(key, math.inf):
            self._queued[key] = when
            heapq.heappush(self._heap, (when, next(self._order), key))
