"""What a transfer of files holds, and how much of it is wanted."""

import re
import zlib
from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple

from pydantic import Field, TypeAdapter

from dataplane.bier.transfer.records import name_fault

MAX_ENTRIES, MAX_BYTES, MAX_PATH = 500_000, 128 << 20, 4095
NOTHING = -1  # in place of a file's offset
_Size = Annotated[int, Field(ge=0, lt=2**63)]


class Entry(NamedTuple):
    """`content` is a file's SHA-256 in hexadecimal, or a link's target."""

    path: str
    kind: Literal["file", "folder", "link"]
    mode: Annotated[int, Field(ge=0, le=0o7777)]
    mtime_ns: Annotated[int, Field(gt=-(2**63), lt=2**63)]
    size: _Size = 0
    content: str = ""


class UnsafeNameError(ValueError):
    pass


_ENTRIES = TypeAdapter(Annotated[list[Entry], Field(max_length=MAX_ENTRIES, fail_fast=True)])
_OFFSETS = TypeAdapter(Annotated[list[Annotated[int, Field(ge=NOTHING)]], Field(fail_fast=True)])


def stays_inside(path: str, target: str) -> bool:
    """Whether a link cannot lead out of the folder that is sent, even through other
    such links. So it may go up only at its start."""
    parts = [one for one in target.split("/") if one not in ("", ".")]
    ups = parts.count("..")
    is_plain = bool(target) and "\0" not in target and not target.startswith("/")
    return is_plain and ".." not in parts[ups:] and ups < path.count("/")


def path_fault(path: str) -> str | None:
    if faults := [*filter(None, map(name_fault, path.split("/")))]:
        return faults[0]
    return f"is longer than {MAX_PATH} bytes" if len(path.encode()) > MAX_PATH else None


def _inflated(data: bytes | bytearray, most: int) -> bytes:
    inflater = zlib.decompressobj()
    try:
        text = inflater.decompress(data, most)
    except zlib.error as error:
        raise ValueError(str(error)) from None
    if not inflater.eof:
        raise ValueError("it is too long, or cut short")
    return text


def write_entries(entries: list[Entry]) -> bytes:
    """Raises ValueError if receivers would find it too long."""
    if len(text := _ENTRIES.dump_json(entries)) > MAX_BYTES:
        raise ValueError("it is too long")
    return zlib.compress(text, 1)


def read_entries(data: bytes | bytearray) -> list[Entry]:
    """Raises ValueError. Each folder comes before what it holds."""
    entries, kinds = _ENTRIES.validate_json(_inflated(data, MAX_BYTES + 1)), {"": "folder"}
    for one in entries:
        if fault := path_fault(one.path):
            raise UnsafeNameError(f"a name in {one.path!a:.200} {fault}")
        if one.kind == "link" and not stays_inside(one.path, one.content):
            raise UnsafeNameError(f"the link {one.path!a:.200} leads outside")
        if one.path in kinds or kinds.get(one.path.rpartition("/")[0]) != "folder":
            raise UnsafeNameError(f"{one.path!a:.200} is listed twice, or is not in a folder")
        if one.kind == "file" and not re.fullmatch("[0-9a-f]{64}", one.content):
            raise ValueError("a file has no digest")
        kinds[one.path] = one.kind
    return entries


def write_offsets(offsets: list[int]) -> bytes:
    """For each entry, the offset from which its bytes are wanted or will come, or NOTHING."""
    return zlib.compress(_OFFSETS.dump_json(offsets))


def read_offsets(data: bytes | bytearray, entries: Sequence[Entry]) -> list[int]:
    """Raises ValueError."""
    offsets = _OFFSETS.validate_json(_inflated(data, 21 * len(entries) + 3))
    pairs = zip(offsets, entries, strict=True)
    if any(at != NOTHING and (one.kind != "file" or at > one.size) for at, one in pairs):
        raise ValueError("an offset lies outside its file")
    return offsets
