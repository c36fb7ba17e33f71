"""Memory ports have no offloads, so what leaves them must equal what Scapy builds."""

import random

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import ICMPv6PacketTooBig, IPv6
from scapy.layers.l2 import Ether

from support import FAR, drops, ip4, ip6, leaving, only, router, srv6
from support.virtio import offloaded, process_offloaded

DATA = random.Random(1).randbytes(3001)


def hop(packet):
    packet = packet.copy()
    setattr(packet, "ttl" if isinstance(packet, IP) else "hlim", 63)
    return bytes(leaving(packet))


@pytest.mark.parametrize("network", [ip6(), ip4()])
@pytest.mark.parametrize("transport", [TCP(), UDP()])
def test_an_unfinished_checksum_is_finished(network, transport):
    packet = network / transport / b"odd"
    assert only(process_offloaded(router(), offloaded(packet)), "out0") == hop(packet)


@pytest.mark.parametrize("flags", [1, 2], ids=["from a sender", "merged by a NIC"])
@pytest.mark.parametrize(
    "network", [lambda n: ip6(), lambda n: ip4(id=7 + n), lambda n: srv6("fc00::1", FAR)]
)
def test_tcp_is_segmented_as_the_sender_would_have(network, flags):
    def segment(number, tcp_flags, data):
        sequence = (2**32 - 1500 + 1000 * number) % 2**32
        return network(number) / TCP(seq=sequence, flags=tcp_flags, options=[("MSS", 1)]) / data

    out = process_offloaded(router(), offloaded(segment(0, "CPAF", DATA), 1000, flags))
    assert out["out0"] == [
        hop(segment(n, tcp_flags, DATA[1000 * n :][:1000]))
        for n, tcp_flags in enumerate(["CA", "A", "A", "PAF"])
    ]


def test_udp_is_segmented_into_datagrams():
    out = process_offloaded(router(), offloaded(ip6() / UDP() / DATA, 1200))
    assert out["out0"] == [hop(ip6() / UDP() / DATA[at : at + 1200]) for at in (0, 1200, 2400)]


def test_every_header_of_a_tunnelled_frame_is_fixed():
    def tunnelled(number, data):
        return srv6("fc00::1", "fc00::2") / ip4(id=number) / TCP(seq=1400 * number) / data

    tested = router(out0={"mtu": 1600})
    out = process_offloaded(tested, offloaded(tunnelled(0, DATA), 1400))
    assert out["out0"] == [hop(tunnelled(n, DATA[1400 * n :][:1400])) for n in range(3)]


def test_the_mtu_applies_to_each_segment():
    tested = router("fd00::/8 encap seg6 mode inline segs fc00::1")
    packet = ip6("fd00::1") / TCP() / DATA
    assert len(process_offloaded(tested, offloaded(packet, 1400))["out0"]) == 3
    error = Ether(only(process_offloaded(tested, offloaded(packet, 1401)), "in0"))
    assert error[ICMPv6PacketTooBig].mtu == 1460


def test_a_full_gso_frame_is_segmented_if_the_srh_would_overflow_its_length():
    tested = router("fd00::/8 encap seg6 mode inline segs fc00::1")
    data = random.Random(2).randbytes(65535 - 20)
    out = process_offloaded(tested, offloaded(ip6("fd00::1") / TCP() / data, 1400))
    segments = [Ether(frame) for frame in out["out0"]]
    assert {(segment[IPv6].dst, segment.hlim) for segment in segments} == {("fc00::1", 63)}
    assert b"".join(bytes(segment[TCP].payload) for segment in segments) == data
    assert drops(tested) == {}
