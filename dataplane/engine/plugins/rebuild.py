"""Brings the lengths and checksums of a changed Scapy packet up to date.

It works on the bytes, because a layer that Scapy builds anew may lose some. Checksums follow the
change and are not computed afresh, so a wrong one stays wrong and a first fragment's right.
csrc/compiler/finish.c does the same for compiled plugins.
"""

import operator
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from itertools import takewhile
from typing import Any

from scapy.layers import inet, inet6
from scapy.packet import Packet, Padding, Raw
from scapy.utils import checksum


class Role(Enum):
    """The headers that have a length or a checksum."""

    NONE = auto()
    IP = auto()
    IPV6 = auto()
    SRH = auto()
    EXTENSION = auto()
    TCP = auto()
    UDP = auto()
    ICMP = auto()
    ICMPV6 = auto()


ROLES: dict[type[Packet], Role] = {
    **dict.fromkeys((inet.IP, inet.IPerror), Role.IP),
    **dict.fromkeys((inet6.IPv6, inet6.IPerror6), Role.IPV6),
    **dict.fromkeys((inet6.IPv6ExtHdrHopByHop, inet6.IPv6ExtHdrDestOpt), Role.EXTENSION),
    inet6.IPv6ExtHdrRouting: Role.EXTENSION,
    inet6.IPv6ExtHdrSegmentRouting: Role.SRH,
    inet.TCP: Role.TCP,
    inet.UDP: Role.UDP,
    inet.ICMP: Role.ICMP,
}
# A field's name and offset. An IPv6 header's own bytes do not count in its length.
LENGTHS = {Role.IP: ("len", 2), Role.IPV6: ("plen", 4), Role.UDP: ("len", 4)}
CHECKSUMS = {Role.IP: ("chksum", 10), Role.TCP: ("chksum", 16), Role.UDP: ("chksum", 6)}
CHECKSUMS |= {Role.ICMP: ("chksum", 2), Role.ICMPV6: ("cksum", 2)}
_PROTOCOLS = {Role.TCP: 6, Role.UDP: 17, Role.ICMPV6: 58}


def role_of(kind: type[Packet]) -> Role:
    is_icmpv6 = kind.__name__.startswith("ICMPv6") and hasattr(kind, "cksum")
    return Role.ICMPV6 if is_icmpv6 else ROLES.get(kind, Role.NONE)


@dataclass(eq=False)
class Header:
    """One layer in `data`, whose padding begins at `end`.

    That of a received layer is among the layer's `post_transforms`, since Scapy's copies keep
    those. As such it keeps the bytes that Scapy would not build as they came, like odd TCP options.
    """

    kind: type[Packet]
    role: Role
    data: bytes | bytearray
    start: int
    size: int
    end: int
    outer: "Header | None"
    segments: int = 0

    def __call__(self, built: bytes) -> bytes:
        own = bytes(self.read(0, self.size))
        if built != own:
            with suppress(Exception):  # some layers cannot be dissected by themselves
                layer = _completed(self.kind(own))
                layer.raw_packet_cache = None
                plain = layer.self_build()
                alike = len([*takewhile(bool, map(operator.eq, plain, own))])
                if built[alike:] == plain[alike:]:
                    return built[:alike] + own[alike:]
        return built

    def read(self, offset: int, size: int) -> Any:
        return self.data[self.start + offset : self.start + offset + size]

    def addresses(self) -> Any:
        """Those of the pseudo-header for what follows it."""
        if self.role in (Role.IP, Role.IPV6):
            return self.read(12, 8) if self.role is Role.IP else self.read(8, 32)
        addresses = self.outer.addresses() if self.outer else b""
        if self.role is Role.SRH and self.size >= 24 and self.read(3, 1)[0]:
            return addresses[: len(addresses) // 2] + self.read(8, 16)
        return addresses

    def total(self) -> int:
        """The sum of all that its checksum covers, which is 0 if that is right."""
        body = self.read(0, self.size if self.role is Role.IP else self.end - self.start)
        total = int.from_bytes(body + bytes(len(body) % 2))
        if self.role in _PROTOCOLS:
            total += int.from_bytes(self.addresses()) + _PROTOCOLS[self.role] + len(body)
        return total % 0xFFFF


def _completed(layer: Packet) -> Packet:
    """An ICMP error may quote half a TCP header. Scapy must not compute fields of the other."""
    if isinstance(layer, inet.TCPerror):
        layer.fields = {"dataofs": 0, "chksum": 0} | layer.fields
    return layer


def _leads_to_icmpv6(layer: Packet | None) -> bool:
    is_ipv6 = isinstance(layer, inet6.IPv6) or type(layer).__name__.startswith("IPv6ExtHdr")
    return layer is not None and is_ipv6 and layer.nh == 58 and not layer.fields.get("offset")


def _has_extension(layer: Packet) -> bool:
    return isinstance(layer, inet.ICMP) and layer.fields.get("ext") is not None


def _restore_quote(packet: Packet, data: bytes) -> None:
    """Scapy takes the end of any long ICMP error for an extension (RFC 4884), and damages it."""
    for layer in filter(_has_extension, packet.iterpayloads()):
        if (rest := layer.original[136:])[0] >> 4 != 2 or checksum(rest):
            layer.fields |= {"ext": None, "extpad": b""}
            layer.remove_payload()
            layer.do_dissect_payload(layer.original[8:])
            if padding := data[len(packet) :]:
                packet.add_payload(Padding(padding))


class Malformed(Raw):
    """The rest of a list of options or TLVs. As Raw, Scapy would give it for `packet[Raw]`."""


def _hide_malformed(layer: Packet) -> None:
    for field in layer.packetfields:
        for one in layer.fields.get(field.name) or () if field.islist else ():
            for part in one.iterpayloads():
                part.__class__ = Malformed if type(part) is Raw else type(part)


def _own_size(layer: Packet) -> int:
    return 8 if _has_extension(layer) else len(layer) - len(layer.payload)


def mark(packet: Packet, data: bytes) -> list[Header]:
    """Notes in each layer of a packet that was dissected from `data` how it came."""
    _restore_quote(packet, data)
    headers, start, end = list[Header](), 0, len(data) - len(packet.build_padding())
    for layer in packet.iterpayloads():
        if isinstance(layer, Padding):
            break
        _hide_malformed(layer)
        is_icmpv6 = _leads_to_icmpv6(layer.underlayer) and end - start >= 4
        role = Role.ICMPV6 if is_icmpv6 else ROLES.get(type(layer), Role.NONE)
        size = len(layer.raw_packet_cache or b"") or _own_size(layer)
        outer = headers[-1] if headers else None
        count = len(layer.addresses) if role is Role.SRH else 0
        headers.append(Header(type(layer), role, data, start, size, end, outer, count))
        _completed(layer).post_transforms = [*layer.post_transforms, headers[-1]]
        start += size
    return headers


def rebuilt(packet: Packet, data: bytes, received: list[Header]) -> bytes:
    """`data` is what Scapy has built of `packet`. A field that was set is kept."""
    fixed, end = bytearray(data), len(data) - len(packet.build_padding())
    fixers = list[_Fixer]()
    for layer in packet.iterpayloads():
        old = next((one for one in layer.post_transforms if isinstance(one, Header)), None)
        role, outer = old.role if old else role_of(type(layer)), fixers[-1].new if fixers else None
        start = outer.start + outer.size if outer else 0
        new = Header(type(layer), role, fixed, start, _own_size(layer), end, outer)
        copied = () if role in (Role.SRH, Role.EXTENSION) else received
        fixers.append(_Fixer(layer, new, [old] if old else [*copied]))
    for fixer in reversed(fixers):
        fixer.new.end = end + len(fixed) - len(data)
        fixer.fix()
    return bytes(fixed)


class _Fixer:
    """A layer that Scapy has made anew may have copied its fields from any of the `models`."""

    def __init__(self, layer: Packet, new: Header, models: list[Header]) -> None:
        self.layer, self.new = layer, new
        self._models = [one for one in models if one.role is new.role]

    def fix(self) -> None:
        role, new = self.new.role, self.new
        if role in (Role.SRH, Role.EXTENSION):
            self._fix_extension()
        if role is Role.IP and (old := self._unchanged("ihl", 0, 1)) and old.size != new.size:
            self._put(0, 1, new.read(0, 1)[0] & 0xF0 | new.size // 4)
        if role is Role.TCP and (old := self._unchanged("dataofs", 12, 1)):
            self._put(12, 1, new.read(12, 1)[0] + (new.size - old.size) * 4)
        if role in LENGTHS:
            self._fix_length(*LENGTHS[role])
        if role in CHECKSUMS and new.end - new.start >= CHECKSUMS[role][1] + 2:
            self._fix_checksum(*CHECKSUMS[role])

    def _is_unset(self, name: str) -> bool:
        return name in self.layer.default_fields and self.layer.getfieldval(name) is None

    def _unchanged(self, name: str, offset: int, size: int) -> Header | None:
        alike = (
            old for old in self._models if old.read(offset, size) == self.new.read(offset, size)
        )
        return None if self._is_unset(name) else next(alike, None)

    def _put(self, offset: int, size: int, value: int) -> None:
        data, start = self.new.data, self.new.start + offset
        assert isinstance(data, bytearray)
        data[start : start + size] = value.to_bytes(size)

    def _fix_extension(self) -> None:
        new, is_srh = self.new, self.new.role is Role.SRH
        old = self._unchanged("lastentry", 4, 1) if is_srh else None
        if old and old.segments != (count := len(self.layer.addresses)):
            self._put(4, 1, max(count - 1, 0))
        if (old := self._unchanged("len", 1, 1)) and old.size != new.size:
            missing = -new.size % 8
            padding = bytes([4, missing - 2]) if missing > 1 else b""  # RFC 8754 section 2.1.1
            assert isinstance(new.data, bytearray)
            new.data[new.start + new.size : new.start + new.size] = padding.ljust(missing, b"\0")
            self._put(1, 1, (new.size + missing) // 8 - 1)

    def _fix_length(self, name: str, offset: int) -> None:
        length = self.new.end - self.new.start
        if self._is_unset(name):
            self._put(offset, 2, length - 40 * (self.new.role is Role.IPV6))
        elif old := self._unchanged(name, offset, 2):
            growth = length - (old.end - old.start)
            self._put(offset, 2, int.from_bytes(old.read(offset, 2)) + growth)

    def _fix_checksum(self, name: str, offset: int) -> None:
        new, is_udp = self.new, self.new.role is Role.UDP
        old = self._unchanged(name, offset, 2)
        if self._is_unset(name) or (
            old and old.total() != new.total() and (any(new.read(offset, 2)) or not is_udp)
        ):
            self._put(offset, 2, 0)
            checksum = ((old.total() if old else 0) - new.total()) % 0xFFFF
            self._put(offset, 2, checksum or 0xFFFF * is_udp)
