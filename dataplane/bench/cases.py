"""The work that is timed on memory ports: our configuration, VPP's, and the right output."""

import random
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from socket import IPPROTO_IPIP, IPPROTO_IPV6, IPPROTO_TCP, IPPROTO_UDP
from typing import Any

import numpy as np

from dataplane.bench import prefixes
from dataplane.bench.packets import (
    ADDRESSES,
    BIER_TYPE,
    CLIENT,
    CLIENT_MAC,
    CLIENT_PORT,
    DESTINATION,
    GATEWAY,
    HOP_LIMIT,
    IN_MAC,
    NEIGHBOURS,
    NETWORK,
    OUT_MAC,
    OWN,
    SERVER,
    SERVICE_PORT,
    SOURCE,
    TRANSPORT,
    VIP,
    Rows,
    ethernet,
    for_flows,
    forwarded_ipv4,
    ipv4_flows,
    packed,
    packet,
    tcp,
    with_checksums,
)
from dataplane.engine.native import lib
from dataplane.engine.plugins.batch import Batch
from dataplane.engine.plugins.declarations import Drop, behaviour

FLOWS = 1000
END, SEGMENTS, STEERED = "fc00:9::e", ("fc00:1::1", "fc00:2::1"), "fd00:5::1"
BACKENDS = [f"fc00:5::{n:x}" for n in range(1, 49)]
_IN, _OUT = ethernet(IN_MAC, CLIENT_MAC), ethernet(NEIGHBOURS[GATEWAY], OUT_MAC)


@dataclass(frozen=True)
class Case:
    frames: Rows | list[bytes]  # offered round and round
    is_right: Callable[[bytes, Sequence[bytes]], bool]  # of a frame, and what it gave rise to
    routes: Sequence[str] = ()
    sections: dict[str, Any] = field(default_factory=dict)
    vpp: Sequence[str] = ()
    vpp_frames: Rows | None = None
    preparation: Rows | None = None  # arrives beforehand, on the way out
    copies: int = 1
    vpp_plugin: str = "lb"
    keeps_order: bool = True  # between different flows


def _path(*addresses: str) -> list[bytes]:
    return [packed(address) for address in addresses]


def _scattered(model: bytes, address: str) -> Rows:
    """Each flow has another host of that address's /64, so that no lookup repeats the last."""
    frames, at = for_flows(model, FLOWS), model.index(packed(address)) + 8
    frames[:, at : at + 8] = np.random.default_rng(2).integers(256, size=(FLOWS, 8))
    return frames


def _forwarded(frame: bytes, via: str = GATEWAY) -> bytes:
    lowered = frame[NETWORK:HOP_LIMIT] + bytes([frame[HOP_LIMIT] - 1]) + frame[HOP_LIMIT + 1 :]
    return ethernet(NEIGHBOURS[via], OUT_MAC) + lowered


def forward() -> Case:
    frames = _scattered(_IN + packet(_path(SERVER)), SERVER)
    return Case(frames, lambda frame, out: out[0] == _forwarded(frame))


def forward_ipv4(flows: int = FLOWS) -> Case:
    return Case(ipv4_flows(flows), lambda frame, out: out[0] == forwarded_ipv4(frame))


def large_table(count: int) -> Case:
    table = prefixes.table(count)
    frames = for_flows(_IN + packet(_path(SERVER)), 5 * count)
    frames[:, DESTINATION] = table.destinations(len(frames))
    lines = table.lines()
    return Case(
        frames,
        lambda frame, out: out[0] == _forwarded(frame, table.via(frame[DESTINATION])),
        routes=lines,
        vpp=[f"ip route add {line} pg1" for line in lines],
    )


def _steering(mode: str, is_right: Callable[[bytes, Sequence[bytes]], bool]) -> Case:
    kind = "insert" if mode == "inline" else mode
    return Case(
        _scattered(_IN + packet(_path(STEERED)), STEERED),
        is_right,
        routes=[f"fd00:5::/64 encap seg6 mode {mode} segs {','.join(SEGMENTS)}"],
        sections={"srv6": {"source": OWN}},
        vpp=[
            f"set sr encaps source addr {OWN}",
            f"sr policy add bsid fd00:b::1 next {SEGMENTS[0]} next {SEGMENTS[1]} {kind}",
            "sr steer l3 fd00:5::/64 via bsid fd00:b::1",
        ],
    )


def insert() -> Case:
    def is_right(frame: bytes, out: Sequence[bytes]) -> bool:
        path = [*_path(*SEGMENTS), frame[DESTINATION]]
        return out[0] == _OUT + packet(path, 2, source=frame[SOURCE], hop_limit=63)

    return _steering("inline", is_right)


def encap() -> Case:
    """The packets have no flow label, so we compute one; VPP copies theirs."""

    def is_right(frame: bytes, out: Sequence[bytes]) -> bool:
        label = int.from_bytes(out[0][NETWORK : NETWORK + 4]) & 0xFFFFF
        inner = IPPROTO_IPV6, _forwarded(frame)[NETWORK:]
        outer = packet(_path(*SEGMENTS), 1, inner, packed(OWN), label=label)
        return bool(label) and out[0] == _OUT + outer

    return _steering("encap", is_right)


@behaviour("NumPyEnd", batch=True)
def _numpy_end(batch: Batch) -> None:
    srh = batch.srh
    index, last = srh.segments_left - 1, srh.last_entry  # none left wraps round to 255
    srh.segments_left = index
    batch.ipv6.destination = srh.segment(index)
    batch.drop((index > last) | (last >= srh.length >> 1), "bad_srh")


@behaviour("ScapyEnd")
def _scapy_end(packet: Any) -> Any:
    if not packet.segleft:
        return Drop("no_segments_left")
    packet.segleft -= 1
    packet.dst = packet.addresses[packet.segleft]
    return packet


def end(action: str = "End") -> Case:
    path = _path(END, SEGMENTS[0], SERVER)
    model = _IN + packet(path, 2)
    at = model.index(path[1])

    def is_right(frame: bytes, out: Sequence[bytes]) -> bool:
        own = [path[0], frame[at : at + 16], path[2]]
        return out[0] == _OUT + packet(own, 1, source=frame[SOURCE], hop_limit=63)

    return Case(
        _scattered(model, SEGMENTS[0]),
        is_right,
        routes=[f"{END} encap seg6local action {action}"],
        sections={"plugins": [_numpy_end, _scapy_end]},
        vpp=[f"sr localsid address {END} behavior end"],
    )


def mixed() -> Case:
    """IPv4, IPv6, insertion and End, shuffled packet by packet."""
    parts = forward_ipv4(), forward(), insert(), end()
    owners = {bytes(frame): part for part in parts for frame in part.frames}
    frames = [*owners]
    random.Random(1).shuffle(frames)
    return Case(
        frames,
        lambda frame, out: owners[frame].is_right(frame, out),
        routes=[line for part in parts for line in part.routes],
        vpp=[line for part in parts for line in part.vpp],
        keeps_order=False,
    )


def _announcements(flows: int) -> Rows:
    """What the agents say when they have accepted the flows, each the next one."""
    path, tag = _path(BACKENDS[0], OWN, CLIENT), lib.DP_CREATE << 8 | lib.DP_BARE
    message = packet(path, 1, tcp(SERVICE_PORT, CLIENT_PORT), packed(VIP), tag=tag)
    model = ethernet(OUT_MAC, NEIGHBOURS[GATEWAY]) + message
    rows, client = for_flows(model, flows), model.index(path[2]) + 12
    numbers = rows[:, client : client + 4].copy().view(">u4")[:, 0]
    rows[:, model.index(path[0]) + 15] = numbers % len(BACKENDS) + 1
    return rows


def balance(mode: str, flows: int) -> Case:
    frames, sids = for_flows(_IN + packet(_path(VIP), transport=tcp()), flows), _path(*BACKENDS)
    frames[:, -1] = frames[:, SOURCE][:, -1] & 1  # SHELL's label
    task = {"maglev": lib.DP_DELIVER, "6lb": lib.DP_STEER, "shell": lib.DP_FIND}[mode]

    def is_right(frame: bytes, out: Sequence[bytes]) -> bool:
        client, server = frame[SOURCE], out[0][DESTINATION]
        path = [*_path(OWN) * (mode == "6lb"), server, packed(VIP)]
        owners = [sids[int.from_bytes(client[12:]) % len(sids)]] if mode == "6lb" else sids
        wanted = packet(path, 1, (IPPROTO_TCP, frame[TRANSPORT:]), client, 63, task << 8)
        return server in owners and out[0] == _OUT + wanted

    backends = [{"sid": sid} for sid in BACKENDS]
    service = {"vip": VIP, "port": SERVICE_PORT, "mode": mode, "backends": backends}
    # Both flow tables are about half full. VPP's buckets hold four flows each.
    capacity = 1 << flows.bit_length()
    return Case(
        frames,
        is_right,
        sections={"services": [service], "flows": {"capacity": capacity}, "srv6": {"source": OWN}},
        vpp=[
            f"lb conf ip6-src-address {OWN} buckets {capacity // 2} timeout 120",
            f"lb vip {VIP}/128 encap gre6 new_len 65536",
            *(f"lb as {VIP}/128 {sid}" for sid in BACKENDS),
        ],
        preparation=_announcements(flows) if mode == "6lb" else None,
    )


def tunnel(encap: str, flows: int) -> Case:
    """Maglev over IPv4 to IPv4 servers. VPP has GRE for that."""
    vip, own = "203.0.113.1", ADDRESSES["out0"][1].partition("/")[0]
    servers = [f"100.0.0.{number}" for number in range(1, len(BACKENDS) + 1)]
    frames = ipv4_flows(flows)
    frames[:, 30:34], frames[:, 20] = [*packed(vip)], 0x40  # with DF, as TCP has it
    frames = with_checksums(frames)
    size, protocol = (28, IPPROTO_UDP) if encap == "gue" else (20, IPPROTO_IPIP)

    def is_right(frame: bytes, out: Sequence[bytes]) -> bool:
        inner, server = forwarded_ipv4(frame), out[0][30:34]
        fields = struct.pack("!BxH2xHBB", 0x45, size + len(frame) - NETWORK, 0x4000, 64, protocol)
        checksum = (-int.from_bytes(fields + packed(own) + server) % 0xFFFF).to_bytes(2)
        udp = out[0][34:36] + struct.pack("!HH2x", 6080, 8 + len(frame) - NETWORK)
        outer = (fields + checksum + packed(own) + server + udp)[:size]
        return (
            server in map(packed, servers) and out[0] == inner[:NETWORK] + outer + inner[NETWORK:]
        )

    service = {"vip": vip, "port": SERVICE_PORT, "protocol": "udp", "encap": encap, "source": own}
    capacity = 1 << flows.bit_length()
    return Case(
        frames,
        is_right,
        sections={
            "services": [service | {"backends": [{"address": one} for one in servers]}],
            "flows": {"capacity": capacity},
        },
        vpp=[
            f"lb conf ip4-src-address {own} buckets {capacity // 2} timeout 120",
            f"lb vip {vip}/32 encap gre4 new_len 65536",
            *(f"lb as {vip}/32 {one}" for one in servers),
        ],
    )


def bier(peerstrings: int = 0) -> Case:
    """With peerstrings, the same payload has reliable multicast's headers in front of it."""
    ids, payload = dict(zip(NEIGHBOURS, (1, 65, 129, 193), strict=True)), packet(_path("ff3e::1"))
    everyone, protocol = set(ids.values()), lib.DP_BIER_SHIM if peerstrings else lib.DP_BIER_IPV6

    def bits(receivers: set[int]) -> bytes:
        return sum(1 << (one - 1) for one in receivers).to_bytes(32)

    def header(ttl: int, receivers: set[int], second: int = 3 << 20, label: int = 1) -> bytes:
        return struct.pack("!IIHH", label << 12 | 0x100 | ttl, second, protocol, 9) + bits(
            receivers
        )

    def shim(*strings: set[int]) -> bytes:
        fixed = struct.pack("!BBH28x", 0x10, peerstrings, len(payload))
        return fixed + b"".join(map(bits, strings)) if peerstrings else b""

    def is_right(frame: bytes, out: Sequence[bytes]) -> bool:
        return list(out) == [
            ethernet(NEIGHBOURS[via], OUT_MAC, BIER_TYPE)
            + header(63, {one})
            + shim(everyone - {one}, {7})
            + frame[-len(payload) :]
            for via, one in ids.items()
        ]

    link = ethernet(IN_MAC, CLIENT_MAC, b"")
    return Case(
        for_flows(link + BIER_TYPE + header(64, everyone) + shim({7}, {8}) + payload, FLOWS),
        is_right,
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
        vpp_frames=for_flows(
            link + b"\x88\x47" + header(64, everyone, 0x50200000, 77) + payload, FLOWS
        ),
        copies=len(ids),
    )


def with_workers(case: Case, count: int) -> Case:
    return replace(case, sections=case.sections | {"workers": count})
