"""Namespaces that a test wires by hand, with switches and odd devices that labs do not have."""

import json

from dataplane import Config, LiveRouter

from support import assert_accounted
from support.traffic import wait_until

A, B, OWN, OWN4 = "2001:db8:a::2", "2001:db8:b::2", "2001:db8:a::1", "192.0.2.1"
ADDRESSES = {"a": [f"{OWN}/64", f"{OWN4}/24"], "b": ["2001:db8:b::1/64", "198.51.100.1/24"]}
A4, B4 = "192.0.2.2", "198.51.100.2"


class Wiring:
    """The hosts a and b, a switch, and the router's host r. A test wires them as it likes."""

    def __init__(self, lab, resources):
        self.lab, self._resources = lab, resources
        self.a, self.b, self.r, self.switch = (
            lab.hosts[name] for name in ("a", "b", "r", "switch")
        )
        for name in ("r", "switch"):
            self.sysctl(name, {"net.ipv6.conf.default.disable_ipv6": 1})

    def sysctl(self, host, values):
        self.lab.namespaces[host].sysctl(values)

    def run(self, host, *commands):
        return [self.lab.hosts[host].run(command).stdout for command in commands][-1]

    def veth(self, host, name, peer_host, peer):
        # With different indexes the carrier comes at once.
        index = 100 + len(json.loads(self.run(host, "ip -j link"))) + 10 * ord(host[0])
        self.lab.namespaces[host].call(
            "veth",
            end={"ifname": name, "index": index},
            peer={"ifname": peer},
            peer_namespace=self.lab.namespaces[peer_host].number,
        )
        self.run(host, f"ip link set dev {name} up")
        self.run(peer_host, f"ip link set dev {peer} up")

    def plug(self, host, peer_host="r", peer=None):
        self.veth(host, "eth0", peer_host, peer or host)
        ipv6, ipv4 = {"a": (A, A4), "b": (B, B4)}[host]
        for address, length in ((ipv6, 64), (ipv4, 24)):
            self.run(
                host,
                f"ip address add {address}/{length} dev eth0",
                f"ip route add default via {address[:-1]}1",
            )

    def line(self):
        self.plug("a")
        self.plug("b")

    def switched(self, options=""):
        """Host a reaches the router through a Linux bridge."""
        self.plug("a", "switch", "p1")
        self.veth("r", "a", "switch", "p2")
        self.run(
            "switch",
            f"ip link add br0 up type bridge {options}",
            *(f"ip link set dev {port} master br0" for port in ("p1", "p2")),
        )

    def config(self, ports, **keys):
        ports = {name: {"addresses": ADDRESSES.get(name, [])} | one for name, one in ports.items()}
        return Config(ports=ports, **keys)

    def router(self, ports=None, far_ends=None, **keys):
        config = self.config(ports or {"a": {}, "b": {}}, **keys)
        places = dict.fromkeys(config.ports, self.lab.namespaces["r"])
        router = LiveRouter(config, namespaces=places, far_ends=far_ends)
        self._resources.callback(assert_accounted, router)
        self._resources.enter_context(router)
        wait_until(lambda: all(port.up for port in router.counters().ports.values()))
        return router

    def reaches(self, address):
        return self.a.run(f"ping -c 1 -W 1 {address}", check=False).returncode == 0

    def checksum_errors(self, host):
        lines = self.run(host, "cat /proc/self/net/snmp").splitlines()
        names, values = (line.split() for line in lines if line.startswith("Tcp:"))
        return int(values[names.index("InCsumErrors")])
