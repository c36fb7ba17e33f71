from collections import Counter, deque

import networkx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import IP, UDP, defragment
from scapy.layers.inet6 import ICMPv6ND_NS, ICMPv6PacketTooBig, IPv6
from scapy.layers.l2 import Ether

from dataplane import Config, Router
from dataplane.bier import Bier
from dataplane.bier.layers import BIER

from support import arriving, drops, ip4, ip6, leaving, only, router

LENGTHS = [64, 128, 256, 512, 1024, 2048, 4096]
GROUP = "ff3e::1"
PAYLOAD = ip6(GROUP) / UDP() / b"x"
MAC = "02:00:00:00:00:02"


def bfr(neighbours, **bier):
    """A router with the port `lan`, and one for each neighbour."""
    ports = {name: {"neighbours": {"fe80::2": MAC}} for name in neighbours}
    listed = [{"via": "fe80::2", "dev": dev, "ids": ids} for dev, ids in neighbours.items() if ids]
    egress = [{"group": GROUP, "ports": ["lan"]}] if "id" in bier else []
    bier = {"neighbours": listed, "egress": egress} | bier
    return Router(Config(ports=ports | {"lan": {}}, bier=bier))


def copies(out):
    return {port: [frame[BIER].ids() for frame in frames] for port, frames in out.items()}


def test_the_layer_has_the_bytes_of_rfc_8296():
    header = BIER.to(
        [1, 64], length=64, bift_id=0xABCDE, ttl=9, entropy=0x12345, dscp=46, bfir_id=7
    )
    assert bytes(header / IPv6())[:20].hex(" ", 4) == "abcde109 00112345 0b860007 80000000 00000001"


def test_the_examples_of_rfc_8279_section_6_6():
    b = bfr({"A": [4], "C": [1, 2], "E": [3]})
    assert copies(b.process("A", BIER.to([1]) / PAYLOAD)) == {"C": [[1]]}
    assert copies(b.process("A", BIER.to([1, 3]) / PAYLOAD)) == {"C": [[1]], "E": [[3]]}


def test_ecmp_in_figure_6_does_not_depend_on_the_other_receivers():
    def way_to_f(router, ids, entropy):
        out = copies(router.process("A", BIER.to(ids, entropy=entropy) / PAYLOAD))
        (port,) = (port for port, (bits,) in out.items() if 2 in bits)
        return port

    b = bfr({"A": [4], "C": [1, 2], "E": [2, 3]})
    ways = [{way_to_f(b, ids, n) for ids in ([2], [1, 2], [2, 3])} for n in range(100)]
    assert all(len(way) == 1 for way in ways)
    assert 35 < ways.count({"C"}) < 65


@st.composite
def domains(draw):
    size = draw(st.integers(2, 8))
    graph = networkx.Graph([(n, draw(st.integers(0, n - 1))) for n in range(1, size)])
    pairs = st.tuples(st.integers(0, size - 1), st.integers(0, size - 1))
    graph.add_edges_from((a, b) for a, b in draw(st.lists(pairs, max_size=8)) if a != b)
    length = draw(st.sampled_from(LENGTHS))
    edges = [1, length - 1, length, length + 1, 2 * length, 65535]
    numbers = st.sampled_from(edges) | st.integers(1, 3 * length)
    ids = draw(st.lists(numbers, min_size=size, max_size=size, unique=True))
    return graph, length, ids, draw(st.sets(st.integers(1, size - 1), min_size=1))


@pytest.mark.long
@given(domains(), st.integers(2, 0xFFFF))
def test_each_addressed_receiver_gets_exactly_one_copy_by_a_shortest_path(domain, source):
    graph, length, ids, receivers = domain
    distance = dict(networkx.all_pairs_shortest_path_length(graph))
    routers = {}
    for node in graph:
        behind = {
            f"to{peer}": [ids[far] for far in graph if distance[peer][far] < distance[node][far]]
            for peer in graph[node]
        }
        ingress = [{"group": GROUP, "ids": [ids[n] for n in receivers]}] if node == 0 else []
        routers[node] = bfr(behind, id=ids[node], bitstring_length=length, ingress=ingress)

    sent = ip6(GROUP, f"2001:db8::{source:x}") / UDP() / b"x"
    flying, delivered = deque([(0, "lan", bytes(arriving(sent)), 0)]), []
    while flying:
        node, port, frame, hops = flying.popleft()
        for out, frames in routers[node].process(port, frame).items():
            if out == "lan":
                delivered += [(node, hops, one[14:]) for one in frames]
            else:
                flying += [(int(out[2:]), f"to{node}", one, hops + 1) for one in frames]
    sent.hlim = 62
    assert sorted(delivered) == [(n, distance[0][n], bytes(sent)) for n in sorted(receivers)]
    assert [drops(one) for one in routers.values()] == [{}] * len(routers)


def edge(**keys):
    groups = [{"group": group, "ids": [2, 300]} for group in (GROUP, "239.0.0.0/8")]
    neighbours = [{"via": "2001:db8:b::2", "ids": ["2-300"]}]
    return router(bier={"id": 1, "bift_id": 10, "neighbours": neighbours, "ingress": groups} | keys)


def test_the_ingress_sends_one_packet_for_each_set():
    sent = edge().process("in0", ip6(GROUP, tc=46 << 2) / UDP())["out0"]
    inner = ip6(GROUP, tc=46 << 2, hlim=63) / UDP()
    fields = {"bift_id": 10, "dscp": 46, "bfir_id": 1, "entropy": sent[0].entropy}
    expected = [leaving(BIER.to([one], **fields) / inner) for one in (2, 300)]
    assert list(map(bytes, sent)) == list(map(bytes, expected))


def test_the_ingress_reports_or_fragments_what_would_not_fit():
    tested = edge()
    assert len(tested.process("in0", ip6(GROUP) / bytes(1416))["out0"][0]) == 1514
    assert (
        only(tested.process("in0", ip6(GROUP) / bytes(1417)), "in0")[ICMPv6PacketTooBig].mtu == 1456
    )
    sent = tested.process("in0", ip4("239.1.1.1", flags="DF") / UDP() / bytes(1460))["out0"]
    (whole,) = defragment([frame[IP] for frame in sent if frame.bift_id == 10])
    assert len(whole[UDP]) == 1468


def test_by_default_a_group_leaves_where_no_bier_neighbour_is():
    for payload, mac in ((PAYLOAD, "33:33:00:00:00:01"), (ip4("239.129.1.1"), "01:00:5e:01:01:01")):
        out = edge().process("out0", BIER.to([1], bift_id=10) / payload)
        assert only(out, "in0").dst == mac


def test_at_ttl_1_our_bit_is_served_and_the_others_are_not():
    tested = edge()
    only(tested.process("out0", BIER.to([1, 2], bift_id=10, ttl=1) / PAYLOAD), "in0")
    assert drops(tested) == {"bier_ttl_expired": 1}


def test_tc_s_and_nibble_are_ignored_and_sent_as_the_rfc_says():
    header = BIER.to([2], bift_id=10, tc=7, s=0, nibble=5, oam=1, entropy=9)
    expected = BIER.to([2], bift_id=10, ttl=63, oam=1, entropy=9)
    out = edge().process("in0", header / PAYLOAD)
    assert bytes(only(out, "out0")) == bytes(leaving(expected / PAYLOAD))


@pytest.mark.parametrize(
    ("packet", "reason"),
    [
        (BIER.to([2], bift_id=9) / PAYLOAD, "bier_unknown_bift"),
        (BIER.to([2], bift_id=12) / PAYLOAD, "bier_unknown_bift"),
        (BIER.to([2], bift_id=10, version=1) / PAYLOAD, "bier_bad_version"),
        (BIER.to([2], bift_id=10, length=512) / PAYLOAD, "bier_wrong_length"),
        (BIER(bift_id=10, bsl=3, bitstring=bytes(31)), "truncated"),
        (BIER.to([1], bift_id=10, ttl=0) / PAYLOAD, "bier_ttl_expired"),
        (BIER.to([], bift_id=10) / PAYLOAD, "bier_no_bits"),
        (BIER.to([301], bift_id=10) / PAYLOAD, "bier_unreachable"),
        (BIER.to([1], bift_id=10, proto=5) / PAYLOAD, "bier_unknown_payload"),
        (BIER.to([1], bift_id=10) / ip6("ff02::1"), "bier_no_egress"),
        (ip6(GROUP, hlim=1), "hop_limit_exceeded"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_frames_are_dropped_by_name(packet, reason):
    tested = edge()
    assert tested.process("out0", packet) == {}
    assert drops(tested) == {reason: 1}


def test_more_copies_than_buffers_all_leave():
    tested = bfr({f"p{n}": [n] for n in range(1, 101)})
    frame = bytes(Ether(src=MAC, dst=MAC) / BIER.to(range(1, 101)) / PAYLOAD)
    out = tested.process("lan", [frame] * 256)
    assert Counter(map(len, out.values())) == {256: 100}


def test_neighbour_discovery_in_a_payload_is_not_believed():
    tested = edge()
    asking = ip6("2001:db8:b::1", "2001:db8:b::7", hlim=255) / ICMPv6ND_NS(tgt="2001:db8:b::1")
    assert tested.process("out0", BIER.to([1], bift_id=10) / asking) == {}
    assert drops(tested) == {"bad_neighbour_discovery": 1}


def test_a_neighbours_range_may_include_the_routers_own_id():
    settings = Bier(id=3, neighbours=[{"via": "2001:db8:b::2", "ids": ["1-4"]}])
    assert settings.neighbours[0].ids == (1, 2, 4)
