"""Capture files: pcap and pcapng, in and out.

Scapy's readers stop at damage without a word, and damage must be reported.
"""

import gzip
import mmap
import shutil
import struct
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from dataplane.engine.observe.link_types import ETHERNET, Framer, check_link_type
from dataplane.files.storage import reading
from dataplane.inputs import InputError

Data = bytes | mmap.mmap
Record = tuple[int, bytes]  # nanoseconds, and the frame
_Packet = tuple[int, int, bytes, int]  # nanoseconds, link type, what was captured, and its length

_GZIP = b"\x1f\x8b"
_OTHER_PACKERS = {
    b"BZh": "bzip2",
    b"\xfd7zX": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22M\x18": "lz4",
}
_PCAP_TICKS = {0xA1B2C3D4: 1000, 0xA1B23C4D: 1}  # by magic number, in nanoseconds
_SECTION, _INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 0x0A0D0D0A, 1, 2, 3, 6
_BYTE_ORDER = 0x1A2B3C4D
_NAME, _FLAGS, _RESOLUTION, _TIME_OFFSET = 2, 2, 9, 14
_LAST_SECOND = 2**32 - 1


def map_capture(path: Path) -> Data:
    """A file's bytes, which take no memory of the process.

    A pipe is copied to a temporary file, and a gzip file is unpacked into one.
    """
    with reading(path) as file:
        start = file.read(4)
        if not start.startswith(_GZIP):
            _packets(start)  # refuses another format, before an endless device is copied
        data = None
        with suppress(OSError, ValueError):
            data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        data = data or _map_copy(start, file)
    if not start.startswith(_GZIP):
        return data
    with gzip.open(data) as unpacked:
        try:
            _packets(start := unpacked.read(4))
            return _map_copy(start, unpacked)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(
                f"its gzip data is damaged ({error}); copy it again, or unpack it with zcat"
            ) from None


def _map_copy(start: bytes, rest: BinaryIO | gzip.GzipFile) -> mmap.mmap:
    try:
        with tempfile.TemporaryFile() as copy:
            copy.write(start)
            shutil.copyfileobj(rest, copy)
            copy.flush()
            return mmap.mmap(copy.fileno(), 0, access=mmap.ACCESS_READ)
    except gzip.BadGzipFile:
        raise
    except OSError as error:
        raise InputError(
            f"cannot make a temporary copy of it ({error.strerror}); set TMPDIR to another folder"
        ) from None


def read_capture(data: Data, framer: Framer | None = None) -> Iterator[Record]:
    """Its packets, as Ethernet frames."""
    framer = framer or Framer()
    for time, link, captured, length in _packets(data):
        if (frame := framer.frame(link, captured, length)) is not None:
            yield time, frame


def _packets(data: Data) -> Iterator[_Packet]:
    if len(data) >= 4:
        for order in "<>":
            (magic,) = struct.unpack_from(order + "I", data)
            if magic in _PCAP_TICKS:
                return _read_pcap(data, order, _PCAP_TICKS[magic])
            if magic == _SECTION:
                return _read_pcapng(data)
    for start, packer in _OTHER_PACKERS.items():
        if data[: len(start)] == start:
            raise InputError(f"it is compressed with {packer}; unpack it with `{packer} -d` first")
    raise InputError(
        "it is not a pcap or pcapng file; save it as one, with `tcpdump -w FILE` or Wireshark"
    )


def _damaged(at: int, what: str) -> InputError:
    return InputError(
        f"damaged at byte {at}: {what}; capture it again, or keep what is whole with editcap"
    )


def _read_pcap(data: Data, order: str, tick: int) -> Iterator[_Packet]:
    at, record = 24, struct.Struct(order + "IIII")
    if len(data) < at:
        raise _damaged(len(data), "the file's header is cut short")
    (link,) = struct.unpack_from(order + "I", data, 20)
    link &= 0xFFFF  # the other bits tell of a frame check sequence
    check_link_type(link)
    while at < len(data):
        if at + record.size > len(data):
            raise _damaged(at, "a packet's header is cut short")
        seconds, fraction, length, whole = record.unpack_from(data, at)
        if at + record.size + length > len(data):
            raise _damaged(at, f"a packet of {length} bytes runs past the end of the file")
        at += record.size + length
        yield seconds * 10**9 + fraction * tick, link, data[at - length : at], whole


def _blocks(data: Data) -> Iterator[tuple[int, str, int, bytes]]:
    at, order = 0, "<"
    while at < len(data):
        if at + 12 > len(data):
            raise _damaged(at, "a block is cut short")
        if struct.unpack_from("<I", data, at) == (_SECTION,):
            orders = [
                o for o in "<>" if struct.unpack_from(o + "I", data, at + 8) == (_BYTE_ORDER,)
            ]
            if not orders:
                raise _damaged(at, "a section has no byte-order mark")
            order = orders[0]
        kind, size = struct.unpack_from(order + "II", data, at)
        if size < 12 or size % 4 or at + size > len(data):
            raise _damaged(at, f"a block of {size} bytes does not fit the file")
        if struct.unpack_from(order + "I", data, at + size - 4) != (size,):
            raise _damaged(at, "a block's two lengths differ")
        yield at, order, kind, data[at + 8 : at + size - 4]
        at += size


def _interface(body: bytes, order: str) -> tuple[int, int, int, int]:
    """Its link type, its snap length or 0, its ticks in a second, and the seconds to add."""
    link, _, snap = struct.unpack_from(order + "HHI", body)
    ticks, offset, at = 10**6, 0, 8
    while at + 4 <= len(body):
        code, size = struct.unpack_from(order + "HH", body, at)
        if code == _RESOLUTION:
            (power,) = struct.unpack_from("B", body, at + 4)
            ticks = 2 ** (power & 0x7F) if power & 0x80 else 10**power
        elif code == _TIME_OFFSET:
            (offset,) = struct.unpack_from(order + "q", body, at + 4)
        at += 4 + -(-size // 4) * 4
    return link, snap, ticks, offset


def _read_pcapng(data: Data) -> Iterator[_Packet]:
    interfaces: list[tuple[int, int, int, int]] = []
    time = 0
    for at, order, kind, body in _blocks(data):
        try:
            if kind == _SECTION:
                interfaces = []
            elif kind == _INTERFACE:
                interfaces.append(_interface(body, order))
            elif kind == _SIMPLE_PACKET:
                link, snap, _, _ = interfaces[0]
                check_link_type(link)
                (whole,) = struct.unpack_from(order + "I", body)
                yield time, link, body[4 : 4 + min(whole, snap or whole)], whole
            elif kind in (_PACKET, _OLD_PACKET):
                layout = order + ("IIIII" if kind == _PACKET else "H2xIIII")
                number, high, low, length, whole = struct.unpack_from(layout, body)
                link, _, ticks, offset = interfaces[number]
                check_link_type(link)
                if 20 + length > len(body):
                    raise _damaged(at, "a packet is longer than its block")
                time = (high << 32 | low) * 10**9 // ticks + offset * 10**9
                if not 0 <= time // 10**9 <= _LAST_SECOND:
                    raise _damaged(at, "a packet's time is out of range")
                yield time, link, body[20 : 20 + length], whole
        except struct.error:
            raise _damaged(at, "a block is too short for its kind") from None
        except IndexError:
            raise _damaged(at, "a packet names an interface that is not described") from None


class PcapWriter:
    def __init__(self, file: BinaryIO, nanoseconds: bool) -> None:
        self._file = file
        self._tick = 1 if nanoseconds else 1000
        magic = next(magic for magic, tick in _PCAP_TICKS.items() if tick == self._tick)
        file.write(struct.pack("<IHHiIII", magic, 2, 4, 0, 0, 262144, ETHERNET))

    def write(self, time: int, frame: bytes) -> None:
        seconds, rest = divmod(time, 10**9)
        header = (min(seconds, _LAST_SECOND), rest // self._tick, len(frame), len(frame))
        self._file.write(struct.pack("<IIII", *header) + frame)


def _block(kind: int, body: bytes, *options: tuple[int, bytes]) -> bytes:
    def padded(data: bytes) -> bytes:
        return data + bytes(-len(data) % 4)

    listed = (struct.pack("<HH", code, len(value)) + padded(value) for code, value in options)
    body = padded(body) + b"".join(listed) + bytes(4 * bool(options))
    size = struct.pack("<I", len(body) + 12)
    return struct.pack("<I", kind) + size + body + size


def pcapng_start(ports: Iterable[str]) -> bytes:
    """A section, with an interface for each port."""
    interface = struct.pack("<HxxI", ETHERNET, 0)
    return _block(_SECTION, struct.pack("<IHHq", _BYTE_ORDER, 1, 0, -1)) + b"".join(
        _block(_INTERFACE, interface, (_NAME, name.encode()), (_RESOLUTION, b"\x09"))
        for name in ports
    )


def pcapng_packet(time: int, port: int, sent: bool, frame: bytes) -> bytes:
    header = struct.pack("<IIIII", port, time >> 32, time & 0xFFFFFFFF, len(frame), len(frame))
    return _block(_PACKET, header + frame, (_FLAGS, struct.pack("<I", 2 if sent else 1)))
