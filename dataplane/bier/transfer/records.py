"""The datagrams of a transfer, as in docs/reference/reliable-formats.md."""

import struct
from collections.abc import Collection

from dataplane.engine.native import lib
from dataplane.inputs import has_control_characters

SINGLE, SEVERAL = 1, 2  # the versions of a head; the first release reads only the first
PORT = 7
HEAD, DATA, DIGEST, MANIFEST, QUESTION, PLAN = b"H", b"D", b"S", b"M", b"Q", b"P"
_HEAD, _NOTE = struct.Struct("!cBq"), struct.Struct("!HH")
_LONGEST_NAME = 255


def head(name: str, size: int | None, is_single: bool = True) -> bytes:
    version = SINGLE if is_single else SEVERAL
    return _HEAD.pack(HEAD, version, -1 if size is None else size) + name.encode()


def read_head(datagram: bytes) -> tuple[str, int | None, bool] | None:
    """The arguments of `head`; or None if it is no head that this release reads."""
    if len(datagram) < _HEAD.size:
        return None
    kind, version, size = _HEAD.unpack_from(datagram)
    if kind != HEAD or version not in (SINGLE, SEVERAL):
        return None
    name = datagram[_HEAD.size :].decode(errors="surrogateescape")
    return name, size if size >= 0 else None, version == SINGLE


def question(ids: Collection[int], most_bytes: int) -> bytes:
    """It names the receivers that are to answer, or if they are too many none."""
    return QUESTION + b"".join(one.to_bytes(2) for one in ids if 2 * len(ids) < most_bytes)


def asks(datagram: bytes, bfr_id: int) -> bool:
    named = [datagram[at : at + 2] for at in range(1, len(datagram), 2)]
    return not named or bfr_id.to_bytes(2) in named


def notes(answer: bytes) -> list[bytes]:
    starts = range(0, len(answer), lib.DP_MAX_NOTE - _NOTE.size)
    return [
        _NOTE.pack(index, len(starts)) + answer[at : at + starts.step]
        for index, at in enumerate(starts)
    ]


def take_note(note: bytes, parts: dict[int, bytes]) -> bytes | None:
    """Adds it to the `parts` of an answer, and returns that once it is whole."""
    index, count = _NOTE.unpack(note[: _NOTE.size].ljust(_NOTE.size, b"\0"))
    parts[index] = note[_NOTE.size :]
    return b"".join(parts[one] for one in sorted(parts)) if len(parts) >= count else None


def name_fault(name: str) -> str | None:
    """Why it does not name a file right inside a folder, or is not harmless on a terminal."""
    if name in ("", ".", "..") or "/" in name:
        return "is empty or a path"
    if has_control_characters(name):
        return "has a control character, or is not UTF-8"
    return f"is longer than {_LONGEST_NAME} bytes" if len(name.encode()) > _LONGEST_NAME else None
