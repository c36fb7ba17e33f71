"""Sends a file, or whatever a descriptor gives, and learns who has it."""

import hashlib
import os
import stat
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from dataplane.bier.reliable.outgoing import Receipt
from dataplane.bier.reliable.sockets import Socket
from dataplane.bier.transfer import records
from dataplane.engine.router import BaseRouter

# A file can be read again for those who miss it, so its first pass hardly waits for them.
_FIRST_PATIENCE, _PASSES = 1, 3
_CHUNK = 1 << 19
Progress = Callable[[int, int | None], object]  # the bytes so far, and in all


@dataclass
class Sent:
    name: str
    bytes: int = 0
    sha256: str = ""
    seconds: float = 0
    passes: int = 0
    receivers: dict[int, Receipt] = field(default_factory=dict)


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
    again = stat.S_ISREG(os.fstat(fd).st_mode) and not live
    start = os.lseek(fd, 0, os.SEEK_CUR) if again else 0
    while ids:
        hasty = again and not sent.passes
        wait = min(patience, _FIRST_PATIENCE) if hasty else patience
        size = os.fstat(fd).st_size - os.lseek(fd, start, os.SEEK_SET) if again else None
        with Socket(router, lossless=not live, rate=rate, patience=wait) as socket:
            receipts = _one_pass(socket, fd, size or None, (ids, port), sent, progress)
        sent.receivers |= receipts
        sent.passes += 1
        hopeful = ("left_behind", "silent") if hasty else ("left_behind",)
        ids = frozenset(one for one, receipt in receipts.items() if receipt.state in hopeful)
        if not again or sent.passes == _PASSES:
            break
    sent.seconds = round(time.monotonic() - began, 3)
    return sent


def _one_pass(
    socket: Socket,
    fd: int,
    size: int | None,
    to: tuple[frozenset[int], int],
    sent: Sent,
    progress: Progress,
) -> dict[int, Receipt]:
    digest, done, step = hashlib.sha256(), 0, socket.max_size - len(records.DATA)
    with suppress(ConnectionError):  # the receipts say why nobody is left
        socket.sendto(records.head(sent.name, size), to)
        while chunk := os.read(fd, _CHUNK // step * step):
            digest.update(chunk)
            pieces = range(0, len(chunk), step)
            socket._send([records.DATA + chunk[at : at + step] for at in pieces], to)
            done += len(chunk)
            progress(max(0, done - socket._unsent(to) * step), size)
        socket.sendto(records.DIGEST + digest.digest(), to)
        sent.bytes, sent.sha256 = done, digest.hexdigest()
    socket.settimeout(0.1)
    while True:
        progress(max(0, done - socket._unsent(to) * step), size)
        with suppress(TimeoutError):
            return socket.finish(to)
