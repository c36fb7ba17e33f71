"""The benchmark's network, and its frames as bytes."""

import struct
from collections.abc import Sequence
from ipaddress import IPv6Address

import numpy as np
from numpy.typing import NDArray

IN_MAC, OUT_MAC, CLIENT_MAC = "02:00:00:00:00:01", "02:00:00:00:01:01", "02:00:00:00:00:02"
NEIGHBOURS = {f"2001:db8:b::{n}": f"02:00:00:00:01:0{n}" for n in range(2, 6)}
OWN, GATEWAY = "2001:db8:b::1", "2001:db8:b::2"
PORTS = {
    "in0": {"addresses": ["2001:db8:a::1/64"], "mac": IN_MAC},
    "out0": {"addresses": [f"{OWN}/64"], "mac": OUT_MAC, "neighbours": NEIGHBOURS},
}
PREFIXES = ("2001:db8:100::/40", "fc00::/16")
CLIENT, SERVER, VIP = "2001:db8:c::", "2001:db8:100::1", "2001:db8:f::1"
IPV6_TYPE, BIER_TYPE = b"\x86\xdd", b"\xab\x37"
# Places in a frame without an SRH.
NETWORK, HOP_LIMIT, TRANSPORT = 14, 21, 54
SOURCE, DESTINATION = slice(22, 38), slice(38, TRANSPORT)
CLIENT_PORT, SERVICE_PORT = 4000, 80
_ROUTING = 43
Rows = NDArray[np.uint8]
Transport = tuple[int, bytes]


def packed(address: str) -> bytes:
    return IPv6Address(address).packed


def ethernet(destination: str, source: str, kind: bytes = IPV6_TYPE) -> bytes:
    return bytes.fromhex((destination + source).replace(":", "")) + kind


def tcp(source: int = CLIENT_PORT, destination: int = SERVICE_PORT) -> Transport:
    """An ACK with timestamps, whose echo ends it."""
    header = struct.pack("!HHIIBBHHH", source, destination, 1, 1, 8 << 4, 0x10, 512, 0xFFFF, 0)
    return 6, header + struct.pack("!4BII", 1, 1, 8, 10, 1, 0)


UDP: Transport = 17, struct.pack("!HHHH8x", CLIENT_PORT, SERVICE_PORT, 16, 0xFFFF)


def packet(
    path: Sequence[bytes],
    left: int = 0,
    transport: Transport = UDP,
    source: bytes = packed(CLIENT),
    hop_limit: int = 64,
    tag: int = 0,
    label: int = 0,
) -> bytes:
    """It follows `path`, with an SRH if that is longer than one address."""
    first, payload = transport
    if len(path) > 1:
        fixed = struct.pack("!BBBBBxH", first, 2 * len(path), 4, left, len(path) - 1, tag)
        payload, first = fixed + b"".join(reversed(path)) + payload, _ROUTING
    header = struct.pack("!IHBB", 6 << 28 | label, len(payload), first, hop_limit)
    return header + source + path[-1 - left] + payload


def for_flows(model: bytes, flows: int) -> Rows:
    """One frame for each flow, in a random order. The client's address ends in its number."""
    rows = np.tile(np.frombuffer(model, np.uint8), (flows, 1))
    at = model.index(packed(CLIENT)) + 12
    numbers = np.random.default_rng(1).permutation(flows).astype(">u4")
    rows[:, at : at + 4] = numbers.view(np.uint8).reshape(-1, 4)
    return rows
