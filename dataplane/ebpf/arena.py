"""Hands out parts of the memory that is shared with the kernel."""

import time
from collections import defaultdict, deque
from collections.abc import Callable

_SECONDS_IN_USE = 0.1  # a program that has read an old offset ends within microseconds


class FullError(Exception):
    pass


class Block:
    """Its place is free again once nothing refers to it. It keeps the `parts` that it names."""

    __slots__ = ("__weakref__", "_release", "parts", "start")

    def __init__(self, start: int, release: Callable[[], object]) -> None:
        self.start, self._release, self.parts = start, release, list[object]()

    def __del__(self) -> None:
        self._release()


class Arena:
    """Of the places from `first` up to `end`, in multiples of `unit`. All below `used` have been
    handed out at some time."""

    def __init__(
        self,
        first: int,
        end: int,
        unit: int,
        on_release: Callable[[int, int], object] | None = None,
    ) -> None:
        self.used, self._end, self._unit, self._on_release = first, end, unit, on_release
        self._free = defaultdict[int, deque[tuple[float, int]]](deque)  # by size: since, and where

    def take(self, wanted: int) -> Block:
        size = self._rounded(wanted)
        fitting = (one for one in sorted(self._free) if one >= size and self._has_rested(one))
        if self._has_rested(size) or (self.used + size > self._end and (size := next(fitting, 0))):
            _, start = self._free[size].popleft()
        elif size:
            start, self.used = self.used, self.used + size
        else:
            raise FullError
        return Block(start, lambda: self._release(start, size))

    def _rounded(self, size: int) -> int:
        """Up by an eighth at most, so that few sizes occur."""
        step = max(self._unit, 1 << max(0, size.bit_length() - 4))
        return max(-(-size // step), 1) * step

    def _has_rested(self, size: int) -> bool:
        free = self._free[size]
        return bool(free) and time.monotonic() - free[0][0] > _SECONDS_IN_USE

    def _release(self, start: int, size: int) -> None:
        if self._on_release:
            self._on_release(start, size)
        self._free[size].append((time.monotonic(), start))
