"""Several workers: on memory ports, where a test chooses who receives, and live."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from threading import Event

import pytest
from scapy.layers.inet import ICMP, TCP, UDP, fragment
from scapy.layers.inet6 import (
    ICMPv6ND_NA,
    ICMPv6ND_NS,
    ICMPv6NDOptDstLLAddr,
    IPv6,
)
from scapy.layers.l2 import Ether

from dataplane import Config, InputError, LiveRouter, Setup, balance, behaviour, section
from dataplane.bench.ours import MultiWorkerRouter
from dataplane.bench.packets import packed, packet, tcp
from dataplane.engine.native import lib
from dataplane.lab.host import Host

from support import (
    CLIENT,
    CLIENT4,
    OUT_MAC,
    SRH,
    arriving,
    config,
    drops,
    ip4,
    ip6,
    leaving,
    need,
    only,
)
from support.traffic import assert_bulk_tcp, udp, wait_until

VIP, VIP4, OWN = "2001:db8:f::1", "203.0.113.1", "2001:db8:b::1"
SIDS = [f"fc00:5::{n}" for n in range(1, 9)]


def three_workers(*routes, **keys):
    return MultiWorkerRouter(config(*routes, workers=3, **keys))


def at(router, worker, packets, port="in0"):
    mac = router.core.workers.macs[port]
    frames = [one if isinstance(one, bytes) else bytes(arriving(one, mac)) for one in packets]
    c_port, lengths = (
        router.core.workers.ports_at(router.core.workers.port_index(port))[worker],
        list(map(len, frames)),
    )
    lib.dp_memory_receive(
        router.core.workers.each[worker], c_port, b"".join(frames), lengths, len(frames), False
    )
    router.core.workers.settle()
    return router.take_by_port(raw=False)


def services(sids=SIDS, vip=VIP, **keys):
    service = {"vip": vip, "port": 80, "backends": [{"sid": sid} for sid in sids]} | keys
    return {"services": [service], "srv6": {"source": OWN}}


def servers(out):
    return {frame[TCP].sport: frame[IPv6].dst for frame in out["out0"]}


def segments(flags="A"):
    return [ip6(VIP) / TCP(sport=port, dport=80, flags=flags) for port in range(1000, 1060)]


@pytest.mark.parametrize("keys", [{}, {"hash": "source"}], ids=str)
def test_a_flow_keeps_its_server_whichever_worker_receives_it(keys):
    router = three_workers(**services(**keys))
    first = servers(at(router, 0, segments()))
    router.reconfigure(
        config(workers=3, **services(SIDS + [f"fc00:6::{n}" for n in range(40)], **keys))
    )
    assert [servers(at(router, worker, segments())) for worker in (1, 2)] == [first] * 2
    counters = router.counters()
    assert counters.features["flows"] == (1 if keys else 60)
    assert (counters.features["handed_over"], counters.behaviours["Balance"]) == (120, 180)
    assert balance.where(router, f"[{CLIENT}]:1007", f"[{VIP}]:80").server == first[1007]
    assert drops(router) == {}


def test_a_stickiness_message_finds_its_flow():
    router, tag = three_workers(**services(mode="6lb")), lib.DP_CREATE << 8 | lib.DP_BARE
    owners = {port: SIDS[port % 8] for port in range(1000, 1060)}
    link = bytes(Ether(dst=OUT_MAC, src=OUT_MAC, type=0x86DD))
    for port, sid in owners.items():
        path = [packed(one) for one in (sid, OWN, CLIENT)]
        at(router, port % 3, [link + packet(path, 1, tcp(80, port), packed(VIP), tag=tag)], "out0")
    out = at(router, 1, segments())
    assert servers(out) == owners
    assert {frame[SRH].tag >> 8 for frame in out["out0"]} == {lib.DP_STEER}


def test_fragments_and_errors_find_their_flow():
    router = three_workers(**services(vip=VIP4, protocol="udp"))
    datagrams = [
        ip4(VIP4, id=port) / UDP(sport=port, dport=80) / bytes(99) for port in range(1, 31)
    ]
    first = [frame[IPv6].dst for one in datagrams for frame in at(router, 0, [one])["out0"]]
    more = services(SIDS + [f"fc00:6::{n}" for n in range(40)], VIP4, protocol="udp")
    router.reconfigure(config(workers=3, **more))
    for datagram, server in zip(datagrams, first, strict=True):
        head, tail = fragment(datagram, 64)
        quote = ip4(CLIENT4, VIP4) / UDP(sport=80, dport=datagram[UDP].sport)
        outs = [at(router, 1, [tail]), at(router, 2, [head, ip4(VIP4) / ICMP(type=3) / quote])]
        assert [frame[IPv6].dst for out in outs for frame in out.get("out0", ())] == [server] * 3
    assert drops(router) == {}


def test_an_answer_teaches_the_worker_that_has_asked():
    router, new = three_workers(), "2001:db8:b::77"
    assert ICMPv6ND_NS in only(at(router, 2, [ip6(new) / UDP()]), "out0")
    answer = IPv6(src=new, dst=OWN, hlim=255) / ICMPv6ND_NA(tgt=new, S=1)
    answer /= ICMPv6NDOptDstLLAddr(lladdr="02:00:00:00:01:77")
    assert only(at(router, 1, [answer], "out0"), "out0").dst == "02:00:00:00:01:77"


def test_a_plugin_runs_on_the_first_worker_and_a_trace_follows_the_frame():
    @behaviour("Mark")
    def mark(packet):
        packet.tc = 8
        return packet

    router = three_workers("fd00::/8 action Mark", plugins=[mark])
    router.trace(1)
    out = at(router, 2, [ip6("fd00::1") / UDP()] * 2)
    assert (
        list(map(bytes, out["out0"])) == [bytes(leaving(ip6("fd00::1", tc=8, hlim=63) / UDP()))] * 2
    )
    (trace,) = router.traces()
    assert "handed over to worker 0" in trace.steps
    assert trace.steps[-1].startswith("sent on out0")


def test_a_full_ring_is_counted_and_a_swap_loses_nothing_that_is_on_it():
    @behaviour("Pass", batch=True)
    def let_pass(batch):
        pass

    router = three_workers("fd00::/8 action Pass", plugins=[let_pass])
    frame = bytes(arriving(ip6("fd00::1") / UDP() / bytes(1000)))
    port, count = router.core.workers.ports_at(router.core.workers.port_index("in0"))[1], 3000
    lib.dp_memory_receive(
        router.core.workers.each[1], port, frame * count, [len(frame)] * count, count, False
    )
    waiting = router.counters().held
    router.reconfigure(config("blackhole fd00::/8", workers=3))
    assert len(router.advance(0, raw=True)["out0"]) == waiting > 1500
    assert drops(router) == {"handover_full": count - waiting}


def test_wrong_settings_are_named():
    with pytest.raises(InputError, match="one for each worker"):
        config(workers=2, cpus=[0])
    with pytest.raises(InputError, match="workers: they cannot change"):
        three_workers().reconfigure(config())
    with pytest.raises(InputError, match="cannot run on 60000"):
        LiveRouter(Config(ports={"nowhere0": {}}, cpus=[60000]))


@pytest.mark.live
@pytest.mark.parametrize("driver", ["veth", "tap", "xdp"])
def test_workers_share_real_flows_and_a_reload_loses_none(make_lab, driver):
    links = [{"ends": (host, "r"), "driver": driver} for host in "ab"]
    lab = make_lab(hosts=["a", "b"], routers={"r": {"workers": 2}}, links=links)
    a, b, router = lab.hosts["a"], lab.hosts["b"], lab.routers["r"]
    with udp(b, "::", 9) as far:
        for number in range(64):
            with udp(a, "::", 0) as near:
                near.sendto(b"%d" % number, (lab.address("b"), 9))
                assert int(far.recv(9)) == number
    features = router.counters().features
    assert min(features["worker_0_received"], features["worker_1_received"]) > 10
    with ThreadPoolExecutor(1) as thread:
        bulk = thread.submit(assert_bulk_tcp, a, b, lab.address("b", 4))
        while not bulk.done():
            router.reconfigure(lab.config("r"))
        bulk.result()


@pytest.mark.live
@pytest.mark.parametrize("vip", [VIP, VIP4])
def test_the_kernel_gives_each_flow_to_its_owner(make_lab, vip):
    service = {"vip": vip, "port": 9, "protocol": "udp", "balancers": ["r"], "servers": ["b"]}
    links = [("a", "r"), ("r", "b")]
    lab = make_lab(hosts=["a", "b"], routers={"r": {"workers": 3}}, links=links, services=[service])
    for _ in range(60):
        with udp(lab.hosts["a"], "::" if ":" in vip else "", 0) as near:
            near.sendto(b"x", (vip, 9))
    router = lab.routers["r"]
    wait_until(lambda: router.counters().behaviours.get("Balance", 0) >= 60)
    features = router.counters().features
    assert features["handed_over"] == 0
    assert all(features[f"worker_{index}_received"] > 5 for index in range(3))


@pytest.mark.live
def test_a_reload_loses_none_of_the_frames_that_wait_for_a_plugin(make_lab):
    go, seen = Event(), []

    @behaviour("Slow", batch=True)
    def slow(batch):
        go.wait(20)
        seen.append(len(batch))
        batch.drop(True, "seen")

    links = [("a", "r"), ("r", "b")]
    lab = make_lab(hosts=["a", "b"], routers={"r": {"workers": 2}}, links=links, plugins=[slow])
    router, routes = lab.routers["r"], [*lab.config("r").routes, "fd00::/8 action Slow"]
    router.reconfigure(lab.config("r", routes=routes))
    with udp(lab.hosts["a"], "::", 0) as near:
        for number in range(500):
            near.sendto(b"", ("fd00::1", 1 + number))
    wait_until(lambda: router.counters().features.get("held_by_plugins") == 500)
    router.reconfigure(lab.config("r"))
    time.sleep(0.5)
    go.set()
    wait_until(lambda: router.counters().drops.get("seen") == sum(seen) == 500)


@pytest.mark.live
def test_all_workers_forward_while_a_timer_runs(make_lab):
    armed, running, done = Event(), Event(), Event()

    @section("dawdle")
    def dawdle(setup: Setup, settings: dict):
        setup.every(0.05, lambda: armed.is_set() and (running.set(), done.wait(20)))

    routers, links = {"r": {"workers": 2, "dawdle": {}}}, [("a", "r"), ("r", "b")]
    lab = make_lab(hosts=["a", "b"], routers=routers, links=links, plugins=[dawdle])
    with udp(lab.hosts["b"], "::", 9) as far, ExitStack() as sockets:
        flows = [sockets.enter_context(udp(lab.hosts["a"], "::", 0)) for _ in range(32)]
        for near in flows:
            near.sendto(b"before", (lab.address("b"), 9))
            assert far.recv(9) == b"before"
        armed.set()
        sockets.callback(done.set)
        assert running.wait(5)
        for near in flows:
            near.sendto(b"during", (lab.address("b"), 9))
            assert far.recv(9) == b"during"


@pytest.mark.live
def test_xdp_follows_a_raised_mtu(make_lab):
    need("ip", "ping")
    links = [{"ends": (host, "r"), "driver": "xdp"} for host in "ab"]
    ports = {name: {"mtu": None} for name in "ab"}
    lab = make_lab(hosts=["a", "b"], routers={"r": {"ports": ports}}, links=links)
    inside = Host("r", lab.namespaces["r"], lab.addressing, lab.plan.folder)
    for name in "ab":
        lab.hosts[name].run("ip link set eth0 mtu 3000")
        inside.run(f"ip link set dev {name} mtu 3000")
    wait_until(lambda: all(lab.routers["r"].core.workers.port(name).mtu == 3000 for name in "ab"))
    lab.hosts["a"].run("ping -M do -s 2900 -c 1 -w 10 {b.ipv4}")
    assert_bulk_tcp(lab.hosts["a"], lab.hosts["b"], lab.address("b"))


@pytest.mark.live
@pytest.mark.parametrize("driver", ["veth", "xdp"])
def test_workers_take_up_an_interface_that_comes_back(make_lab, driver):
    need("ping")
    links = [{"ends": ("a", "r"), "driver": driver}]
    lab = make_lab(hosts=["a"], routers={"r": {"workers": 2}}, links=links)
    own, away = lab.namespaces["r"], lab.namespaces["a"]
    own.call("unplug", name="a", to_namespace=away.number)
    wait_until(lambda: not lab.routers["r"].counters().ports["a"].up)
    away.call("unplug", name="a", to_namespace=own.number)
    own.call("configure", interfaces={"a": {}}, gateways=[])
    lab.hosts["a"].run("ping -c 1 -w 10 {r.ipv4}")


@pytest.mark.live
@pytest.mark.parametrize(
    ("link", "port", "workers", "message"),
    [
        ({"mtu": 9000}, {}, 1, "MTU of 3822 at most"),
        ({}, {}, 2, "ethtool -L a rx 2 tx 2"),
        ({}, {"hotplug": True}, 1, "cannot share an interface or hotplug"),
    ],
)
def test_xdp_says_what_an_interface_lacks(make_lab, link, port, workers, message):
    router = {"workers": workers, "ports": {"a": {"driver": "xdp"} | port}}
    with pytest.raises(InputError, match=message):
        make_lab(hosts=["a"], routers={"r": router}, links=[{"ends": ("a", "r")} | link])
