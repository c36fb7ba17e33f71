"""The datagrams of a transfer. Each starts with its kind; docs/reliable-formats.md has them."""

import struct

VERSION = 1
PORT = 7
HEAD, DATA, DIGEST = b"H", b"D", b"S"
_HEAD = struct.Struct("!cBq")


def head(name: str, size: int | None) -> bytes:
    return _HEAD.pack(HEAD, VERSION, -1 if size is None else size) + name.encode()


def read_head(datagram: bytes) -> tuple[str, int | None] | None:
    """Its name and size; or None if it is no head that this release reads."""
    if len(datagram) < _HEAD.size:
        return None
    kind, version, size = _HEAD.unpack_from(datagram)
    name = datagram[_HEAD.size :].decode(errors="surrogateescape")
    return (name, size if size >= 0 else None) if (kind, version) == (HEAD, VERSION) else None


def is_plain_name(name: str) -> bool:
    """Whether it names a file right inside a folder, and is harmless on a terminal."""
    return (
        name.isprintable()
        and name not in ("", ".", "..")
        and not {"/", "\\"} & set(name)
        and len(name.encode()) <= 255
    )
