"""The benchmark's network, and its frames as bytes."""

import struct
from collections.abc import Sequence
from ipaddress import ip_address

import numpy as np
from numpy.typing import NDArray

IN_MAC, OUT_MAC, CLIENT_MAC = "02:00:00:00:00:01", "02:00:00:00:01:01", "02:00:00:00:00:02"
NEIGHBOURS = {f"2001:db8:b::{n}": f"02:00:00:00:01:0{n}" for n in range(2, 6)}
OWN, GATEWAY = "2001:db8:b::1", "2001:db8:b::2"
GATEWAY4, CLIENT4, SERVER4 = "198.51.100.2", "10.0.0.0", "100.0.0.0"
KNOWN_MACS = NEIGHBOURS | {GATEWAY4: NEIGHBOURS[GATEWAY]}
ADDRESSES = {"in0": ["2001:db8:a::1/64", "192.0.2.1/24"], "out0": [f"{OWN}/64", "198.51.100.1/24"]}
PORTS = {
    "in0": {"addresses": ADDRESSES["in0"], "mac": IN_MAC},
    "out0": {"addresses": ADDRESSES["out0"], "mac": OUT_MAC, "neighbours": KNOWN_MACS},
}
ROUTES = {"2001:db8:100::/40": GATEWAY, "fc00::/16": GATEWAY, "100.0.0.0/7": GATEWAY4}
CLIENT, SERVER, VIP = "2001:db8:c::", "2001:db8:100::1", "2001:db8:f::1"
IPV4_TYPE, IPV6_TYPE, BIER_TYPE = b"\x08\x00", b"\x86\xdd", b"\xab\x37"
# Places in a frame without an SRH.
NETWORK, HOP_LIMIT, TRANSPORT = 14, 21, 54
SOURCE, DESTINATION = slice(22, 38), slice(38, TRANSPORT)
CLIENT_PORT, SERVICE_PORT = 4000, 80
_ROUTING = 43
Rows = NDArray[np.uint8]
Transport = tuple[int, bytes]


def packed(address: str) -> bytes:
    return ip_address(address).packed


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


def with_checksums(frames: Rows) -> Rows:
    """Puts the right ones into frames of UDP over IPv4."""
    words = frames.view(">u2")
    words[:, 12] = words[:, 20] = 0
    pseudo = words[:, 13:17].sum(axis=1) + 17 + words[:, 19]
    for at, total in ((12, words[:, 7:17].sum(axis=1)), (20, pseudo + words[:, 17:].sum(axis=1))):
        words[:, at] = -total.astype(np.int64) % 0xFFFF
    words[words[:, 20] == 0, 20] = 0xFFFF
    return frames


def ipv4_flows(flows: int) -> Rows:
    """One UDP frame of 60 bytes for each, in a random order. Each has its own client and server."""
    header = struct.pack("!BxH4xBB2x", 0x45, 46, 64, 17) + bytes(8)
    udp = struct.pack("!HHH20x", CLIENT_PORT, SERVICE_PORT, 26)
    model = ethernet(IN_MAC, CLIENT_MAC, IPV4_TYPE) + header + udp
    rows, numbers = np.tile(np.frombuffer(model, np.uint8), (flows, 1)), np.arange(flows)
    for at, first, seed in ((26, CLIENT4, 1), (30, SERVER4, 2)):
        hosts = int(ip_address(first)) + np.random.default_rng(seed).permutation(numbers)
        rows[:, at : at + 4] = hosts.astype(">u4").view(np.uint8).reshape(-1, 4)
    return with_checksums(rows)


def forwarded_ipv4(frame: bytes, source: bytes | None = None, port: bytes | None = None) -> bytes:
    """One of those as it leaves, perhaps with another source address and port."""
    link = ethernet(NEIGHBOURS[GATEWAY], OUT_MAC, IPV4_TYPE)
    front = frame[NETWORK:22] + bytes([frame[22] - 1]) + frame[23:26]
    rest = (source or frame[26:30]) + frame[30:34] + (port or frame[34:36]) + frame[36:]
    return with_checksums(np.array([[*link, *front, *rest]], np.uint8)).tobytes()
