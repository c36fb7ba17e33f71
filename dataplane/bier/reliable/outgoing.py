"""A socket's flow to one set of destinations: whom it waits for, and how fast it goes."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from dataplane.bier.inbox import Letter, read_letters
from dataplane.bier.reliable.endpoint import Endpoint, Sender
from dataplane.bier.reliable.rate import SERIAL, RateControl
from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.workers.steps import Steps

_REPORTS_A_SECOND, _LEAST_REPORT_MS, _BULK_REPORT_MS = 10_000, 10, 40
_REPORTS_A_WINDOW = 16
_STALL_SECONDS = 10  # at the end, when waiting holds up nobody


class Verdict(IntEnum):
    """What a destination says of a flow in the end."""

    LEFT_BEHIND = lib.DP_LEFT_BEHIND
    COMPLETE = 2
    PARTIAL = 3
    DAMAGED = 4
    EXISTS = 5
    BAD_NAME = 6
    CANNOT_WRITE = 7
    BUSY = 8


@dataclass(frozen=True)
class Receipt:
    """How one destination has fared. The numbers are of packets."""

    state: str
    delivered: int
    lost: int
    from_peers: int
    from_source: int


class Outgoing:
    """Hold the router's lock to use it. It decides on a snapshot of the sender and its members."""

    def __init__(
        self,
        endpoint: Endpoint,
        ids: frozenset[int],
        port: int,
        lossless: bool,
        most_rate: float,
        patience: float,
    ) -> None:
        self._endpoint, self._workers = endpoint, endpoint.workers
        self._sender = Sender(endpoint.shape.bitstring_length)
        self._shared_members = ffi.new("struct dp_member[]", [{"id": one} for one in sorted(ids)])
        self._notes: CData = None
        c = self._sender.c
        c.members, c.member_count, c.port = self._shared_members, len(ids), port
        c.flags = lib.DP_LOSSLESS if lossless else 0
        c.report_ms = max(_LEAST_REPORT_MS, len(ids) * 1000 // _REPORTS_A_SECOND)
        self._patience = round(max(patience, 5 * c.report_ms / 1000) * 1e9)
        self._least_report_ms = c.report_ms
        self.control = RateControl(most_rate, lossless)
        self._polled_since = now = self._workers.now
        self._progress = dict.fromkeys(ids, (0, now))  # how far, and since when
        steps = Steps()
        self._sender.address("everyone", ids, steps)
        self._sender.address("listening", ids, steps)
        is_open = steps.call(lib.dp_sender_open, self._workers.first, endpoint.c, c)
        self._run(steps)
        if not is_open.value:
            raise OSError("the table of reliable flows is full; finish some, or raise `flows`")
        endpoint.reviews.append(self._review_if_due)

    @property
    def unsent(self) -> int:
        self._run(Steps())
        return int(self._c.end - self._c.sent) & SERIAL

    def write(self, datagram: bytes) -> int:
        """Whether there was room."""
        return self._queue(lib.dp_sender_write, datagram, len(datagram))

    def pour(self, kind: int, data: CData, size: int) -> int:
        """For how many bytes there was room."""
        return self._queue(lib.dp_sender_pour, data, size, self._endpoint.max_size, kind)

    def notes(self) -> list[Letter]:
        """They are collected from the first call on."""
        if self._notes is None:
            self._notes = ffi.new("struct dp_inbox *")
            (steps := Steps()).set(self._sender.c, notes=self._notes)
            self._run(steps)
        return [*read_letters(self._workers, self._notes)]

    def _queue(self, function: Any, *arguments: CData | int | bytes) -> int:
        steps = Steps()
        written = steps.call(function, self._workers.first, self._sender.c, *arguments)
        self._poll(steps)
        taken = written.value
        if (
            not taken
            and self._c.sent == self._c.end
            and not any(map(self._may_yet_read, self._members))
        ):
            raise ConnectionError("no destination takes the flow any more")
        return int(taken)

    def end(self) -> bool:
        """Whether there is nobody left to wait for."""
        (steps := Steps()).set(self._sender.c, flags=self._c.flags | lib.DP_ENDED)
        self._poll(steps)
        return all(self._state(member) != "receiving" for member in self._members)

    def receipts(self) -> dict[int, Receipt]:
        self._run(Steps())
        return {
            one.id: Receipt(
                self._state(one),
                max(one.delivered - one.lost, 0),
                one.lost,
                one.from_peers,
                one.from_source,
            )
            for one in self._members
        }

    def close(self) -> None:
        self._endpoint.reviews.remove(self._review_if_due)
        self._workers.call(lib.dp_sender_close, self._workers.first, self._sender.c)

    def _run(self, steps: Steps) -> None:
        """Runs them, and takes a snapshot."""
        self._c, self._members = steps.read(self._sender.c), steps.read(self._shared_members)
        clock = steps.read(self._workers.first, "now")
        self._workers.run(steps, 0)
        self._now = clock[0]

    def _poll(self, steps: Steps) -> None:
        if not self._c.polling:
            self._polled_since = self._workers.now
            self._steer(True, steps)
        self._run(steps)

    def _review_if_due(self) -> None:
        if not self._c.polling or self._sender.c.review_at or not self._sender.c.flow:
            return
        self._run(Steps())
        c, now, steps = self._c, self._now, Steps()
        live = [member for member in self._members if self._is_live(member)]
        for member in live:
            if member.delivered != self._progress[member.id][0] or self._owes_nothing(member):
                self._progress[member.id] = (member.delivered, now)
        # One that is stuck is waited for only if that holds up no other.
        moving = [one for one in live if self._stalled_for(one) <= self._patience] or live
        if moving:
            slowest = max(moving, key=lambda one: (c.sent - one.delivered) & SERIAL)
            steps.set(self._sender.c, floor=slowest.delivered)
        self._sender.address("listening", (member.id for member in live), steps)
        heard = [member for member in moving if member.heard]
        self.control.update(now / 1e9, c.sent_bytes, heard, c.report_ms / 1000)
        polling = bool(
            c.sent != c.end or c.flags & lib.DP_ENDED or not all(map(self._owes_nothing, live))
        )
        self._steer(polling, steps)
        self._run(steps)

    def _report_ms(self) -> int:
        """Each review costs CPU time at both ends, so a long transfer has fewer."""
        c, window = self._c, self._endpoint.shape.window * self._endpoint.max_size
        if c.flags != lib.DP_LOSSLESS or c.sent == c.end or c.sent_bytes < 2 * window:
            return int(self._least_report_ms)
        part_ms = 8000 * window / _REPORTS_A_WINDOW / self.control.rate
        return int(max(self._least_report_ms, min(part_ms, _BULK_REPORT_MS)))

    def _steer(self, polling: bool, steps: Steps) -> None:
        report_ms = self._report_ms()
        steps.set(
            self._sender.c,
            report_ms=report_ms,
            polling=polling,
            byte_time=8e9 / self.control.rate,
            round_trip_ms=round(self.control.round_trip * 1000),
            review_at=self._workers.now + report_ms * 10**6 if polling else 0,
        )
        steps.call(lib.dp_sender_changed, self._workers.first, self._sender.c)

    def _owes_nothing(self, member: CData) -> bool:
        at_the_end = self._c.flags & lib.DP_ENDED and self._c.sent == self._c.end
        return bool(member.delivered == self._c.sent and not at_the_end)

    def _is_live(self, member: CData) -> bool:
        # One that was silent already is not waited for anew after each pause.
        heard = member.heard
        if self._sender.listens(member.id):
            heard = max(heard, self._polled_since)
        elif not heard:
            return False
        return bool(not member.verdict and self._now - heard <= self._patience)

    def _may_yet_read(self, member: CData) -> bool:
        """Its application may take its time. Packets that cannot reach it never will."""
        has_all = member.originals + member.from_peers + member.from_source >= member.seen
        return self._state(member) == "receiving" or (has_all and self._is_live(member))

    def _stalled_for(self, member: CData) -> int:
        return int(self._now - max(self._progress[member.id][1], self._polled_since))

    def _state(self, member: CData) -> str:
        if member.verdict == Verdict.COMPLETE and member.lost:
            return "partial"
        if member.verdict:
            known = member.verdict in set(Verdict)
            return Verdict(member.verdict).name.lower() if known else "refused"
        if not self._is_live(member):
            return "silent"
        stalled = self._stalled_for(member) > max(self._patience, _STALL_SECONDS * 10**9)
        return "stalled" if stalled else "receiving"
