"""The bytes of a Segment Routing Header (RFC 8754 section 2)."""

import re
import struct
from dataclasses import dataclass
from ipaddress import IPv6Address
from typing import Annotated, NamedTuple

from pydantic import BeforeValidator, Field, PlainValidator

from dataplane.engine.native import CData, ffi, lib
from dataplane.inputs import Address6, InputError

MAX_SIZE = 1280
_ROUTING_TYPE = 4


def _ordered(segments: object) -> object:
    if isinstance(segments, set | frozenset):
        raise InputError("a set of segments has no order; give a list")
    return segments


Segments = Annotated[
    tuple[Address6, ...],
    Field(min_length=1, max_length=lib.DP_MAX_SEGMENTS),
    BeforeValidator(_ordered),
]


class _Tlv(NamedTuple):
    type: int
    value: bytes

    def __str__(self) -> str:
        return f"{self.type}:{self.value.hex()}"


def _parse_tlv(given: object) -> _Tlv:
    if isinstance(given, tuple) and len(given) == 2 and isinstance(given[1], bytes):
        given = _Tlv(*given)
    match = re.fullmatch(r"([0-9]{1,3}):((?:[0-9a-fA-F]{2}){0,255})", str(given))
    if not match or int(match[1]) > 255:
        raise InputError(f"{given!r:.80} is not a TLV; write its type and bytes like 124:c0ffee")
    if int(match[1]) in (lib.DP_TLV_PAD1, lib.DP_TLV_PADN, lib.DP_TLV_HMAC):
        raise InputError(f"the router makes TLVs of type {match[1]} itself; remove it")
    return _Tlv(int(match[1]), bytes.fromhex(match[2]))


Tlv = Annotated[tuple[int, bytes], PlainValidator(_parse_tlv)]


@dataclass(frozen=True)
class Srh:
    segments: tuple[IPv6Address, ...]  # in the order of the visits
    tag: int = 0
    tlvs: tuple[tuple[int, bytes], ...] = ()
    key: CData = ffi.NULL  # a `struct dp_hmac_key *`
    sender: IPv6Address | None = None  # heads the list, as a segment that is behind the packet

    @property
    def has_tlvs(self) -> bool:
        return bool(self.tlvs or self.key)

    def for_insertion(self) -> bytes:
        """With room for the packet's destination as the last segment."""
        return self._pack([*self.segments, IPv6Address(0)], left=len(self.segments))

    def for_tunnel(self, source: IPv6Address, reduced: bool) -> bytes:
        """Signed; and empty where a reduced header would say nothing."""
        left = len(self.segments) - 1
        if reduced and not (left or self.tag or self.has_tlvs):
            return b""
        header = self._pack(list(self.segments[1:] if reduced and left else self.segments), left)
        if not self.key:
            return header
        signed = ffi.new("uint8_t[]", header)
        if not lib.dp_hmac_sign(self.key, source.packed, signed):
            raise InputError("libcrypto refuses the key's algorithm; choose another")
        return bytes(ffi.buffer(signed, len(header)))

    def _pack(self, listed: list[IPv6Address], left: int) -> bytes:
        listed = [self.sender, *listed] if self.sender else listed
        body = b"".join(segment.packed for segment in reversed(listed))
        body += b"".join(bytes([kind, len(value)]) + value for kind, value in self.tlvs)
        gap = -len(body) % 8
        body += bytes([lib.DP_TLV_PADN, gap - 2]).ljust(gap, b"\0") if gap > 1 else bytes(gap)
        flags = 0
        if self.key:
            flags = lib.DP_SRH_LINUX_HMAC if self.key.like_linux else 0
            reduced = lib.DP_HMAC_REDUCED if left == len(listed) and not flags else 0
            length = 6 + lib.DP_HMAC_SIZE
            body += struct.pack("!BBHI", lib.DP_TLV_HMAC, length, reduced, self.key.id)
            body += bytes(lib.DP_HMAC_SIZE)
        if 8 + len(body) > MAX_SIZE:
            raise InputError(f"its SRH would be longer than {MAX_SIZE} bytes; shorten it")
        fixed = (0, len(body) // 8, _ROUTING_TYPE, left, len(listed) - 1, flags, self.tag)
        return struct.pack("!BBBBBBH", *fixed) + body
