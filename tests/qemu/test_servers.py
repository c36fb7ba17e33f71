"""Debian's kernel, set up as the manual says, serves TCP and UDP behind a balancer."""

import itertools
import random
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from dataplane import Config, LiveRouter, balance
from dataplane.lab import Lab, Topology

from support.manual import blocks
from support.qemu import SECONDS, Guest, add_bridge, need_qemu, plug
from support.traffic import MEGABYTE, connect, family, wait_until

pytestmark = [pytest.mark.live, pytest.mark.qemu]
VIPS = {4: "203.0.113.80", 6: "2001:db8:f::80"}
SERVERS = {4: "192.0.2.1", 6: "2001:db8::1"}
KINDS = [*itertools.product(["ipip", "gue"], VIPS, SERVERS)]
SERVICES = {(*kind,): (VIPS[kind[1]], 7000 + number) for number, kind in enumerate(KINDS)}
SERVICES["srv6", 6, 6] = "2001:db8:f::1", 7100
ECHO = """
import socket, threading
from socketserver import BaseRequestHandler, ThreadingTCPServer, UDPServer

class Stream(BaseRequestHandler):
    def handle(self):
        while data := self.request.recv(1 << 16):
            self.request.sendall(data)

class Datagram(BaseRequestHandler):
    def handle(self):
        self.request[1].sendto(self.request[0], self.client_address)

for vip, port in SERVICES:
    for kind, handler in (ThreadingTCPServer, Stream), (UDPServer, Datagram):
        kind.address_family = socket.AF_INET6 if ":" in vip else socket.AF_INET
        threading.Thread(target=kind((vip, port), handler).serve_forever, args=[60]).start()
print("listening", flush=True)
"""


def numbered(host):
    return [
        f"ip address add 192.0.2.{host}/24 dev eth0",
        f"ip address add 2001:db8::{host}/64 dev eth0 nodad",
    ]


@pytest.fixture(scope="module")
def rig(namespaces, tmp_path_factory):
    need_qemu()
    (script := tmp_path_factory.mktemp("guest") / "echo.py").write_text(
        f"SERVICES = {[*SERVICES.values()]}{ECHO}"
    )
    with Lab(Topology(hosts=["box", "balancer", "client"])) as lab:
        box, client = lab.hosts["box"], lab.hosts["client"]
        with Guest(box, {"eth0": "virtio-net-pci"}) as guest:
            add_bridge(box, "lan", "eth0")
            for name, number in (("balancer", 10), ("client", 99)):
                plug(lab.hosts[name], box, "lan")
                for line in numbered(number):
                    lab.hosts[name].run(line)
            client.run("ip route add default via 192.0.2.10")
            client.run("ip -6 route add default via 2001:db8::10")
            guest.run("\n".join([*numbered(1), "sysctl net.ipv4.conf.all.rp_filter=1"]))
            guest.run("".join(blocks("balance-networks.md", "sh")))
            guest.start(f"{sys.executable} -I {script}").await_output("listening")
            services = [
                {"vip": vip, "port": port, "protocol": protocol, "encap": encap}
                | {"backends": [{"address": SERVERS[outer]}], "health": health | {"fall": 100}}
                for (encap, _, outer), (vip, port) in SERVICES.items()
                for protocol, health in (
                    ("tcp", {"interval": 5}),
                    ("udp", {"interval": 5, "send": "x", "expect": "x"}),
                )
            ]
            ports = {"eth0": {"shared": True, "transit": False}}
            config = Config(linux={"tables": ["main"]}, ports=ports, services=services)
            with LiveRouter(config, namespaces={"eth0": lab.namespaces["balancer"]}) as router:
                yield client, router


def test_the_health_checks_are_answered(rig):
    """A balancer is not ready until it has a verdict on each server."""
    _, router = rig
    pools = next(
        one for one in router.core.context.features.values() if one.name == "services"
    ).pools
    wait_until(lambda: all(one.can_serve() for one in pools.values()), SECONDS)
    assert {one.health for one in balance.servers(router)} == {"up"}


@pytest.mark.parametrize("kind", SERVICES, ids=str)
def test_bulk_tcp_and_datagrams_of_any_size_come_back(rig, kind):
    (client, _), (vip, port) = rig, SERVICES[kind]
    for version in ("-4", "-6"):
        client.run(f"ip {version} route flush cache")  # the path MTU of the last kind
    data = random.Random(port).randbytes(2 * MEGABYTE)
    with connect(client, vip, port) as connection, ThreadPoolExecutor(1) as thread:
        connection.settimeout(SECONDS)
        sent = thread.submit(connection.sendall, data)
        with connection.makefile("rb") as echo:
            assert echo.read(len(data)) == data
        sent.result()
    with client.socket(family(vip), socket.SOCK_DGRAM) as sock:
        sock.settimeout(60)
        sock.connect((vip, port))
        for size in (1, 1200, 1452, 8000) * 5:
            sock.send(data[:size])
            assert sock.recv(9000) == data[:size]
