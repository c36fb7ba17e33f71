"""The kernel's tables follow the router's."""

import random
from ipaddress import ip_network

import pytest
from scapy.layers.inet import TCP, UDP
from scapy.layers.inet6 import (
    ICMPv6ND_NA,
    ICMPv6NDOptDstLLAddr,
    IPv6ExtHdrFragment,
    IPv6ExtHdrHopByHop,
)

from dataplane import Config, InputError, Router, behaviour
from dataplane.engine.observe.watching import capturing

from support import FAR, IN_MAC, arriving, assert_accounted, config, ip4, ip6
from support.ebpf import Twins
from support.traffic import wait_until

pytestmark = pytest.mark.live
VIP, HOPS = "2001:db8:f::1", ["via 2001:db8:b::2", "via 2001:db8:a::2"]
STAMPS = [("NOP", None), ("NOP", None), ("Timestamp", (5, 6))]


def settings(*routes, in0=None, **keys):
    return config(*routes, in0={"mac": IN_MAC} | (in0 or {}), **keys)


def passes(twins, packet):
    return twins.exchange("in0", bytes(arriving(packet)))


def service(*servers, **keys):
    backends = [{"sid": f"fc00::{number}"} for number in servers]
    return [{"vip": VIP, "port": 80, "backends": backends, "health": False} | keys]


def segment(port=1, flags="A"):
    return ip6(VIP) / TCP(sport=port, dport=80, flags=flags, options=STAMPS)


@pytest.mark.parametrize("room", [2_000_000, 40])
def test_random_changes_never_give_a_packet_another_route(room, caplog):
    rng, routes = random.Random(room), {}
    actions = [*HOPS, f"{HOPS[0]} count", "encap seg6 mode inline segs fc00::1"]
    places = [f"fd00:{a:x}:{b:x}::1" for a in (0, 1, 0x8000) for b in (0, 1, 0x80)]
    probes = [bytes(arriving(ip6(place) / UDP())) for place in places]
    with Twins(settings(ebpf={"routes": room})) as twins:
        for _ in range(150):
            lines = []
            for _ in range(rng.choice([1, 1, 5])):
                prefix = ip_network(
                    (rng.choice(places), rng.choice([16, 17, 32, 41, 48, 128])), False
                )
                if routes.pop(prefix, None):
                    lines.append(f"route delete {prefix}")
                if rng.random() < 0.8:
                    routes[prefix] = rng.choice(actions)
                    lines.append(f"route add {prefix} {routes[prefix]}")
            twins.both(lambda router, lines=lines: router.apply(lines))
            forwarded = [twins.exchange("in0", frame) for frame in probes]
            left_out = twins.router.counters().features["ebpf_routes_left_out"]
            assert all(forwarded) or left_out
        twins.assert_counters_agree()
        assert bool(left_out) == ("do not fit the kernel's table" in caplog.text) == (room == 40)
        twins.both(lambda router: router.reconfigure(settings(ebpf={"routes": room})))
        assert all(twins.exchange("in0", frame) for frame in probes)


def test_a_reload_that_makes_room_gives_the_kernel_the_prefixes_that_were_left_out():
    routes = [f"fd00:{number:x}::/32 {HOPS[0]}" for number in range(60)]
    probes = [ip6(f"fd00:{number:x}::1") / UDP() for number in range(60)]
    with Twins(settings(*routes, ebpf={"routes": 30})) as twins:
        assert not all(passes(twins, one) for one in probes)
        before = twins.router.counters().features
        twins.both(lambda router: router.reconfigure(settings(*routes, ebpf={"routes": 300})))
        assert all(passes(twins, one) for one in probes)
        after = twins.router.counters().features
        assert after["ebpf_routes"] == before["ebpf_routes"] + before["ebpf_routes_left_out"]
        assert after["ebpf_routes_left_out"] == 0


def test_xdp_sends_no_tcp_with_an_srh_to_a_veth_whose_peer_may_merge_it():
    with Twins(settings(f"{FAR} encap seg6 mode inline segs fc00::1"), "xdp") as twins:
        assert passes(twins, ip6() / TCP())
        for port in twins.memory.ports[0:2]:
            port.takes_xdp_with_srh = False
        assert passes(twins, ip6() / UDP()) and not passes(twins, ip6() / TCP())


def test_a_ports_key_at_the_top_of_the_file_is_named():
    with pytest.raises(InputError, match=r"move it below \[ports.NAME\]"):
        Router(settings(ebpf="tc"))


def test_a_change_that_fails_leaves_the_kernel_as_it_was():
    with Twins(settings()) as twins:
        with pytest.raises(InputError):
            twins.router.apply([f"route add blackhole {FAR}", "route add fd00::/16 dev nowhere"])
        assert passes(twins, ip6() / UDP())


def test_services_beyond_the_arena_are_left_to_the_engine(caplog):
    def many(count, first=0):
        large = {"mode": "shell", "buckets": 1_000_003}
        return settings(
            services=[
                service(1, 2, port=80 + n, vip=f"fd00::{n}", **large)[0]
                for n in range(first, count)
            ]
        )

    with Twins(many(5)) as twins:
        packets = [
            ip6(f"fd00::{n}") / TCP(dport=80 + n, flags="A", options=STAMPS) for n in range(5)
        ]
        assert {passes(twins, one) for one in packets} == {False, True}
        assert twins.router.counters().features["ebpf_actions_left_out"]
        assert "services do not fit" in caplog.text
        twins.both(lambda router: router.reconfigure(many(5, first=3)))

        def has_room_again():
            twins.both(lambda router: router.advance(1))
            return all(passes(twins, one) for one in packets[3:])

        wait_until(has_room_again)
        assert not twins.router.counters().features["ebpf_actions_left_out"]


def test_hooks_traces_captures_and_dead_links_bring_frames_to_the_engine():
    @behaviour("Pass")
    def let_pass(packet):
        return packet

    packet = ip6() / UDP()
    with Twins(settings()) as twins:
        for hooks in ({"in0": {"ingress": ["Pass"]}}, {"out0": {"egress": ["Pass"]}}):
            twins.both(
                lambda one, hooks=hooks: one.reconfigure(settings(plugins=[let_pass], **hooks))
            )
            assert not passes(twins, packet)
        twins.both(lambda router: router.reconfigure(settings()))
        twins.router.trace(2)
        assert [passes(twins, packet) for _ in range(3)] == [False, False, True]
        with capturing(twins.router.core.context, ""):
            assert not passes(twins, packet)
        for up in (False, True):
            twins.both(lambda router, up=up: router.set_link("out0", up))
            twins.ebpf.follow_links()
            assert passes(twins, packet) == up


def test_a_stale_neighbours_next_packet_makes_the_engine_check_it():
    def answer(mac):
        advertisement = ICMPv6ND_NA(tgt="2001:db8:b::9", S=1) / ICMPv6NDOptDstLLAddr(lladdr=mac)
        head = ip6("2001:db8:b::1", "2001:db8:b::9", hlim=255)
        twins.both(lambda router: router.process("out0", head / advertisement))

    packet = ip6("2001:db8:b::9") / UDP()
    with Twins(settings()) as twins:
        assert not passes(twins, packet)
        for mac in ("02:00:00:00:00:07", "02:00:00:00:00:08"):
            answer(mac)
            assert passes(twins, packet)
        twins.both(lambda router: router.advance(31))
        assert [passes(twins, packet), passes(twins, packet)] == [False, True]
        twins.both(lambda router: router.advance(10))  # it has not answered
        assert not passes(twins, packet)


def test_the_kernels_packets_keep_a_flow_alive_and_on_its_server():
    with Twins(settings(services=service(1, 2, timeout=30))) as twins:
        for flags in "SA":
            assert not any(passes(twins, segment(port, flags)) for port in range(20))
        for servers in ([1, 2, 3], [1, 2, 3, 4], [1, 2]) * 2:
            changed = settings(services=service(*servers, timeout=30))
            twins.both(lambda router, changed=changed: router.reconfigure(changed))
            twins.both(lambda router: router.advance(20))
            assert all(passes(twins, segment(port)) for port in range(20))
        twins.assert_counters_agree()
        assert not passes(twins, segment(0, "FA"))
        assert not passes(twins, segment(0))
        twins.both(lambda router: router.reconfigure(settings(services=service(1, timeout=30))))
        assert 0 < sum(passes(twins, segment(port)) for port in range(1, 20)) < 19
        twins.both(lambda router: router.advance(32))
        assert not passes(twins, segment(1))


def test_shell_searches_in_the_engine_where_a_cell_has_had_two_servers():
    with Twins(settings(services=service(1, 2, 3, mode="shell"))) as twins:
        assert all(passes(twins, segment(port)) for port in range(50))
        changed = settings(services=service(1, 2, 3, 4, mode="shell"))
        twins.both(lambda router: router.reconfigure(changed))
        assert 20 < sum(passes(twins, segment(port)) for port in range(50)) < 50
        twins.assert_counters_agree()


@pytest.mark.parametrize("driver", ["packet", "tap", "xdp"])
def test_no_packet_overtakes_one_of_its_flow_that_the_engine_has(driver):
    def is_left(packet):
        return twins.offer("in0", bytes(arriving(packet))) is None

    with Twins(settings(), driver) as twins:
        for first, second in (
            (ip6(hlim=1) / TCP(), ip6() / TCP()),
            (ip6() / IPv6ExtHdrFragment(m=1) / UDP(), ip6() / UDP()),
            (ip4(flags="MF") / UDP(), ip4() / UDP()),
        ):
            assert is_left(first)
            assert is_left(second)
            assert not is_left(ip6() / TCP(sport=7))
            twins.release()
            assert not is_left(second)
        assert is_left(ip6() / IPv6ExtHdrHopByHop() / UDP())
        assert_accounted(twins.router)


def test_an_interface_that_may_leave_checksums_unfinished_has_them_finished():
    finished = [ip6() / UDP() / bytes(700), ip4() / TCP(), ip6() / ip4() / UDP() / b"odd"]
    with Twins(settings(), "xdp") as twins:
        twins.memory.ports[0].is_virtual = True
        assert all(passes(twins, packet) for packet in finished)
        unfinished = [ip6() / UDP(chksum=1) / bytes(700), ip4() / TCP(chksum=0xFE26)]
        assert not any(passes(twins, packet) for packet in unfinished)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"ebpf": "tc", "driver": "xdp"}, 'goes with ebpf = "xdp"'),
        ({"ebpf": "xdp", "driver": "tap"}, 'goes with ebpf = "tc"'),
        ({"ebpf": "tc", "vlan": 7}, "untagged frames only"),
        ({"ebpf": True}, "'tc' or 'xdp'"),
    ],
)
def test_settings_that_do_not_fit_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Config(ports={"eth0": keys})
