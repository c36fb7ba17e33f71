import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import ICMPv6EchoReply, ICMPv6EchoRequest, IPv6, fragment6
from scapy.layers.inet6 import IPv6ExtHdrFragment as Fragment
from scapy.layers.l2 import Ether

from support import SRH, config, drops, ip4, ip6, only, router, srv6

SID = "fc00::ad"
LINE = f"{SID} encap seg6local action End.AD nh6 2001:db8:5::2 nh4 10.5.0.2"
PORTS = {
    "service": {
        "addresses": ["2001:db8:5::1/64", "10.5.0.1/24"],
        "neighbours": dict.fromkeys(["2001:db8:5::2", "10.5.0.2"], "02:00:00:00:05:02"),
    }
}


def proxy(**settings):
    return router(LINE, ports=PORTS, srv6=settings)


def flow(number, ip=ip6):
    return ip() / UDP(sport=number, dport=2) / b"data"


def chained(number, ip=ip6):
    return srv6(SID, f"fc00:{number}::1") / flow(number, ip)


@pytest.mark.parametrize("ip", [ip6, ip4])
def test_many_chains_share_a_service_and_each_goes_on_its_own_way(ip):
    tested, numbers = proxy(), range(1, 100)
    inside = tested.process("in0", [chained(number, ip) for number in numbers])["service"]
    assert [bytes(frame.payload) for frame in inside] == [bytes(flow(n, ip)) for n in numbers]
    sent = tested.process("service", inside[::-1])["out0"][::-1]
    for number, frame in zip(numbers, sent, strict=True):
        expected = srv6(SID, f"fc00:{number}::1", left=0) / flow(number, ip)
        expected.hlim = 63
        setattr(expected[SRH].payload, "hlim" if ip is ip6 else "ttl", 63)
        assert bytes(frame.payload) == bytes(expected)


def test_a_service_may_change_the_length():
    tested = proxy()
    tested.process("in0", chained(1, ip4))
    sent = only(tested.process("service", flow(1, ip4) / bytes(50)), "out0")
    assert (sent[IPv6].plen, sent[IP].len) == (len(sent) - 54, 82)


def test_a_service_may_reassemble():
    tested, whole = proxy(), ip6() / UDP(sport=1, dport=2) / bytes(1000)
    pieces = fragment6(ip6() / Fragment(id=1) / whole[UDP], 600)
    tested.process("in0", [srv6(SID, "fc00:1::1") / piece for piece in pieces])
    assert only(tested.process("service", whole), "out0")[IPv6].dst == "fc00:1::1"


def test_an_unknown_or_forgotten_flow_cannot_skip_its_chain():
    tested = proxy()
    tested.process("in0", chained(1))
    assert tested.process("service", flow(2)) == {}
    tested.advance(61)
    assert tested.process("service", flow(1)) == {}
    assert drops(tested) == {"proxy_unknown_flow": 2}


def test_the_service_can_still_ping_the_router():
    ping = IPv6(src="2001:db8:5::2", dst="2001:db8:5::1") / ICMPv6EchoRequest()
    assert ICMPv6EchoReply in only(proxy().process("service", ping), "service")


def test_the_cache_is_bounded_and_keeps_the_newest():
    tested = proxy(proxy_flows=4)
    for number in range(1, 11):
        tested.advance(0.001)
        tested.process("in0", chained(number))
    sent = tested.process("service", [flow(number) for number in range(1, 11)])["out0"]
    assert [frame[UDP].sport for frame in sent] == [7, 8, 9, 10]
    assert tested.counters().features["proxy_evictions"] == 6


def test_packets_that_are_in_the_service_survive_a_new_configuration():
    tested = proxy()
    inside = only(tested.process("in0", chained(1)), "service")
    tested.reconfigure(config(LINE, "fd00::/8 via 2001:db8:a::2", ports=PORTS))
    assert only(tested.process("service", Ether(bytes(inside))), "out0")[IPv6].dst == "fc00:1::1"


def test_a_header_too_long_for_the_cache_is_dropped_by_name():
    tested = proxy()
    tested.process("in0", srv6(SID, *["fc00:1::1"] * 25) / flow(1))
    assert drops(tested) == {"proxy_header_too_long": 1}


def test_labels_keep_one_flow_apart_in_two_chains():
    lines = [f"{SID}{n} encap seg6local action End.AD nh6 2001:db8:5::2 label {n}" for n in (1, 2)]
    tested, packet = router(*lines, ports=PORTS), ip6(fl=77) / UDP(sport=1, dport=2)
    both = [srv6(f"{SID}{n}", f"fc00:{n}::1") / packet for n in (1, 2)]
    inside = tested.process("in0", both)["service"]
    assert [frame[IPv6].fl for frame in inside] == [1, 2]
    sent = tested.process("service", inside)["out0"]
    assert [(one[IPv6].dst, one[SRH].payload.fl) for one in sent] == [
        ("fc00:1::1", 77),
        ("fc00:2::1", 77),
    ]
