"""FRR signals an SRv6 L3VPN by BGP between our router and a plain Linux one, on Debian's kernel."""

import json
import re
import shlex
import sys

import pytest

from dataplane.lab import Lab, Topology

from support import need
from support.qemu import SECONDS, Guest, add_bridge, need_qemu, plug
from support.traffic import assert_bulk_tcp, connect, listen, wait_until

pytestmark = [pytest.mark.live, pytest.mark.qemu]
TENANTS = {"red": 10, "blue": 20, "green": 30}  # with their tables
SIDES = {"ours": 1, "linux": 2}
FRR = "/usr/lib/frr"
ROUTER = """\
version = 1
linux.tables = ["all"]
ports = { core.shared = true, ours-red.shared = true, ours-blue.shared = true }
"""


def address(side, version, host):
    return f"10.0.{SIDES[side]}.{host}" if version == 4 else f"fd00:{SIDES[side]}::{host}"


def frr_config(side):
    own, peer = SIDES[side], 3 - SIDES[side]
    return f"""
        segment-routing
         srv6
          locators
           locator own
            prefix fc00:{own}::/64
        exit
        exit
        exit
        exit
        router bgp {own}
         bgp router-id {own}.0.0.1
         no bgp ebgp-requires-policy
         no bgp default ipv4-unicast
         neighbor 2001:db8::{peer} remote-as {peer}
         neighbor 2001:db8::{peer} capability extended-nexthop
         neighbor 2001:db8::{peer} timers connect 3
         neighbor 2001:db8::{peer} timers 0 0
         segment-routing srv6
          locator own
         exit
         address-family ipv4 vpn
          neighbor 2001:db8::{peer} activate
         exit-address-family
         address-family ipv6 vpn
          neighbor 2001:db8::{peer} activate
         exit-address-family
        exit
    """


def tenant_config(side, tenant):
    own, table = SIDES[side], TENANTS[tenant]
    families = "".join(
        f"""
         address-family {family} unicast
          sid vpn export auto
          nexthop vpn export 2001:db8::{own}
          rd vpn export {own}:{table}
          rt vpn both 99:{table}
          import vpn
          export vpn
          redistribute connected
         exit-address-family"""
        for family in ("ipv4", "ipv6")
    )
    return f"router bgp {own} vrf {tenant}\n bgp router-id {own}.0.0.1{families}\nexit\n"


class Network:
    """Both edge routers are namespaces of one guest. The tenants' hosts are outside it."""

    def __init__(self, lab, guest):
        self.hosts, self.guest = lab.hosts, guest

    def run(self, side, script):
        return self.guest.run(f"ip netns exec {side} sh -ec {shlex.quote(script)}")

    def configure(self, side, text):
        self.guest.run(f"printf %s {shlex.quote(text)} >/run/{side}/frr.conf")
        self.run(
            side, f"vtysh --vty_socket /run/{side} --config_dir /run/{side} -f /run/{side}/frr.conf"
        )

    def start(self):
        self.guest.load("vrf")
        self.guest.run("""
            ip netns add ours; ip netns add linux
            ip link add core netns ours type veth peer name core netns linux
        """)
        for side, own in SIDES.items():
            files = f"-f /run/{side}/vtysh.conf -z /run/{side}/zebra --vty_socket /run/{side} -P 0"
            self.run(
                side,
                f"""
                cd /proc/sys/net
                echo 0 >ipv6/conf/default/accept_dad; echo 0 >ipv6/conf/core/accept_dad
                echo 1 | tee ipv4/ip_forward ipv6/conf/all/forwarding vrf/strict_mode \\
                    ipv6/conf/all/seg6_enabled ipv6/conf/core/seg6_enabled
                ip link set lo up; ip link set core mtu 1600 up
                ip address add 2001:db8::{own}/64 dev core
                ip route add fc00:{3 - own}::/64 via 2001:db8::{3 - own}
                mkdir -m 777 /run/{side}; touch /run/{side}/vtysh.conf
                {FRR}/zebra -d {files} -i /run/{side}/zebra.pid
                {FRR}/bgpd -d {files} -i /run/{side}/bgpd.pid
                """,
            )
            self.configure(side, frr_config(side))

    def add_tenant(self, tenant):
        for side in SIDES:
            nic = f"{side}-{tenant}"
            add_bridge(self.hosts["hypervisor"], f"lan-{nic}", nic)
            plug(host := self.hosts[nic], self.hosts["hypervisor"], f"lan-{nic}")
            lines = [f"ip link add {tenant} up type vrf table {TENANTS[tenant]}"]
            lines += [f"ip link set {nic} master {tenant} up"]
            for version, length in ((4, 24), (6, 64)):
                host.run(f"ip address add {address(side, version, 2)}/{length} dev eth0")
                host.run(f"ip route add default via {address(side, version, 1)}")
                lines += [f"ip address add {address(side, version, 1)}/{length} dev {nic}"]
            self.guest.run(f"ip link set {nic} netns {side}")
            self.run(side, "\n".join(lines))
            self.configure(side, tenant_config(side, tenant))

    def ask(self, *words):
        words = shlex.join([sys.executable, "-m", "dataplane", *words, "--control", "/run/control"])
        return self.run("ours", words)

    def assert_tenant_works(self, tenant):
        near, far = (self.hosts[f"{side}-{tenant}"] for side in SIDES)
        for version in (4, 6):
            to = address("linux", version, 2)
            wait_until(
                lambda to=to: not near.run(f"ping -c 1 -W 2 {to}", check=False).returncode,
                SECONDS / 3,
            )
            assert_bulk_tcp(near, far, to, TENANTS[tenant] + version, 500_000)

    def forwarded_by_our_kernel(self):
        counters = json.loads(self.run("ours", "nstat -asjz"))["kernel"]
        return counters["IpForwDatagrams"] + counters["Ip6OutForwDatagrams"]


def test_tenants_with_the_same_addresses_are_kept_apart(namespaces, tmp_path):
    need_qemu()
    need("vtysh", "ping")
    nics = {f"{side}-{tenant}": "virtio-net-pci" for side in SIDES for tenant in TENANTS}
    (file := tmp_path / "router.toml").write_text(ROUTER)
    with (
        Lab(Topology(hosts=["hypervisor", *nics])) as lab,
        Guest(lab.hosts["hypervisor"], nics) as guest,
    ):
        network = Network(lab, guest)
        network.start()
        for tenant in ("red", "blue"):
            network.add_tenant(tenant)
        router = guest.start(
            f"ip netns exec ours {sys.executable} -m dataplane run {file} --control /run/control"
        )
        router.await_output("forwarding on")
        before = network.forwarded_by_our_kernel()
        for tenant in ("red", "blue"):
            network.assert_tenant_works(tenant)
        with listen(lab.hosts["linux-blue"], "::", 80), pytest.raises(ConnectionRefusedError):
            connect(lab.hosts["ours-red"], address("linux", 6, 2), 80)
        assert network.forwarded_by_our_kernel() == before
        network.add_tenant("green")
        network.ask("port", "add", "ours-green", "shared", "true")
        before = network.forwarded_by_our_kernel()
        network.assert_tenant_works("green")
        assert network.forwarded_by_our_kernel() == before
        sids = json.loads(network.ask("show", "sids", "--json"))["sids"]
        assert [one["bytes"] > 500_000 for one in sids] == [True] * 6, router.output
        assert "unsupported" not in re.sub("ours-green is not a port.*", "", router.output)
