"""Connections through services across four systems, one of whose links is cut under traffic."""

import itertools
import time
from dataclasses import dataclass
from pathlib import Path

from dataplane.dsrp import Connection
from dataplane.experiments import SERVICES as PROGRAMS
from dataplane.experiments import report
from dataplane.experiments.dsrp.systems import Systems
from dataplane.lab.waiting import wait_until
from dataplane.topology import Topology

SERVICES = {"firewall": ("a2",), "ids": ("b1", "c1"), "vpn": ("b2", "c2"), "transcoder": ("d1",)}
REQUESTS = (
    ("a1", "d2", ()),
    ("a1", "d2", ("firewall", "ids")),
    ("a1", "d2", ("vpn", "firewall")),
    ("a1", "d2", ("firewall", "ids", "vpn", "transcoder")),
    ("d2", "a1", ("ids", "transcoder", "ids")),
    ("d2", "a1", ("vpn",)),
)
CUT, RATE, _PORT = ("b1", "b2"), 100, 5000


@dataclass(frozen=True)
class Detail:
    """`wrong` datagrams had not passed the chain in order, or came twice. `delivered` says that
    some came before the cut, and all that were sent once the new routes were in place."""

    chain: tuple[str, ...]
    before: tuple[str, ...]
    after: tuple[str, ...]
    sent: int
    received: int
    wrong: int
    outage_ms: int
    delivered: bool


@dataclass(frozen=True)
class Outcome:
    systems: int
    cut: tuple[str, str]
    connections: int
    delivered_in_chain_order: int
    rerouted: int
    details: list[Detail]

    @property
    def ok(self) -> bool:
        return self.delivered_in_chain_order == self.connections


def _crosses_cut(connection: Connection) -> bool:
    return set(CUT) in map(set, itertools.pairwise(connection.path))


def run() -> Outcome:
    topology = Topology.load(Path(__file__).with_name("service-routing.toml"))
    targets = [f"2001:db8:f::{number + 1}" for number in range(len(REQUESTS))]
    ends = {
        node: [to for to, one in zip(targets, REQUESTS, strict=True) if one[1] == node]
        for node in ("a1", "d2")
    }
    with Systems(topology, SERVICES, ends) as systems:
        hosts = {node: systems.lab.hosts[systems.hosts[node, None]] for node in ends}

        def connections() -> list[Connection]:
            return [one for node in ends for one in systems.client(node[0]).connections()]

        time.sleep(0.5)  # for the matrices to settle
        before, programs = [], []
        for port, (target, (source, destination, chain)) in enumerate(
            zip(targets, REQUESTS, strict=True), _PORT
        ):
            before.append(systems.client(source[0]).connect(source, destination, target, chain))
            receiver = hosts[destination].start([*PROGRAMS, "note", port])
            hosts[destination].wait_for_port(port)
            programs.append(
                (hosts[source].start([*PROGRAMS, "talk", port, RATE, 200, target]), receiver)
            )
        time.sleep(1)
        cut = time.monotonic()
        systems.lab.set_link(*CUT, up=False)
        wait_until(
            lambda: all(one.up and not _crosses_cut(one) for one in connections()),
            "some connections still cross the cut",
            30,
        )
        time.sleep(1.5)
        after, counts = connections(), [report(sender) for sender, _ in programs]
        details = []
        for old, new, sent, (_, receiver) in zip(before, after, counts, programs, strict=True):
            got = report(receiver)
            times, numbers = [row[0] for row in got], {row[1] for row in got}
            wrong = sum(tuple(row[2]) != old.chain for row in got) + len(got) - len(numbers)
            outage = max((b - a for a, b in itertools.pairwise(times)), default=0)
            delivered = (
                bool(got) and times[0] < cut and numbers >= set(range(sent - RATE // 2, sent))
            )
            details.append(
                Detail(
                    old.chain,
                    old.path,
                    new.path,
                    sent,
                    len(got),
                    wrong,
                    round(outage * 1000),
                    delivered,
                )
            )
        for one in after:
            systems.client(one.source[0]).disconnect(one.source, one.prefix)
    in_order = sum(one.delivered and not one.wrong for one in details)
    rerouted = sum(one.before != one.after for one in details)
    return Outcome(len(systems.addresses), CUT, len(details), in_order, rerouted, details)
