"""What NICs and switches do, and a plain veth does not: merging, filtering and snooping."""

import json
import os
import socket
import time
from contextlib import ExitStack

import pytest
from scapy.layers.l2 import ARP, Dot1AD, Dot1Q, Ether

from dataplane import InputError

from support import DATAPLANE, cannot_run, need
from support.traffic import MEGABYTE, assert_bulk_tcp, stalled, udp, wait_until, wire
from support.wiring import A4, B4, OWN, OWN4, A, B, Wiring

pytestmark = pytest.mark.live


@pytest.fixture
def net(make_lab):
    need("ip", "ping", "ethtool")
    with ExitStack() as resources:
        yield Wiring(make_lab(hosts=["a", "b", "r", "switch"]), resources)


def need_root(driver):
    if driver == "xdp" and os.geteuid():
        cannot_run("XDP needs root")


def mean_size(router, port, direction):
    counters = router.counters().ports[port]
    return getattr(counters, f"{direction}_bytes") / getattr(counters, direction)


def losses(router):
    chatter = {"link_scope", "unhandled_icmp", "asks_for_another", "too_big"}
    return {reason: n for reason, n in router.counters().drops.items() if reason not in chatter}


def test_tcp_with_an_inserted_srh_passes_a_linux_router(net):
    net.plug("a")
    net.plug("b", "switch")
    net.veth("r", "out", "switch", "in")
    net.sysctl("b", {f"net.ipv6.conf.{name}.seg6_enabled": 1 for name in ("all", "eth0")})
    net.sysctl("switch", {"net.ipv6.conf.all.disable_ipv6": 0, "net.ipv6.conf.all.forwarding": 1})
    net.run("b", "ip address add 2001:db8:b::3/64 dev eth0 nodad")
    net.run(
        "switch",
        "ip address add 2001:db8:b::1/64 dev b nodad",
        "ip address add 2001:db8:c::2/64 dev in nodad",
        "ip route add 2001:db8:a::/64 via 2001:db8:c::1",
    )
    routes = [f"{B} encap seg6 mode inline segs 2001:db8:b::3", "::/0 via 2001:db8:c::2"]
    router = net.router({"a": {}, "out": {"addresses": ["2001:db8:c::1/64"]}}, routes=routes)
    assert_bulk_tcp(net.a, net.b, B, size=5 * MEGABYTE)
    assert mean_size(router, "a", "received") > 1600
    (link,) = json.loads(net.run("switch", "ip -j -s link show dev b"))
    assert link["stats64"]["tx"]["dropped"] == 0


def test_tcp_that_gro_has_merged_behind_an_srh_leaves_with_right_checksums(net):
    net.line()
    net.veth("r", "out", "r", "in")
    net.run(
        "r",
        "ethtool -K out tso off",
        "ethtool -K in gro on",
        "ethtool -K b tx off",  # the kernel finishes what a NIC would
    )
    insert = [f"{B} encap seg6 mode inline segs fc00::e", "fc00::/16 via 2001:db8:c::2"]
    out = {"addresses": ["2001:db8:c::1/64"], "srh_offloads": True}
    net.router({"a": {}, "out": out}, routes=insert)
    end = ["fc00::e encap seg6local action End", "::/0 via 2001:db8:c::1"]
    middle = net.router({"b": {}, "in": {"addresses": ["2001:db8:c::2/64"]}}, routes=end)
    assert_bulk_tcp(net.a, net.b, B, size=5 * MEGABYTE)
    assert mean_size(middle, "in", "received") > 1600
    assert net.checksum_errors("b") == 0


@pytest.mark.parametrize("driver", ["packet", "xdp"])
@pytest.mark.parametrize(("near", "far"), [(A, B), (A4, B4)], ids=["over ipv6", "over ipv4"])
def test_tcp_inside_the_hosts_vxlan_passes(net, near, far, driver):
    need_root(driver)
    net.line()
    router = net.router({"a": {"driver": driver}, "b": {"offloads": False}})
    for number, (host, local, remote) in enumerate([("a", near, far), ("b", far, near)], 1):
        net.run(
            host,
            f"ip link add vx0 up type vxlan id 7 dstport 8472 local {local} remote {remote}",
            f"ip address add 10.0.0.{number}/24 dev vx0",
        )
    assert_bulk_tcp(net.a, net.b, "10.0.0.2", size=5 * MEGABYTE)
    assert driver == "xdp" or mean_size(router, "a", "received") > 1600
    assert (losses(router), net.checksum_errors("b")) == ({}, 0)


def test_big_tcp_passes(net):
    net.line()
    net.run("a", "ip link set dev eth0 gso_max_size 500000")
    router = net.router()
    with wire(net.a) as sniffer:
        assert_bulk_tcp(net.a, net.b, B)
        sniffer.setblocking(False)
        while sniffer.recv_into(bytearray(1), 1, socket.MSG_TRUNC) <= 70_000:
            pass
    assert losses(router) == {}


@pytest.mark.parametrize(
    "setting",
    [
        "ethtool -K b tx-udp-segmentation off",
        "ethtool -K b tx-tcp6-segmentation off",
        "ip link set dev b gso_max_size 4000",
        "ethtool -K b tx off",
    ],
)
def test_a_hotplug_port_cuts_what_its_interface_does_not_take(net, setting):
    net.line()
    net.run("r", setting)
    router = net.router({"a": {}, "b": {"hotplug": True}})
    assert_bulk_tcp(net.a, net.b, B, size=2 * MEGABYTE)
    with udp(net.a, A, 0) as near, udp(net.b, B, 9) as far:
        near.setsockopt(socket.SOL_UDP, 103, 1000)  # UDP_SEGMENT
        datagrams = [bytes([n]) * 1000 for n in range(10)]
        near.sendto(b"".join(datagrams), far.getsockname())
        near.sendto(b"last", far.getsockname())
        assert [far.recv(2000) for _ in range(11)] == [*datagrams, b"last"]
    assert losses(router) == {}


def on_macvlan(net):
    """A macvlan filters MAC addresses, and is no veth, so it stands for a NIC."""
    net.plug("a", peer="wire")
    net.plug("b")
    net.run("r", "ip link add name a link wire up type macvlan mode bridge")


@pytest.mark.parametrize("steered", [False, True])
def test_a_nic_gets_gso_frames_only_without_an_srh(net, steered):
    on_macvlan(net)
    net.run("a", "ip address add 2001:db8:a::7/64 dev eth0")
    routes = ["2001:db8:a::7 encap seg6 mode inline segs " + A] * steered
    router = net.router(routes=routes)
    assert_bulk_tcp(net.b, net.a, "2001:db8:a::7", size=5 * MEGABYTE)
    assert (mean_size(router, "a", "sent") > 1514) != steered


@pytest.mark.parametrize("workers", [1, 2])
def test_the_router_follows_the_mac_of_its_interface_and_says_so(net, workers):
    on_macvlan(net)
    net.router(workers=workers)
    assert net.reaches(B) and net.reaches(B4)
    net.run("r", "ip link set dev a address 02:00:00:00:00:77")
    wait_until(lambda: net.run("a", "ip neighbour").count("02:00:00:00:00:77") >= 2)
    assert net.reaches(B) and net.reaches(B4)


def test_a_mac_of_its_own_is_added_to_the_filter_once_the_interface_has_another(net):
    net.line()
    net.run("r", "ip link set dev a address 02:00:00:00:00:07")
    net.router({"a": {"mac": "02:00:00:00:00:07"}})
    assert "02:00:00:00:00:07" not in net.run("r", "bridge fdb show dev a")
    net.run("r", "ip link set dev a address 02:00:00:00:00:77")
    wait_until(lambda: "02:00:00:00:00:07" in net.run("r", "bridge fdb show dev a"))
    assert net.reaches(OWN)


def test_a_mac_that_a_macvlan_cannot_pass_is_named(net, caplog):
    on_macvlan(net)
    net.router({"a": {"mac": "02:00:00:00:00:07"}})
    assert "a is a macvlan, which receives frames for its own MAC address only" in caplog.text


def test_a_restart_with_another_mac_is_announced(net):
    net.line()
    vips = "2001:db8:a::80", "192.0.2.80"
    services = [{"vip": vip, "port": 80, "backends": [{"sid": B}]} for vip in vips]
    for mac in ("02:00:00:00:00:07", "02:00:00:00:00:08"):
        with net.router({"a": {"mac": mac}, "b": {}}, services=services):
            if mac.endswith("8"):
                wait_until(lambda mac=mac: net.run("a", "ip neighbour").count(mac) >= 4, 4)
            assert all(map(net.reaches, (OWN, OWN4, *vips)))


@pytest.mark.parametrize("version", [1, 2])
def test_ipv6_works_behind_a_switch_that_snoops(net, version):
    def groups():
        entries = json.loads(net.run("switch", "bridge -j mdb"))[0]["mdb"]
        return {entry["grp"] for entry in entries if entry["port"] == "p2"}

    net.sysctl("switch", {"net.ipv6.conf.default.disable_ipv6": 0})  # a querier needs an address
    # In hundredths of a second. Members that answer no query are forgotten after 1.5 s.
    timers = "mcast_query_interval 100 mcast_startup_query_interval 100"
    timers += " mcast_query_response_interval 20"
    net.switched(f"mcast_mld_version {version} mcast_membership_interval 150 {timers}")
    net.run("switch", "ip link set dev br0 type bridge mcast_querier 1")
    service = {"vip": "2001:db8:a::80", "port": 80, "backends": [{"sid": A}], "health": False}
    net.router({"a": {}}, services=[service], workers=2)
    time.sleep(4)  # until only the answers to queries keep the router a member
    wait_until(lambda: groups() >= {"ff02::1:ff00:1", "ff02::1:ff00:80"})
    wait_until(lambda: net.reaches(OWN) and net.reaches("2001:db8:a::80"))


def test_a_vlan_port_opens_the_filter_while_it_runs(net):
    def promiscuity():
        return json.loads(net.run("r", "ip -j -d link show dev a"))[0]["promiscuity"]

    net.line()
    with net.router({"a": {}}):
        assert promiscuity() == 0
    with net.router({"a": {"vlan": 7}}):
        assert promiscuity() == 1
    assert promiscuity() == 0


@pytest.mark.parametrize("vlan", [7, None])
@pytest.mark.parametrize("driver", ["packet", "xdp"])
def test_a_port_takes_only_its_own_vlan_from_a_switch_that_strips_tags(net, driver, vlan):
    need_root(driver)
    net.switched("mcast_snooping 0")
    net.sysctl("a", {"net.ipv6.conf.eth0.disable_ipv6": 1})
    offloads = net.run("switch", "ethtool -k p2")
    far_ends = {"a": net.lab.namespaces["switch"]}
    with net.router({"a": {"driver": driver, "vlan": vlan}}, far_ends) as router:
        ether = Ether(src="02:00:00:00:00:09", dst="ff:ff:ff:ff:ff:ff")
        links = (
            [ether] + [ether / Dot1Q(vlan=7)] * 2 + [ether / Dot1Q(vlan=8), ether / Dot1AD()] * 4
        )
        with wire(net.a) as sock:
            for link in links:
                sock.send(bytes(link / ARP(hwsrc=ether.src, psrc=A4, pdst=OWN4)))
        wait_until(lambda: router.counters().ports["a"].received >= len(links))
        assert router.counters().ports["a"].sent == (2 if vlan else 1)
    assert net.run("switch", "ethtool -k p2") == offloads


def test_xdp_finds_the_peer_of_a_veth_or_says_what_to_do(net, caplog):
    need_root("xdp")
    net.line()
    net.router({"a": {"driver": "xdp"}}).close()  # no process is in the namespace of a
    assert "ethtool -K PEER txvlan off" in caplog.text
    caplog.clear()
    net.a.start("sleep 60")
    with net.router({"a": {"driver": "xdp"}}):
        assert "tx-vlan-offload: off" in net.run("a", "ethtool -k eth0")
    assert "txvlan" not in caplog.text


def test_doctor_names_the_limit_on_locked_memory(net, tmp_path):
    need("prlimit", "setpriv")
    net.line()
    (path := tmp_path / "r.toml").write_text('version = 1\nworkers = 4\nports.a.driver = "xdp"\n')
    limited = ["setpriv", "--bounding-set=-ipc_lock", "prlimit", f"--memlock={8 << 20}"]
    said = net.r.run([*limited, *DATAPLANE, "doctor", path], check=False).stdout
    assert "XDP locks 16 MB of memory, and the limit is 8 MB" in said
    assert "LimitMEMLOCK" in said


def test_doctor_names_a_server_that_would_answer_arp_for_the_vip(net):
    net.line()
    command = [*DATAPLANE, "doctor", "--server", "eth0", "--vip", "192.0.2.80"]
    assert "arp_ignore=1" in net.a.run(command, check=False).stdout
    net.sysctl("a", {"net.ipv4.conf.eth0.arp_ignore": 1})
    assert "arp_ignore" not in net.a.run(command, check=False).stdout


@pytest.mark.parametrize("workers", [1, 2])
def test_what_the_host_sends_is_not_taken_as_received(net, workers):
    net.sysctl("a", {"net.ipv6.conf.default.disable_ipv6": 1})
    net.veth("a", "eth0", "r", "a")
    router = net.router({"a": {}}, workers=workers)
    with wire(net.r, "a") as host, wire(net.a) as peer:
        for _ in range(50):
            host.send(bytes(Ether(src="02:00:00:00:00:09", dst="02:00:00:00:00:0a", type=0x88B5)))
        peer.send(bytes(Ether(src="02:00:00:00:00:09", dst="ff:ff:ff:ff:ff:ff", type=0x88B6)))
    wait_until(lambda: "unknown_ethertype" in router.counters().drops)
    assert router.counters().ports["a"].received == 1


def test_a_second_router_with_the_same_address_is_refused(net, caplog):
    net.line()
    first = net.router({"a": {}})
    with pytest.raises(
        InputError, match=rf"ports.a: another router \(process \d+\) .* {OWN4} on a"
    ):
        net.router({"a": {"addresses": [f"{OWN4}/24"], "mac": "02:00:00:00:00:07"}})
    net.router({"a": {"vlan": 7}})
    net.router({"a": {"addresses": ["192.0.2.7/24"], "mac": "02:00:00:00:00:07"}})
    assert "another router" not in caplog.text
    net.router({"a": {"addresses": ["192.0.2.8/24"]}})
    assert "also takes the frames for" in caplog.text
    first.close()
    net.router({"a": {}})


def test_a_router_that_falls_behind_knows_that_it_may_have_lost_frames(net):
    def flood():
        with wire(net.a) as sock:
            for _ in range(3000):
                sock.send(bytes(60))

    net.line()
    router = net.router()
    assert net.reaches(B)
    assert router.core.workers.first.input_losses == 0
    with stalled(router):
        flood()
    wait_until(lambda: router.core.workers.first.input_losses > 0)
    assert router.counters().ports["a"].missed > 0
