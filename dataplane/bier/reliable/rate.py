"""How fast a socket sends.

Loss alone cannot tell congestion from a bad link, and among many receivers one is always losing. So
the rate follows what arrives: for each receiver the most that it has lately received, corrected by
the loss that it has at any rate. The slowest sets the pace, or for a stream that may have gaps the
fastest. Probes look for more.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from dataplane.engine.native import CData

START, FLOOR = 10e6, 64e3  # bit/s
_LEAST_PACKETS, _MEMORY = 16, 10  # of a sample; and the samples that count
_START_GAIN, _CYCLE, _DRAIN = 1.8, (1.2, 0.85, 1), 0.75
_GROWTH, _ROUNDS_WITHOUT = 1.1, 3
_MOST_FORGIVEN, _NOTICEABLE = 0.5, 0.1  # shares that are lost
_QUEUE_MICROSECONDS = 5000
SERIAL = 0xFFFFFFFF  # the mask of counters that wrap around


def _mark(member: CData) -> tuple[int, ...]:
    return member.clock, member.tally, member.seen, member.originals


@dataclass
class _Path:
    mark: tuple[int, ...]
    least_trip: int
    round_trip: float  # the least in this round
    samples: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=_MEMORY))

    def capacity(self) -> float:
        rates, losses = zip(*self.samples, strict=True)
        return float(max(rates) / (1 - min(*losses, _MOST_FORGIVEN)))


class RateControl:
    """`rate` is for new packets and repairs together, and `round_trip` that of the leader."""

    def __init__(self, most: float, report_seconds: float, lossless: bool) -> None:
        self._most = most
        self._leader, self._enough = (min, any) if lossless else (max, all)
        self.rate = self._former_rate = self._estimate = min(START, most)
        self.round_trip = 0.0
        self._report_seconds = report_seconds
        self._paths: dict[int, _Path] = {}
        self._round = (-math.inf, 0)  # when it began, and the bytes sent by then
        self._flat_rounds = 0
        self._starting = True

    def update(self, now: float, sent_bytes: int, members: Sequence[CData]) -> None:
        """`members` are those that are waited for."""
        paths = [self._follow(member) for member in members]
        trips = [min(one.round_trip / 1e6, 1) for one in members] or [0]
        self.round_trip = max(trips) if self._leader is min else min(trips)
        seconds, bits = now - self._round[0], (sent_bytes - self._round[1]) * 8
        if not paths or seconds < 2.5 * self._report_seconds + self.round_trip:
            return
        idle = bits < 0.7 * self.rate * seconds and seconds < math.inf
        queued = self._enough(
            path.round_trip > path.least_trip + _QUEUE_MICROSECONDS for path in paths
        )
        sampled = [self._sample(*pair, idle) for pair in zip(paths, members, strict=True)]
        if not any(sampled) and not queued:
            return
        self._round = (now, sent_bytes)
        former = self._estimate
        self._estimate = self._leader(
            (one.capacity() for one in paths if one.samples), default=former
        )
        if self._estimate > _GROWTH * former and not queued:
            self._flat_rounds = 0
        elif not (idle and self._starting):
            self._flat_rounds += 1
        gain = _CYCLE[self._flat_rounds % len(_CYCLE)]
        # A queue's probes go on, or a flow that keeps it full would starve this one.
        if queued and (gain <= 1 or self._starting):
            gain = _DRAIN
        self._starting &= self._flat_rounds < _ROUNDS_WITHOUT and not queued
        self._former_rate = self.rate
        wanted = self._estimate * (_START_GAIN if self._starting else gain)
        self.rate = min(max(wanted, FLOOR), self._most)

    def _follow(self, member: CData) -> _Path:
        trip = member.round_trip
        if member.id not in self._paths:
            self._paths[member.id] = _Path(_mark(member), trip, trip)
        path = self._paths[member.id]
        path.least_trip, path.round_trip = min(path.least_trip, trip), min(path.round_trip, trip)
        return path

    def _sample(self, path: _Path, member: CData, idle: bool) -> bool:
        """False if too little has happened since the last."""
        path.round_trip = math.inf
        mark = _mark(member)
        changes = [(new - old) & SERIAL for new, old in zip(mark, path.mark, strict=True)]
        microseconds, size, seen, received = changes
        if seen < _LEAST_PACKETS:
            return False
        path.mark = mark
        if not microseconds or max(changes) > SERIAL // 2:  # it has started anew
            return False
        loss = max(0, 1 - received / seen)
        # Packets that bunch at a busy receiver must not look like a wider path.
        rate = min(size * 8e6 / microseconds, max(self.rate, self._former_rate)) * (1 - loss)
        if idle and loss < _NOTICEABLE:
            rate = max(rate, self._estimate * (1 - loss))
        path.samples.append((rate, loss))
        return True
