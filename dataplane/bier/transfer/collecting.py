"""Lists the files and folders that are to be sent, and reads them."""

import hashlib
import os
import stat
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from dataplane.bier.transfer.manifest import (
    MAX_ENTRIES,
    NOTHING,
    Entry,
    path_fault,
    stays_inside,
    write_entries,
)
from dataplane.inputs import InputError, has_control_characters

CHUNK = 1 << 20


class ChangedError(Exception):
    """Its text is the path of a file that is no longer what was listed."""


@dataclass
class Collection:
    """`left_out` has the reason for each path that cannot be sent."""

    entries: list[Entry] = field(default_factory=list)
    places: list[Path] = field(default_factory=list)  # of the entries
    left_out: dict[str, str] = field(default_factory=dict)
    manifest: bytes = b""

    def chunks(self, offsets: Sequence[int]) -> Iterator[memoryview]:
        """Those parts of the files, back to back. Each chunk is valid until the next is asked for.
        It stops at a file that has changed."""
        chunk, used = memoryview(bytearray(CHUNK)), 0
        for entry, place, offset in zip(self.entries, self.places, offsets, strict=True):
            while NOTHING < offset < entry.size:
                size = _read(entry, place, offset, chunk[used : used + entry.size - offset])
                offset, used = offset + size, (used + size) % CHUNK
                if not used:
                    yield chunk
        yield chunk[:used]


def _read(entry: Entry, place: Path, offset: int, into: memoryview) -> int:
    try:
        with open(os.open(place, os.O_RDONLY | os.O_NONBLOCK), "rb", 0) as file:
            size, now = os.preadv(file.fileno(), [into], offset), os.fstat(file.fileno())
    except OSError:
        raise ChangedError(entry.path) from None
    if not size or (now.st_size, now.st_mtime_ns) != (entry.size, entry.mtime_ns):
        raise ChangedError(entry.path)
    return size


@contextmanager
def reading(place: Path | str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{str(place)!r}: cannot read it ({error.strerror}); "
            "name files and folders that you may read"
        ) from None


def _walk(tops: Mapping[str, Path], found: Collection) -> None:
    waiting = [(name, place, True) for name, place in reversed([*tops.items()])]
    while waiting:
        path, place, is_top = waiting.pop()
        if fault := path_fault(path):
            raise InputError(f"receivers would refuse {path!a}, which {fault}; rename it")
        with reading(place):
            status = place.stat(follow_symlinks=is_top)
            mode, facts = status.st_mode, (status.st_mode & 0o777, status.st_mtime_ns)
            if stat.S_ISDIR(mode):
                entry = Entry(path, "folder", *facts)
                names = sorted(os.listdir(place), reverse=True)
                waiting += [(f"{path}/{name}", place / name, False) for name in names]
            elif stat.S_ISREG(mode):
                entry = Entry(path, "file", *facts, status.st_size)
            elif not stat.S_ISLNK(mode):
                found.left_out[path] = "it is not a file, a folder or a link"
                continue
            elif stays_inside(path, target := os.readlink(place)) and not has_control_characters(
                target
            ):
                entry = Entry(path, "link", *facts, 0, target)
            else:
                found.left_out[path] = "it is a link that may lead outside the folder"
                continue
        found.entries.append(entry)
        found.places.append(place)
        if len(found.entries) > MAX_ENTRIES:
            raise InputError(
                f"a transfer has at most {MAX_ENTRIES} files; send fewer, or an archive"
            )


def collect(tops: Mapping[str, Path]) -> Collection:
    """`tops` are by the names that receivers give them. It reads every file, for its digest."""
    _walk(tops, found := Collection())
    for index, (entry, place) in enumerate(zip(found.entries, found.places, strict=True)):
        if entry.kind == "file":
            with reading(place), place.open("rb", 0) as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
                if file.tell() != entry.size:
                    raise InputError(
                        f"{str(place)!r} changes while it is read; send it when it is complete"
                    )
            found.entries[index] = entry._replace(content=digest)
    try:
        found.manifest = write_entries(found.entries)
    except ValueError:
        raise InputError("the list of files is too long; send fewer, or an archive") from None
    return found
