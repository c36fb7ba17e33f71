"""The work that is timed: for each case our configuration, VPP's, and the right output."""

import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from ipaddress import IPv6Address
from typing import Any

import numpy as np

IN_MAC, OUT_MAC = "02:00:00:00:00:01", "02:00:00:00:01:01"
NEIGHBOURS = {f"2001:db8:b::{n}": f"02:00:00:00:01:0{n}" for n in range(2, 6)}
GATEWAY = "2001:db8:b::2"
PORTS = {
    "in0": {"addresses": ["2001:db8:a::1/64"], "mac": IN_MAC},
    "out0": {"addresses": ["2001:db8:b::1/64"], "mac": OUT_MAC, "neighbours": NEIGHBOURS},
}
PREFIXES = ("2001:db8:100::/40", "fc00::/16")
CLIENT, SERVER, VIP = "2001:db8:c::", "2001:db8:100::1", "2001:db8:f::1"
END, SEGMENTS = "fc00:9::e", ("fc00:1::1", "fc00:2::1")
BACKENDS = [f"fc00:5::{n:x}" for n in range(1, 49)]
UDP, ROUTING, IPV6_TYPE = 17, 43, b"\x86\xdd"
_SOURCE = slice(22, 38)


@dataclass(frozen=True)
class Case:
    name: str
    frame: bytes
    # For a frame as it came in, each list of frames that would be right.
    right: Callable[[bytes], Sequence[Sequence[bytes]]]
    routes: Sequence[str] = ()
    sections: dict[str, Any] = field(default_factory=dict)
    vpp: Sequence[str] = ()
    vpp_frame: bytes | None = None
    flows: int = 1000
    copies: int = 1

    def frames(self, model: bytes) -> bytes:
        """One frame for each flow, back to back. They differ in their source address."""
        rows = np.tile(np.frombuffer(model, np.uint8), (self.flows, 1))
        at = model.index(_packed(CLIENT)) + 12
        numbers = np.random.default_rng(1).permutation(self.flows).astype(">u4")
        rows[:, at : at + 4] = numbers.view(np.uint8).reshape(-1, 4)
        return rows.tobytes()


def _packed(address: str) -> bytes:
    return IPv6Address(address).packed


def _ethernet(destination: str, source: str, kind: bytes = IPV6_TYPE) -> bytes:
    return bytes.fromhex((destination + source).replace(":", "")) + kind


def _packet(path: Sequence[str], left: int = 0, source: bytes = b"", hop_limit: int = 64) -> bytes:
    """A small UDP packet that follows `path`, with an SRH if that is longer than one address."""
    payload, first = struct.pack("!HHHH8x", 4000, 80, 16, 0xFFFF), UDP
    if len(path) > 1:
        fixed = struct.pack("!BBBBB3x", UDP, 2 * len(path), 4, left, len(path) - 1)
        payload, first = fixed + b"".join(map(_packed, reversed(path))) + payload, ROUTING
    header = struct.pack("!IHBB", 6 << 28, len(payload), first, hop_limit)
    return header + (source or _packed(CLIENT)) + _packed(path[-1 - left]) + payload


def _arriving(path: Sequence[str], left: int = 0) -> bytes:
    return _ethernet(IN_MAC, "02:00:00:00:00:02") + _packet(path, left)


def _leaving(*paths: Sequence[str], left: int = 0) -> Callable[[bytes], list[list[bytes]]]:
    link = _ethernet(NEIGHBOURS[GATEWAY], OUT_MAC)
    return lambda frame: [[link + _packet(path, left, frame[_SOURCE], 63)] for path in paths]


def _maglev(name: str, flows: int) -> Case:
    service = {
        "vip": VIP,
        "protocol": "udp",
        "port": 80,
        "backends": [{"sid": s} for s in BACKENDS],
    }
    # Both flow tables are about half full. VPP's buckets hold four flows each.
    capacity = 1 << flows.bit_length()
    return Case(
        name,
        _arriving([VIP]),
        _leaving(*([sid, VIP] for sid in BACKENDS), left=1),
        sections={"services": [service], "flows": {"capacity": capacity}},
        vpp=[
            f"lb conf ip6-src-address 2001:db8:b::1 buckets {capacity // 2} timeout 120",
            f"lb vip {VIP}/128 encap gre6 new_len 65536",
            *(f"lb as {VIP}/128 {sid}" for sid in BACKENDS),
        ],
        flows=flows,
    )


def _bier() -> Case:
    ids = dict(zip(NEIGHBOURS, (1, 65, 129, 193), strict=True))
    link = _ethernet(IN_MAC, "02:00:00:00:00:02", b"")

    def header(ttl: int, receivers: Sequence[int], second: int = 3 << 20, label: int = 1) -> bytes:
        bits = sum(1 << (one - 1) for one in receivers)
        return struct.pack("!IIHH", label << 12 | 0x100 | ttl, second, 6, 9) + bits.to_bytes(32)

    def right(frame: bytes) -> list[list[bytes]]:
        rest = frame[len(link) + 2 + 44 :]
        return [
            [
                _ethernet(NEIGHBOURS[via], OUT_MAC, b"\xab\x37") + header(63, [one]) + rest
                for via, one in ids.items()
            ]
        ]

    everyone, payload = list(ids.values()), _packet(["ff3e::1"])
    return Case(
        "bier-4-copies",
        link + b"\xab\x37" + header(64, everyone) + payload,
        right,
        sections={"bier": {"neighbours": [{"via": via, "ids": [one]} for via, one in ids.items()]}},
        # VPP's command line offers BIER over MPLS only, with its own version and length codes.
        vpp=[
            "mpls table add 0",
            "set interface mpls pg0 enable",
            "set interface mpls pg1 enable",
            "bier table add sd 0 set 0 bsl 256 mpls 77",
            *(
                f"bier route add sd 0 set 0 bsl 256 bp {one} via {via} pg1 out-labels 78"
                for via, one in ids.items()
            ),
        ],
        vpp_frame=link + b"\x88\x47" + header(64, everyone, 0x50200000, 77) + payload,
        copies=len(ids),
    )


CASES = [
    Case("forward", _arriving([SERVER]), _leaving([SERVER])),
    Case(
        "insert",
        _arriving(["fd00:5::1"]),
        _leaving([*SEGMENTS, "fd00:5::1"], left=2),
        routes=[f"fd00:5::/64 encap seg6 mode inline segs {','.join(SEGMENTS)}"],
        vpp=[
            f"sr policy add bsid fd00:b::1 next {SEGMENTS[0]} next {SEGMENTS[1]} insert",
            "sr steer l3 fd00:5::/64 via bsid fd00:b::1",
        ],
    ),
    Case(
        "end",
        _arriving([END, SEGMENTS[0], SERVER], left=2),
        _leaving([END, SEGMENTS[0], SERVER], left=1),
        routes=[f"{END} encap seg6local action End"],
        vpp=[f"sr localsid address {END} behavior end"],
    ),
    _maglev("maglev-1k-flows", 1000),
    _maglev("maglev-1m-flows", 1_000_000),
    _bier(),
]
