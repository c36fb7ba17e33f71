"""Scapy layers: BIER with RFC 8296's codes, unlike `scapy.contrib.bier`, and reliable multicast."""

from collections.abc import Iterable
from typing import Any, ClassVar, Self

from scapy.fields import (
    BitEnumField,
    BitField,
    ByteField,
    IntField,
    LenField,
    ShortField,
    XIntField,
    XLongField,
    XStrLenField,
)
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Dot1Q, Ether
from scapy.packet import Packet, bind_layers

from dataplane.bier.bift import split_by_set
from dataplane.engine.native import lib

__all__ = ["BIER", "Feedback", "Nack", "Report", "Shim"]

_LENGTHS = {code: str(32 << code) for code in range(1, 8)}
_PAYLOADS = {1: "MPLS", 2: "MPLS upstream", 3: "Ethernet", 4: "IPv4", 5: "OAM", 6: "IPv6"}
_PAYLOADS |= {lib.DP_BIER_SHIM: "reliable"}


class BIER(Packet):
    """The non-MPLS header. `bsl` follows from `bitstring` unless it is set."""

    name = "BIER"
    fields_desc: ClassVar[list[Any]] = [
        BitField("bift_id", 1, 20),
        BitField("tc", 0, 3),
        BitField("s", 1, 1),
        ByteField("ttl", 64),
        BitField("nibble", 0, 4),
        BitField("version", 0, 4),
        BitEnumField("bsl", None, 4, _LENGTHS),
        BitField("entropy", 0, 20),
        BitField("oam", 0, 2),
        BitField("reserved", 0, 2),
        BitField("dscp", 0, 6),
        BitEnumField("proto", 0, 6, _PAYLOADS),
        ShortField("bfir_id", 0),
        XStrLenField("bitstring", bytes(32), length_from=lambda header: 4 << header.bsl),
    ]

    @classmethod
    def to(cls, ids: Iterable[int], length: int = 256, bift_id: int = 1, **fields: Any) -> Self:
        """A header for BFR-ids of one set. `bift_id` is that of set 0."""
        sets = split_by_set(ids, length) or {0: 0}
        if len(sets) > 1 or min(sets) < 0:
            raise ValueError("BFR-ids start at 1, and one header holds those of one set")
        ((number, bits),) = sets.items()
        return cls(bift_id=bift_id + number, bitstring=bits.to_bytes(length // 8, "big"), **fields)

    def ids(self, bift_id: int = 1) -> list[int]:
        """The BFR-ids whose bits are set. `bift_id` is that of set 0."""
        return self._named(self.bitstring, bift_id)

    def _named(self, string: bytes, bift_id: int) -> list[int]:
        bits, length = int.from_bytes(string, "big"), len(self.bitstring) * 8
        first = (self.bift_id - bift_id) * length + 1
        return [first + position for position in range(length) if bits >> position & 1]

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        if self.bsl is None:
            code = max(len(self.bitstring).bit_length() - 3, 0)
            pkt = pkt[:5] + bytes([code << 4 | pkt[5]]) + pkt[6:]
        return pkt + pay


_TYPES = {0: "data", 1: "repair", 2: "heartbeat", 3: "NACK", 4: "report", 5: "note"}


def _peerstring(name: str, number: int) -> XStrLenField:
    def size(shim: Packet) -> int:
        known = isinstance(shim.underlayer, BIER) and shim.peerstrings >= number
        return len(shim.underlayer.bitstring) if known and shim.underlayer else 0

    return XStrLenField(name, b"", length_from=size)


class Shim(Packet):
    """Reliable multicast's header. `peerstrings` and `length` are computed unless they are set."""

    name = "Reliable BIER"
    fields_desc: ClassVar[list[Any]] = [
        BitField("version", 1, 4),
        BitEnumField("type", 0, 4, _TYPES),
        *(BitField(flag, 0, 1) for flag in ("lossless", "ended", "closed", "by_peer")),
        BitField("unused", 0, 2),
        BitField("peerstrings", None, 2),
        LenField("length", None),
        XIntField("flow", 0),
        *(IntField(name, 0) for name in ("sequence", "age")),
        *(ShortField(name, 0) for name in ("source", "port", "kept", "backlog", "report_ms")),
        ShortField("round_trip_ms", 0),
        IntField("tally", 0),
        _peerstring("near", 1),
        _peerstring("far", 2),
    ]

    def peers(self, bift_id: int = 1) -> tuple[list[int], list[int]]:
        """The BFR-ids of both peerstrings. `bift_id` is that of set 0."""
        assert isinstance(self.underlayer, BIER)
        return self.underlayer._named(self.near, bift_id), self.underlayer._named(self.far, bift_id)

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        if self.peerstrings is None:
            pkt = pkt[:1] + bytes([pkt[1] | bool(self.near) + bool(self.far)]) + pkt[2:]
        return pkt + pay

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes | None]:
        return s[: self.length], s[self.length :]

    def guess_payload_class(self, payload: bytes) -> type[Packet]:
        if self.port:
            return self.default_payload_class(payload)
        return IP if payload[0] >> 4 == 4 else IPv6


class Feedback(Packet):
    """Starts a NACK, a report or a note, from the BFR-id `sender`, on a flow of `source`."""

    name = "Reliable BIER feedback"
    fields_desc: ClassVar[list[Any]] = [
        BitField("version", 1, 4),
        BitEnumField("type", 3, 4, _TYPES),
        ByteField("unused", 0),
        *(ShortField(name, 0) for name in ("sender", "source", "pad")),
        XIntField("flow", 0),
    ]


class Nack(Packet):
    """Bit n of `wanted` asks for the packet `first` + n."""

    name = "NACK"
    fields_desc: ClassVar[list[Any]] = [IntField("first", 0), XLongField("wanted", 1)]

    def sequences(self) -> list[int]:
        """The sequence numbers that it asks for."""
        return [(self.first + n) % 2**32 for n in range(64) if self.wanted >> n & 1]


class Report(Packet):
    """A receiver's progress, which it sends to the source of a flow."""

    name = "Report"
    fields_desc: ClassVar[list[Any]] = [
        *(
            IntField(name, 0)
            for name in ("delivered", "seen", "age", "tally", "clock", "originals")
        ),
        *(IntField(name, 0) for name in ("from_peers", "from_source", "lost", "verdict")),
    ]


bind_layers(Ether, BIER, type=lib.DP_ETHERTYPE_BIER)
bind_layers(Dot1Q, BIER, type=lib.DP_ETHERTYPE_BIER)
bind_layers(BIER, IP, proto=4)
bind_layers(BIER, IPv6, proto=6)
bind_layers(BIER, Shim, proto=lib.DP_BIER_SHIM)
bind_layers(UDP, Feedback, sport=lib.DP_FEEDBACK_PORT, dport=lib.DP_FEEDBACK_PORT)
bind_layers(Feedback, Nack, type=3)
bind_layers(Feedback, Report, type=4)
