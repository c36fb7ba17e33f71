"""Frames in and out of Linux 6.12. We send the same bytes, except where a case's `rfc_differs` says
that Linux departs from an RFC. For each such tag, a function here makes the RFC's answer."""

import json
import re
from pathlib import Path

import pytest
from scapy.layers.inet import ICMP, IP
from scapy.layers.inet6 import (
    ICMPv6PacketTooBig,
    ICMPv6ParamProblem,
    ICMPv6TimeExceeded,
    IPv6,
    IPv6ExtHdrHopByHop,
)
from scapy.layers.l2 import Ether
from scapy.packet import Raw

from support import CLIENT_MAC, GATEWAY_MAC, IN_MAC, OUT_MAC, SRH, assert_accounted, router

CASES = [json.loads(line) for line in Path(__file__).with_suffix(".jsonl").read_text().splitlines()]
LABEL, HOP_LIMIT, PAYLOAD = slice(15, 18), 21, 54  # in an Ethernet frame


def configured(case):
    keys = [
        {"id": int(found[2]), "secret": found[1], "format": "linux"}
        for line in case["routes"]
        if (found := re.fullmatch(r"echo (\S+) \| ip sr hmac set (\d+) sha256", line))
    ]
    return router(
        *(line for line in case["routes"] if " route add " in line),
        srv6={"source": "2001:db8:b::1", "hmac_keys": keys},
    )


def to_gateway(packet):
    return [("out0", bytes(Ether(src=OUT_MAC, dst=GATEWAY_MAC) / packet))]


def to_client(packet):
    return [("in0", bytes(Ether(src=IN_MAC, dst=CLIENT_MAC) / packet))]


def error(received, icmp):
    """An ICMP error that quotes as much of the received packet as its RFC allows."""
    packet = received[14:]
    if packet[0] >> 4 == 4:
        ip = IP(src="192.0.2.1", dst=IP(packet).src, tos=0xC0, id=0)
        return to_client(ip / icmp / Raw(packet[:548]))
    return to_client(IPv6(src="2001:db8:a::1", dst=IPv6(packet).src) / icmp / Raw(packet[:1232]))


def problem(received, code, pointer):
    return error(received, ICMPv6ParamProblem(code=code, ptr=pointer))


def expired(received):
    return error(received, ICMP(type=11) if received[14] >> 4 == 4 else ICMPv6TimeExceeded())


def walk(frame):
    """The offsets of the SRH and of the upper layer, from the IPv6 header."""
    srh, at, kind = None, 40, frame[20]
    while kind in (0, 43, 60):
        srh = srh or (at if kind == 43 else None)
        kind, at = frame[14 + at], at + 8 * (frame[15 + at] + 1)
    return srh, at


def with_inner_hop_counted(case, received, linux):
    ((port, frame),) = linux
    frame, at = bytearray(frame), 14 + walk(frame)[1]
    frame[HOP_LIMIT] = 64
    if frame[at] >> 4 == 6:
        frame[at + 7] -= 1
    else:
        inner = IP(bytes(frame[at : at + 4 * (frame[at] & 15)]))
        inner.ttl, inner.chksum = inner.ttl - 1, None
        frame[at : at + len(inner)] = bytes(inner)
    return [(port, bytes(frame))]


def with_traffic_class(received, frames):
    """RFC 6040 section 4.1. Linux gives the outer header of IPv4 the class 0."""
    ((port, frame),) = frames
    first = int.from_bytes(frame[14:18]) | received[15] << 20
    return [(port, frame[:14] + first.to_bytes(4) + frame[18:])]


def too_big(case, received, linux):
    (route,) = case["routes"]
    segments = route.count(",") + 1
    mtu = 1500 - (8 + 16 * (segments + 1) if "inline" in route else 48 + 16 * segments)
    ipv4 = received[14] >> 4 == 4
    return error(
        received, ICMP(type=3, code=4, nexthopmtu=mtu) if ipv4 else ICMPv6PacketTooBig(mtu=mtu)
    )


def hop_by_hop_first(case, received, linux):
    ((port, frame),) = linux
    size, options = (
        8 * (frame[PAYLOAD + 1] + 1),
        len(Ether(received)[IPv6ExtHdrHopByHop].self_build()),
    )
    srh, hop_by_hop = frame[PAYLOAD:][:size], frame[PAYLOAD + size :][:options]
    swapped = b"\x2b" + hop_by_hop[1:] + hop_by_hop[:1] + srh[1:]
    return [
        (port, frame[:20] + b"\0" + frame[21:PAYLOAD] + swapped + frame[PAYLOAD + len(swapped) :])
    ]


def advanced(case, received, linux):
    packet, srh = bytearray(received[14:]), walk(received)[0]
    packet[7] -= 1
    packet[srh + 3] -= 1
    packet[24:40] = packet[srh + 8 + 16 * packet[srh + 3] :][:16]
    return [("out0", bytes(Ether(src=OUT_MAC, dst=GATEWAY_MAC, type=0x86DD)) + packet)]


def popped(case, received, linux):
    ((port, frame),) = linux
    packet = Ether(frame)
    srh = packet[SRH]
    assert srh.segleft == 0
    rest = frame[PAYLOAD + 8 * (srh.len + 1) :]
    return [(port, frame[:18] + len(rest).to_bytes(2) + bytes([srh.nh]) + frame[21:PAYLOAD] + rest)]


def to_adjacency(case, received, linux):
    inner = IP(received[14 + walk(received)[1] :])
    inner.ttl, inner.chksum = inner.ttl - 1, None
    return to_gateway(inner)


def at_srh(offset):
    return lambda case, received, linux: problem(received, 0, walk(received)[0] + offset)


def same(case, received, linux):
    return linux


def time_exceeded(case, received, linux):
    return expired(received)


RFC = {
    "insert": same,
    "b6": same,
    "hmac": same,
    "hmac-d-bit": same,  # a part of Linux's format
    "zero-flow-label": same,  # the test itself looks at the label
    "insert-before-hbh": hop_by_hop_first,
    "insert-icmp-quote": time_exceeded,
    "insert-ptb-mtu": too_big,
    "encap-hop-limit": with_inner_hop_counted,
    "encap-ttl": with_inner_hop_counted,
    "b6-encaps-hop-limit": with_inner_hop_counted,
    "encap-no-time-exceeded": time_exceeded,
    "encap-ttl-1": time_exceeded,
    "b6-encaps-no-time-exceeded": time_exceeded,
    "time-exceeded-quote": time_exceeded,
    "csid-time-exceeded-quote": time_exceeded,
    "encap-no-ptb": too_big,
    "pad1": advanced,
    "csid-psp-ignored": popped,
    "dx4-arp": to_adjacency,
    "srh-silent-drop": at_srh(3),
    "decap-silent-drop": at_srh(3),
    "tlv-silent-drop": at_srh(1),
    "hmac-silent-drop": lambda case, received, linux: problem(received, 0, walk(received)[1] - 40),
    "upper-layer-silent-drop": lambda case, received, linux: problem(
        received, 4, walk(received)[1]
    ),
}


def without_label(frame):
    return frame[: LABEL.start] + bytes([frame[LABEL.start] & 0xF0, 0, 0]) + frame[LABEL.stop :]


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_recording(case):
    received = bytes.fromhex(case["in"])
    assert received[:12].hex(":") == f"{IN_MAC}:{CLIENT_MAC}"
    expected = [(out["port"], bytes.fromhex(out["frame"])) for out in case["out"]]
    tags = re.findall(r"\[([a-z0-9-]+)\]", case["rfc_differs"] or "")
    for tag in tags:
        expected = RFC[tag](case, received, expected)
    if received[14] >> 4 == 4 and any(frame[14] >> 4 == 6 for _, frame in expected):
        expected = with_traffic_class(received, expected)

    tested = configured(case)
    sent = [
        (port, frame)
        for port, frames in tested.process("in0", received).items()
        for frame in frames
    ]
    if "zero-flow-label" in tags and "encap-ttl-1" not in tags:
        assert sent[0][1] != without_label(sent[0][1])
        sent = [(port, without_label(frame)) for port, frame in sent]
    assert sent == expected
    assert_accounted(tested)


def test_all_cases_are_here():
    assert len(CASES) == 77
