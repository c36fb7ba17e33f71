"""The datagrams of a transfer. Each starts with its kind; docs/reliable-formats.md has them."""

import struct

from dataplane.inputs import has_control_characters

VERSION = 1
PORT = 7
HEAD, DATA, DIGEST = b"H", b"D", b"S"
_HEAD = struct.Struct("!cBq")
_LONGEST_NAME = 255


def head(name: str, size: int | None) -> bytes:
    return _HEAD.pack(HEAD, VERSION, -1 if size is None else size) + name.encode()


def read_head(datagram: bytes) -> tuple[str, int | None] | None:
    """Its name and size; or None if it is no head that this release reads."""
    if len(datagram) < _HEAD.size:
        return None
    kind, version, size = _HEAD.unpack_from(datagram)
    name = datagram[_HEAD.size :].decode(errors="surrogateescape")
    return (name, size if size >= 0 else None) if (kind, version) == (HEAD, VERSION) else None


def name_fault(name: str) -> str | None:
    """Why it does not name a file right inside a folder, or is not harmless on a terminal."""
    if name in ("", ".", "..") or {"/", "\\"} & set(name):
        return "is empty or a path"
    if has_control_characters(name):
        return "has a control character, or is not UTF-8"
    return f"is longer than {_LONGEST_NAME} bytes" if len(name.encode()) > _LONGEST_NAME else None
