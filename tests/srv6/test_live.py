"""SRv6 between real hosts, with default offloads and an MTU of 1500."""

import json
import select
import socket
import subprocess

import pytest
from scapy.utils import RawPcapWriter

from dataplane.experiments import PROGRAM

from support import need
from support.traffic import MEGABYTE, assert_bulk_tcp, listen, udp, wire

pytestmark = pytest.mark.live
A, B = {6: "2001:db8:0:1::2", 4: "10.0.1.2"}, {6: "2001:db8:0:2::2", 4: "10.0.2.2"}
LOCAL, PSP = "encap seg6local action", "flavors psp"
MODES = [(mode, version) for mode in ("encap", "encap.red") for version in (6, 4)]


def tunnel(make_lab, mode, inner_mtu=1500, driver="veth"):
    """a -- left -- middle -- right -- b, where the routers are nodes 1 to 3."""

    def edge(own, other, peer):
        steer = f"encap seg6 mode {mode} segs {{middle.sid}},fc00:{other}::"
        if mode == "inline":
            return {"routes": [f"{peer[6]} {steer}9", f"fc00:{own}::9 {LOCAL} End.T table 9 {PSP}"]}
        routes = [f"{address} {steer}d" for address in peer.values()]
        return {"routes": [*routes, f"fc00:{own}::d {LOCAL} End.DT46 table main"]}

    left, right = edge(1, 3, B), edge(3, 1, A)
    left["routes"].append("::/0 dev a table 9")
    right["routes"].append("::/0 dev b table 9")
    return make_lab(
        hosts=["a", "b"],
        routers={"left": left, "middle": {}, "right": right},
        links=[
            {"ends": ["a", "left"], "driver": driver},
            {"ends": ["right", "b"], "driver": driver},
            ["left", "middle"],
            {"ends": ["middle", "right"], "mtu": inner_mtu},
        ],
    )


@pytest.mark.parametrize("inner_mtu", [1500, 1400])
@pytest.mark.parametrize(("mode", "version"), [*MODES, ("inline", 6)])
def test_bulk_tcp_finds_the_path_mtu(make_lab, mode, version, inner_mtu):
    lab = tunnel(make_lab, mode, inner_mtu)
    assert_bulk_tcp(lab.hosts["a"], lab.hosts["b"], B[version])
    assert lab.routers["middle"].counters().behaviours["End"] > 600
    overhead = {"inline": 56, "encap": 80, "encap.red": 64}[mode]
    assert f"mtu {inner_mtu - overhead} " in lab.hosts["a"].run(f"ip route get {B[version]}").stdout


@pytest.mark.parametrize("version", [6, 4])
def test_bulk_tcp_through_a_tunnel_between_taps(make_lab, version):
    lab = tunnel(make_lab, "encap", driver="tap")
    assert_bulk_tcp(lab.hosts["a"], lab.hosts["b"], B[version])


@pytest.mark.parametrize("version", [6, 4])
def test_bulk_tcp_between_two_halves_of_one_ethernet(make_lab, version):
    def edge(own, other, host):
        return {
            "ports": {host: {"ingress": [f"encap seg6 mode l2encap segs fc00:{other}::2"]}},
            "routes": [f"fc00:{own}::2 {LOCAL} End.DX2 oif {host}"],
        }

    lab = make_lab(
        hosts=["a", "b"],
        routers={"left": edge(1, 2, "a"), "right": edge(2, 1, "b")},
        links=[["a", "left"], ["right", "b"], ["left", "right"]],
    )
    form = {6: "fd00::%d", 4: "192.168.0.%d"}[version]
    for number, host in enumerate(lab.hosts.values(), 1):
        host.run(f"ip address add {form % number}/24 dev eth0")
    assert_bulk_tcp(lab.hosts["a"], lab.hosts["b"], form % 2)


def test_the_kernel_decapsulates_our_tunnel(make_lab):
    lab = make_lab(
        hosts={"a": {}, "b": {"addresses": ["2001:db8:7::7"]}},
        routers={"r": {"routes": ["2001:db8:7::7 encap seg6 mode encap segs {b.sid}"]}},
        links=[["a", "r"], ["r", "b"]],
    )
    assert_bulk_tcp(lab.hosts["a"], lab.hosts["b"], "2001:db8:7::7")


def test_tshark_finds_nothing_malformed(make_lab, tmp_path):
    need("tshark")
    modes = ["inline", "encap", "encap.red", "l2encap", "l2encap.red"]
    options = ["", "hmac 7", "hmac 8", "tag 3 tlvs 124:c0ffee"]
    policies = [f"{mode} segs fc00:2::1,fc00:2::2 {extra}" for mode in modes for extra in options]
    targets = {f"2001:db8:7::{n}": policy for n, policy in enumerate(policies, 1)}
    targets |= {f"10.7.0.{n}": policy for n, policy in enumerate(policies[len(options) :], 1)}
    keys = [{"id": 7, "secret": "x"}, {"id": 8, "secret": "x", "format": "linux"}]
    router = {
        "routes": [f"{to} encap seg6 mode {policy}" for to, policy in targets.items()],
        "srv6": {"hmac_keys": keys},
        "ports": {name: {"offloads": False} for name in "ab"},
    }
    lab = make_lab(hosts=["a", "b"], routers={"r": router}, links=[["a", "r"], ["r", "b"]])
    a, capture = lab.hosts["a"], tmp_path / "sent.pcap"
    with wire(a) as near, wire(lab.hosts["b"]) as far, RawPcapWriter(str(capture), 1) as writer:
        writer.write_header(None)
        for to in targets:
            with udp(a, "::" if ":" in to else "0.0.0.0", 40000) as sender:
                for size in (100, 1450, 1450):
                    sender.sendto(bytes(size), (to, 40000))
                    select.select([near], [], [], 0.01)
        while ready := select.select([near, far], [], [], 0.3)[0]:
            frame, address = ready[0].recvfrom(2000)
            if address[2] != socket.PACKET_OUTGOING:
                writer.write_packet(frame)

    def count(condition):
        checks = [f"-o{name}.check_checksum:TRUE" for name in ("ip", "udp")]
        command = ["tshark", "-r", capture, *checks, "-Y", condition]
        return len(subprocess.run(command, capture_output=True, check=True).stdout.splitlines())

    assert count("ipv6.routing.type == 4 && udp.checksum.status == 1") >= len(targets)
    assert count("icmpv6.type == 2 || icmp.code == 4") >= len(targets)
    assert count("_ws.malformed || _ws.expert.severity >= warning") == 0


@pytest.mark.parametrize("version", [6, 4])
def test_an_nftables_firewall_stands_in_a_chain(make_lab, version):
    need("nft")
    forwarding = {"net.ipv6.conf.all.forwarding": 1, "net.ipv4.ip_forward": 1}
    steer = "encap seg6 mode encap segs fc00:2::ad,fc00:3::d"
    lab = make_lab(
        hosts={"a": {}, "b": {}, "firewall": {"sysctls": forwarding}},
        routers={
            "left": {"routes": [f"{address} {steer}" for address in B.values()]},
            "proxy": {"routes": [f"fc00:2::ad {LOCAL} End.AD nh6 {{firewall}} nh4 10.0.3.2"]},
            "right": {"routes": [f"fc00:3::d {LOCAL} End.DT46 table main"]},
        },
        links=[
            ["a", "left"],
            ["right", "b"],
            ["proxy", "firewall"],
            ["left", "proxy"],
            ["proxy", "right"],
        ],
    )
    a, b, firewall = lab.hosts.values()
    rules = "chain forward { type filter hook forward priority 0; tcp dport 7001 counter drop; }"
    firewall.run(["nft", f"add table inet wall {{ {rules}; }}"])
    assert_bulk_tcp(a, b, B[version], size=10 * MEGABYTE)
    with listen(b, B[version], 7001), a.socket() as blocked:
        blocked.settimeout(0.5)
        with pytest.raises(TimeoutError):
            blocked.connect((B[6] if version == 6 else f"::ffff:{B[4]}", 7001))
    assert "counter packets 0" not in firewall.run("nft list ruleset").stdout


def test_a_replication_tree_carries_a_multicast_stream(make_lab):
    group, replicate = "ff3e::5", f"{LOCAL} End.Replicate"
    lab = make_lab(
        hosts=["source", "near", "far"],
        routers={
            "root": {"routes": [f"{group} encap seg6 mode encap.red segs fc00:2::5"]},
            "bud": {"routes": [f"fc00:2::5 {replicate} branch fc00:3::d,fc00:4::5 oif near"]},
            "plain": {"routes": [f"fc00:3::d {LOCAL} End flavors usd"]},
            "leaf": {"routes": [f"fc00:4::5 {replicate} oif far"]},
        },
        links=[
            ["source", "root"],
            ["root", "bud"],
            ["bud", "near"],
            ["bud", "plain"],
            ["plain", "leaf"],
            ["leaf", "far"],
        ],
    )
    source, *viewers = lab.hosts.values()
    listeners = [viewer.start([*PROGRAM, "listen", group, 5000, 100]) for viewer in viewers]
    for viewer in viewers:
        viewer.wait_for_port(5000)
    source.run([*PROGRAM, "stream", group, 5000, 100])
    for listener in listeners:
        assert (listener.wait(30), json.loads(listener.stdout)) == (0, list(range(100)))
