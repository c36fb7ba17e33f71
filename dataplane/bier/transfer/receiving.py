"""Receives transfers into a folder, or one at a time into a stream."""

import errno
import logging
import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from dataplane.bier.reliable.outgoing import Verdict
from dataplane.bier.reliable.sockets import Reading, Socket
from dataplane.bier.transfer import manifest, records
from dataplane.bier.transfer.targets import Passing, PendingFile, check_room, error_of, look_at
from dataplane.bier.transfer.tree import DamagedError, Tree
from dataplane.engine.native import lib

log = logging.getLogger("dataplane")
_LINGER_SECONDS = 1
Key = tuple[int, int]  # a source and its flow


@dataclass
class Received:
    """`gaps` counts the datagrams of a live stream that were given up, and `skipped` the files that
    were there already."""

    source: int
    name: str | None = None
    size: int | None = None
    state: str = "receiving"
    why: str | None = None
    bytes: int = 0
    gaps: int = 0
    sha256: str | None = None
    files: int = 1
    skipped: int = 0


class _Transfer:
    def __init__(self, source: int) -> None:
        self.record = Received(source)
        self.target: PendingFile | Passing | Tree | None = None
        self.is_single = True
        self.parts = defaultdict[bytes, bytearray](bytearray)  # of the manifest, and of the plan
        self.notes: list[bytes] = []  # which say what it lacks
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
        self._transfers: dict[Key, _Transfer] = {}
        self._ended: list[Received] = []
        self._leaving = False
        socket.join_datagrams(records.DATA)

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
        except manifest.UnsafeNameError as error:
            self._end(key, Verdict.BAD_NAME, str(error))
        except DamagedError as error:
            self._end(key, Verdict.DAMAGED, f"{error} does not have the sender's digest")
        except ValueError:
            self._end(key, Verdict.DAMAGED, "its list of files makes no sense")
        except OSError as error:
            self._end(key, Verdict.CANNOT_WRITE, f"cannot write it ({error.strerror})")

    def _open(self, key: Key, first: Reading) -> None:
        transfer, out = self._transfers[key], self._out
        record = transfer.record
        record.name, record.size, transfer.is_single = records.read_head(first.data) or (
            None,
            None,
            True,
        )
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

    def _claim_stream(self, key: Key, out: BinaryIO) -> None:
        if not self._transfers[key].is_single:
            self._end(key, Verdict.CANNOT_WRITE, "it is several files; receive them into a folder")
            return
        for other, transfer in self._transfers.items():
            if other == key or not (transfer.is_open and transfer.target):
                continue
            if other[0] != key[0]:
                self._end(key, Verdict.BUSY, "another transfer has the output")
                return
            self._end(other, None, "its sender has started anew")
        self._transfers[key].target = Passing(out)

    def _feed(self, key: Key, transfer: _Transfer, reading: Reading) -> None:
        record, kind, body = transfer.record, reading.data[:1], memoryview(reading.data)[1:]
        if reading.ending == lib.DP_CUT_OFF or not (transfer.target or record.name):
            self._end(key, None, "its sender has stopped, or has left this receiver behind")
            return
        if reading.lost:
            record.gaps += reading.lost
            if not isinstance(transfer.target, Passing):
                self._end(key, Verdict.PARTIAL, "it is a live stream, and has a gap")
                return
            log.warning("a gap of %d datagrams after byte %d", reading.lost, record.bytes)
        pause = not self._socket.has_more_of(reading)
        if kind in (records.MANIFEST, records.PLAN):
            transfer.parts[kind] += body
            if len(transfer.parts[kind]) > manifest.MAX_BYTES:
                raise ValueError("it is too long")
        elif kind == records.QUESTION:
            self._answer(
                key, transfer, pause and records.asks(reading.data, self._socket.endpoint.shape.id)
            )
        elif kind == records.DATA:
            self._write(transfer, body)
        elif kind == records.DIGEST:
            transfer.claimed = bytes(body)
        target = transfer.target
        if pause and isinstance(target, Passing):
            target.commit()
        if isinstance(target, Tree) and (target.is_whole or reading.ending == lib.DP_WHOLE):
            self._write(transfer, memoryview(b""))  # the plan may be all that has come
            self._conclude_tree(key, record, target)
        elif reading.ending == lib.DP_WHOLE:
            self._conclude(key, transfer, self._plain_target(transfer))
        elif pause:
            self._progress(record)

    def _answer(self, key: Key, transfer: _Transfer, is_asked: bool) -> None:
        if not transfer.notes:
            entries = manifest.read_entries(transfer.parts.pop(records.MANIFEST, b""))
            transfer.notes = records.notes(manifest.write_offsets(self._survey(key, entries)))
        for note in transfer.notes if is_asked else ():
            self._socket.note(*key, note)
        transfer.notes.append(transfer.notes.pop(0))  # so that the last are not always the lost

    def _survey(self, key: Key, entries: list[manifest.Entry]) -> list[int]:
        transfer = self._transfers[key]
        record = transfer.record
        if transfer.target or not isinstance(self._out, Path):
            return [0 if one.kind == "file" else manifest.NOTHING for one in entries]
        for other, earlier in self._transfers.items():
            if (
                other[0] == key[0]
                and earlier.is_open
                and earlier.target
                and earlier.record.name == record.name
            ):
                self._end(other, None, "its sender has started anew")
        transfer.target = tree = Tree(self._out, entries, self._overwrite)
        offsets = tree.survey()
        record.bytes, record.skipped = tree.bytes, tree.skipped
        record.files = sum(one.kind == "file" for one in entries)
        return offsets

    def _plain_target(self, transfer: _Transfer) -> PendingFile | Passing:
        """A file that comes without a manifest is made when that is clear."""
        record = transfer.record
        if transfer.target is None:
            assert isinstance(self._out, Path) and record.name
            if not transfer.is_single:
                raise ValueError("it has no manifest")
            folder = os.open(self._out, os.O_RDONLY | os.O_DIRECTORY)
            try:
                if look_at(folder, record.name) and not self._overwrite:
                    raise error_of(errno.EEXIST)
                check_room(folder, record.size or 0)
                transfer.target = PendingFile(folder, record.name, self._overwrite)
            finally:
                os.close(folder)
        assert not isinstance(transfer.target, Tree)
        return transfer.target

    def _write(self, transfer: _Transfer, data: memoryview) -> None:
        if not isinstance(tree := transfer.target, Tree):
            self._plain_target(transfer).write(data)
            transfer.record.bytes += len(data)
            return
        if plan := transfer.parts.pop(records.PLAN, None):
            tree.expect(manifest.read_offsets(plan, tree.entries))
        tree.write(data)
        transfer.record.bytes = tree.bytes

    def _conclude_tree(self, key: Key, record: Received, tree: Tree) -> None:
        if not tree.is_whole and tree.is_cut_short:
            tree.discard_parts()
            self._end(key, Verdict.DAMAGED, "a file changed while it was sent")
            return
        if not tree.is_whole:  # it has come too late to be asked
            self._end(key, Verdict.LEFT_BEHIND, "its sender has not sent all that is missing here")
            return
        tree.finish()
        if [one.kind for one in tree.entries] == ["file"] and not tree.conflicts:
            record.sha256 = tree.entries[0].content
        if tree.conflicts:
            first, *others = tree.conflicts
            more = f" and {len(others)} more exist and differ" if others else " exists and differs"
            fix = "a folder is not replaced" if self._overwrite else "add --overwrite"
            self._end(key, Verdict.EXISTS, f"{first}{more}; {fix}")
        else:
            self._end(key, Verdict.COMPLETE, None)

    def _conclude(self, key: Key, transfer: _Transfer, target: PendingFile | Passing) -> None:
        record = transfer.record
        record.sha256 = target.digest.hexdigest()
        if record.gaps or record.name is None:
            target.commit()
            self._end(key, Verdict.PARTIAL, "it has gaps" if record.gaps else "it began earlier")
        elif transfer.claimed != target.digest.digest():
            self._end(key, Verdict.DAMAGED, "its digest is missing, or not the sender's")
        elif record.size not in (None, record.bytes):
            self._end(key, Verdict.DAMAGED, "its size changed while it was sent")
        else:
            target.commit()
            self._end(key, Verdict.COMPLETE, None)

    def _end(self, key: Key, verdict: Verdict | None, why: str | None) -> None:
        transfer = self._transfers[key]
        is_cut_off = verdict in (None, Verdict.LEFT_BEHIND)
        transfer.record.state = verdict.name.lower() if verdict and not is_cut_off else "cut_off"
        transfer.record.why = why
        if transfer.target:
            transfer.target.close()
        transfer.parts.clear()
        if verdict:
            self._socket.answer(*key, verdict)
        self._ended.append(transfer.record)
