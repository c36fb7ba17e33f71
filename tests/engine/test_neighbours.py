import pytest
from scapy.layers.inet import ICMP, UDP
from scapy.layers.inet6 import (
    ICMPv6DestUnreach,
    ICMPv6ND_NA,
    ICMPv6ND_NS,
    ICMPv6NDOptDstLLAddr,
    ICMPv6NDOptSrcLLAddr,
)
from scapy.layers.l2 import ARP, Ether

from dataplane import Router

from support import OUT_MAC, arriving, config, drops, ip4, ip6, only, router

OWN, OWN4 = "2001:db8:b::1", "198.51.100.1"
HOST, HOST4, HOST_MAC = "2001:db8:b::77", "198.51.100.77", "02:00:00:00:01:77"


def advertisement(mac=HOST_MAC, hlim=255, **flags):
    message = ICMPv6ND_NA(tgt=HOST, **({"S": 1, "O": 1} | flags))
    return ip6(OWN, HOST, hlim=hlim) / message / ICMPv6NDOptDstLLAddr(lladdr=mac)


def solicitation(target=OWN, source=HOST):
    return ip6("ff02::1:ff00:1", source, hlim=255) / ICMPv6ND_NS(tgt=target)


def test_the_first_ipv6_packets_wait_and_keep_their_order():
    tested = router()
    asked = only(tested.process("in0", [ip6(HOST) / UDP(sport=n) for n in range(5)]), "out0")
    expected = ip6("ff02::1:ff00:77", OWN, hlim=255) / ICMPv6ND_NS(tgt=HOST)
    expected /= ICMPv6NDOptSrcLLAddr(lladdr=OUT_MAC)
    assert bytes(asked) == bytes(Ether(src=OUT_MAC, dst="33:33:ff:00:00:77") / expected)
    assert tested.counters().held == 5
    sent = tested.process("out0", advertisement())["out0"]
    assert [(one.dst, one.sport, one.hlim) for one in sent] == [(HOST_MAC, n, 63) for n in range(5)]
    assert drops(tested) == {}


def test_the_first_ipv4_packet_waits():
    tested = router()
    asked = only(tested.process("in0", ip4(HOST4)), "out0")
    assert (asked.dst, asked.op, asked.psrc, asked.pdst) == ("ff:ff:ff:ff:ff:ff", 1, OWN4, HOST4)
    reply = ARP(op=2, hwsrc=HOST_MAC, psrc=HOST4, hwdst=OUT_MAC, pdst=OWN4)
    assert only(tested.process("out0", reply), "out0").dst == HOST_MAC


def test_a_solicitation_is_answered_and_its_sender_learned():
    tested = router()
    asking = solicitation() / ICMPv6NDOptSrcLLAddr(lladdr=HOST_MAC)
    expected = ip6(HOST, OWN, hlim=255) / ICMPv6ND_NA(tgt=OWN, R=1, S=1, O=1)
    expected = Ether(src=OUT_MAC, dst=HOST_MAC) / expected / ICMPv6NDOptDstLLAddr(lladdr=OUT_MAC)
    assert bytes(only(tested.process("out0", asking), "out0")) == bytes(expected)
    assert only(tested.process("in0", ip6(HOST)), "out0").dst == HOST_MAC


def test_duplicate_address_detection_is_answered_to_all_nodes():
    answer = only(router().process("out0", solicitation(source="::")), "out0")
    assert (answer.dst, answer.S) == ("33:33:00:00:00:01", 0)


def test_arp_is_answered_for_the_ports_own_address_only():
    tested = router()
    requests = [ARP(hwsrc=HOST_MAC, psrc=HOST4, pdst=to) for to in (OWN4, "192.0.2.1")]
    answer = only(tested.process("out0", requests), "out0")
    assert (answer.dst, answer.op, answer.hwsrc, answer.psrc) == (HOST_MAC, 2, OUT_MAC, OWN4)
    assert drops(tested) == {"asks_for_another": 1}


@pytest.mark.parametrize(
    ("destination", "layer", "code"), [(ip6(HOST), ICMPv6DestUnreach, 3), (ip4(HOST4), ICMP, 1)]
)
def test_a_silent_neighbour_is_asked_three_times_and_then_reported(destination, layer, code):
    tested = router()
    only(tested.process("in0", destination / UDP()), "out0")
    only(tested.advance(1), "out0")
    only(tested.advance(1), "out0")
    assert only(tested.advance(1), "in0")[layer].code == code
    assert drops(tested) == {"neighbour_unreachable": 1}
    assert tested.advance(1000) == {}


def test_a_neighbour_in_use_is_checked_again_and_forgotten_if_silent():
    tested = router()
    tested.process("in0", ip6(HOST))
    tested.process("out0", advertisement())
    assert tested.advance(31) == {}
    assert only(tested.process("in0", ip6(HOST)), "out0").dst == HOST_MAC
    probes = tested.advance(10)["out0"]
    assert [(probe.dst, probe.tgt) for probe in probes] == [(HOST_MAC, HOST)] * 3
    assert only(tested.process("in0", ip6(HOST)), "out0").dst == "33:33:ff:00:00:77"


def test_only_an_overriding_advertisement_changes_a_known_mac():
    tested = router()
    tested.process("in0", ip6(HOST))
    tested.process("out0", advertisement())
    for override, mac in ((0, HOST_MAC), (1, "02:00:00:00:01:88")):
        tested.process("out0", advertisement("02:00:00:00:01:88", S=0, O=override))
        assert only(tested.process("in0", ip6(HOST)), "out0").dst == mac


def test_a_routed_advertisement_is_not_believed():
    tested = router()
    tested.process("in0", ip6(HOST))
    assert tested.process("out0", advertisement(hlim=254)) == {}
    assert drops(tested) == {"bad_neighbour_discovery": 1}


def test_a_scan_of_a_subnet_starves_no_next_hop():
    tested = router(f"fd00::/8 via {HOST}")
    model = bytes(arriving(ip6("2001:db8:b::1:0:0")))
    tested.process("in0", [model[:-4] + n.to_bytes(4) for n in range(100_000)])
    assert tested.counters().held == 2048
    only(tested.process("in0", ip6("fd00::1")), "out0")
    assert only(tested.process("out0", advertisement()), "out0").dst == HOST_MAC
    assert only(tested.process("in0", ip6("2001:db8:b::78")), "out0").tgt == "2001:db8:b::78"
    tested.advance(3, raw=True)
    assert tested.counters().held == 0
    assert sum(drops(tested).values()) == 100_001


def test_a_flood_of_askers_does_not_fill_the_table_for_good():
    model = bytes(arriving(ARP(hwsrc=HOST_MAC, psrc="10.0.0.0", pdst="10.255.0.1")))
    tested = router(in0={"addresses": ["10.255.0.1/8", "2001:db8:a::1/64"]})
    tested.process("in0", [model[:30] + n.to_bytes(2) + model[32:] for n in range(1, 40_000)])
    assert ICMPv6ND_NS in only(tested.process("in0", ip6(HOST)), "out0")


def test_a_table_full_of_neighbours_in_use_blocks_no_other():
    tested = router(in0={"addresses": ["10.255.0.1/8", "2001:db8:a::1/64"]})
    asking = bytes(arriving(ARP(hwsrc=HOST_MAC, psrc="10.0.0.0", pdst="10.255.0.1")))
    answer = asking[:21] + b"\2" + asking[22:]
    for n in range(1, 33_000, 100):
        numbers = [(n + k).to_bytes(2) for k in range(100)]
        tested.process(
            "in0", [one[:30] + k + one[32:] for k in numbers for one in (asking, answer)]
        )
    tested.reconfigure(
        config(
            "fd00::/8 via 2001:db8:b::78", in0={"addresses": ["10.255.0.1/8", "2001:db8:a::1/64"]}
        )
    )
    assert only(tested.process("in0", ip6("fd00::1")), "out0").tgt == "2001:db8:b::78"
    assert only(tested.process("in0", ip6(HOST)), "out0").tgt == HOST
    assert only(tested.process("out0", advertisement()), "out0").dst == HOST_MAC
    assert drops(tested) == {}


def test_a_waiting_packet_outlives_a_new_configuration():
    tested = router(f"fd00::/8 via {HOST}")
    tested.process("in0", ip6("fd00::1"))
    tested.reconfigure(config())
    assert only(tested.process("out0", advertisement()), "out0").dst == HOST_MAC


def test_static_neighbours_come_change_and_go_with_a_reload():
    def with_mac(*macs):
        neighbours = {
            "2001:db8:b::2": "02:00:00:00:01:02",
            **dict.fromkeys([HOST] * len(macs), *macs),
        }
        return config(f"fd00::/64 via {HOST}", out0={"neighbours": neighbours})

    packet, other = ip6("fd00::1") / UDP(), "02:00:00:00:01:78"
    tested = Router(with_mac())
    assert ICMPv6ND_NS in only(tested.process("in0", packet), "out0")
    tested.reconfigure(with_mac(HOST_MAC))
    assert only(tested.advance(0), "out0").dst == HOST_MAC
    tested.reconfigure(with_mac(other))
    assert tested.advance(1000) == {}
    assert only(tested.process("in0", packet), "out0").dst == other
    tested.reconfigure(with_mac())
    assert only(tested.process("in0", packet), "out0").dst == other
    assert ICMPv6ND_NS in only(tested.advance(5), "out0")
    assert drops(tested) == {}
