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
from typing import NamedTuple

from dataplane.engine.native import CData

START, FLOOR = 10e6, 64e3  # bit/s
_LEAST_PACKETS, _MEMORY = 16, 10  # of a sample; and the samples that count
_START_GAIN, _CYCLE, _DRAIN = 1.8, (1.2, 0.85, 1), 0.75
_IDLE = 0.7  # of the rate; a round that sends less has had no more to send
_GROWTH, _ROUNDS_WITHOUT = 1.1, 3
_MOST_FORGIVEN, _NOTICEABLE = 0.5, 0.1  # shares that are lost
_QUEUE_MICROSECONDS, _FUTILE_ROUNDS = 5000, 6
SERIAL = 0xFFFFFFFF  # the mask of counters that wrap around


class _Mark(NamedTuple):
    """A receiver's counts, or how far they have grown."""

    microseconds: int
    size: int
    seen: int
    received: int


def _mark(member: CData) -> _Mark:
    return _Mark(member.clock, member.tally, member.seen, member.originals)


@dataclass
class _Path:
    mark: _Mark
    least_trip: float
    round_trip: float  # the least in this round
    samples: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=_MEMORY))
    trips: deque[float] = field(default_factory=lambda: deque(maxlen=2 * _FUTILE_ROUNDS))

    def changes(self, member: CData) -> _Mark:
        pairs = zip(_mark(member), self.mark, strict=True)
        return _Mark(*((new - old) & SERIAL for new, old in pairs))

    def end_round(self) -> bool:
        """Whether a queue stands in it."""
        self.trips.append(self.round_trip)
        self.round_trip, trips = math.inf, [*self.trips]
        limit = self.least_trip + _QUEUE_MICROSECONDS
        if len(trips) == self.trips.maxlen:
            before, lately = min(trips[:_FUTILE_ROUNDS]), min(trips[_FUTILE_ROUNDS:])
            # If going slower has not lowered it, it is a longer way, or the queue of others.
            # A full queue stays as long too, but loses packets.
            is_full = all(loss for _, loss in self.samples)
            if min(trips) > limit and before - _QUEUE_MICROSECONDS < lately and not is_full:
                self.least_trip = min(trips)
        return trips[-1] > limit

    def capacity(self) -> float:
        rates, losses = zip(*self.samples, strict=True)
        return float(max(rates) / (1 - min(*losses, _MOST_FORGIVEN)))


class RateControl:
    """`rate` is for new packets and repairs together, and `round_trip` that of the leader."""

    def __init__(self, most: float, lossless: bool) -> None:
        self._most = most
        self._leader, self._enough = (min, any) if lossless else (max, all)
        self.rate = self._former_rate = self._estimate = min(START, most)
        self.round_trip = 0.0
        self._paths: dict[int, _Path] = {}
        self._round = (-math.inf, 0)  # when it began, and the bytes sent by then
        self._flat_rounds = 0
        self._starting = True

    def update(
        self, now: float, sent_bytes: int, members: Sequence[CData], report_seconds: float
    ) -> None:
        """`members` are those that are waited for."""
        paths = [self._follow(member) for member in members]
        trips = [min(one.round_trip / 1e6, 1) for one in members] or [0]
        self.round_trip = max(trips) if self._leader is min else min(trips)
        seconds, bits = now - self._round[0], (sent_bytes - self._round[1]) * 8
        if not paths or seconds < 2.5 * report_seconds + self.round_trip:
            return
        # A round lasts until it can be measured, or its probe would be lost in the mean of several.
        pairs = [*zip(paths, members, strict=True)]
        if all(path.changes(member).seen < _LEAST_PACKETS for path, member in pairs):
            return
        used = min(1, bits / (self.rate * seconds)) if seconds < math.inf else 1
        idle = used < _IDLE
        queued = self._enough([path.end_round() for path in paths])
        for path, member in pairs:
            self._sample(path, member, used)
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

    def _sample(self, path: _Path, member: CData, used: float) -> None:
        """`used` is the share of the rate that was sent. What a busy sender has failed to send
        must not look like a narrower path."""
        microseconds, size, seen, received = changes = path.changes(member)
        if seen < 0.75 * _LEAST_PACKETS:  # not all, so that receivers stay in step
            return
        path.mark = _mark(member)
        if not microseconds or max(changes) > SERIAL // 2:  # it has started anew
            return
        loss = max(0, 1 - received / seen)
        # Packets that bunch at a busy receiver must not look like a wider path.
        offered = size * 8e6 / microseconds / (used if used >= _IDLE else 1)
        rate = min(offered, max(self.rate, self._former_rate)) * (1 - loss)
        if used < _IDLE and loss < _NOTICEABLE:
            rate = max(rate, self._estimate * (1 - loss))
        path.samples.append((rate, loss))
