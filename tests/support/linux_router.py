"""A Linux router between two hosts, and ours on its interfaces."""

import os
import socket
from contextlib import ExitStack
from ipaddress import ip_address

from dataplane import Config, InputError, LiveRouter
from dataplane.engine.observe.routes import RouteReader
from dataplane.lab.daemons import find

from support import assert_accounted, cannot_run, need
from support.traffic import udp, wait_until

NEAR, FAR = {4: "10.0.1.1", 6: "2001:db8:0:1::1"}, {4: "10.0.2.2", 6: "2001:db8:0:2::2"}
BOX = {4: "10.0.1.2", 6: "2001:db8:0:1::2"}
BEYOND = {4: "10.0.2.1", 6: "2001:db8:0:2::1"}  # the box, as `far` sees it


class LinuxRouter(ExitStack):
    """near -- eth0 box eth1 -- far"""

    def __init__(self, make_lab, forwarding=True):
        super().__init__()
        need("ip", "ping")
        sysctls = {
            "net.ipv4.ip_forward": int(forwarding),
            "net.ipv6.conf.all.forwarding": int(forwarding),
        }
        hosts = {"near": {}, "box": {"sysctls": sysctls}, "far": {}}
        self.lab = make_lab(hosts=hosts, links=[("near", "box"), ("box", "far")])
        self.near, self.box, self.far = (self.lab.hosts[name] for name in hosts)
        for version in (4, 6):
            self.near.run(f"ip -{version} route add default via {BOX[version]}")
            self.far.run(f"ip -{version} route add default via {BEYOND[version]}")

    @staticmethod
    def keys(driver="packet", **keys):
        ports = {name: {"shared": True, "driver": driver} for name in ("eth0", "eth1")}
        return {"ports": ports, "linux": {"tables": ["main"]}} | keys

    def start(self, driver="packet", **keys):
        if driver == "xdp" and os.geteuid():
            cannot_run("XDP needs root")
        config = Config(**self.keys(driver, **keys))
        places = dict.fromkeys(config.ports, self.box.namespace)
        self.router = self.enter_context(LiveRouter(config, namespaces=places))
        return self.router

    def ip(self, *lines):
        with ExitStack() as files:
            ours, theirs = map(files.enter_context, socket.socketpair())
            process = self.box.start("ip -force -batch -", stdin=theirs)
            ours.sendall("".join(f"{line}\n" for line in lines).encode())
            ours.shutdown(socket.SHUT_WR)
            process.wait(600)
            return process.stderr

    def forwarded_by_linux(self):
        names, values = self.box.namespace.read("/proc/self/net/snmp").splitlines()[:2]
        ipv6 = dict(map(str.split, self.box.namespace.read("/proc/self/net/snmp6").splitlines()))
        ipv4 = dict(zip(names.split(), values.split(), strict=True))
        return int(ipv4["ForwDatagrams"]) + int(ipv6["Ip6OutForwDatagrams"])

    def assert_each_arrives_once(self, address, count=100):
        everywhere = "::" if ":" in address else "0.0.0.0"
        with udp(self.far, everywhere, 7000) as sink, udp(self.near, everywhere, 0) as source:
            for number in range(count):
                source.sendto(b"%d" % number, (address, 7000))
                assert int(sink.recv(9)) == number
            sink.settimeout(0.05)
            try:
                raise AssertionError(f"{sink.recv(9)} has come twice")
            except TimeoutError:
                pass

    def await_route(self, address, holds):
        wait_until(lambda: holds(self.route(address)))

    def route(self, address):
        with self.router.core.context.lock:
            return RouteReader(self.router.core.tables).get(ip_address(address), 254)

    def __exit__(self, *details):
        super().__exit__(*details)
        if hasattr(self, "router"):
            assert_accounted(self.router)


def need_daemons(*names):
    try:
        for name in names:
            find({"frr": "zebra"}.get(name, name))
    except InputError as error:
        cannot_run(str(error))
    if "frr" in names and os.geteuid():
        cannot_run("FRR needs root")
