"""A workload moves under traffic, in each of the three ways of the thesis's section 3.4."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice
from pathlib import Path

from dataplane import mobility
from dataplane.experiments import PROGRAM, report
from dataplane.lab.lab import Lab
from dataplane.lab.waiting import wait_until
from dataplane.topology import Topology

WAYS = ("baseline", "unbuffered", "buffered")
RATE, CONNECTIONS = 2000, 8
DOWNTIME = 0.2
NOTICE = 0.1  # from the workload's start on its new host until the orchestrator hears of it
UDP_PORT, TCP_PORT = 5000, 5001


@dataclass(frozen=True)
class Outcome:
    """All figures but the last two are counted at the end hosts."""

    sent: int
    lost: int
    reordered: int
    duplicated: int
    rate: int  # datagrams a second
    connections: int
    broken: int
    longest_stall_ms: int  # of a TCP request
    downtime_ms: int  # the longest, as measured
    waited: int  # packets that were in a buffer


@contextmanager
def open_lab(way: str) -> Iterator[Lab]:
    with Lab(Topology.load(Path(__file__).with_name("migration.toml"))) as lab:
        if way != "buffered":
            _steer_without_buffers(lab, "m1")
        yield lab


def run(way: str, moves: int = 1, downtime: float = DOWNTIME, notice: float = NOTICE) -> Outcome:
    down = list[float]()

    def replug(to: str) -> None:
        down.append(lab.replug("vm", to, downtime))

    with open_lab(way) as lab:
        client, vm, address = lab.hosts["client"], lab.hosts["vm"], lab.address("vm")
        receiver = vm.start([*PROGRAM, "count", UDP_PORT])
        vm.start([*PROGRAM, "echo", TCP_PORT])
        vm.wait_for_port(UDP_PORT)
        vm.wait_for_port(TCP_PORT)
        sender = client.start([*PROGRAM, "number", address, UDP_PORT, RATE])
        talker = client.start([*PROGRAM, "converse", address, TCP_PORT, CONNECTIONS])
        wait_until(lambda: receiver.stderr and talker.stderr, "no traffic reaches the workload", 20)
        time.sleep(0.3)
        for to in islice(cycle(("m2", "m1")), moves):
            move(lab, way, to, partial(replug, to), notice)
        time.sleep(0.5)
        sent, talked, got = map(report, (sender, talker, receiver))
        features = (router.counters().features for router in lab.routers.values())
        return Outcome(
            sent=sent["count"],
            lost=sent["count"] - got["distinct"],
            reordered=got["reordered"],
            duplicated=got["count"] - got["distinct"],
            rate=round(sent["count"] / sent["seconds"]),
            connections=CONNECTIONS,
            broken=CONNECTIONS - talked["whole"],
            longest_stall_ms=round(talked["longest"] * 1000),
            downtime_ms=round(max(down) * 1000),
            waited=sum(gauges.get("migration_buffered", 0) for gauges in features),
        )


def _steer_without_buffers(lab: Lab, host: str) -> None:
    known = lab.config("gateway").sections["mobility"][1].hosts
    hosts = {name: {"forward": str(sids.forward)} for name, sids in known.items()}
    section = {"hosts": hosts, "locations": {"{vm}": host}}
    lab.routers["gateway"].reconfigure(lab.config("gateway", mobility=section))


def move(lab: Lab, way: str, to: str, switch_over: Callable[[], object], notice: float) -> None:
    def hypervisor() -> None:
        switch_over()
        time.sleep(notice)

    if way == "baseline":
        hypervisor()
        _steer_without_buffers(lab, to)
    else:
        mobility.move(lab.routers["gateway"], lab.address("vm"), to, hypervisor)
