"""A link is cut and a router freezes under traffic, while a routing daemon drives the routers."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from dataplane.experiments import PROGRAM, report
from dataplane.lab.lab import Lab
from dataplane.lab.waiting import wait_until
from dataplane.topology import Topology

PROTOCOLS = {"bird": "bgp", "frr": "ospf"}  # BIRD's OSPF computes routes only once a second
FORWARDERS = ("dataplane", "linux")
RATE, CONNECTIONS, REQUEST = 1000, 4, 64_000
_UDP_PORT, _TCP_PORT = 5000, 4999
_BFD_SESSIONS = {"r1": 6, "r2": 4, "r3": 4, "r4": 6}


@dataclass(frozen=True)
class Outcome:
    """An outage is the longest run of datagrams that were lost."""

    daemon: str
    protocol: str
    forwarder: str
    cut_ms: int
    freeze_ms: int
    duplicated: int
    connections: int
    broken: int


def run(daemon: str, forwarder: str) -> Outcome:
    topology = Topology.load(Path(__file__).with_name("dynamic-routing.toml"))
    assert topology.routing
    routing = topology.routing.model_copy(update={"daemon": daemon, "protocol": PROTOCOLS[daemon]})
    with Lab(topology.model_copy(update={"routing": routing})) as lab:
        for router in lab.routers.values() if forwarder == "linux" else ():
            router.close()
        wait_until(partial(_is_watched, lab, daemon), "the BFD sessions do not come up")
        client, server, address = lab.hosts["client"], lab.hosts["server"], lab.address("server")
        server.start([*PROGRAM, "echo", _TCP_PORT])
        server.wait_for_port(_TCP_PORT)
        talker = client.start([*PROGRAM, "converse", address, _TCP_PORT, CONNECTIONS, REQUEST])
        wait_until(lambda: talker.stderr, "no connection opens")
        cut = _outage(lab, "r2", "r3", lambda: lab.set_link("r2", "r4", up=False))
        frozen = _outage(lab, "r3", "r4", lambda: _freeze(lab, "r3"))
        broken = CONNECTIONS - report(talker)["whole"]
    outages = (round(one["longest_gap"] * 1000 / RATE) for one in (cut, frozen))
    duplicated = sum(one["count"] - one["distinct"] for one in (cut, frozen))
    return Outcome(
        daemon,
        routing.protocol,
        forwarder,
        next(outages),
        next(outages),
        duplicated,
        CONNECTIONS,
        broken,
    )


def _is_watched(lab: Lab, daemon: str) -> bool:
    command = "show bfd sessions" if daemon == "bird" else "show bfd peers brief"
    return all(
        len(re.findall(r"\sup\s", lab.daemons[name].ask(command), re.IGNORECASE)) >= count
        for name, count in _BFD_SESSIONS.items()
    )


def _freeze(lab: Lab, name: str) -> None:
    lab.namespaces[name].sysctl({"net.ipv6.conf.all.forwarding": 0})
    lab.daemons[name].freeze()
    lab.routers[name].close()


def _leads_to(lab: Lab, peer: str) -> bool:
    """Whether the kernel of r1 sends the server's packets there."""
    subnet = lab.addressing.attachments["server"][0].ipv6.network[0].packed.hex()
    routes = lab.namespaces["r1"].read("/proc/self/net/ipv6_route").splitlines()
    return [line.split()[-1] for line in routes if line.startswith(subnet)] == [peer]


def _outage(lab: Lab, before: str, after: str, event: Callable[[], object]) -> dict[str, int]:
    wait_until(partial(_leads_to, lab, before), f"the route does not lead to {before}")
    server = lab.hosts["server"]
    receiver = server.start([*PROGRAM, "count", _UDP_PORT])
    server.wait_for_port(_UDP_PORT)
    sender = lab.hosts["client"].start([*PROGRAM, "number", lab.address("server"), _UDP_PORT, RATE])
    wait_until(lambda: receiver.stderr, "no datagram arrives")
    time.sleep(1)
    event()
    wait_until(partial(_leads_to, lab, after), f"the route does not change to {after}")
    time.sleep(1.5)
    sent, got = report(sender), report(receiver)
    return dict(got) | {"longest_gap": max(got["longest_gap"], sent["count"] - 1 - got["highest"])}
