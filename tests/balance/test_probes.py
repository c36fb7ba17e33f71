"""Probes are spread over the router, and a server is not blamed for the router's own losses."""

from collections import Counter

import pytest
from scapy.layers.inet import UDP

from dataplane import Router, balance
from dataplane.sim import Simulation
from dataplane.topology import Topology

from support import arriving, config, ip6
from support.cluster import ACK, SYN, Segment
from support.rack import BALANCER, VIP


def services(count, servers, **health):
    backends = [{"sid": f"fc00::{n + 1:x}"} for n in range(servers)]
    keys = {"port": 80, "backends": backends, "buckets": max(servers, 2), "health": health or True}
    listed = [{"vip": f"2001:db8:f::{n + 1:x}"} | keys for n in range(count)]
    return config(srv6={"source": BALANCER}, services=listed, flows={"capacity": 64})


def probes(router, seconds):
    """The time, and the SID and VIP, of each."""
    router.advance_to(router.core.workers.first.now + round(seconds * 1e9))
    return [(time / 1e9, frame[38:54] + frame[62:78]) for time, _, frame in router.take_frames()]


def answers(out):
    plain = (one[:20] + b"\6" + one[21:38] + one[62:78] + one[110:] for one in out.get("out0", ()))
    syns = [one for one in map(Segment.parse, plain) if one.flags == SYN]
    return [one.answer(SYN | ACK, 1, (one.seq + 1) % 2**32).frame() for one in syns]


def serve(router, seconds):
    for _ in range(seconds * 10):
        router.process("out0", answers(router.advance(0.1, raw=True)))


def health(router):
    return {one.health for one in balance.servers(router)}


def seconds_until_silent(router, each_second=lambda: None):
    for second in range(100):
        each_second()
        router.advance(1, raw=True)
        if health(router) == {"silent"}:
            return second + 1
    return None


@pytest.fixture
def router():
    made = Router(services(1, 3))
    serve(made, 2)
    return made


@pytest.mark.parametrize(("count", "servers"), [(200, 10), (1, 2000), (500, 1), (7, 300)])
def test_probes_are_spread_over_the_router_and_keep_their_interval(count, servers):
    sent = probes(Router(services(count, servers, fall=100)), 3.999)
    assert set(Counter(target for _, target in sent).values()) == {4}
    assert len(sent) == 4 * count * servers
    assert max(Counter(int(time * 100) for time, _ in sent).values()) <= 64


def test_probes_do_not_pile_up_behind_a_stall():
    router = Router(services(100, 10, fall=100))
    probes(router, 1.5)
    router.core.workers.first.now += 5 * 10**9
    sent = probes(router, 0.99)
    assert len({target for _, target in sent}) == len(sent) == 1000
    assert max(Counter(time for time, _ in sent).values()) <= 32


def test_frequent_reloads_neither_hurry_probes_nor_starve_a_server():
    keys, sent = services(5, 100, fall=100), []
    router = Router(keys)
    for _ in range(19):
        sent += probes(router, 0.1)
        router.reconfigure(keys)
    assert Counter(Counter(target for _, target in sent).values()) == {2: 500}


def test_services_can_be_removed_in_the_middle_of_a_round():
    router = Router(services(5, 100))
    probes(router, 0.1)
    router.reconfigure(services(1, 2))
    assert len({target for _, target in probes(router, 2)}) == 2
    router.reconfigure(config(flows={"capacity": 64}))
    assert probes(router, 2) == []


def test_a_dead_server_is_found_after_three_probes(router):
    assert seconds_until_silent(router) == 4


def test_probes_that_find_no_buffer_are_not_blamed_on_the_server(router):
    pool = router.core.workers.first.pool.small
    free, pool.count = pool.count, 0
    router.advance(20)
    pool.count = free
    assert health(router) == {"up"}


def test_answers_that_the_router_may_have_lost_count_for_less(router):
    def overflow():
        router.core.workers.first.input_losses += 1000

    assert 25 < seconds_until_silent(router, overflow) < 35


def test_a_few_lost_frames_delay_the_verdict_only_a_little(router):
    traffic = [bytes(arriving(ip6() / UDP()))] * 500

    def lose_one():
        router.process("in0", traffic)
        router.core.workers.first.input_losses += 1

    assert 4 < seconds_until_silent(router, lose_one) <= 7


def test_an_answer_that_waits_out_our_stall_is_no_miss():
    router = Router(services(1, 3, fall=1))
    serve(router, 3)
    unread = answers(router.advance(1, raw=True))
    router.core.workers.first.now += 5 * 10**9
    router.advance(0, raw=True)
    assert health(router) == {"up"}
    router.process("out0", unread)
    assert seconds_until_silent(router) == 2


def test_a_link_that_is_down_makes_its_servers_silent_without_delay(router):
    router.set_link("out0", up=False)
    assert seconds_until_silent(router) == 4


def congested(seconds):
    """A balancer whose port towards its server is full whenever a probe is due."""
    simulation = Simulation(
        Topology(
            hosts=["server"],
            routers=["lb"],
            links=[{"ends": ("lb", "server"), "rate": 8e5, "queue": 2000}],
            services=[{"vip": VIP, "port": 80, "balancers": ["lb"], "servers": ["server"]}],
        )
    )
    balancer = simulation.routers["lb"]
    flood = bytes(ip6("2001:db8:0:1::2", "2001:db8:0:1::1") / UDP())
    simulation.run(1.9999)
    for _ in range(seconds):
        for _ in range(40):
            balancer.send(flood)
        simulation.run(1)
    return balancer


def test_probes_that_a_full_port_drops_are_not_blamed_on_the_server():
    balancer = congested(10)
    assert balancer.counters().drops["port_full"]
    assert health(balancer) == {"up"}


def test_a_probe_that_cannot_wait_for_its_neighbour_is_half_a_miss():
    keys = services(1, 1, fall=1, interval=3)
    router = Router(keys)
    serve(router, 1)
    router.reconfigure(
        config(
            "fc00::/16 via 2001:db8:b::9",
            srv6={"source": BALANCER},
            services=keys.sections["services"][1],
            flows={"capacity": 64},
        )
    )
    found = []
    for _ in range(3):
        router.advance(1.9, raw=True)
        router.process("in0", [bytes(arriving(ip6("fc00::99") / UDP()))] * 300)
        router.advance(1.1, raw=True)
        found += health(router)
    assert found == ["up", "up", "silent"]
