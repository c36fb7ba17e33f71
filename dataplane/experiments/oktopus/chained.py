"""A planned tree carries a stream through three services, while members join and leave."""

import itertools
import math
import signal
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dataplane.experiments import SERVICES, report
from dataplane.experiments.services import READY_PORT
from dataplane.lab.deployment import Deployment
from dataplane.lab.lab import Lab
from dataplane.planning.multicast import Planner, Service, Session, Tree, Workload
from dataplane.topology import Topology

RATE, PORT = 500, 5000
CHAIN = {"firewall": ("b",), "compressor": ("a",), "signer": ("a", "c")}
MEMBERS = ("cd", "cdef", "def", "dfh", "bdh", "dg", "cdefgh", "d")  # of each slot; d stays
_SLOT = 0.3


@dataclass(frozen=True)
class Receiver:
    """`due` were sent while it was a member. `wrong` had not passed each service once, in order."""

    due: int
    received: int
    lost: int
    duplicated: int
    wrong: int


@dataclass(frozen=True)
class Outcome:
    sent: int
    changes: int
    rerouted: int  # changes that gave a staying member another path
    crossed_twice: list[str]  # links that a tree crosses the same way at two stages
    receivers: dict[str, Receiver]

    @property
    def ok(self) -> bool:
        return all(
            one.due and not (one.lost or one.duplicated or one.wrong)
            for one in self.receivers.values()
        )


def run(turns: int = 1) -> Outcome:
    topology = Topology.load(Path(__file__).with_name("chained-multicast.toml"))
    everyone = tuple(sorted(set("".join(MEMBERS))))
    session = Session(
        id="stream", source="s", destinations=everyone, bandwidth=RATE * 8000, chain=tuple(CHAIN)
    )
    workload = Workload(
        services={name: Service(nodes=at) for name, at in CHAIN.items()}, sessions=(session,)
    )
    planner, deployment = Planner(topology, workload), Deployment(topology, workload)
    trees = [
        planner.admit(session.model_copy(update={"destinations": tuple(some)}))
        for some in MEMBERS * turns
    ]
    group = deployment.group(session.id)
    with Lab(deployment.topology) as lab:
        listeners = {
            node: lab.hosts[deployment.host(node)].start([*SERVICES, "receive", group, PORT])
            for node in everyone
        }
        _start_services(lab, deployment)
        for node in everyone:
            lab.hosts[deployment.host(node)].wait_for_port(PORT)
        deployment.apply(lab, trees[:1])
        # A node is a member from when its join has been applied until its leave is asked for.
        spells = {node: [[0, math.inf]] if node in MEMBERS[0] else [] for node in everyone}
        sender = lab.hosts[deployment.host("s")].start([*SERVICES, "send", group, PORT, RATE])
        time.sleep(2 * _SLOT)
        for before, tree in itertools.pairwise(trees):
            old, new = set(before.destinations or ()), set(tree.destinations or ())
            for node in old - new:
                spells[node][-1][1] = time.monotonic() - _SLOT / 3
            deployment.apply(lab, [tree])
            for node in new - old:
                spells[node].append([time.monotonic(), math.inf])
            time.sleep(_SLOT)
        times = report(sender)
        time.sleep(_SLOT)
        for listener in listeners.values():
            listener.send_signal(signal.SIGTERM)
        receivers = {
            node: _count(report(one), times, spells[node]) for node, one in listeners.items()
        }
    crossings = (Counter((hop.source, hop.target) for hop in tree.links) for tree in trees)
    twice = {f"{a} to {b}" for one in crossings for (a, b), count in one.items() if count > 1}
    rerouted = sum(map(_reroutes, trees, trees[1:]))
    return Outcome(len(times), len(trees) - 1, rerouted, sorted(twice), receivers)


def _start_services(lab: Lab, deployment: Deployment) -> None:
    hosts = [
        (name, lab.hosts[deployment.host(node, name)]) for name in CHAIN for node in CHAIN[name]
    ]
    for name, host in hosts:
        host.start([*SERVICES, name, *([PORT] if name == "firewall" else [])])
    for _, host in hosts:
        host.wait_for_port(READY_PORT)


def _count(got: dict[str, Any], times: list[float], spells: list[list[float]]) -> Receiver:
    due = {n for n, sent in enumerate(times) if any(start <= sent < end for start, end in spells)}
    numbers = [number for number in got["numbers"] if number is not None]
    wrong = len(got["numbers"]) - len(numbers) + got["forbidden"]
    return Receiver(
        len(due), len(numbers), len(due - set(numbers)), len(numbers) - len(set(numbers)), wrong
    )


def _reroutes(before: Tree, after: Tree) -> bool:
    staying = set(before.destinations or ()) & set(after.destinations or ())
    return any(_path(before, node) != _path(after, node) for node in staying)


def _path(tree: Tree, node: str) -> list[tuple[str, int]]:
    above = {(hop.target, hop.stage): (hop.source, hop.stage) for hop in tree.links}
    above |= {(one.node, one.stage + 1): (one.node, one.stage) for one in tree.services}
    path = [(node, len(CHAIN))]
    while path[-1] in above:
        path.append(above[path[-1]])
    return path
