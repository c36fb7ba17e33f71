import ipaddress
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import IP, TCP, UDP, IPOption_LSRR, IPOption_RR, defragment
from scapy.layers.inet6 import IPv6ExtHdrDestOpt, IPv6ExtHdrHopByHop, fragment6
from scapy.layers.inet6 import IPv6ExtHdrFragment as Fragment
from scapy.layers.l2 import Dot1Q, Ether

from dataplane import InputError

from support import (
    CLIENT_MAC,
    IN_MAC,
    arriving,
    config,
    drops,
    ip4,
    ip6,
    leaving,
    only,
    router,
)

GATEWAYS = {f"2001:db8:b::{n}": f"02:00:00:00:01:0{n}" for n in range(2, 8)}


def test_ipv6_leaves_with_one_hop_less():
    out = router().process("in0", ip6(hlim=9) / UDP() / b"x")
    assert bytes(only(out, "out0")) == bytes(leaving(ip6(hlim=8) / UDP() / b"x"))


def test_the_ipv4_checksum_is_right_for_every_value():
    frame = bytearray(bytes(arriving(ip4(ttl=9, id=0))))

    def with_id(number, ttl):
        header = bytearray(frame[14:])
        header[4:6], header[8], header[10:12] = number.to_bytes(2), ttl, bytes(2)
        total = int.from_bytes(header) % 0xFFFF or 0xFFFF
        header[10:12] = (0xFFFF - total).to_bytes(2)
        return bytes(header)

    out = router().process("in0", [bytes(frame[:14]) + with_id(n, 9) for n in range(65536)])
    assert [sent[14:] for sent in out["out0"]] == [with_id(n, 8) for n in range(65536)]


def test_ethernet_padding_is_not_forwarded():
    out = router().process("in0", bytes(arriving(ip4())) + bytes(26))
    assert len(only(out, "out0")) == 34


@given(st.data(), st.sampled_from([("2001:db9::", 32, 128), ("11.0.0.0", 8, 32)]))
def test_the_longest_prefix_wins(data, family):
    base, shortest, bits = ipaddress.ip_address(family[0]), family[1], family[2]
    # Few bits are set, so that prefixes often hold one another.
    offsets = st.sets(st.integers(0, bits - shortest - 1), max_size=3).map(
        lambda positions: sum(1 << position for position in positions)
    )
    prefixes = st.builds(
        lambda offset, length: ipaddress.ip_network((base + offset, length), strict=False),
        offsets,
        st.integers(shortest, bits),
    )
    table = data.draw(st.dictionaries(prefixes, st.sampled_from(list(GATEWAYS)[1:]), max_size=40))
    addresses = [base + offset for offset in data.draw(st.lists(offsets, max_size=10))]
    addresses += [edge for prefix in table for edge in (prefix[0], prefix[-1], prefix[-1] + 1)]
    tested = router(
        *(f"{prefix} via {via}" for prefix, via in table.items()),
        out0={"neighbours": GATEWAYS | {"198.51.100.2": GATEWAYS["2001:db8:b::2"]}},
    )
    for address in addresses:
        best = max((p for p in table if address in p), key=lambda p: p.prefixlen, default=None)
        frame = bytes(arriving((ip6 if bits == 128 else ip4)(str(address))))
        sent = only(tested.process("in0", frame), "out0")
        assert sent[:6].hex(":") == GATEWAYS[table.get(best, "2001:db8:b::2")]


@pytest.fixture
def ecmp():
    line = "fd00::/8 nexthop via 2001:db8:b::3 nexthop via 2001:db8:b::4 weight 3"
    return router(line, out0={"neighbours": GATEWAYS})


def test_ecmp_follows_the_weights_and_keeps_each_flow_on_one_path(ecmp):
    model = bytes(arriving(ip6("fd00::1") / UDP()))
    frames = [model[:54] + port.to_bytes(2) + model[56:] for port in range(8000)]
    first, second = (ecmp.process("in0", frames)["out0"] for _ in range(2))
    assert first == second
    shares = Counter(frame[5] for frame in first)
    assert shares.keys() == {3, 4}
    assert shares[4] / 8000 == pytest.approx(0.75, abs=0.02)


def test_ecmp_keeps_the_fragments_of_a_datagram_together(ecmp):
    for port in range(12):
        pieces = fragment6(ip6("fd00::1") / Fragment() / UDP(sport=port) / bytes(2000), 1280)
        assert len({frame.dst for frame in ecmp.process("in0", pieces)["out0"]}) == 1


def test_the_lower_metric_wins_in_either_order():
    lines = ["fd00::/8 via 2001:db8:b::3 metric 5", "fd00::/8 via 2001:db8:b::4"]
    for order in (lines, lines[::-1]):
        out = router(*order, out0={"neighbours": GATEWAYS}).process("in0", ip6("fd00::1"))
        assert only(out, "out0").dst == GATEWAYS["2001:db8:b::3"]


@pytest.mark.parametrize(
    ("packet", "reason"),
    [
        (ip6(src="ff02::1"), "bad_source"),
        (ip6(src="::"), "bad_source"),
        (ip6(src="::ffff:192.0.2.2"), "bad_source"),
        (ip6("::1"), "bad_destination"),
        (ip6("fe80::99"), "link_scope"),
        (ip6("ff3e::1"), "no_multicast_route"),
        (ip4(src="127.0.0.1"), "bad_source"),
        (ip4(src="224.0.0.1"), "bad_source"),
        (ip4(src="169.254.0.1"), "link_local_source"),
        (ip4("127.0.0.1"), "bad_destination"),
        (ip4("198.51.100.255"), "broadcast"),
        (ip4(chksum=1), "bad_checksum"),
        (ip4(ihl=4), "bad_ipv4_header"),
        (ip6(plen=1), "truncated"),
        (ip6(version=5), "bad_ip_version"),
        (ip6() / IPv6ExtHdrDestOpt(len=3), "truncated"),
        (ip6() / IPv6ExtHdrDestOpt() / IPv6ExtHdrHopByHop(), "misplaced_hop_by_hop"),
        (ip6(nh=60) / (b"\x3c" + bytes(7)), "truncated"),
        (ip6(nh=60) / ((b"\x3c" + bytes(7)) * 10), "too_many_extension_headers"),
        (Ether(src=CLIENT_MAC, dst=IN_MAC, type=0x1234), "unknown_ethertype"),
        (arriving(ip6(), dst="02:00:00:00:00:99"), "other_mac"),
        (arriving(ip6(), dst="ff:ff:ff:ff:ff:ff"), "unicast_in_broadcast"),
        (arriving(Dot1Q(vlan=5) / ip6()), "other_vlan"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_may_not_be_forwarded_is_dropped_by_name(packet, reason):
    tested = router(in0={"mac": IN_MAC})
    assert tested.process("in0", packet) == {}
    assert drops(tested) == {reason: 1}


def test_each_port_has_its_own_vlan():
    tested = router(in0={"vlan": 5}, out0={"vlan": 7})
    out = tested.process("in0", [arriving(Dot1Q(vlan=5) / ip6() / TCP()), arriving(ip6())])
    assert bytes(only(out, "out0")) == bytes(leaving(Dot1Q(vlan=7) / ip6(hlim=63) / TCP()))
    assert drops(tested) == {"other_vlan": 1}


def test_ipv4_without_df_is_fragmented_and_only_copied_options_repeat():
    packet = ip4(options=[IPOption_RR(), IPOption_LSRR()]) / UDP() / (bytes(range(250)) * 5)
    pieces = [frame[IP] for frame in router(out0={"mtu": 576}).process("in0", packet)["out0"]]
    assert [len(piece) for piece in pieces] == [572, 572, 198]
    assert [(IPOption_RR in one, IPOption_LSRR in one) for one in pieces[:2]] == [
        (True, True),
        (False, True),
    ]
    assert bytes(defragment(pieces)[0][UDP]) == bytes(IP(bytes(packet))[UDP])


def test_a_port_that_is_down_sends_nothing_until_it_is_up():
    tested = router()
    tested.set_link("out0", False)
    assert tested.process("in0", ip6()) == {}
    tested.set_link("out0", True)
    only(tested.process("in0", ip6()), "out0")
    assert drops(tested) == {"port_down": 1}


def test_a_bad_configuration_changes_nothing():
    tested = router("blackhole fd00::/8")
    for bad in (config("fd00::/8 dev nowhere"), config(out0={"mtu": 1400})):
        with pytest.raises(InputError):
            tested.reconfigure(bad)
    assert tested.process("in0", ip6("fd00::1")) == {}
    tested.reconfigure(config())
    only(tested.process("in0", ip6("fd00::1")), "out0")


def test_a_trace_tells_the_story_of_the_frames_asked_for():
    tested = router("fd00::/8 encap seg6 mode inline segs fc00::1")
    tested.trace(1)
    tested.process("in0", [ip6("fd00::1") / TCP(sport=1, dport=2), ip6()])
    assert [trace.steps for trace in tested.traces()] == [
        (
            "received on in0: 74 bytes",
            "IPv6 2001:db8:a::2 > fd00::1, hop limit 64, TCP 1 > 2",
            "seg6.inline segs fc00::1",
            "SRH inserted: segments left 1, next fc00::1",
            "forward via 2001:db8:b::2 dev out0",
            "sent on out0 to 02:00:00:00:01:02: 114 bytes",
        )
    ]


def test_routes_pass_over_links_that_are_down():
    ports = {name: {"neighbours": {"fe80::2": CLIENT_MAC}} for name in "abcd"}
    paths = " ".join(f"nexthop via fe80::2 dev {name}" for name in "abc")
    tested = router(f"fd00::/8 {paths}", "fd00::/8 via fe80::2 dev d metric 2000", ports=ports)

    def flows():
        out = tested.process("in0", ip6("fd00::1") / UDP(sport=(1, 90), dport=9))
        return {port: {frame.sport for frame in frames} for port, frames in out.items()}

    before = flows()
    tested.set_link("a", False)
    after = flows()
    assert after["b"] > before["b"]
    assert after["c"] > before["c"]
    assert len(after["b"] | after["c"]) == 90
    tested.set_link("b", False)
    tested.set_link("c", False)
    assert flows() == {"d": set(range(1, 91))}
