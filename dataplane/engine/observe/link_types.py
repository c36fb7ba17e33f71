"""Makes Ethernet frames of captured packets, whatever their link type.

The types and their headers are those of tcpdump.org's list of link-layer header types.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field

from dataplane.inputs import InputError

ETHERNET, _COOKED, _COOKED_2 = 1, 113, 276
# By link type, the bytes before a bare IP packet: BSD's loopbacks, and the numbers of raw IP.
_BEFORE_IP = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}
_COOKED_HEADER, _COOKED_2_HEADER = struct.Struct("!H2xH8s2s"), struct.Struct("!2s2xI2xBB8s")
_TO_US, _BROADCAST, _MULTICAST, _TO_OTHER, _OUTGOING = range(5)  # Linux's packet types
_IPV4, _IPV6, _VLAN = b"\x08\x00", b"\x86\xdd", b"\x81\x00"
_SOME_HOST, _ALL_HOSTS = bytes.fromhex("020000000002"), b"\xff" * 6
_RUNT = bytes(13)  # less than an Ethernet header, so the engine drops it as `truncated`


def check_link_type(link: int) -> None:
    if link not in (ETHERNET, _COOKED, _COOKED_2, *_BEFORE_IP):
        raise InputError(
            f"its link type is {link}, which is not Ethernet, Linux cooked or raw IP; "
            "capture on an Ethernet interface or on `any`"
        )


@dataclass
class Framer:
    """Frames a capture's packets for a port, and counts what its user should hear of."""

    mac: bytes = bytes.fromhex("020000000001")
    vlan: int | None = None
    takes_outgoing: bool = False
    _left_out: int = 0
    _cut: int = 0
    _snap_length: int = 0
    _interfaces: set[int] = field(default_factory=set)

    def frame(self, link: int, data: bytes, length: int) -> bytes | None:
        """`length` is that of the packet before it was captured. None leaves the packet out."""
        try:
            frame = data if link == ETHERNET else self._convert(link, data)
        except struct.error:
            frame = _RUNT
        # `editcap -C` also shortens packets, but may have taken only a header or a trailer.
        if frame is not None and len(data) < length and not _has_whole_ip_packet(frame):
            self._cut += 1
            self._snap_length = max(self._snap_length, len(data))
            return _RUNT  # the engine cannot tell a cut BIER or BIG TCP frame from a whole one
        return frame

    def warnings(self) -> Iterator[str]:
        if self._cut:
            yield (
                f"a snap length of {self._snap_length} bytes has cut {self._cut} of its packets, "
                "which are dropped as `truncated`; capture whole packets, with `tcpdump -s 0`"
            )
        if self._left_out:
            yield (
                f"the capturing host sent {self._left_out} of its packets, which are left out; "
                "add --outgoing to replay them too"
            )
        if len(self._interfaces) > 1:
            indexes = ", ".join(map(str, sorted(self._interfaces)))
            yield (
                f"its packets come from {len(self._interfaces)} interfaces ({indexes:.100}), and "
                "all go to this port; to select one, run `tcpdump -r FILE -w NEW ifindex N`"
            )

    def _convert(self, link: int, data: bytes) -> bytes | None:
        interface = None
        if link == _COOKED:
            kind, size, source, ethertype = _COOKED_HEADER.unpack_from(data)
            packet = data[_COOKED_HEADER.size :]
        elif link == _COOKED_2:
            ethertype, interface, kind, size, source = _COOKED_2_HEADER.unpack_from(data)
            packet = data[_COOKED_2_HEADER.size :]
        else:
            kind, size, source, packet = _TO_US, 0, b"", data[_BEFORE_IP[link] :]
            ethertype = _IPV6 if packet and packet[0] >> 4 == 6 else _IPV4
        if kind == _OUTGOING and not self.takes_outgoing:
            self._left_out += 1
            return None
        if interface is not None:
            self._interfaces.add(interface)
        others = {_BROADCAST: _ALL_HOSTS, _MULTICAST: _ALL_HOSTS, _TO_OTHER: _SOME_HOST}
        destination = _group_mac(ethertype, packet) or others.get(kind, self.mac)
        tag = _VLAN + self.vlan.to_bytes(2) if self.vlan and ethertype != _VLAN else b""
        return b"".join(
            (destination, source[:6] if size == 6 else _SOME_HOST, tag, ethertype, packet)
        )


def _group_mac(ethertype: bytes, packet: bytes) -> bytes | None:
    """RFC 2464 section 7, and RFC 1112 section 6.4."""
    if ethertype == _IPV6 and len(packet) >= 40 and packet[24] == 0xFF:
        return b"\x33\x33" + packet[36:40]
    if ethertype == _IPV4 and len(packet) >= 20 and packet[16] >> 4 == 0xE:
        return bytes((1, 0, 0x5E, packet[17] & 0x7F)) + packet[18:20]
    return None


def _has_whole_ip_packet(frame: bytes) -> bool:
    start = 18 if frame[12:14] == _VLAN else 14
    ethertype, header = frame[start - 2 : start], frame[start : start + 6]
    stated = int.from_bytes(header[4:] if ethertype == _IPV6 else header[2:4])
    end = start + stated + (40 if ethertype == _IPV6 else 0)
    return ethertype in (_IPV4, _IPV6) and stated > 0 and end <= len(frame)
