import pytest
from scapy.layers.inet import TCP, UDP
from scapy.layers.inet6 import (
    ICMPv6PacketTooBig,
    ICMPv6ParamProblem,
    IPv6,
    IPv6ExtHdrHopByHop,
    IPv6ExtHdrRouting,
)

from dataplane import Route
from dataplane.srv6 import End, Insert

from support import CLIENT, FAR, SRH, drops, ip6, leaving, only, router, srv6

SID = "fc00::e"
END = f"{SID} encap seg6local action End"


def forwarded(packet):
    packet = packet.copy()
    packet.hlim = 63
    return bytes(leaving(packet))


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 6, 64])
def test_the_inserted_srh_is_exact_from_a_line_and_from_an_object(count):
    segments = [f"fc00:{n + 1}::1" for n in range(count)]
    line = f"{FAR} encap seg6 mode inline segs {','.join(segments)} dev out0"
    for route in (line, Route(FAR, action=Insert(segments=segments))):
        out = router(route).process("in0", ip6() / TCP() / b"x")
        assert bytes(only(out, "out0")) == forwarded(srv6(*segments, FAR) / TCP() / b"x")


def test_hop_by_hop_stays_first():
    out = router(f"{FAR} encap seg6 mode inline segs fc00::1").process(
        "in0", ip6() / IPv6ExtHdrHopByHop() / UDP()
    )
    srh = SRH(addresses=[FAR, "fc00::1"], segleft=1)
    assert bytes(only(out, "out0")) == forwarded(
        ip6("fc00::1") / IPv6ExtHdrHopByHop() / srh / UDP()
    )


@pytest.mark.parametrize("first", [ip6(), ip6() / IPv6ExtHdrHopByHop()])
@pytest.mark.parametrize(
    ("routes", "usable"),
    [
        ([f"{FAR} encap seg6 mode inline segs fc00:1::1"], 1460),
        ([f"{FAR} encap seg6 mode inline segs {SID},fc00:1::1", END], 1444),
        (
            [
                f"{FAR} encap seg6 mode inline segs fc00:1::1",
                "fc00:1::1 encap seg6 mode inline segs fc00:2::1",
            ],
            1420,
        ),
    ],
)
def test_near_the_mtu_a_packet_is_delivered_or_its_sender_told_what_works(first, routes, usable):
    tested = router(*routes)
    for size in range(usable - 2, usable + 3):
        packet = first / UDP()
        packet /= bytes(size - len(packet))
        out = tested.process("in0", packet)
        if size <= usable:
            assert len(only(out, "out0")) == 14 + 1500 + size - usable
        else:
            error = only(out, "in0")[ICMPv6PacketTooBig]
            assert (error.mtu, bytes(error)[8:]) == (usable, bytes(packet)[:1232])


def test_end_lowers_the_hop_limit_once_however_many_sids_are_ours():
    tested = router(Route(SID, action=End()))
    out = tested.process("in0", srv6(SID, SID, FAR) / UDP())
    assert bytes(only(out, "out0")) == forwarded(srv6(SID, SID, FAR, left=0) / UDP())


def test_end_passes_over_a_spent_srh():
    spent = SRH(addresses=[SID], segleft=0)
    out = router(END).process("in0", ip6(SID) / spent / SRH(addresses=[FAR, SID], segleft=1))
    assert only(out, "out0")[IPv6].dst == FAR


@pytest.mark.parametrize(
    ("packet", "code", "pointer", "reason"),
    [
        (ip6(SID) / UDP(), 4, 40, "no_segments_left"),
        (srv6(SID) / UDP(), 4, 64, "no_segments_left"),
        (ip6(SID) / SRH(addresses=[FAR], segleft=2), 0, 43, "bad_srh"),
        (ip6(SID) / SRH(addresses=[FAR], segleft=1, lastentry=1), 0, 43, "bad_srh"),
        (ip6(SID) / IPv6ExtHdrRouting(addresses=[FAR]), 0, 42, "unknown_routing_type"),
        (srv6("2001:db8:a::1", FAR), 0, 42, "not_a_sid"),
    ],
)
def test_a_bad_srh_gets_the_error_that_the_rfc_names(packet, code, pointer, reason):
    tested = router(END)
    answer = only(tested.process("in0", packet), "in0")
    error = answer[ICMPv6ParamProblem]
    assert (answer[IPv6].dst, error.code, error.ptr) == (CLIENT, code, pointer)
    assert drops(tested) == {reason: 1}
