"""One router in one QEMU guest, with three NICs of each kind, and Linux hosts around it.

    client -- in [router] out  --+-- server
                          vlan --+-- trunk [Linux] access -- far

Each kind of NIC has its own client, server and subnets. "Linux" is a network namespace in the
guest, whose kernel has the VLAN devices and SRv6 routes that the host's kernel may lack.
"""

import shlex
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import platformdirs
import tomli_w
from prometheus_client.parser import text_string_to_metric_families

from dataplane.engine.drivers import libbpf
from dataplane.lab import Lab, Topology

from support import DATAPLANE
from support.qemu import SECONDS, Guest, add_bridge, need_qemu, plug
from support.traffic import wait_until

PORT, METRICS = 7000, 9464
# A host waits long for a slow guest, and never doubts a MAC that it has learned.
PATIENT_NEIGHBOURS = [
    f"ntable change name {table} dev eth0 mcast_probes 30 base_reachable 7200000"
    for table in ("arp_cache", "ndisc_cache")
]


@dataclass(frozen=True)
class Kind:
    """A NIC model with one of the router's drivers, and the addresses that are used with it."""

    name: str
    number: int
    model: str
    driver: str = "packet"
    ebpf: str | None = None

    def __str__(self):
        return self.name

    def nic(self, role):
        return f"{self}-{role}"

    def ip(self, subnet, host, version=6):
        form = {6: "2001:db8:{}:{}::{}", 4: "10.{}.{}.{}"}[version]
        return form.format(self.number, SUBNETS.index(subnet) + 1, host)

    @property
    def vlan(self):
        return 100 + self.number

    @property
    def own_mac(self):
        """The router's MAC on its port `out`. Its other ports use the MACs of their NICs."""
        return f"02:00:00:00:00:{self.number:02x}"


SUBNETS = ["in", "out", "vlan", "far", "vip", "sid"]
ROUTER, HOST, LINUX, STEERED, SERVER_SID = 1, 2, 3, 4, 5  # in the subnets of the router's ports
TAGGED, IN_TRANSIT, SPENT = 1, 2, 3  # in "far": what Linux does to packets from that address
VIRTIO = Kind("virtio", 1, "virtio-net-pci")
E1000E = Kind("e1000e", 2, "e1000e")
VMXNET3 = Kind("vmxnet3", 3, "vmxnet3")
KINDS = [VIRTIO, E1000E, VMXNET3, Kind("xdp", 4, "virtio-net-pci", "xdp")]
EBPF_KINDS = [Kind("tc", 5, "e1000e", ebpf="tc"), Kind("bpfxdp", 6, "virtio-net-pci", "xdp", "xdp")]
KINDS += EBPF_KINDS


class Testbed(ExitStack):
    __test__ = False

    def __init__(self, folder):
        super().__init__()
        need_qemu()
        with ExitStack() as resources:
            names = [kind.nic(role) for kind in KINDS for role in ("client", "server")]
            lab = resources.enter_context(Lab(Topology(hosts=["hypervisor", "far", *names])))
            self._hosts, self.far = lab.hosts, lab.hosts["far"]
            nics = {kind.nic(role): kind.model for kind in KINDS for role in ("in", "out", "vlan")}
            nics |= dict.fromkeys(["trunk", "access"], "virtio-net-pci")
            self.guest = resources.enter_context(Guest(lab.hosts["hypervisor"], nics))
            self._wire(lab.hosts["hypervisor"])
            self._configure_hosts()
            self._configure_linux()
            self._start_router(folder / "router.toml")
            self.push(resources.pop_all())

    def client(self, kind):
        return self._hosts[kind.nic("client")]

    def server(self, kind):
        return self._hosts[kind.nic("server")]

    def metric(self, name):
        """One of the router's metrics, by the value of its label."""
        text = self.guest.busybox(f"wget -q -O - http://127.0.0.1:{METRICS}/metrics")
        return {
            next(iter(sample.labels.values())): int(sample.value)
            for family in text_string_to_metric_families(text)
            for sample in family.samples
            if sample.name == f"dataplane_{name}"
        }

    def forwarded_by_ebpf(self):
        text = self.guest.busybox(f"wget -q -O - http://127.0.0.1:{METRICS}/metrics")
        return next(
            int(float(x.split()[-1]))
            for x in text.splitlines()
            if "ebpf_received" in x and x[0] != "#"
        )

    def await_ports(self):
        wait_until(lambda: all(self.metric("port_up").values()), SECONDS)

    def _wire(self, hypervisor):
        inside = [kind.nic(role) for kind in KINDS for role in ("out", "vlan")]
        add_bridge(hypervisor, "inside", "trunk", *inside)
        add_bridge(hypervisor, "beyond", "access")
        plug(self.far, hypervisor, "beyond")
        for kind in KINDS:
            add_bridge(hypervisor, kind.nic("outside"), kind.nic("in"))
            plug(self.client(kind), hypervisor, kind.nic("outside"))
            plug(self.server(kind), hypervisor, "inside")

    def _configure_hosts(self):
        _ip(self.far, "address add fe80::2/64 dev eth0", "address add 10.0.0.2/24 dev eth0")
        # Linux tells no sender that a packet has become too big through its inserted SRH.
        _ip(self.far, "route add ::/0 via fe80::1 dev eth0 mtu 1400")
        _ip(self.far, "route add default via 10.0.0.1")
        for kind in KINDS:
            ip6, ip4 = kind.ip, partial(kind.ip, version=4)
            for host, subnet in ((self.client(kind), "in"), (self.server(kind), "out")):
                _ip(
                    host,
                    f"address add {ip6(subnet, HOST)}/64 dev eth0",
                    f"address add {ip4(subnet, HOST)}/24 dev eth0",
                    f"route add default via {ip6(subnet, ROUTER)}",
                    f"route add default via {ip4(subnet, ROUTER)}",
                    *PATIENT_NEIGHBOURS,
                )
            own = [ip6("out", STEERED), ip6("out", SERVER_SID), ip6("vip", 1), ip4("vip", 1)]
            _ip(self.server(kind), *(f"address add {address} dev eth0" for address in own))
            own = [*(ip6("far", one) for one in (TAGGED, IN_TRANSIT, SPENT)), ip4("far", TAGGED)]
            _ip(self.far, *(f"address add {address} dev eth0" for address in own))

    def _configure_linux(self):
        lines = [
            "link set dev trunk up",
            "link set dev access up",
            "address add fe80::1/64 dev access",
            "address add 10.0.0.1/24 dev access",
        ]
        for kind in KINDS:
            ip6, ip4, tagged = kind.ip, partial(kind.ip, version=4), f"trunk.{kind.vlan}"
            client, insert = ip6("in", HOST), "encap seg6 mode inline segs"
            lines += [
                f"link add link trunk name {tagged} up type vlan id {kind.vlan}",
                f"address add {ip6('vlan', LINUX)}/64 dev {tagged}",
                f"address add {ip4('vlan', LINUX)}/24 dev {tagged}",
                f"address add {ip6('out', LINUX)}/64 dev trunk",
                f"route add {ip6('far', 0)}/64 via fe80::2 dev access",
                f"route add {ip4('far', 0)}/24 via 10.0.0.2",
                f"route add {ip4('in', HOST)} via {ip4('vlan', ROUTER)}",
                f"route add {client} from {ip6('far', TAGGED)} via {ip6('vlan', ROUTER)}",
                f"route add {client} from {ip6('far', IN_TRANSIT)} {insert} {ip6('sid', ROUTER)}"
                " dev trunk",
                f"route add {ip6('sid', ROUTER)} via {ip6('out', ROUTER)}",
                f"route add {client} from {ip6('far', SPENT)} {insert} {ip6('sid', LINUX)}"
                " dev trunk",
                f"route add {ip6('sid', LINUX)} encap seg6local action End.X"
                f" nh6 {ip6('out', ROUTER)} dev trunk",
            ]
        self.guest.run(f"""
            ip netns add linux
            ip netns exec linux sh -ec 'cd /proc/sys/net
                echo 0 >ipv6/conf/default/accept_dad
                echo 1 | tee ipv4/ip_forward ipv6/conf/all/forwarding'
            ethtool -K trunk tso off  # so that only GRO makes large frames at the router
            ip link set dev trunk netns linux
            ip link set dev access netns linux
            printf '%s\\n' {shlex.join(lines)} | ip -n linux -batch -
        """)

    def _start_router(self, file):
        keys = {
            "version": 1,
            "routes": [],
            "services": [],
            "ports": {"tap0": {"driver": "tap", "ebpf": "tc"}},
        }
        keys["srv6"] = {"source": "2001:db8::1"}
        for kind in KINDS:
            ip6, ip4 = kind.ip, partial(kind.ip, version=4)
            extras = {"in": {}, "out": {"mac": kind.own_mac}, "vlan": {"vlan": kind.vlan}}
            for role, extra in extras.items():
                addresses = [f"{ip6(role, ROUTER)}/64", f"{ip4(role, ROUTER)}/24"]
                keys["ports"][kind.nic(role)] = {"driver": kind.driver, "addresses": addresses}
                keys["ports"][kind.nic(role)] |= extra
                if kind.ebpf and role != "vlan":
                    keys["ports"][kind.nic(role)]["ebpf"] = kind.ebpf
            keys["routes"] += [
                f"{ip6('out', STEERED)} encap seg6 mode inline segs {ip6('out', SERVER_SID)}",
                f"{ip6('sid', ROUTER)} encap seg6local action End",
                f"{ip6('far', TAGGED)} via {ip6('vlan', LINUX)}",
                f"{ip4('far', TAGGED)} via {ip4('vlan', LINUX)}",
                f"{ip6('far', 0)}/64 via {ip6('out', LINUX)}",
            ]
            backends = [{"sid": ip6("out", SERVER_SID)}]
            keys["services"] += [
                {"vip": vip, "port": PORT, "health": False, "backends": backends}
                for vip in (ip6("vip", 1), ip4("vip", 1))
            ]
            # QEMU's e1000e matches unicast frames against its multicast filter too. The group of
            # the kernel's link-local address would let the NIC's first MAC pass for ever.
            self.guest.busybox(f"echo 1 >/proc/sys/net/ipv6/conf/{kind.nic('in')}/disable_ipv6")
        self.guest.load("tun")
        file.write_text(tomli_w.dumps(keys))
        for name in ("programs", "sockets"):  # the guest would take minutes
            libbpf.build(name)
        cache = f"XDG_CACHE_HOME={platformdirs.user_cache_path()}"
        command = ["env", cache, *DATAPLANE, "run", str(file), f"--metrics={METRICS}"]
        self.router = self.guest.start(shlex.join(command))
        self.router.await_output("forwarding on")
        self.await_ports()


def _ip(host, *lines):
    for line in lines:
        host.run(f"ip {line}")
