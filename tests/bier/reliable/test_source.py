"""Algorithm 5 and the peerstrings, on one router whose network the tests play."""

import pytest
from scapy.layers.inet6 import ICMPv6PacketTooBig
from scapy.packet import Raw

from dataplane import InputError
from dataplane.bier.layers import BIER, Shim
from dataplane.bier.reliable.endpoint import Reliability

from support import arriving, config, drops, router
from support.multicast import GROUP, OWN, bits, datagram, end, from_host, nack, sent

RECEIVERS = [2, 3, 4, 260]


def source(ids=RECEIVERS, **keys):
    return end(ingress=[{"group": GROUP, "ids": ids, "reliable": True}], **keys)


def start(router, count):
    frames = sent(Shim, router.process("in0", [from_host(number) for number in range(count)]))
    return frames[0][Shim].flow


def ask(router, flow, *requests):
    packets = [
        nack(sender, first, wanted, flow=flow, source=OWN) for sender, first, wanted in requests
    ]
    router.process("out0", packets)


def of_type(kind, out):
    return [
        (frame[Shim].sequence, frame[BIER].ids())
        for frame in sent(Shim, out)
        if frame[Shim].type == kind
    ]


def test_a_packet_is_numbered_and_sent_to_each_set():
    out = source().process("in0", [from_host(7), from_host(8)])
    assert of_type(0, out) == [(0, [2, 3, 4]), (0, [260]), (1, [2, 3, 4]), (1, [260])]
    assert out["out0"][2][Raw].load == b"8"


@pytest.mark.parametrize(
    ("kind", "repairs"),
    [
        ("bier", [(0, [2]), (1, [2, 4]), (1, [260])]),
        ("unicast", [(0, [2]), (1, [2]), (1, [4]), (1, [260])]),
        ("multicast", [(0, [2, 3, 4]), (0, [260]), (1, [2, 3, 4]), (1, [260])]),
    ],
)
def test_nacks_are_gathered_into_one_repair(kind, repairs):
    router = source(repair=kind)
    ask(router, start(router, 3), (2, 0, 0b11), (4, 1, 1), (260, 1, 1))
    assert of_type(1, router.advance(0.003)) == repairs
    assert of_type(1, router.advance(1)) == []


def test_heartbeats_follow_the_last_packet_until_the_flow_ends():
    router = source(ids=[2])
    flow = start(router, 3)
    beats = of_type(2, router.advance(2))
    assert len(beats) > 10
    assert set(map(str, beats)) == {"(3, [2])"}
    router.advance(10)
    assert router.advance(60) == {}
    assert start(router, 1) != flow


def test_the_cache_is_bounded_in_time_and_in_packets():
    router = source(window=64, source_hold=0.5)
    flow = start(router, 100)
    ask(router, flow, (2, 35, 0b11))
    assert of_type(1, router.advance(1)) == [(36, [2])]
    ask(router, flow, (2, 99, 1))
    assert of_type(1, router.advance(0.1)) == []
    assert drops(router) == {"reliable_cannot_repair": 2}


def test_only_receivers_get_repairs_of_what_was_sent():
    router = source()
    flow = start(router, 1)
    ask(router, flow, (9, 0, 1), (0, 0, 1), (65535, 0, 1), (2, 1, 2**64 - 1), (2, 2**31, 1))
    ask(router, flow + 1, (2, 0, 1))
    assert of_type(1, router.advance(1)) == []
    assert drops(router) == {"reliable_cannot_repair": 5, "reliable_unknown_flow": 1}


@pytest.mark.parametrize("kind", ["bier", "unicast"])
def test_a_storm_of_nacks_meets_the_repair_rate(kind):
    router = source(repair_rate=1000, repair=kind)
    flow = start(router, 64)
    storm = [bytes(arriving(nack(2, 0, 2**64 - 1, flow=flow, source=OWN), "02:00:00:00:01:01"))]
    for _ in range(1000):
        router.process("out0", storm * 5)
        router.advance(0.001, raw=True)
    assert 900 < router.counters().features["reliable_repairs_as_source"] <= 1000 + 65
    assert router.core.context.feature(Reliability).endpoint.c.repairs_used <= 8192


def test_an_external_port_reaches_neither_the_sid_nor_a_flow():
    bier = {"id": OWN, "reliable": {"sids": "fc00:{id}::b1e"}}
    outer = router(in0={"external": True}, bier=bier)
    outer.process("in0", [nack(2, 0), BIER.to([OWN]) / Shim() / datagram(0)])
    assert drops(outer) == {"domain_edge": 2}


def test_a_sender_learns_the_mtu_that_leaves_room_for_the_peerstrings():
    out = source().process("in0", arriving(datagram(0) / bytes(1400), "33:33:00:00:00:01"))
    assert out["in0"][0][ICMPv6PacketTooBig].mtu == 1500 - 12 - 32 - 32 - 2 * 32


def test_a_flow_and_its_cache_outlive_a_reload():
    def bier(ids, **keys):
        return {
            "id": OWN,
            "neighbours": [{"via": "2001:db8:b::2", "ids": [2, 3]}],
            "ingress": [{"group": GROUP, "ids": ids, "reliable": True}],
            "reliable": {"sids": "fc00:{id}::b1e", **keys},
        }

    running = router(bier=bier([2]))
    flow = start(running, 2)
    running.reconfigure(config(bier=bier([2, 3], aggregation=0)))
    (frame,) = sent(Shim, running.process("in0", from_host(2)))
    assert (frame[Shim].flow, frame[Shim].backlog, frame[BIER].ids()) == (flow, 0, [2, 3])
    ask(running, flow, (2, 0, 1))
    assert of_type(1, running.advance(0)) == [(0, [2])]
    with pytest.raises(InputError, match="window: reliable multicast runs with 8192"):
        running.reconfigure(config(bier=bier([2], window=64)))
    running.reconfigure(config())
    assert running.advance(20) == {}


def transit(*behind):
    neighbours = [{"via": f"2001:db8:b::{n}", "ids": ids} for n, ids in enumerate(behind, 2)]
    macs = {one["via"]: "02:00:00:00:01:02" for one in neighbours}
    return router(out0={"neighbours": macs}, bier={"neighbours": neighbours})


def strings(router, ids, **fields):
    out = router.process("in0", BIER.to(ids) / Shim(**fields) / datagram(0))
    return [(frame[BIER].ids(), *frame[Shim].peers()) for frame in out["out0"]]


def test_a_branch_names_the_other_copies_and_moves_the_first_string_to_the_second():
    router = transit([1, 2], [3], [4])
    assert strings(router, [1, 2, 3], near=bits(9), far=bits(70)) == [
        ([1, 2], [3], [9]),
        ([3], [1, 2], [9]),
    ]
    assert strings(router, [2, 4], near=bits(9)) == [([2], [4], []), ([4], [2], [])]


def test_a_router_at_which_the_tree_does_not_branch_changes_no_string():
    assert strings(transit([1, 2]), [1, 2], near=bits(9), far=bits(70)) == [([1, 2], [9], [70])]


def test_all_that_a_plain_router_reads_is_rfc_8296():
    (frame,) = source(ids=[2]).process("in0", from_host(0))["out0"]
    plain = bytes(BIER.to([2], proto=62, bfir_id=OWN, entropy=frame[BIER].entropy))
    assert bytes(frame)[14:58] == plain
