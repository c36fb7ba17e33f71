import pytest
from scapy.layers.inet import TCP, UDP
from scapy.layers.inet6 import (
    ICMPv6EchoReply,
    ICMPv6EchoRequest,
    ICMPv6ParamProblem,
    IPv6,
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrFragment,
)

from support import CLIENT, CLIENT4, FAR, SRH, arriving, drops, ip4, ip6, only, router, srv6
from support.virtio import offloaded, process_offloaded

SID, NEXT, LAST = "fc00::e", "fc00:1::1", "fc00:2::1"
DATAGRAM = UDP(sport=1, dport=2) / b"data"
TABLE = ["default via 2001:db8:a::2 table 7", "default via 192.0.2.2 table 7"]
ENDS = pytest.mark.parametrize(
    ("action", "port"),
    [("End", "out0"), (f"End.X nh6 {CLIENT}", "in0"), ("End.T table 7", "in0")],
)


def holding(action, sid=SID):
    return router(f"{sid} encap seg6local action {action} dev in0", *TABLE)


def sent_by(tested, packet, port):
    return only(tested.process("in0", bytes(arriving(packet))), port)[14:]


def moved(*path, left):
    packet = srv6(*path, left=left)
    packet.hlim = 63
    return packet


@ENDS
class TestFlavours:
    def test_psp_pops_at_the_penultimate_segment_only(self, action, port):
        tested = holding(f"{action} flavors psp")
        early = sent_by(tested, srv6(SID, NEXT, LAST) / DATAGRAM, port)
        assert early == bytes(moved(SID, NEXT, LAST, left=1) / DATAGRAM)
        late = sent_by(tested, srv6(SID, LAST) / IPv6ExtHdrDestOpt() / DATAGRAM, port)
        assert late == bytes(ip6(LAST, hlim=63) / IPv6ExtHdrDestOpt() / DATAGRAM)

    @pytest.mark.parametrize("outer", [ip6(SID), srv6(NEXT, SID, left=0)])
    def test_usd_decapsulates_at_the_last_segment(self, action, port, outer):
        sent = sent_by(holding(f"{action} flavors usd"), outer / ip6() / DATAGRAM, port)
        assert sent == bytes(ip6(hlim=63) / DATAGRAM)

    def test_usp_pops_a_spent_srh_and_goes_on_by_the_next(self, action, port):
        inner = SRH(addresses=[LAST, SID], segleft=1)
        packet = srv6(NEXT, SID, left=0) / inner / ip6() / DATAGRAM
        sent = sent_by(holding(f"{action} flavors usp"), packet, port)
        assert sent == bytes(moved(SID, LAST, left=0) / ip6() / DATAGRAM)

    def test_next_csid_shifts_and_then_takes_the_next_container(self, action, port):
        tested = holding(f"{action} flavors next-csid lblen 32 nflen 16", "fc00:0:1::/48")
        sent = sent_by(tested, ip6("fc00:0:1:2:3::") / ip4(), port)
        assert sent == bytes(ip6("fc00:0:2:3::", hlim=63) / ip4())
        sent = sent_by(tested, srv6("fc00:0:1::", LAST) / ip4(), port)
        assert sent == bytes(moved("fc00:0:1::", LAST, left=0) / ip4())


def test_a_sid_with_usp_answers_a_ping():
    ping = srv6(NEXT, SID, left=0) / ICMPv6EchoRequest(data="hello")
    reply = only(holding("End flavors usp").process("in0", ping), "in0")
    assert (reply[IPv6].src, SRH in reply, reply[ICMPv6EchoReply].data) == (SID, False, b"hello")


DECAPS = [
    (f"End.DX6 nh6 {CLIENT}", [ip6]),
    (f"End.DX4 nh4 {CLIENT4}", [ip4]),
    ("End.DT6 table 7", [ip6]),
    ("End.DT4 vrftable 7", [ip4]),
    ("End.DT46 vrftable 7", [ip6, ip4]),
]


@pytest.mark.parametrize(("action", "families"), DECAPS)
class TestDecapsulation:
    @pytest.mark.parametrize("outer", [ip6(SID), srv6(NEXT, SID, left=0)])
    @pytest.mark.parametrize("ip", [ip6, ip4])
    def test_with_and_without_an_srh(self, action, families, outer, ip):
        sent = sent_by(holding(action), outer / ip() / DATAGRAM, "in0")
        if ip in families:
            assert sent == bytes((ip6(hlim=63) if ip is ip6 else ip4(ttl=63)) / DATAGRAM)
        else:
            problem = IPv6(sent)[ICMPv6ParamProblem]
            assert (problem.code, problem.ptr) == (4, len(outer))

    def test_before_the_last_segment_is_an_error(self, action, families):
        sent = sent_by(holding(action), srv6(SID, LAST) / families[0]() / DATAGRAM, "in0")
        problem = IPv6(sent)[ICMPv6ParamProblem]
        assert (problem.code, problem.ptr) == (0, 43)

    def test_a_fragment_of_the_tunnel_is_not_taken_for_a_packet(self, action, families):
        tested = holding(action)
        assert tested.process("in0", ip6(SID) / IPv6ExtHdrFragment(m=1) / families[0]()) == {}
        assert drops(tested) == {"fragment_to_router": 1}

    def test_an_unfinished_checksum_inside_is_finished(self, action, families):
        inner = families[0]() / TCP() / bytes(range(99))
        sent = only(process_offloaded(holding(action), offloaded(ip6(SID) / inner)), "in0")
        assert sent.endswith(bytes(inner)[-119:])


def test_end_b6_encaps_red_leaves_its_first_segment_out():
    tested = holding("End.B6.Encaps.Red srh segs fc00:8::1,fc00:9::1")
    sent = IPv6(sent_by(tested, srv6(SID, LAST) / DATAGRAM, "out0"))
    assert (sent.dst, sent[SRH].addresses, sent[SRH].segleft) == ("fc00:8::1", ["fc00:9::1"], 1)
    assert bytes(sent[SRH].payload) == bytes(moved(SID, LAST, left=0) / DATAGRAM)


def test_end_b6_moves_on_when_its_own_srh_has_ended():
    tested = router(
        f"{SID} encap seg6local action End.B6 srh segs fc00:8::1",
        "fc00:8::1 encap seg6local action End",
    )
    sent = sent_by(tested, srv6(SID, FAR) / DATAGRAM, "out0")
    assert sent == bytes(moved(SID, FAR, left=0) / DATAGRAM)
