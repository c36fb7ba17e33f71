import hashlib
import random
from collections import Counter
from ipaddress import IPv6Address

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import TCP, UDP
from scapy.layers.inet6 import (
    ICMPv6DestUnreach,
    ICMPv6EchoReply,
    ICMPv6EchoRequest,
    ICMPv6PacketTooBig,
    IPv6,
    IPv6ExtHdrFragment,
    fragment6,
)

from dataplane import Router
from dataplane.balance import Service
from dataplane.balance.table import lay_out

from support import CLIENT, FAR, arriving, config, drops, ip6, leaving, maglev, only, srv6

VIP = "2001:db8:f::1"
A, B, C = "fc00::a", "fc00::b", "fc00::c"
SIDS = st.integers(1, 0xFFFF).map(lambda n: f"fc00::{n:x}")
WEIGHTS = st.dictionaries(SIDS, st.integers(1, 20), min_size=1, max_size=12)
SYN, ACK = 0x02, 0x10
MODEL = bytes(arriving(ip6(VIP) / TCP(dport=80)))


def service(weights, **keys):
    backends = [{"sid": sid, "weight": weight} for sid, weight in weights.items()]
    return Service(**{"vip": VIP, "port": 80, "backends": backends} | keys)


def balancer(weights, capacity=100_000, **keys):
    return config(services=[service(weights, **keys)], flows={"capacity": capacity})


def table(weights, buckets=65536):
    sids = list(weights)
    ids = {IPv6Address(sid): number for number, sid in enumerate(sids)}
    layout = lay_out(
        service(weights, buckets=buckets), ids, {IPv6Address(sid): weights[sid] for sid in sids}
    )
    return [sids[number] for number in layout.history]


def servers(router, ports, flags=ACK):
    """Where the flows from these client ports go."""
    frames = [
        MODEL[:54] + p.to_bytes(2) + MODEL[56:67] + bytes([flags]) + MODEL[68:] for p in ports
    ]
    return [str(IPv6Address(frame[38:54])) for frame in router.process("in0", frames)["out0"]]


@pytest.mark.parametrize("transport", [TCP, UDP])
def test_the_srh_names_the_server_and_then_the_vip(transport):
    router = Router(balancer({A: 1}, protocol=transport.__name__))
    expected = srv6(A, VIP) / transport(dport=80) / b"x"
    expected.hlim = 63
    out = router.process("in0", ip6(VIP) / transport(dport=80) / b"x")
    assert bytes(only(out, "out0")) == bytes(leaving(expected))


@pytest.mark.long
@given(WEIGHTS, st.sampled_from([13, 64, 251, 1000, 1024]), st.text(max_size=5), st.randoms())
def test_flows_go_where_the_model_says_whatever_the_order(weights, buckets, key, rng):
    shuffled = dict(rng.sample(list(weights.items()), len(weights)))
    owners = maglev.table(weights, buckets, key)
    hashes = (maglev.flow_hash(key, CLIENT, VIP, 6, port, 80) for port in range(100))
    expected = [owners[(one >> 32) * buckets >> 32] for one in hashes]
    assert servers(Router(balancer(shuffled, buckets=buckets, key=key)), range(100)) == expected


def test_the_placement_of_released_versions_never_changes():
    placed = servers(Router(balancer({A: 1, B: 2, C: 7})), range(1000))
    assert hashlib.sha256(" ".join(placed).encode()).hexdigest()[:16] == "fd557f8c28632d34"


@given(WEIGHTS, st.sampled_from([251, 4096, 65536]))
def test_shares_are_within_one_bucket_of_the_weights(weights, buckets):
    shares = Counter(table(weights, buckets))
    for sid, weight in weights.items():
        assert abs(shares[sid] - buckets * weight / sum(weights.values())) < 1


@given(st.dictionaries(SIDS, st.integers(1, 20), min_size=2, max_size=30), st.data())
def test_removing_a_server_moves_few_buckets_of_the_others(weights, data):
    gone = data.draw(st.sampled_from(sorted(weights)))
    after = table({sid: weight for sid, weight in weights.items() if sid != gone})
    moved = sum(old not in (gone, new) for old, new in zip(table(weights), after, strict=True))
    assert moved / 65536 < 0.02


def test_churn_among_a_thousand_servers_is_maglevs():
    """An independent computation gives 2.26% for 8 of 1,000 servers and 65,537 buckets."""
    sids = [f"fc00::{n:x}" for n in range(1, 1001)]
    before, rates = table(dict.fromkeys(sids, 1), 65537), []
    for seed in range(5):
        gone = set(random.Random(seed).sample(sids, 8))
        after = table({sid: 1 for sid in sids if sid not in gone}, 65537)
        pairs = [(old, new) for old, new in zip(before, after, strict=True) if old not in gone]
        rates.append(sum(old != new for old, new in pairs) / len(pairs))
    assert sum(rates) / 5 == pytest.approx(0.0226, abs=0.002)


def test_weights_1_2_7_give_those_shares_of_real_flows():
    shares = Counter(servers(Router(balancer({A: 1, B: 2, C: 7})), range(60_000)))
    assert [shares[sid] / 60_000 for sid in (A, B, C)] == pytest.approx([0.1, 0.2, 0.7], abs=0.01)


def test_flows_keep_their_server_unless_it_is_removed():
    router = Router(balancer({B: 1, C: 1}))
    before = servers(router, range(2000))
    router.reconfigure(balancer({A: 5, B: 1}))
    after = servers(router, range(2000))
    assert {(old, new) for old, new in zip(before, after, strict=True)} == {(B, B), (C, A), (C, B)}


def test_at_weight_0_a_server_keeps_its_flows_and_gets_no_new_ones():
    router = Router(balancer({A: 1, B: 1}))
    before = servers(router, range(500))
    router.reconfigure(balancer({A: 0, B: 1}))
    assert servers(router, range(500)) == before
    assert set(servers(router, range(1000), SYN)) == {B}


def test_a_syn_flood_costs_no_established_flow_its_server():
    router = Router(balancer({A: 1}, capacity=1000))
    servers(router, range(300))
    servers(router, range(10_000, 60_000), SYN)
    assert router.counters().features["flows"] == 1000
    servers(router, range(300, 500))  # these find the table full of handshakes
    servers(router, range(10_000, 60_000), SYN)
    router.reconfigure(balancer({A: 0, B: 1}, capacity=1000))
    assert set(servers(router, range(500))) == {A}
    assert router.counters().features["flows_untracked"] > 90_000
    assert drops(router) == {}


def test_idle_flows_are_forgotten_and_busy_ones_are_not():
    router = Router(balancer({A: 1}, timeout=100))
    servers(router, [1, 2])
    router.reconfigure(balancer({A: 0, B: 1}, timeout=100))
    for _ in range(3):
        router.advance(90)
        assert servers(router, [1]) == [A]
    assert router.counters().features["flows"] == 1
    router.advance(65536)
    assert servers(router, [1, 2]) == [B, B]


def test_hashing_by_source_keeps_a_client_on_one_server():
    assert len(set(servers(Router(balancer({A: 1, B: 1, C: 1}, hash="source")), range(99)))) == 1


def test_too_big_reaches_the_backend_that_owns_the_flow_through_any_balancer():
    owners = servers(Router(balancer({A: 1, B: 1, C: 1})), range(30))
    errors = [
        ip6(VIP, FAR) / ICMPv6PacketTooBig() / ip6(CLIENT, VIP, plen=1400) / TCP(sport=80, dport=n)
        for n in range(30)
    ]
    out = Router(balancer({A: 1, B: 1, C: 1})).process("in0", errors)
    assert [frame[IPv6].dst for frame in out["out0"]] == owners


def test_the_fragments_of_a_datagram_reach_one_server_in_either_order():
    router = Router(balancer({A: 1, B: 1, C: 1}, protocol="udp"))
    for client in range(2, 12):
        datagram = ip6(VIP, f"2001:db8:a::{client}") / IPv6ExtHdrFragment(id=7) / UDP(dport=80)
        pieces = fragment6(datagram / bytes(2500), 1280)
        sent = router.process("in0", pieces + pieces[::-1])["out0"]
        assert (len(sent), len({frame[IPv6].dst for frame in sent})) == (6, 1)


def test_the_vip_answers_for_what_no_server_takes():
    router = Router(balancer({A: 0}))
    assert ICMPv6EchoReply in only(router.process("in0", ip6(VIP) / ICMPv6EchoRequest()), "in0")
    assert only(router.process("in0", ip6(VIP) / TCP(dport=80)), "in0")[TCP].flags == "RA"
    assert only(router.process("in0", ip6(VIP) / TCP(dport=81)), "in0")[ICMPv6DestUnreach].code == 4
    assert router.process("in0", srv6(VIP, FAR) / TCP(dport=80)) == {}
    assert drops(router) == {"no_server": 1, "closed_port": 1, "vip_is_not_last_segment": 1}


@pytest.mark.parametrize("flags", [0x11, 0x04], ids=["FIN", "RST"])
def test_a_closed_flow_soon_leaves_the_table_and_a_half_closed_one_stays(flags):
    router = Router(balancer({A: 1}))
    servers(router, [1, 2])
    servers(router, [1, 2, 3], flags)
    router.reconfigure(balancer({A: 0, B: 1}))
    for _ in range(3):
        assert servers(router, [1]) == [A]
        router.advance(25)
    assert router.counters().features["flows"] == 1
