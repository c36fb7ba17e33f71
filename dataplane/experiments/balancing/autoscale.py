"""A chain starts and stops server processes as its load rises and falls."""

import json
import signal
import time
from dataclasses import dataclass
from pathlib import Path

from dataplane.balance import Scale
from dataplane.balance.latency import Latency
from dataplane.experiments import WEB
from dataplane.experiments.balancing.readiness import await_servers
from dataplane.lab.host import Process
from dataplane.lab.lab import Lab
from dataplane.topology import Topology

SERVICE_TIME, PORT = 0.02, 80
# Each is work for so many servers, and lasts so many seconds.
PHASES = ((0.3, 2), (1.0, 3), (1.8, 3), (2.6, 4), (1.4, 3), (0.2, 7))


@dataclass(frozen=True)
class Change:
    seconds: float
    server: str
    action: str  # "started" or "stopped"
    instances: int


@dataclass(frozen=True)
class Outcome:
    latency: Latency
    changes: list[Change]

    @property
    def ok(self) -> bool:
        """Nothing has failed, enough servers ran for the peak, and some were stopped after it."""
        counts = [change.instances for change in self.changes]
        peak = max(load for load, _ in PHASES)
        return not self.latency.failed and peak < max(counts) > counts[-1]


def run(seed: int = 1) -> Outcome:
    topology = Topology.load(Path(__file__).with_name("autoscale.toml"))
    (pool,) = topology.services
    processes: dict[str, Process] = {}
    changes: list[Change] = []

    def start(sid: str) -> None:
        host = lab.hosts[names[sid]]
        processes[sid] = host.start([*WEB, "serve", PORT])
        host.wait_for_port(PORT)
        note(sid, "started")

    def stop(sid: str) -> None:
        process = processes.pop(sid)
        process.send_signal(signal.SIGKILL)  # it has drained, so it needs no warning
        process.wait()
        note(sid, "stopped")

    def note(sid: str, action: str) -> None:
        changes.append(
            Change(round(time.monotonic() - origin, 2), names[sid], action, len(processes))
        )

    pool = pool.model_copy(update={"scale": Scale(start=start, stop=stop)})
    with Lab(topology.model_copy(update={"services": (pool,)})) as lab:
        names, origin = {lab.agent(name): name for name in pool.servers}, time.monotonic()
        start(lab.agent(pool.servers[0]))
        await_servers(lab.routers["edge"], 1)
        phases = json.dumps([[load / SERVICE_TIME, seconds] for load, seconds in PHASES])
        done = lab.hosts["client"].run(
            [*WEB, "load", pool.vip, PORT, seed, SERVICE_TIME, phases], timeout=120
        )
        return Outcome(Latency.of(json.loads(done.stdout)["times"]), list(changes))
