"""Sends a file, or whatever a descriptor gives, and learns who has it."""

import hashlib
import os
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from dataplane.bier.reliable.outgoing import Receipt
from dataplane.bier.reliable.sockets import Socket
from dataplane.bier.transfer import records
from dataplane.engine.runtime.router import BaseRouter

# A file can be read again for those who miss it, so its first pass hardly waits for them.
_FIRST_PATIENCE, _PASSES = 1, 3
_CHUNK = 1 << 19
Progress = Callable[[int, int | None], object]  # the bytes so far, and in all


@dataclass
class Sent:
    name: str
    bytes: int = 0
    sha256: str | None = None
    error: str | None = None
    seconds: float = 0
    passes: int = 0
    receivers: dict[int, Receipt] = field(default_factory=dict)


class _Source:
    def __init__(self, fd: int, live: bool) -> None:
        self._fd, self._first = fd, os.fstat(fd)
        self.can_repeat = stat.S_ISREG(self._first.st_mode) and not live
        self._start = os.lseek(fd, 0, os.SEEK_CUR) if self.can_repeat else 0
        # Files in /proc have no size, whatever they hold.
        self.size = (self.can_repeat and self._first.st_size - self._start) or None

    def chunks(self, size: int) -> Iterator[bytes]:
        if self.can_repeat:
            os.lseek(self._fd, self._start, os.SEEK_SET)
        while not self.has_changed() and (chunk := os.read(self._fd, size)):
            yield chunk

    def has_changed(self) -> bool:
        then, now = self._first, os.fstat(self._fd)
        return bool(self.size) and (then.st_size, then.st_mtime_ns) != (
            now.st_size,
            now.st_mtime_ns,
        )


def send(
    router: BaseRouter,
    fd: int,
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
    source = _Source(fd, live)
    while ids and not sent.error:
        hasty = source.can_repeat and not sent.passes
        wait = min(patience, _FIRST_PATIENCE) if hasty else patience
        with Socket(router, lossless=not live, rate=rate, patience=wait) as socket:
            try:
                receipts = _one_pass(socket, source, (ids, port), sent, progress)
            except KeyboardInterrupt:
                receipts, sent.error = socket.receipts((ids, port)), "it was interrupted"
        sent.receivers |= receipts
        sent.passes += 1
        hopeful = ("left_behind", "silent") if hasty else ("left_behind",)
        ids = frozenset(one for one, receipt in receipts.items() if receipt.state in hopeful)
        if not source.can_repeat or sent.passes == _PASSES:
            break
    sent.seconds = round(time.monotonic() - began, 3)
    return sent


def _one_pass(
    socket: Socket, source: _Source, to: tuple[frozenset[int], int], sent: Sent, progress: Progress
) -> dict[int, Receipt]:
    digest, done, step = hashlib.sha256(), 0, socket.max_size - len(records.DATA)
    with suppress(ConnectionError):  # the receipts say why nobody is left
        socket.sendto(records.head(sent.name, source.size), to)
        for chunk in source.chunks(_CHUNK // step * step):
            digest.update(chunk)
            pieces = range(0, len(chunk), step)
            socket.send_many([records.DATA + chunk[at : at + step] for at in pieces], to)
            done += len(chunk)
            sent.bytes = max(sent.bytes, done)
            progress(max(0, done - socket.unsent(to) * step), source.size)
        if source.has_changed() or sent.sha256 not in (None, digest.hexdigest()):
            sent.error = "it changed while it was sent"  # without a digest, nobody keeps it
        else:
            socket.sendto(records.DIGEST + digest.digest(), to)
            sent.sha256 = digest.hexdigest()
    socket.settimeout(0.1)
    while True:
        progress(max(0, done - socket.unsent(to) * step), source.size)
        with suppress(TimeoutError):
            return socket.finish(to)
