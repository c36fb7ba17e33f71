"""Algorithm 6, on one router whose network the tests play."""

import pytest

from dataplane import InputError
from dataplane.bier import peer_policy
from dataplane.bier.layers import BIER, Nack, Shim
from dataplane.bier.reliable.endpoint import Reliability

from support import OUT_MAC, arriving, drops
from support.multicast import (
    FLOW,
    OWN,
    SOURCE,
    asked,
    bits,
    data,
    delivered,
    end,
    heartbeat,
    nack,
    path_of,
    repair,
    sent,
)


def feed(router, *packets):
    return router.process("out0", list(packets))


def frame_of(packet):
    return bytes(arriving(packet, OUT_MAC))


def feature(router, name):
    return router.counters().features[f"reliable_{name}"]


def test_packets_wait_for_the_one_that_is_missing():
    router = end()
    out = feed(router, data(0), data(3), data(2), data(2))
    assert (delivered(out), asked(out)) == ([0], [1, 2])
    assert delivered(feed(router, repair(1), repair(1), data(0))) == [1, 2, 3]
    assert asked(router.advance(1)) == []
    assert drops(router) == {"reliable_duplicate": 3}


def test_it_asks_again_on_a_timer_and_then_reports_the_gap():
    router = end(retries=3, retry=0.02)
    assert asked(feed(router, data(0), data(2))) == [1]
    assert [asked(router.advance(0.0201)) for _ in range(2)] == [[1], [1]]
    out = router.advance(0.0201)
    assert (delivered(out), asked(out), feature(router, "given_up")) == ([2], [], 1)
    assert delivered(feed(router, repair(1))) == []


def test_without_a_limit_it_asks_for_as_long_as_the_source_has_the_packet():
    router = end(retries="unlimited", retry=0.01)
    feed(router, data(0), data(2))
    for _ in range(30):
        assert asked(feed(router, heartbeat(3)), router.advance(1.1))
    feed(router, heartbeat(3, kept=1))
    assert delivered(router.advance(1)) == [2]


def test_it_waits_longer_over_a_long_way():
    router = end(retry=0.01)
    for number in range(0, 12, 2):
        tries = len(asked(feed(router, data(number + 1)), router.advance(0.1)))
        feed(router, repair(number))
    assert tries == 1


def test_the_first_repair_over_a_long_way_is_not_given_up():
    router = end()
    feed(router, data(1))
    router.advance(0.9)
    assert delivered(feed(router, repair(0))) == [0, 1]


def test_it_learns_not_to_ask_for_packets_that_are_only_late():
    router, outs = end(), []
    for number in range(0, 20, 2):
        outs += [feed(router, data(number + 1)), router.advance(0.004), feed(router, data(number))]
    assert (asked(*outs), delivered(*outs)) == ([0], list(range(20)))
    assert asked(feed(router, data(21)), router.advance(0.006)) == [20]


def test_a_heartbeat_shows_that_the_last_packets_are_lost():
    assert asked(feed(end(), data(0), heartbeat(3))) == [1, 2]


def test_whoever_was_there_asks_for_the_first_packets_and_a_latecomer_does_not():
    router = end()
    router.core.context.feature(Reliability).endpoint.c.started = 10**9
    router.advance(3)
    out = feed(router, data(2, age=1_000_000))
    assert (delivered(out), asked(out)) == ([], [0, 1])
    out = feed(router, data(700, flow=2, age=2_500_000))
    assert (delivered(out), asked(out)) == ([700], [])


def test_a_flow_that_was_forgotten_is_not_delivered_again():
    router = end()
    feed(router, data(0), data(1))
    router.advance(11)
    assert feature(router, "flows") == feature(router, "cached") == 0
    out = feed(router, data(2, age=11_000_000))
    assert (delivered(out), asked(out)) == ([2], [])


def test_a_restarted_source_is_heard_at_once():
    assert delivered(feed(end(), data(0), data(1), data(5), data(0, flow=2))) == [0, 1, 0]


def test_sequence_numbers_wrap():
    router, last = end(), 2**32 - 1
    out = feed(router, data(last - 1, backlog=0), data(last + 2))
    assert asked(out) == [last, 0]
    assert delivered(feed(router, repair(last + 1), repair(last))) == [last, last + 1, last + 2]


def test_a_backlog_leaves_in_bursts_that_a_socket_can_hold():
    router = end()
    for number in range(1, 201):
        feed(router, data(number))
        router.advance(0.0002)
    first = delivered(feed(router, repair(0)))
    assert first == list(range(16))
    assert first + delivered(router.advance(0.02)) == list(range(201))


@pytest.mark.parametrize("jump", [9000, 10**6, 2**31 - 1, 2**31, 2**32 - 20000])
def test_a_forged_jump_costs_nothing(jump):
    router = end()
    feed(router, data(0))
    router.advance(1)
    out = [feed(router, data(jump), heartbeat(jump + 500), data(1)), router.advance(1)]
    assert (delivered(*out), asked(*out)) == ([1], [])


def test_a_forged_jump_inside_the_window_is_asked_for_once_and_harms_no_other_packet():
    router = end()
    out = feed(router, data(0), heartbeat(8000), data(1))
    assert len(sent(Nack, out)) == 125
    assert asked(router.advance(2)) == []
    assert delivered(feed(router, data(2), data(3))) == [2, 3]


def test_a_flow_goes_on_after_an_outage_longer_than_its_window():
    router = end()
    feed(router, data(0), data(2))
    router.advance(0.2)
    out = feed(router, *map(data, range(50_000, 50_003)))
    assert (delivered(out), asked(out)) == ([2, 50_001, 50_002], [])
    assert feature(router, "given_up") == 50_003 - 4


def test_a_full_window_gives_up_its_oldest_packet():
    router = end(window=64, retries="unlimited")
    assert delivered(feed(router, *map(data, range(1, 64)))) == []
    assert delivered(feed(router, data(64)), router.advance(0.01)) == list(range(1, 65))


def test_a_flood_of_flows_is_bounded_and_costs_an_established_one_nothing():
    router = end(flows=16, cache=100)
    feed(router, data(0))
    model = bytearray(frame_of(data(1)))
    flood = []
    for flow in range(160):
        for number in range(1, 90):
            model[62:70] = (1000 + flow).to_bytes(4) + number.to_bytes(4)
            flood.append(bytes(model))
    router.process("out0", flood)
    assert feature(router, "flows") == 14
    assert feature(router, "cached") <= 100 + 14 * 64
    assert delivered(feed(router, data(2), data(3), repair(1))) == [1, 2, 3]
    assert drops(router).keys() == {"reliable_too_many_flows", "reliable_cache_full"}
    router.advance(3)
    assert delivered(feed(router, data(0, flow=7))) == [0]


def test_no_cut_or_changed_byte_harms_the_router():
    router = end()
    packets = [data(3, near=bits(6), far=bits(7)), heartbeat(9), nack(6, 3, path=(OWN, SOURCE))]
    for frame in map(frame_of, packets):
        cut = [frame[:size] for size in range(len(frame))]
        changed = [
            frame[:at] + bytes([value]) + frame[at + 1 :]
            for at in range(14, len(frame))
            for value in (0, 1, 0x7F, 0x83, 0xFF)
        ]
        router.process("out0", cut + changed)
        router.advance(0.05, raw=True)
    router.advance(12, raw=True)
    assert "reliable_malformed" in drops(router)
    assert feature(router, "flows") == feature(router, "cached") == 0


PEERS = {"near": bits(OWN, 3, 8), "far": bits(3, 8, 20, 21)}


@pytest.mark.parametrize(
    ("strings", "policy", "path"),
    [
        ({}, "clustered", [SOURCE]),
        ({"near": bits(OWN)}, "clustered", [SOURCE]),
        ({"near": bits(3, OWN)}, "clustered", [3, SOURCE]),
        (PEERS, "clustered", [8, 21, SOURCE]),
        (PEERS, "source", [SOURCE]),
    ],
)
def test_a_nack_visits_peers_and_then_the_source(strings, policy, path):
    (frame,) = sent(Nack, feed(end(policy=policy), data(1, **strings)))
    assert path_of(frame) == path


def test_later_tries_pass_dead_peers_by():
    router = end(peer_tries=2, retries=4)
    frames = sent(Nack, feed(router, data(1, **PEERS)), router.advance(1))
    assert [len(path_of(frame)) for frame in frames] == [3, 3, 1, 1]


def choices(router, helpful, rounds=300):
    chosen = []
    for number in range(0, 2 * rounds, 2):
        (frame,) = sent(Nack, feed(router, data(number + 1, near=bits(2, 3, 4, 6))))
        chosen.append(path_of(frame)[0])
        feed(router, repair(number, by=helpful if chosen[-1] == helpful else SOURCE))
    return chosen


def test_the_random_policy_spreads_and_the_greedy_one_learns():
    spread = choices(end(policy="random"), 3)
    assert all(35 < spread.count(peer) < 115 for peer in (2, 3, 4, 6))
    assert 130 < choices(end(policy="epsilon-greedy"), 3)[100:].count(3) < 195


def test_a_policy_in_python(caplog):
    seen = []

    @peer_policy("lowest")
    def lowest(peers):
        seen.append(peers)
        return [peers.near[0], peers.far[0]] if len(seen) < 3 else 1 / 0

    router = end(policy="lowest", plugins=[lowest])
    outs = [feed(router, data(n + 1, **PEERS), repair(n, by=3)) for n in (0, 2, 4)]
    assert [path_of(frame) for frame in sent(Nack, *outs)] == [[3, 20, 1], [3, 20, 1], [1]]
    assert (seen[1].near, seen[1].far, seen[1].repairs[3]) == ((3, 8), (20, 21), 1)
    assert "ZeroDivisionError" in caplog.text


def test_a_peer_repairs_what_it_has_and_passes_the_rest_on():
    router = end(peer_hold=0.05)
    feed(router, data(0), data(2))
    path = (OWN, 8, SOURCE)
    out = feed(router, nack(3, 0, 0b1111, path), nack(4, 2, 1, path))
    (onward,) = sent(Nack, out)
    assert (onward[Nack].sequences(), onward["IPv6"].dst) == ([1, 3], "fc00:8::b1e")
    repairs = sent(Shim, router.advance(0.003))
    assert [(one[Shim].sequence, one[BIER].ids()) for one in repairs] == [(0, [3]), (2, [3, 4])]
    assert {(one[Shim].by_peer, one[Shim].flow, one[BIER].bfir_id) for one in repairs} == {
        (1, FLOW, OWN)
    }
    router.advance(0.05)
    assert 0 in asked(feed(router, nack(3, 0, 1, path)))


def test_a_table_may_give_the_sids():
    router = end(sids={"1": "fc00:1::b1e", OWN: "fc00:5::b1e", 21: "fc00:15::b1e"})
    (frame,) = sent(Nack, feed(router, data(1, **PEERS)))
    assert path_of(frame) == [21, SOURCE]
    feed(router, data(1, source=9))
    assert drops(router) == {"reliable_no_sid": 1}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sids": "fc00::1"}, "not a SID pattern"),
        ({"sids": "fc00:1{id}::1"}, "not a SID pattern"),
        ({"sids": {"1": "fc00::1"}}, "own id, 5, has no SID"),
        ({"sids": {"5": "banana"}}, "is not an IPv6 address"),
        ({"window": 100}, "use 128"),
        ({"retry": 0.002}, "exceed aggregation"),
        ({"policy": "clusterd"}, "did you mean 'clustered'"),
    ],
)
def test_wrong_settings_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        end(**keys)
