"""A Scapy layer with the codes of RFC 8296, which `scapy.contrib.bier` does not follow."""

from collections.abc import Iterable
from typing import Any, ClassVar, Self

from scapy.fields import BitEnumField, BitField, ByteField, ShortField, XStrLenField
from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Dot1Q, Ether
from scapy.packet import Packet, bind_layers

from dataplane.bier.bift import split_by_set
from dataplane.engine.native import lib

__all__ = ["BIER"]

_LENGTHS = {code: str(32 << code) for code in range(1, 8)}
_PAYLOADS = {1: "MPLS", 2: "MPLS upstream", 3: "Ethernet", 4: "IPv4", 5: "OAM", 6: "IPv6"}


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
        bits, length = int.from_bytes(self.bitstring, "big"), len(self.bitstring) * 8
        first = (self.bift_id - bift_id) * length + 1
        return [first + position for position in range(length) if bits >> position & 1]

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        if self.bsl is None:
            code = max(len(self.bitstring).bit_length() - 3, 0)
            pkt = pkt[:5] + bytes([code << 4 | pkt[5]]) + pkt[6:]
        return pkt + pay


bind_layers(Ether, BIER, type=lib.DP_ETHERTYPE_BIER)
bind_layers(Dot1Q, BIER, type=lib.DP_ETHERTYPE_BIER)
bind_layers(BIER, IP, proto=4)
bind_layers(BIER, IPv6, proto=6)
