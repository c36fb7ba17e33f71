import pytest
from scapy.layers.inet import ICMP, IP, UDP
from scapy.layers.inet6 import (
    ICMPv6DestUnreach,
    ICMPv6EchoReply,
    ICMPv6EchoRequest,
    ICMPv6PacketTooBig,
    ICMPv6TimeExceeded,
    IPv6,
)

from dataplane import Config, Router
from dataplane.testing import PORTS

from support import CLIENT, CLIENT4, drops, ip4, ip6, only, router

OWN, OWN4 = "2001:db8:a::1", "192.0.2.1"


@pytest.mark.parametrize("address", [OWN, "2001:db8:b::1", "fe80::ff:fe00:1"])
def test_ipv6_ping_is_answered_from_the_address_asked(address):
    out = router().process("in0", ip6(address, hlim=1) / ICMPv6EchoRequest(id=1, seq=2, data="abc"))
    expected = ip6(CLIENT, address) / ICMPv6EchoReply(id=1, seq=2, data="abc")
    assert bytes(only(out, "in0")[IPv6]) == bytes(expected)


def test_ipv4_ping_is_answered():
    out = router().process("in0", ip4(OWN4) / ICMP(id=1, seq=2) / b"abc")
    expected = ip4(CLIENT4, OWN4, id=0) / ICMP(type=0, id=1, seq=2) / b"abc"
    assert bytes(only(out, "in0")[IP]) == bytes(expected)


def test_a_ping_with_a_wrong_checksum_is_dropped():
    tested = router()
    assert tested.process("in0", ip6(OWN) / ICMPv6EchoRequest(cksum=1)) == {}
    assert drops(tested) == {"bad_checksum": 1}


@pytest.mark.parametrize(
    ("packet", "error"),
    [
        (ip6(hlim=1) / UDP(), ICMPv6TimeExceeded()),
        (ip6("fd01::1") / UDP(), ICMPv6DestUnreach(code=0)),
        (ip6("fd02::1") / UDP(), ICMPv6DestUnreach(code=1)),
        (ip6(OWN) / UDP(), ICMPv6DestUnreach(code=4)),
        (ip6() / UDP() / bytes(1400), ICMPv6PacketTooBig(mtu=1400)),
    ],
)
def test_ipv6_errors_quote_the_packet_as_it_came(packet, error):
    tested = router("unreachable fd01::/16", "prohibit fd02::/16", out0={"mtu": 1400})
    expected = ip6(CLIENT, OWN) / error / bytes(packet)[:1232]
    assert bytes(only(tested.process("in0", packet), "in0")[IPv6]) == bytes(expected)


@pytest.mark.parametrize(
    ("packet", "error"),
    [
        (ip4(ttl=1) / UDP(), ICMP(type=11)),
        (ip4(OWN4) / UDP(), ICMP(type=3, code=3)),
        (ip4(flags="DF") / UDP() / bytes(1400), ICMP(type=3, code=4, nexthopmtu=1400)),
    ],
)
def test_ipv4_errors_quote_the_packet_as_it_came(packet, error):
    out = router(out0={"mtu": 1400}).process("in0", bytes(12) + b"\x08\x00" + bytes(packet))
    expected = ip4(CLIENT4, OWN4, tos=0xC0, id=0) / error / bytes(packet)[:548]
    assert only(out, "in0")[14:] == bytes(expected)


def test_without_a_route_the_sender_is_told():
    out = Router(Config(ports=PORTS)).process("in0", ip6())
    assert only(out, "in0")[ICMPv6DestUnreach].code == 0


@pytest.mark.parametrize(
    "packet",
    [ip6(hlim=1) / ICMPv6TimeExceeded(), ip4(ttl=1) / ICMP(type=11), ip4(ttl=1, frag=9) / b"x"],
)
def test_errors_and_late_ipv4_fragments_cause_no_error(packet):
    tested = router()
    assert tested.process("in0", packet) == {}
    assert drops(tested) == {"hop_limit_exceeded": 1}


def test_errors_are_rate_limited_but_never_starve_packet_too_big():
    tested = router(icmp={"rate": 10, "burst": 5}, out0={"mtu": 1280})
    flood = [ip6(hlim=1)] * 50
    assert len(tested.process("in0", flood)["in0"]) == 5
    assert ICMPv6PacketTooBig in only(tested.process("in0", ip6() / bytes(1300)), "in0")
    tested.advance(0.3)
    assert len(tested.process("in0", flood)["in0"]) == 3
    assert tested.counters().features["icmp_rate_limited"] == 92
