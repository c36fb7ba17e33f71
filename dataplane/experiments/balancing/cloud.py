"""Every mode on ordinary hosts with `dataplane agent`, over an IPv4 network of TCP and UDP only."""

import json
import signal
import socket
import statistics
import sys
import tempfile
import time
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dataplane import Config, LiveRouter
from dataplane.balance.latency import Latency
from dataplane.experiments import WEB
from dataplane.experiments.balancing.balance import LOAD, PORT, SERVICE_TIME
from dataplane.experiments.balancing.readiness import await_servers
from dataplane.lab.host import Host, Process
from dataplane.lab.lab import Lab
from dataplane.lab.waiting import wait_until
from dataplane.topology import Topology

SERVERS, SECONDS, _HANDSHAKES = ("web1", "web2", "web3", "web4"), 3, 200
MODES: dict[str, dict[str, Any]] = {
    "maglev": {},
    "6lb": {"mode": "6lb"},
    "shell": {"mode": "shell"},
    "chain": {"mode": "chain"},
    "least_loaded": {"policy": "least-loaded"},
    "shell_least_loaded": {"mode": "shell", "policy": "least-loaded"},
}
VIPS = {mode: f"203.0.113.{number}" for number, mode in enumerate(MODES, 1)}
TOPOLOGY = Topology.load(Path(__file__).with_name("cloud.toml"))


@dataclass(frozen=True)
class Outcome:
    """`hop_us` is what each further agent adds to a handshake, with its trip through the cloud."""

    modes: dict[str, Latency]
    handshake_us: int
    hop_us: int


def start_balancer(lab: Lab, modes: Iterable[str] = MODES, **keys: Any) -> LiveRouter:
    backends = [{"address": lab.address(name, 4)} for name in SERVERS]
    common = {"port": PORT, "encap": "gue", "backends": backends} | keys
    config = Config(
        linux={"tables": ["main"]},
        ports={"eth0": {"shared": True, "transit": False}},
        services=[{"vip": VIPS[mode]} | common | MODES[mode] for mode in modes],
    )
    return LiveRouter(config, namespaces={"eth0": lab.namespaces["balancer"]})


def start_agent(host: Host, folder: Path, *options: object) -> Process:
    services = (f"{vip}:{PORT}" for vip in VIPS.values())
    files = "--state", folder / f"{host.name}.state", "--control", folder / host.name
    command = sys.executable, "-P", "-m", "dataplane", "agent", "--peer", "10.0.0.0/16"
    return host.start([*command, *services, *files, *options])


def await_router(router: Process) -> None:
    wait_until(
        lambda: "forwarding on" in router.stderr or router.poll(), "a router does not start", 60
    )
    if router.poll():
        raise OSError(f"a router does not start: {router.stderr.strip()}")


def _handshake(client: Host, resources: ExitStack) -> float:
    connection = resources.enter_context(client.socket(socket.AF_INET))
    connection.settimeout(10)
    start = time.perf_counter()
    connection.connect((VIPS["least_loaded"], PORT))
    return time.perf_counter() - start


def _median_handshake(client: Host) -> float:
    """In µs. Each connection has ended before the next begins."""
    times = []
    for _ in range(_HANDSHAKES):
        with ExitStack() as one:
            times.append(_handshake(client, one))
        time.sleep(0.005)
    return statistics.median(times) * 1e6


def run(seed: int = 1) -> Outcome:
    with Lab(TOPOLOGY) as lab, ExitStack() as resources:
        folder, client = (
            Path(resources.enter_context(tempfile.TemporaryDirectory())),
            lab.hosts["client"],
        )
        agents = [start_agent(lab.hosts[name], folder) for name in SERVERS]
        for name in SERVERS:
            lab.hosts[name].start([*WEB, "serve", PORT])
        for name, agent in zip(SERVERS, agents, strict=True):
            await_router(agent)
            lab.hosts[name].wait_for_port(PORT)
        await_servers(resources.enter_context(start_balancer(lab)), len(SERVERS) * len(MODES))
        phases, modes = json.dumps([[LOAD * len(SERVERS) / SERVICE_TIME, SECONDS]]), {}
        for mode, vip in VIPS.items():
            command = [*WEB, "load", f"::ffff:{vip}", PORT, seed, SERVICE_TIME, phases]
            modes[mode] = Latency.of(json.loads(client.run(command, timeout=90).stdout)["times"])
        idle = _median_handshake(client)
        # With one connection at each server, an offer visits them all and stays at the last.
        for _ in SERVERS:
            _handshake(client, resources)
        busy = _median_handshake(client)
        for agent in agents:
            agent.send_signal(signal.SIGTERM)
            agent.wait(60)
    return Outcome(modes, round(idle), round((busy - idle) / (len(SERVERS) - 1)))
