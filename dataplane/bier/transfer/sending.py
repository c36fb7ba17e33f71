"""Sends files and folders, or whatever a descriptor gives, and learns who has them."""

import hashlib
import os
import stat
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from dataplane.bier.reliable.outgoing import Receipt
from dataplane.bier.reliable.sockets import Socket
from dataplane.bier.transfer import manifest, records
from dataplane.bier.transfer.collecting import CHUNK, ChangedError, Collection
from dataplane.engine.runtime.router import BaseRouter

# A file can be read again for those who miss it, so its first pass hardly waits for them.
_FIRST_PATIENCE, _PASSES = 1, 3
# Seconds between the questions what receivers lack. One that has read _UNANSWERED of them without
# a word is of the first release.
_FIRST_GAP, _LAST_GAP, _UNANSWERED = 0.02, 2, 7
_SLOWEST_DISK = 20e6  # bytes a second, at which a receiver reads the files that it has
_SECONDS_A_FILE = 0.01
Progress = Callable[[int, int | None], object]  # the bytes so far, and in all
To = tuple[frozenset[int], int]


@dataclass
class Sent:
    """`bytes` are those of all files, and `sent_bytes` those of them that some receiver lacked."""

    name: str
    bytes: int = 0
    sha256: str | None = None
    error: str | None = None
    seconds: float = 0
    passes: int = 0
    receivers: dict[int, Receipt] = field(default_factory=dict)
    files: int = 1
    sent_bytes: int = 0


class _Pass:
    """One flow, which gives its data's progress."""

    def __init__(self, socket: Socket, to: To, sent: Sent, progress: Progress) -> None:
        self.socket, self.to, self.sent, self._progress = socket, to, sent, progress
        self.done = 0
        self.size: int | None = None

    def send(self, datagram: bytes) -> None:
        self.socket.sendto(datagram, self.to)

    def pour(self, chunk: bytes | memoryview) -> None:
        self.socket.pour(records.DATA, chunk, self.to)
        self.done += len(chunk)
        self.sent.sent_bytes += len(chunk)
        self._show()

    def finish(self) -> dict[int, Receipt]:
        self.socket.settimeout(0.1)
        while True:
            self._show()
            with suppress(TimeoutError):
                return self.socket.finish(self.to)

    def _show(self) -> None:
        waiting = self.socket.unsent(self.to) * (self.socket.max_size - len(records.DATA))
        self._progress(max(0, self.done - waiting), self.size)


class Stream:
    """What a descriptor gives, from where it is now."""

    def __init__(self, fd: int, live: bool) -> None:
        self._fd, self._first = fd, os.fstat(fd)
        self.can_repeat = stat.S_ISREG(self._first.st_mode) and not live
        self._start = os.lseek(fd, 0, os.SEEK_CUR) if self.can_repeat else 0
        # Files in /proc have no size, whatever they hold.
        self._size = (self.can_repeat and self._first.st_size - self._start) or None

    def write(self, one: _Pass, _patience: float) -> None:
        digest, sent, one.size = hashlib.sha256(), one.sent, self._size
        one.send(records.head(sent.name, self._size))
        for chunk in self._chunks():
            digest.update(chunk)
            one.pour(chunk)
            sent.bytes = max(sent.bytes, one.done)
        if self._has_changed() or sent.sha256 not in (None, digest.hexdigest()):
            sent.error = "it changed while it was sent"  # without a digest, nobody keeps it
        else:
            one.send(records.DIGEST + digest.digest())
            sent.sha256 = digest.hexdigest()

    def _chunks(self) -> Iterator[bytes]:
        if self.can_repeat:
            os.lseek(self._fd, self._start, os.SEEK_SET)
        while not self._has_changed() and (chunk := os.read(self._fd, CHUNK)):
            yield chunk

    def _has_changed(self) -> bool:
        then, now = self._first, os.fstat(self._fd)
        return bool(self._size) and (then.st_size, then.st_mtime_ns) != (
            now.st_size,
            now.st_mtime_ns,
        )


class Files:
    """Only what some receiver lacks is sent."""

    can_repeat = True

    def __init__(self, collection: Collection) -> None:
        self._collection, self._entries = collection, collection.entries
        self._everything = [0 if one.kind == "file" else manifest.NOTHING for one in self._entries]

    def write(self, one: _Pass, patience: float) -> None:
        sent, is_single = one.sent, self._everything == [0]
        sent.bytes, sent.files = (
            sum(entry.size for entry in self._entries),
            self._everything.count(0),
        )
        one.socket.notes(one.to)
        one.send(records.head(sent.name, sent.bytes, is_single))
        one.socket.pour(records.MANIFEST, self._collection.manifest, one.to)
        reading = sent.bytes / _SLOWEST_DISK + len(self._entries) * _SECONDS_A_FILE
        offsets = self._ask(one, patience + reading)
        pairs = zip(self._entries, offsets, strict=True)
        one.size = sum(entry.size - at for entry, at in pairs if at != manifest.NOTHING)
        one.socket.pour(records.PLAN, manifest.write_offsets(offsets), one.to)
        try:
            for chunk in self._collection.chunks(offsets):
                one.pour(chunk)
        except ChangedError as changed:
            sent.error = f"{'it' if is_single else changed} changed while it was sent"
            return
        if is_single:
            sent.sha256 = self._entries[0].content
            one.send(records.DIGEST + bytes.fromhex(sent.sha256))

    def _ask(self, one: _Pass, seconds: float) -> list[int]:
        """From where each file is to be sent. A receiver that does not say gets everything."""
        socket, (ids, _), deadline = one.socket, one.to, time.monotonic() + seconds
        parts, wanted = (
            defaultdict[int, dict[int, bytes]](dict),
            [manifest.NOTHING] * len(self._entries),
        )
        waiting, gap, due = {*ids}, _FIRST_GAP, 0.0
        before = 1 + -(-len(self._collection.manifest) // (socket.max_size - 1))
        while waiting:
            if (now := time.monotonic()) >= due:
                one.send(records.question(waiting, socket.max_size))
                due, gap = now + gap, min(1.5 * gap, _LAST_GAP)
            time.sleep(_FIRST_GAP / 4)
            for sender, _, note in socket.notes(one.to):
                if sender in waiting and (whole := records.take_note(note, parts[sender])):
                    wanted = [*map(_earlier, wanted, self._read(whole))]
                    waiting.remove(sender)
            for bfr_id, receipt in socket.receipts(one.to).items():
                is_mute = bfr_id not in parts and receipt.delivered >= before + _UNANSWERED
                if bfr_id in waiting and receipt.state not in ("receiving", "stalled"):
                    waiting.remove(bfr_id)
                elif bfr_id in waiting and (is_mute or now > deadline):
                    return self._everything
        return wanted

    def _read(self, data: bytes) -> list[int]:
        try:
            return manifest.read_offsets(data, self._entries)
        except ValueError:
            return self._everything


def _earlier(one: int, other: int) -> int:
    return max(one, other) if manifest.NOTHING in (one, other) else min(one, other)


def send(
    router: BaseRouter,
    source: Stream | Files,
    name: str,
    ids: frozenset[int],
    *,
    port: int,
    live: bool,
    rate: float | None,
    patience: float,
    progress: Progress,
) -> Sent:
    sent, began = Sent(name), time.monotonic()
    while ids and not sent.error:
        hasty = source.can_repeat and not sent.passes
        wait = min(patience, _FIRST_PATIENCE) if hasty else patience
        with Socket(router, lossless=not live, rate=rate, patience=wait) as socket:
            one = _Pass(socket, (ids, port), sent, progress)
            try:
                with suppress(ConnectionError):  # the receipts say why nobody is left
                    source.write(one, patience)
                receipts = one.finish()
            except KeyboardInterrupt:
                receipts, sent.error = socket.receipts(one.to), "it was interrupted"
        sent.receivers |= receipts
        sent.passes += 1
        hopeful = ("left_behind", "silent") if hasty else ("left_behind",)
        ids = frozenset(one for one, receipt in receipts.items() if receipt.state in hopeful)
        if not source.can_repeat or sent.passes == _PASSES:
            break
    sent.seconds = round(time.monotonic() - began, 3)
    return sent
