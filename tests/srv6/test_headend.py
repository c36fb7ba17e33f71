from collections import Counter

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP, defragment
from scapy.layers.inet6 import (
    ICMPv6DestUnreach,
    ICMPv6PacketTooBig,
    ICMPv6TimeExceeded,
    IPerror6,
    IPv6,
)
from scapy.layers.l2 import ARP, Dot1Q, Ether
from scapy.packet import Raw

from dataplane import InputError, Route
from dataplane import srv6 as typed

from support import CLIENT, CLIENT4, SRH, arriving, drops, ip4, ip6, only, router
from support.virtio import offloaded, process_offloaded

SOURCE = "2001:db8:a::1"
INSIDE = "2001:db8:b::7"
SEGMENTS = [f"fc00:{number}::1" for number in range(1, 7)]
DATAGRAM = UDP(sport=1, dport=2) / b"data"


def head(mode, segments=SEGMENTS[:2], **keys):
    steer = f"encap seg6 mode {mode} segs {','.join(segments)}"
    ipv4 = [] if mode == "inline" else [f"203.0.113.0/24 {steer}"]
    return router(f"2001:db8:99::/48 {steer}", *ipv4, **keys)


@pytest.mark.parametrize("count", range(1, 7))
@pytest.mark.parametrize("reduced", [False, True])
def test_exact_bytes_for_one_to_six_segments(count, reduced):
    path = SEGMENTS[:count]
    tested = head("encap.red" if reduced else "encap", path)
    sent = only(tested.process("in0", ip6(fl=7, tc=9) / DATAGRAM), "out0")
    expected = IPv6(src=SOURCE, dst=path[0], fl=7, tc=9)
    if listed := path[reduced:]:
        expected /= SRH(addresses=listed[::-1], segleft=count - 1, lastentry=len(listed) - 1)
    assert bytes(sent[IPv6]) == bytes(expected / ip6(fl=7, tc=9, hlim=63) / DATAGRAM)


@pytest.mark.parametrize("ip", [ip6, ip4])
@pytest.mark.parametrize("mode", ["encap", "l2encap"])
def test_the_flow_label_tells_flows_apart_and_stays_within_one(ip, mode):
    flows = [ip() / UDP(sport=port, dport=2) for port in range(200)]
    sent = head(mode).process("in0", flows + [flow / b"more" for flow in flows])["out0"]
    labels = [frame[IPv6].fl for frame in sent]
    assert labels[:200] == labels[200:]
    assert len(set(labels) - {0}) > 195


def test_typed_objects_mean_what_the_lines_mean():
    action = typed.EncapRed(segments=SEGMENTS[:2], tag=3, tlvs=[(124, b"\xc0\xff\xee")])
    line = f"::/1 encap seg6 mode encap.red segs {SEGMENTS[0]},{SEGMENTS[1]} tag 3 tlvs 124:c0ffee"
    first, second = (
        only(router(route).process("in0", bytes(arriving(ip6()))), "out0")
        for route in (Route("::/1", action=action), line)
    )
    assert first == second
    assert first[54:62] == bytes([41, 3, 4, 1, 0, 0, 0, 3])
    assert first[78:86] == bytes.fromhex("7c03c0ffee040100")


def lists(**keys):
    return router(
        "2001:db8:99::/48"
        " nexthop encap seg6 mode encap segs fc00:1::1 dev out0 weight 1"
        " nexthop encap seg6 mode encap segs fc00:2::1,fc00:3::1 dev out0 weight 3",
        "fc00:2::/32 via 2001:db8:a::2",
        **keys,
    )


def first_segments(tested):
    flows = [bytes(arriving(ip6() / UDP(sport=port))) for port in range(2000)]
    sent = tested.process("in0", flows)
    return Counter(Ether(frame)[IPv6].dst for frames in sent.values() for frame in frames)


def test_segment_lists_share_flows_by_weight():
    assert first_segments(lists())["fc00:2::1"] == pytest.approx(1500, abs=70)


def test_a_list_whose_first_link_is_down_is_passed_over():
    tested = lists()
    tested.set_link("out0", False)
    assert first_segments(tested) == {"fc00:2::1": 2000}


def test_each_port_looks_up_in_its_own_table_and_the_tunnel_in_the_main_one():
    red = {"table": 7, "addresses": ["192.0.2.1/24"], "neighbours": {CLIENT4: "02:00:00:00:07:02"}}
    tested = router(
        "default encap seg6 mode encap segs fc00:7::1 table 7",
        "fc00::7 encap seg6local action End.DT4 vrftable 7",
        ports={"red": red},
    )
    assert IPv6 not in only(tested.process("in0", ip4() / DATAGRAM), "out0")
    assert only(tested.process("red", ip4() / DATAGRAM), "out0")[IPv6].dst == "fc00:7::1"
    back = ip6("fc00::7") / ip4(CLIENT4, "203.0.113.9") / DATAGRAM
    assert only(tested.process("out0", back), "red").dst == "02:00:00:00:07:02"
    assert only(tested.process("red", ip4(ttl=1)), "red")[ICMP].type == 11
    tested.process("red", ip6("fc00::7", "2001:db8:7::2") / ip4())
    assert drops(tested) == {"hop_limit_exceeded": 1, "no_route": 2}  # the packet, and its error


@pytest.mark.parametrize(
    ("mode", "overhead"),
    [("inline", 56), ("encap", 80), ("encap.red", 64), ("l2encap", 94), ("l2encap.red", 78)],
)
class TestMtu:
    def test_every_size_passes_or_earns_the_mtu_that_works(self, mode, overhead):
        tested = head(mode)
        for size in range(1400, 1501):
            out = tested.process("in0", ip6() / Raw(bytes(size - 40)))
            if size + overhead <= 1500:
                assert len(only(out, "out0")) == 14 + size + overhead
            else:
                assert only(out, "in0")[ICMPv6PacketTooBig].mtu == 1500 - overhead

    def test_too_big_from_further_on_reaches_the_sender_in_its_own_terms(self, mode, overhead):
        tested, packet = head(mode), ip6() / TCP() / bytes(1300)
        outer = only(tested.process("in0", packet), "out0")[IPv6]
        error = IPv6(src=INSIDE, dst=outer.src) / ICMPv6PacketTooBig(mtu=1400)
        told = only(tested.process("out0", error / bytes(outer)[:1232]), "in0")
        assert (told[IPv6].dst, told[ICMPv6PacketTooBig].mtu) == (CLIENT, 1400 - overhead)
        quote, original = bytes(told[IPerror6]), bytes(packet)
        assert quote[:7] + quote[8:] == (original[:7] + original[8:])[: len(quote) - 1]
        checksum, told[ICMPv6PacketTooBig].cksum = told[ICMPv6PacketTooBig].cksum, None
        assert Ether(bytes(told))[ICMPv6PacketTooBig].cksum == checksum


INLINE = "2001:db8:99::/48 encap seg6 mode inline segs fc00:1::1"
AGAIN = "fc00:1::1 encap seg6 mode inline segs fc00:2::1"


@pytest.mark.parametrize(
    "routers",
    [
        [[INLINE, "fc00:1::1 encap seg6 mode encap segs fc00:2::1"]],
        [[INLINE, "fc00:1::1 encap seg6local action End.B6.Encaps srh segs fc00:2::1"]],
        [[INLINE, AGAIN]],
        [[INLINE, AGAIN, "fc00:2::1 encap seg6 mode encap segs fc00:3::1"]],
        [[INLINE.replace("inline", "encap"), AGAIN]],
        [[INLINE], [AGAIN]],
        [[INLINE], [AGAIN], ["fc00:2::1 encap seg6local action End"]],
        [[INLINE], ["fc00:1::1 encap seg6local action End.B6 srh segs fc00:2::1"]],
    ],
)
def test_too_big_is_corrected_for_every_header_of_stacked_policies(routers):
    path = [router(*routes) for routes in routers]
    packet = outer = ip6() / TCP() / bytes(1200)
    for one in path:
        outer = only(one.process("in0", outer), "out0")[IPv6]
    error = IPv6(src=INSIDE, dst=outer.src) / ICMPv6PacketTooBig(mtu=1450) / bytes(outer)[:1232]
    for one in reversed(path):
        error = only(one.process("out0", error), "in0")[IPv6]
    assert error[ICMPv6PacketTooBig].mtu == 1450 - (len(outer) - len(packet))
    quote, original = bytes(error[IPerror6]), bytes(packet)
    assert quote[:7] + quote[8:] == (original[:7] + original[8:])[: len(quote) - 1]


def test_an_ipv4_sender_hears_of_trouble_in_the_tunnel():
    tested = head("encap")
    outer = bytes(only(tested.process("in0", ip4(flags="DF") / TCP()), "out0")[IPv6])
    errors = [ICMPv6PacketTooBig(mtu=1400), ICMPv6TimeExceeded(), ICMPv6DestUnreach()]
    told = tested.process("out0", [IPv6(src=INSIDE, dst=SOURCE) / one / outer for one in errors])
    assert [(one[IP].dst, one[ICMP].type, one[ICMP].code) for one in told["in0"]] == [
        (CLIENT4, 3, 4),
        (CLIENT4, 3, 1),
        (CLIENT4, 3, 1),
    ]
    assert told["in0"][0][ICMP].nexthopmtu == 1320


def test_an_error_about_a_strangers_tunnel_goes_no_further():
    tested = head("encap")
    error = IPv6(src=INSIDE, dst=SOURCE) / ICMPv6PacketTooBig(mtu=1400)
    assert tested.process("out0", error / IPv6(src=INSIDE, dst=SEGMENTS[1]) / ip6() / TCP()) == {}
    assert drops(tested) == {"unhandled_icmp": 1}


def test_ipv4_without_df_is_fragmented_before_the_tunnel():
    packet = ip4(id=5) / UDP(sport=1, dport=2) / (bytes(range(245)) * 6)
    sent = head("encap").process("in0", packet)["out0"]
    assert all(len(frame) <= 1514 and frame[IPv6].plen == len(frame) - 54 for frame in sent)
    assert len({frame[IPv6].fl for frame in sent}) == 1
    (whole,) = defragment([frame[IP] for frame in sent])
    assert bytes(whole[UDP]) == bytes(IP(bytes(packet))[UDP])


def test_a_routes_mtu_leaves_room_for_a_narrow_link_further_on():
    tested = router(f"2001:db8:99::/48 encap seg6 mode encap segs {SEGMENTS[0]} mtu 1400")
    assert len(only(tested.process("in0", ip6() / Raw(bytes(1296))), "out0")) == 1414
    told = only(tested.process("in0", ip6() / Raw(bytes(1297))), "in0")
    assert told[ICMPv6PacketTooBig].mtu == 1336


@pytest.mark.parametrize("ip", [ip6, ip4])
@pytest.mark.parametrize("mode", ["encap", "l2encap"])
def test_a_gso_frame_leaves_as_its_segments_would(ip, mode):
    data = bytes(range(250)) * 12
    whole = offloaded(ip() / TCP(flags="A") / data, 1000)
    singles = [
        ip(**({"id": 1 + number} if ip is ip4 else {}))
        / TCP(flags="A", seq=1000 * number)
        / data[1000 * number :][:1000]
        for number in range(3)
    ]
    expected = head(mode).process("in0", [bytes(arriving(one)) for one in singles])
    assert process_offloaded(head(mode), whole) == expected


@pytest.mark.parametrize("vlan", [None, 5])
def test_a_port_carries_all_its_frames_through_a_tunnel(vlan):
    tested = router(
        "fc00::2 encap seg6local action End.DX2 oif wire",
        ports={"wire": {"vlan": vlan, "ingress": ["encap seg6 mode l2encap.red segs fc00:1::2"]}},
    )
    ethernet = Ether(src="02:00:00:00:09:01", dst="ff:ff:ff:ff:ff:ff")
    arp = ARP(hwsrc=ethernet.src, psrc="10.0.0.1", pdst="10.0.0.2")
    on_wire = bytes(ethernet / Dot1Q(vlan=vlan) / arp if vlan else ethernet / arp)
    sent = only(tested.process("wire", on_wire), "out0")
    assert (sent[20], sent[54:]) == (143, bytes(ethernet / arp))
    back = arriving(ip6("fc00::2", nh=143) / Raw(sent[54:]))
    assert only(tested.process("in0", bytes(back)), "wire") == on_wire


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("::/1 encap seg6 mode encap segs fc00::1 lookup 7", "lookup"),
        ("::/1 encap seg6 mode encap segs fc00::1 tos 0x10", "tos"),
        ("::/1 encap seg6 mode wrap segs fc00::1", "wrap"),
        ("::/1 encap seg6 mode encap segs fc00::1 hmac 9", "HMAC key 9"),
        ("::/1 encap seg6 mode encap segs fc00::1 tlvs 5:00", "type 5"),
        ("::/1 encap mpls 100", "mpls"),
        ("::/1 via 2001:db8:b::2 vrf red", "vrf"),
        ("fc00::/16 encap seg6 mode encap segs fc00::1", "loop"),
        ("fc00::1 encap seg6local action End.BPF endpoint obj x.o", "End.BPF"),
        ("fc00::1 encap seg6local action End flavors replace-csid", "flavors"),
        ("fc00::1 encap seg6local action End lblen 48", "lblen"),
        ("fc00::1 encap seg6local action End nh6 fe80::1", "nh6"),
        ("fc00::1 encap seg6local action End.X", "nh6"),
        ("fc00::1 encap seg6local action End.DT46", "table"),
        ("fc00::1 encap seg6local action End.DT6 table 7 flavors psp", "flavors"),
        ("fc00::1 encap seg6local action End.DX2 oif eth9", "eth9"),
    ],
)
def test_what_we_cannot_do_is_refused_by_name(line, named):
    with pytest.raises(InputError, match=named):
        router(line)
