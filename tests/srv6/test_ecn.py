"""Tunnels carry DSCP and ECN as RFC 6040 says."""

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import ARP, Ether

from support import SRH, drops, ip4, ip6, only, router, srv6

NOT_ECT, ECT_1, ECT_0, CE, DROP = 0, 1, 2, 3, None
DSCP, OUTER_DSCP = 0x8C, 0x28
# Figure 4: by the inner field, then by the outer one.
OUTGOING = {
    NOT_ECT: {NOT_ECT: NOT_ECT, ECT_0: NOT_ECT, ECT_1: NOT_ECT, CE: DROP},
    ECT_0: {NOT_ECT: ECT_0, ECT_0: ECT_0, ECT_1: ECT_1, CE: CE},
    ECT_1: {NOT_ECT: ECT_1, ECT_0: ECT_1, ECT_1: ECT_1, CE: CE},
    CE: {NOT_ECT: CE, ECT_0: CE, ECT_1: CE, CE: CE},
}
FAMILIES = pytest.mark.parametrize(
    "inner",
    [lambda field, **more: ip6(tc=field, **more), lambda field, **more: ip4(tos=field, **more)],
    ids=["ipv6", "ipv4"],
)
ETHER = Ether(src="02:00:00:00:00:0a", dst="02:00:00:00:00:0b")


@FAMILIES
@pytest.mark.parametrize("mode", ["encap", "encap.red", "l2encap", "l2encap.red"])
def test_a_head_end_copies_the_whole_field(mode, inner):
    prefixes = "2001:db8:99::/48", "203.0.113.0/24"
    tested = router(*(f"{prefix} encap seg6 mode {mode} segs fc00::1" for prefix in prefixes))
    for ecn in OUTGOING:
        sent = only(tested.process("in0", inner(DSCP | ecn) / UDP()), "out0")
        assert (sent[IPv6].dst, sent[IPv6].tc) == ("fc00::1", DSCP | ecn)
        assert sent[IPv6].fl


def test_an_ipv4_client_keeps_its_class_on_the_way_to_its_server():
    service = {"vip": "203.0.113.80", "port": 80, "backends": [{"sid": "2001:db8:b::2"}]}
    tested = router(services=[service | {"health": False}])
    for flags in "SA":
        packet = ip4("203.0.113.80", tos=DSCP | ECT_0) / TCP(flags=flags)
        assert only(tested.process("in0", packet), "out0")[IPv6].tc == DSCP | ECT_0


@FAMILIES
@pytest.mark.parametrize(
    "action",
    [
        "End.DT46 table 254",
        "End flavors usd",
        "End.Replicate table 254",
        "End.DX2 oif out0",
    ],
)
def test_a_tunnels_end_merges_ecn_and_keeps_the_inner_dscp(action, inner):
    tested, bridged = router(f"fc00::d encap seg6local action {action}"), "DX2" in action
    for own, row in OUTGOING.items():
        for outer, result in row.items():
            payload = inner(DSCP | own) / UDP()
            head = ip6("fc00::d", tc=OUTER_DSCP | outer)
            packet = head / SRH(nh=143) / ETHER / payload if bridged else head / payload
            if bridged:
                packet[SRH].addresses = ["fc00::d"]
            out = tested.process("in0", packet)
            if result is DROP:
                assert out == {}
                continue
            expected = inner(DSCP | result) / UDP()
            setattr(expected, "ttl" if IP in expected else "hlim", 64 if bridged else 63)
            assert bytes(only(out, "out0").payload) == bytes(expected)
    assert drops(tested) == {"congestion_without_ecn": 1}


def test_a_marked_frame_that_is_not_ip_is_dropped():
    tested = router("fc00::d encap seg6local action End.DX2 oif out0")
    assert only(tested.process("in0", ip6("fc00::d", nh=143, tc=ECT_1) / ETHER / ARP()), "out0")
    assert tested.process("in0", ip6("fc00::d", nh=143, tc=CE) / ETHER / ARP()) == {}


@FAMILIES
def test_a_proxy_keeps_each_mark_with_its_own_packet(inner):
    service = {
        "addresses": ["2001:db8:5::1/64", "10.5.0.1/24"],
        "neighbours": dict.fromkeys(["2001:db8:5::2", "10.5.0.2"], "02:00:00:00:05:02"),
    }
    line = "fc00::ad encap seg6local action End.AD nh6 2001:db8:5::2 nh4 10.5.0.2"
    tested = router(line, ports={"service": service})
    for marks in ([CE, ECT_0], [ECT_0, CE]):
        packets = [srv6("fc00::ad", "fc00::d") / inner(ECT_0) / UDP() for _ in marks]
        for packet, mark in zip(packets, marks, strict=True):
            packet.tc = OUTER_DSCP | mark
        inside = tested.process("in0", packets)["service"]
        sent = tested.process("service", inside)["out0"]
        assert [one[IPv6].tc for one in sent] == [OUTER_DSCP | mark for mark in marks]
