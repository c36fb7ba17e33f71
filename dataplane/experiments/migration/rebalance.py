"""Reads what tasks send from the routers' meters, plans their places, and moves them there."""

import itertools
import signal
import time
from dataclasses import dataclass
from functools import partial
from ipaddress import ip_address
from pathlib import Path

from dataplane import meter, mobility
from dataplane.experiments import SERVICES, report
from dataplane.lab.host import Process
from dataplane.lab.lab import Lab
from dataplane.lab.waiting import wait_until
from dataplane.planning.placement import Cluster, Demand, Task, place
from dataplane.topology import Topology

# Whom each task sends to, and how many datagrams a second. The planner is not told.
_TALKS = {
    "t1": ("t2", 300),
    "t2": ("t1", 200),
    "t3": ("t4", 300),
    "t4": ("t3", 100),
    "t5": ("t6", 200),
    "t6": ("t5", 200),
}
_RACKS = {"r1": ("m1", "m2"), "r2": ("m3", "m4")}
MACHINES, _ROOM = ("m1", "m2", "m3", "m4"), 3
_PORT, _PAYLOAD, _FRAME, _SECONDS = 5000, 938, 1000, 1.5


@dataclass(frozen=True)
class Outcome:
    """Receivers count the throughput. `congested` are the drops of the narrow link's queue."""

    demand_mbps: float
    before_mbps: float
    planned_mbps: float
    after_mbps: float
    moves: dict[str, str]
    sent: int
    received: int
    congested: int
    lost_to_moves: int

    @property
    def ok(self) -> bool:
        return self.after_mbps > self.before_mbps and not self.lost_to_moves


def _measure(lab: Lab, topology: Topology) -> Cluster:
    tasks = {lab.address(name): name for name in topology.workloads}
    start = time.monotonic()
    for name in MACHINES:
        meter.read(lab.routers[name], reset=True)
    time.sleep(_SECONDS)
    rows = [row for name in MACHINES for row in meter.read(lab.routers[name])]
    seconds = time.monotonic() - start
    return Cluster(
        machines=dict.fromkeys(MACHINES, _ROOM),
        tasks=tuple(
            Task(id=name, machine=one.routers[0]) for name, one in topology.workloads.items()
        ),
        demands=tuple(
            Demand(
                source=tasks[row.source],
                destination=tasks[row.destination],
                rate=row.bytes * 8 / seconds,
            )
            for row in rows
            if row.source in tasks and row.destination in tasks
        ),
    )


def _lost_between_racks(lab: Lab, tasks: set[str]) -> int:
    """Of the tasks' datagrams: those that the racks' routers were given for each other, less those
    that their ports on the narrow link have taken in."""
    lost = 0
    for rack, other in itertools.permutations(_RACKS):
        far = [lab.addressing.locator(machine) for machine in _RACKS[other]]
        for row in meter.read(lab.routers[rack]):
            if row.source in tasks and row.port == other:
                lost -= row.packets
            elif row.source in tasks and any(ip_address(row.destination) in one for one in far):
                lost += row.packets
    return lost


def _hypervisor(lab: Lab, task: str, machine: str, sender: Process) -> None:
    """A virtual machine sends nothing while it is between hosts."""
    sender.send_signal(signal.SIGSTOP)
    time.sleep(0.05)
    lab.replug(task, machine, downtime=0.1)
    wait_until(lambda: lab.routers[machine].counters().ports[task].up, f"{task} stays down", 10)
    time.sleep(0.05)
    sender.send_signal(signal.SIGCONT)


def run() -> Outcome:
    topology = Topology.load(Path(__file__).with_name("rebalance.toml"))
    with Lab(topology) as lab:
        for name, router in lab.routers.items():
            ports = topology.workloads if name in MACHINES else router.counters().ports
            router.reconfigure(lab.config(name, meter={"ports": [*ports]}))
        receivers = [lab.hosts[name].start([*SERVICES, "note", _PORT]) for name in _TALKS]
        for name in _TALKS:
            lab.hosts[name].wait_for_port(_PORT)
        senders = {
            name: lab.hosts[name].start([*SERVICES, "talk", _PORT, rate, _PAYLOAD, lab.address(to)])
            for name, (to, rate) in _TALKS.items()
        }
        time.sleep(1)
        before = time.monotonic()
        front = place(topology, _measure(lab, topology), step=1)
        plan, gateways = front.choose(), [lab.routers[name] for name in MACHINES]
        for task, machine in plan.moves.items():
            mobility.move(
                gateways,
                lab.address(task),
                machine,
                partial(_hypervisor, lab, task, machine, senders[task]),
            )
        time.sleep(0.3)
        after = time.monotonic()
        time.sleep(_SECONDS)
        sent = sum(map(report, senders.values()))
        times = [row[0] for receiver in receivers for row in report(receiver)]
        congested = _lost_between_racks(lab, {lab.address(name) for name in _TALKS})

    def mbps(start: float) -> float:
        return round(
            sum(start <= one < start + _SECONDS for one in times) * _FRAME * 8 / _SECONDS / 1e6, 2
        )

    demand, planned = (round(rate / 1e6, 2) for rate in (front.demand, plan.throughput))
    return Outcome(
        demand,
        mbps(before),
        planned,
        mbps(after),
        dict(plan.moves),
        sent,
        len(times),
        congested,
        sent - len(times) - congested,
    )
