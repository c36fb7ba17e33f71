"""The messages of MLD (RFC 2710 and 3810) and IGMP (RFC 1112, 2236 and 3376), in one form.

Addresses have 16 bytes here, with IPv4 mapped. Scapy would be too slow for a flood of these.
"""

import struct
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import IntEnum
from ipaddress import IPv6Address
from typing import NamedTuple

ANY, _MAPPED = bytes(16), bytes(10) + b"\xff\xff"
ROBUSTNESS = 2
_MOST_BYTES = 800  # of a message, so that it fits behind a long bitstring
_MOST_SOURCES = 40
_QUERIES, _REPORTS = {4: 0x11, 6: 130}, {4: 0x22, 6: 143}
_IGMPV1_REPORT, _OLDER_REPORTS, _OLDER_LEAVES = 0x12, (0x12, 0x16, 131), (0x17, 132)
_ALL_HOSTS = {4: IPv6Address("::ffff:224.0.0.1").packed, 6: IPv6Address("ff02::1").packed}
_ALL_ROUTERS = {4: IPv6Address("::ffff:224.0.0.22").packed, 6: IPv6Address("ff02::16").packed}


class Kind(IntEnum):
    IS_INCLUDE = 1
    IS_EXCLUDE = 2
    TO_INCLUDE = 3
    TO_EXCLUDE = 4
    ALLOW = 5
    BLOCK = 6


class Record(NamedTuple):
    kind: int
    group: bytes
    sources: Sequence[bytes] = ()


class Report(NamedTuple):
    records: Sequence[Record]
    is_igmpv1: bool = False


class Query(NamedTuple):
    """A general one has the group ANY. `interval` is its sender's, or 0 if it does not say."""

    sender: bytes
    group: bytes = ANY
    sources: Sequence[bytes] = ()
    seconds: float = 0  # within which hosts answer
    interval: int = 0
    suppresses: bool = False


def version_of(address: bytes) -> int:
    return 4 if address.startswith(_MAPPED) else 6


def text_of(address: bytes) -> str:
    return "*" if address == ANY else str((one := IPv6Address(address)).ipv4_mapped or one)


def unspecified(version: int) -> bytes:
    return ANY if version == 6 else _MAPPED + bytes(4)


class _Reader:
    def __init__(self, data: bytes, version: int) -> None:
        self.data, self._size = data, 4 if version == 4 else 16
        self.at = 0

    def numbers(self, layout: str) -> tuple[int, ...]:
        self.at += struct.calcsize(layout)
        return struct.unpack_from(layout, self.data, self.at - struct.calcsize(layout))

    def addresses(self, count: int) -> list[bytes]:
        start, self.at = self.at, self.at + count * self._size
        if self.at > len(self.data):
            raise struct.error("it is cut short")
        prefix = _MAPPED * (self._size == 4)
        return [
            prefix + self.data[at : at + self._size] for at in range(start, self.at, self._size)
        ]


def _records(reader: _Reader) -> Iterator[Record]:
    for _ in range(reader.numbers("!6xH")[0]):
        kind, words, count = reader.numbers("!BBH")
        group, *sources = reader.addresses(1 + count)
        reader.at += 4 * words
        yield Record(kind, group, sources)


def _query(reader: _Reader, sender: bytes, group: bytes, version: int) -> Query:
    group = ANY if group == unspecified(version) else group
    if len(reader.data) < reader.at + 4:
        return Query(sender, group)
    flags, code, count = reader.numbers("!BBH")
    interval = code if code < 128 else (code & 15 | 16) << (code >> 4 & 7) + 3
    return Query(sender, group, reader.addresses(count), 0, interval, bool(flags & 8))


def parse(packet: bytes) -> Query | Report | None:
    """Of an IP packet that the engine has found sound. None if its message is not."""
    if (version := packet[0] >> 4) == 4:
        sender, start = _MAPPED + packet[12:16], (packet[0] & 15) * 4
    else:
        sender, start = packet[8:24], 40 if packet[6] else 48 + 8 * packet[41]
    reader = _Reader(packet[start:], version)
    try:
        if (kind := reader.data[0]) == _REPORTS[version]:
            return Report([*_records(reader)])
        reader.at = 4 if version == 4 else 8
        (group,) = reader.addresses(1)
        if kind == _QUERIES[version]:
            return _query(reader, sender, group, version)
    except struct.error:
        return None
    if kind in _OLDER_REPORTS:
        return Report([Record(Kind.TO_EXCLUDE, group)], kind == _IGMPV1_REPORT)
    return Report([Record(Kind.TO_INCLUDE, group)]) if kind in _OLDER_LEAVES else None


def _with_checksum(data: bytes, at: int, pseudo: bytes = b"") -> bytes:
    return data[:at] + (-int.from_bytes(pseudo + data) % 0xFFFF).to_bytes(2) + data[at + 2 :]


def _packet(source: bytes, destination: bytes, message: bytes) -> bytes:
    """With a hop limit of 1 and a Router Alert."""
    if version_of(destination) == 4:
        fixed = struct.pack("!BBH2xHBB2x", 0x46, 0xC0, 24 + len(message), 0x4000, 1, 2)
        header = fixed + source[12:] + destination[12:] + b"\x94\x04\0\0"
        return _with_checksum(header, 10) + _with_checksum(message, 2)
    pseudo = source + destination + struct.pack("!HH", len(message), 58)
    header = struct.pack("!IHBB", 6 << 28, 8 + len(message), 0, 1) + source + destination
    return header + b"\x3a\0\x05\x02\0\0\x01\0" + _with_checksum(message, 2, pseudo)


def _on_wire(version: int, *addresses: bytes) -> bytes:
    return b"".join(one[12 * (version == 4) :] for one in addresses)


def _in_parts(sources: Sequence[bytes]) -> Iterator[Sequence[bytes]]:
    return (sources[at : at + _MOST_SOURCES] for at in range(0, len(sources) or 1, _MOST_SOURCES))


def write_query(query: Query, version: int) -> Iterator[bytes]:
    """Its times must be short enough to be written as they are: 12 and 127 seconds."""
    kind = _QUERIES[version]
    if version == 4:
        start = struct.pack("!BB2x", kind, round(query.seconds * 10))
    else:
        start = struct.pack("!B3xH2x", kind, round(query.seconds * 1000))
    destination = _ALL_HOSTS[version] if query.group == ANY else query.group
    for sources in _in_parts(query.sources):
        rest = struct.pack("!BBH", ROBUSTNESS, query.interval, len(sources))
        message = start + _on_wire(version, query.group) + rest + _on_wire(version, *sources)
        yield _packet(query.sender, destination, message)


def records_of(
    channels: Iterable[tuple[bytes, bytes]], is_wanted: Callable[[tuple[bytes, bytes]], object]
) -> Iterator[Record]:
    """They join or leave these pairs of a group and a source."""
    lists = defaultdict[tuple[Kind, bytes], list[bytes]](list)
    for group, source in channels:
        if source == ANY:
            yield Record(Kind.TO_EXCLUDE if is_wanted((group, ANY)) else Kind.TO_INCLUDE, group)
        else:
            lists[Kind.ALLOW if is_wanted((group, source)) else Kind.BLOCK, group].append(source)
    yield from (Record(kind, group, sources) for (kind, group), sources in lists.items())


def write_reports(records: Iterable[Record], sender: bytes | None = None) -> Iterator[bytes]:
    """Each family's records stay in their order."""
    batches: dict[int, list[list[bytes]]] = {4: [], 6: []}
    room = {4: 0, 6: 0}
    for kind, group, all_sources in records:
        version = version_of(group)
        for sources in _in_parts(all_sources):
            data = struct.pack("!BxH", kind, len(sources)) + _on_wire(version, group, *sources)
            if len(data) > room[version]:
                batches[version].append([])
                room[version] = _MOST_BYTES
            batches[version][-1].append(data)
            room[version] -= len(data)
    for version, some in batches.items():
        for batch in some:
            message = struct.pack("!B5xH", _REPORTS[version], len(batch)) + b"".join(batch)
            yield _packet(sender or unspecified(version), _ALL_ROUTERS[version], message)
