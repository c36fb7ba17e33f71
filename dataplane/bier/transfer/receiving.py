"""Receives transfers into a folder, or one at a time into a stream."""

import hashlib
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from dataplane.bier.reliable.outgoing import Verdict
from dataplane.bier.reliable.sockets import Reading, Socket
from dataplane.bier.transfer import records
from dataplane.bier.transfer.targets import Passing, PendingFile
from dataplane.engine.native import lib

log = logging.getLogger("dataplane")
_LINGER_SECONDS = 1


@dataclass
class Received:
    """`gaps` counts the datagrams of a live stream that were given up."""

    source: int
    name: str | None = None
    size: int | None = None
    state: str = "receiving"
    why: str | None = None
    bytes: int = 0
    gaps: int = 0
    sha256: str | None = None


class _Transfer:
    def __init__(self, source: int) -> None:
        self.record = Received(source)
        self.target: PendingFile | Passing | None = None
        self.digest = hashlib.sha256()
        self.claimed: bytes | None = None

    @property
    def is_open(self) -> bool:
        return self.record.state == "receiving"


class Receiver:
    def __init__(
        self,
        socket: Socket,
        out: Path | BinaryIO,
        overwrite: bool,
        progress: Callable[[Received], object],
    ) -> None:
        self._socket, self._out, self._overwrite, self._progress = socket, out, overwrite, progress
        self._transfers: dict[tuple[int, int], _Transfer] = {}
        self._ended: list[Received] = []
        self._leaving = False

    def transfers(self) -> Iterator[Received]:
        """Each as it ends. The socket's timeout ends the iteration."""
        with suppress(TimeoutError):
            while True:
                self._take(self._socket.read())
                while self._ended:
                    yield self._ended.pop(0)

    def close(self) -> None:
        """Stays for a moment, so that senders hear its verdicts."""
        self._leaving, deadline = True, time.monotonic() + _LINGER_SECONDS
        for key, transfer in self._transfers.items():
            if transfer.is_open:
                self._end(key, Verdict.BUSY, "the receiver stops")
        with suppress(OSError):
            while self._transfers and (left := deadline - time.monotonic()) > 0:
                self._socket.settimeout(left)
                self._take(self._socket.read())

    def _take(self, reading: Reading) -> None:
        key = (reading.source, reading.flow)
        if reading.ending == lib.DP_DISMISSED:
            self._transfers.pop(key, None)
            return
        is_new = key not in self._transfers
        transfer = self._transfers[key] = self._transfers.get(key) or _Transfer(reading.source)
        try:
            if is_new:
                self._open(key, reading)
            if transfer.is_open:
                self._feed(key, transfer, reading)
        except FileExistsError:
            self._end(key, Verdict.EXISTS, "a file of that name is there; add --overwrite")
        except UnicodeEncodeError:
            self._end(key, Verdict.BAD_NAME, "this locale cannot write its name; use a UTF-8 one")
        except OSError as error:
            self._end(key, Verdict.CANNOT_WRITE, f"cannot write it ({error.strerror})")

    def _open(self, key: tuple[int, int], first: Reading) -> None:
        transfer, out = self._transfers[key], self._out
        record = transfer.record
        record.name, record.size = records.read_head(first.data) or (None, None)
        if record.name is not None and (fault := records.name_fault(record.name)):
            record.name = ascii(record.name)
            self._end(key, Verdict.BAD_NAME, f"its name {fault}")
        elif self._leaving:
            self._end(key, Verdict.BUSY, "the receiver stops")
        elif not first.data:
            return
        elif not isinstance(out, Path):
            self._claim_stream(key, out)
        elif record.name is None:
            self._end(key, Verdict.PARTIAL, "its start is missing, or of an unknown version")
        else:
            transfer.target = PendingFile(out, record.name, record.size, self._overwrite)

    def _claim_stream(self, key: tuple[int, int], out: BinaryIO) -> None:
        for other, transfer in self._transfers.items():
            if other == key or not (transfer.is_open and transfer.target):
                continue
            if other[0] != key[0]:
                self._end(key, Verdict.BUSY, "another transfer has the output")
                return
            self._end(other, None, "its sender has started anew")
        self._transfers[key].target = Passing(out)

    def _feed(self, key: tuple[int, int], transfer: _Transfer, reading: Reading) -> None:
        record, target = transfer.record, transfer.target
        if reading.ending == lib.DP_CUT_OFF or not target:
            self._end(key, None, "its sender has stopped, or has left this receiver behind")
            return
        if reading.lost:
            record.gaps += reading.lost
            if isinstance(target, PendingFile):
                self._end(key, Verdict.PARTIAL, "it is a live stream, and has a gap")
                return
            log.warning("a gap of %d datagrams after byte %d", reading.lost, record.bytes)
        kind, body = reading.data[:1], reading.data[1:]
        if kind == records.DATA:
            target.write(body)
            transfer.digest.update(body)
            record.bytes += len(body)
        elif kind == records.DIGEST:
            transfer.claimed = body
        pause = not self._socket.has_more_of(reading)
        if pause and isinstance(target, Passing):
            target.commit()
        if reading.ending == lib.DP_WHOLE:
            self._conclude(key, transfer, target)
        elif pause:
            self._progress(record)

    def _conclude(
        self, key: tuple[int, int], transfer: _Transfer, target: PendingFile | Passing
    ) -> None:
        record = transfer.record
        record.sha256 = transfer.digest.hexdigest()
        if record.gaps or record.name is None:
            target.commit()
            self._end(key, Verdict.PARTIAL, "it has gaps" if record.gaps else "it began earlier")
        elif transfer.claimed != transfer.digest.digest():
            self._end(key, Verdict.DAMAGED, "its digest is missing, or not the sender's")
        elif record.size not in (None, record.bytes):
            self._end(key, Verdict.DAMAGED, "its size changed while it was sent")
        else:
            target.commit()
            self._end(key, Verdict.COMPLETE, None)

    def _end(self, key: tuple[int, int], verdict: Verdict | None, why: str | None) -> None:
        transfer = self._transfers[key]
        transfer.record.state = verdict.name.lower() if verdict else "cut_off"
        transfer.record.why = why
        if transfer.target:
            transfer.target.close()
        if verdict:
            self._socket.answer(*key, verdict)
        self._ended.append(transfer.record)
