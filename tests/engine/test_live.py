"""The drivers against the Linux kernel: default offloads, MTU 1500, cold neighbour caches."""

import re
import socket
import time
from pathlib import Path

import pytest
from scapy.layers.inet import UDP
from scapy.layers.inet6 import ICMPv6EchoReply, ICMPv6EchoRequest, IPv6
from scapy.layers.l2 import Dot1Q, Ether

from dataplane import behaviour, section

from support import SRH, need
from support.traffic import assert_bulk_tcp, sniff_one, udp, wait_until, wire

pytestmark = pytest.mark.live
DRIVERS = pytest.mark.parametrize("driver", ["veth", "tap", "xdp"])
ROUTER_MAC, HOST_MAC = "02:00:00:01:00:01", "02:00:00:01:00:02"


@pytest.fixture
def line(make_lab):
    def make(driver="veth", mtu=1500, **router):
        links = [
            {"ends": ["a", "r"], "driver": driver},
            {"ends": ["r", "b"], "driver": driver, "mtu": mtu},
        ]
        lab = make_lab(hosts=["a", "b"], routers={"r": router}, links=links)
        return lab, lab.hosts["a"], lab.routers["r"], lab.hosts["b"]

    return make


@pytest.mark.parametrize("driver", ["veth", "tap"])  # XDP makes its peer segment
@pytest.mark.parametrize("version", [6, 4])
def test_bulk_tcp_passes_in_whole_gso_frames(line, driver, version):
    lab, a, router, b = line(driver)
    assert_bulk_tcp(a, b, lab.address("b", version))
    port = router.counters().ports["b"]
    assert port.sent_bytes / port.sent > 3000


@DRIVERS
@pytest.mark.parametrize("version", [6, 4])
def test_bulk_tcp_passes_a_port_that_must_segment(line, driver, version):
    lab, a, router, b = line(driver, ports={"b": {"offloads": False}})
    assert_bulk_tcp(a, b, lab.address("b", version))
    port = router.counters().ports["b"]
    assert port.sent_bytes / port.sent <= 1514


@DRIVERS
@pytest.mark.parametrize("offloads", [True, False])
def test_the_kernel_accepts_our_srh_on_bulk_tcp(make_lab, driver, offloads):
    routes = ["2001:db8:7::7 encap seg6 mode inline segs {middle.sid},{b.sid}"]
    lab = make_lab(
        hosts={"a": {}, "b": {"addresses": ["2001:db8:7::7"]}},
        routers={"head": {"routes": routes}, "middle": {"ports": {"b": {"offloads": offloads}}}},
        links=[
            {"ends": ["a", "head"], "driver": driver},
            ["head", "middle"],
            {"ends": ["middle", "b"], "driver": driver},
        ],
    )
    assert_bulk_tcp(lab.hosts["a"], lab.hosts["b"], "2001:db8:7::7")
    assert lab.routers["middle"].counters().behaviours["End"] > 300
    assert lab.routers["head"].counters().drops["too_big"] > 0  # the client had to learn the MTU


@DRIVERS
def test_scapy_injects_and_sniffs(line, driver):
    lab, a, _, b = line(driver, routes=["fd00::/8 encap seg6 mode inline segs {b}"])
    packet = IPv6(src=lab.address("a"), dst="fd00::1") / UDP(sport=1, dport=2) / b"hello"
    with wire(a) as sender, wire(b) as sniffer:
        sender.send(bytes(Ether(src=HOST_MAC, dst=ROUTER_MAC) / packet))
        seen = sniff_one(sniffer, SRH)
    expected = IPv6(src=lab.address("a"), dst=lab.address("b"), hlim=63)
    expected /= SRH(addresses=["fd00::1", lab.address("b")], segleft=1) / packet[UDP]
    assert bytes(seen[IPv6]) == bytes(expected)


@DRIVERS
@pytest.mark.parametrize("version", [6, 4])
def test_the_very_first_datagram_arrives(line, driver, version):
    lab, a, _, b = line(driver)
    with udp(a, lab.address("a", version), 0) as near, udp(b, lab.address("b", version), 9) as far:
        near.sendto(b"first", far.getsockname())
        assert far.recv(100) == b"first"


@DRIVERS
def test_udp_gso_arrives_as_datagrams(line, driver):
    lab, a, _, b = line(driver, ports={"b": {"offloads": False}})
    with udp(a, lab.address("a"), 0) as near, udp(b, lab.address("b"), 9) as far:
        near.setsockopt(socket.SOL_UDP, 103, 1000)  # UDP_SEGMENT
        near.sendto(b"a" * 1000 + b"b" * 1000 + b"c", far.getsockname())
        assert [far.recv(2000) for _ in range(3)] == [b"a" * 1000, b"b" * 1000, b"c"]


@DRIVERS
def test_linux_ping_agrees_with_our_icmp(line, driver):
    need("ping")
    _, a, _, _ = line(driver, mtu=1300)
    for target in ("{r}", "{r.ipv4}"):
        a.run(f"ping -c 1 -W 5 {target}")
    for target in ("{b}", "{b.ipv4}"):
        expired = a.run(f"ping -c 1 -W 5 -t 1 {target}", check=False).stdout
        assert "exceeded" in expired
    a.run("ping -c 1 -W 5 -M dont -s 1400 {b.ipv4}")
    for target, report in (("{b}", "mtu=1300"), ("{b.ipv4}", "mtu = 1300")):
        assert report in a.run(f"ping -c 1 -W 5 -M do -s 1400 {target}", check=False).stdout


@DRIVERS
def test_a_vlan_tag_survives_the_kernel_taking_it_out(line, driver):
    lab, a, router, _ = line(driver, ports={"a": {"vlan": 5, "neighbours": {"{a}": HOST_MAC}}})
    ping = IPv6(src=lab.address("a"), dst=lab.address("r")) / ICMPv6EchoRequest(id=7)
    with wire(a) as sock:
        sock.send(bytes(Ether(src=HOST_MAC, dst=ROUTER_MAC) / Dot1Q(vlan=5) / ping))
        assert sniff_one(sock, ICMPv6EchoReply).id == 7
    wait_until(lambda: router.counters().ports["a"].sent_bytes == 14 + 4 + len(ping))


@DRIVERS
def test_plugins_hear_of_links_and_time(line, driver):
    need("ip")
    events, ticks = [], []

    @section("watch")
    def watch(setup, _):
        setup.on_link(lambda port, up: events.append((port, up)))
        setup.every(0.01, lambda: ticks.append(setup.router.time))

    _, _, _, b = line(driver, plugins=[watch], watch={})
    events.clear()
    b.run("ip link set eth0 down")
    wait_until(lambda: events == [("b", False)])
    b.run("ip link set eth0 up")
    wait_until(lambda: events[1:] == [("b", True)] and len(ticks) > 3)


@DRIVERS
def test_the_router_outlives_an_interface(line, driver):
    need("ip", "ping")
    _, a, router, b = line(driver)
    b.run("ip link delete eth0")
    wait_until(lambda: not router.counters().ports["b"].up)
    a.run("ping -c 1 -W 5 {r}")


def test_bulk_tcp_passes_a_python_plugin(line):
    @behaviour("Mark", batch=True)
    def mark(batch):
        batch.ipv6.version_class_label |= 0x0B800000

    lab, a, router, b = line(plugins=[mark], routes=["{b} action Mark"])
    assert_bulk_tcp(a, b, lab.address("b"))
    assert router.counters().behaviours["Mark"] > 14_000


@pytest.mark.parametrize("poll", [0, 1])
def test_with_poll_a_worker_does_not_sleep_between_packets(line, poll):
    def sleeps():
        tasks = (one.read_text() for one in Path("/proc/self/task").glob("*/status"))
        workers = (one for one in tasks if one.startswith("Name:\tdataplane-0"))
        return sum(int(re.search(r"\nvoluntary_ctxt_switches:\s+(\d+)", one)[1]) for one in workers)

    lab, a, _, b = line(poll=poll)
    with udp(b, lab.address("b"), 9000) as sink, udp(a, "::", 0) as source:
        before = sleeps()
        for _ in range(100):
            source.sendto(b"x", (lab.address("b"), 9000))
            sink.recv(1)
            time.sleep(0.002)
    assert (sleeps() - before < 30) == bool(poll)
    if poll:
        before = sleeps()
        wait_until(lambda: sleeps() > before)
