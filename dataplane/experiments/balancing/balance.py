"""One Poisson stream of HTTP requests, sent once through each way of balancing."""

import json
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dataplane.balance.latency import Latency
from dataplane.experiments import WEB
from dataplane.experiments.balancing.readiness import await_servers
from dataplane.lab.lab import Lab
from dataplane.topology import Topology

LOAD, SERVICE_TIME, SECONDS, PORT = 0.87, 0.025, 14, 80
_MODES: dict[str, dict[str, Any]] = {
    "maglev": {"mode": "maglev", "agent": None},
    "6lb": {},
    "shell": {"mode": "shell"},
    "6lb_4_candidates": {"candidates": 4, "agent": {"threshold": 2}},
}
_HAPROXY = {"haproxy_roundrobin": "roundrobin", "haproxy_leastconn": "leastconn"}
TOPOLOGY = Topology.load(Path(__file__).with_name("balance.toml"))
SERVERS = TOPOLOGY.services[0].servers


def _haproxy() -> str | None:
    return shutil.which("haproxy") or shutil.which("haproxy", path="/usr/sbin")


def ways() -> Iterator[str]:
    yield from _MODES
    yield from _HAPROXY if _haproxy() else ()


def run(way: str, seed: int = 1, seconds: float = SECONDS) -> Latency:
    pool = TOPOLOGY.services[0].model_copy(update=_MODES.get(way, _MODES["maglev"]))
    with Lab(TOPOLOGY.model_copy(update={"services": (pool,)})) as lab:
        for name in SERVERS:
            lab.hosts[name].start([*WEB, "serve", PORT])
        for name in SERVERS:
            lab.hosts[name].wait_for_port(PORT)
        await_servers(lab.routers["edge"], len(SERVERS))
        address = _start_haproxy(lab, _HAPROXY[way]) if way in _HAPROXY else pool.vip
        phases = json.dumps([[LOAD * len(SERVERS) / SERVICE_TIME, seconds]])
        command = [*WEB, "load", address, PORT, seed, SERVICE_TIME, phases]
        return Latency.of(
            json.loads(lab.hosts["client"].run(command, timeout=seconds + 60).stdout)["times"]
        )


def _start_haproxy(lab: Lab, algorithm: str) -> str:
    lines = [
        "global\n  maxconn 2000\n  nbthread 1",
        f"listen web\n  mode tcp\n  bind :::{PORT}\n  balance {algorithm}\n  maxconn 2000",
        *(f"  timeout {what} 30s" for what in ("connect", "client", "server")),
        *(f"  server {name} [{lab.address(name)}]:{PORT}" for name in SERVERS),
    ]
    with tempfile.NamedTemporaryFile("w", suffix=".cfg") as file:
        print(*lines, sep="\n", file=file, flush=True)
        lab.hosts["proxy"].start([_haproxy(), "-db", "-f", file.name])
        lab.hosts["proxy"].wait_for_port(PORT)
    return lab.address("proxy")
