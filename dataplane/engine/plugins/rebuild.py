"""Brings the lengths and checksums of a changed Scapy packet up to date.

It works on the bytes, because a layer that Scapy builds anew loses its padding. Checksums follow
the change and are not computed afresh, so a wrong one stays wrong and a first fragment's right.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrSegmentRouting
from scapy.packet import Packet

_LENGTHS = {IP: ("len", 2), IPv6: ("plen", 4), UDP: ("len", 4)}
_CHECKSUMS = {IP: 10, TCP: 16, UDP: 6}


@dataclass(frozen=True)
class _Header:
    layer: Packet
    start: int
    size: int
    addresses: bytes  # of its pseudo-header

    @property
    def checksum(self) -> tuple[str, int] | None:
        """The field's name, and its place in the packet."""
        if type(self.layer) in _CHECKSUMS:
            return "chksum", self.start + _CHECKSUMS[type(self.layer)]
        name = "chksum" if isinstance(self.layer, ICMP) else "cksum"
        return (name, self.start + 2) if _is_icmp(self.layer) else None

    def total(self, data: bytes | bytearray) -> int:
        """The sum of all that its checksum covers, which is 0 if that is right."""
        if isinstance(self.layer, IP):
            return int.from_bytes(data[self.start : self.start + self.size]) % 0xFFFF
        body = data[self.start :]
        total = int.from_bytes(body + bytes(len(body) % 2))
        if not isinstance(self.layer, ICMP):
            protocol = (
                6 if isinstance(self.layer, TCP) else 17 if isinstance(self.layer, UDP) else 58
            )
            total += int.from_bytes(self.addresses) + protocol + len(body)
        return total % 0xFFFF


def _is_icmp(layer: Packet) -> bool:
    return isinstance(layer, ICMP) or type(layer).__name__.startswith("ICMPv6")


def _headers(packet: Packet, data: bytes) -> Iterator[_Header]:
    """As far as the transport header."""
    addresses = b""
    for layer in packet.iterpayloads():
        start = len(data) - len(layer)
        if isinstance(layer, IP | IPv6):
            first, end = (12, 20) if isinstance(layer, IP) else (8, 40)
            addresses = data[start + first : start + end]
        elif isinstance(layer, IPv6ExtHdrSegmentRouting) and data[start + 3]:
            addresses = addresses[:16] + data[start + 8 : start + 24]
        yield _Header(layer, start, len(layer) - len(layer.payload), addresses)
        if isinstance(layer, TCP | UDP) or _is_icmp(layer):
            return


def rebuilt(packet: Packet, before: Packet) -> bytes:
    """The bytes of `packet`, which was made from `before`. A field that was set is kept."""
    data, original = bytearray(bytes(packet)), bytes(before)
    earlier = list(_headers(before, original))

    def unchanged(header: _Header, name: str) -> _Header | None:
        value = header.layer.fields.get(name)
        alike = (old for old in earlier if type(old.layer) is type(header.layer))
        return next((old for old in alike if old.layer.fields.get(name) == value), None)

    for header in _headers(packet, bytes(data)):
        layer, start = header.layer, header.start
        if isinstance(layer, IP) and unchanged(header, "ihl"):
            data[start] = data[start] & 0xF0 | header.size // 4
        if isinstance(layer, TCP) and (old := unchanged(header, "dataofs")):
            data[start + 12] += (header.size - old.size) * 4
        name, offset = _LENGTHS.get(type(layer), ("", 0))
        if name and (old := unchanged(header, name)):
            growth = len(data) - start - (len(original) - old.start)
            data[start + offset : start + offset + 2] = (layer.fields[name] + growth).to_bytes(2)
        name, at = header.checksum or ("", 0)
        value = layer.fields.get(name)
        absent = value == 0 and isinstance(layer, UDP)
        if name and not absent and ((old := unchanged(header, name)) or value is None):
            data[at : at + 2] = bytes(2)
            checksum = ((old.total(original) if old else 0) - header.total(data)) % 0xFFFF
            data[at : at + 2] = (checksum or 0xFFFF * isinstance(layer, UDP)).to_bytes(2)
    return bytes(data)
