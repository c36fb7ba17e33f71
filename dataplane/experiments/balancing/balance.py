"""One Poisson stream of HTTP requests, sent once through each way of balancing."""

import json
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Any

from dataplane.balance.latency import Latency
from dataplane.experiments import WEB
from dataplane.experiments.balancing.readiness import await_servers
from dataplane.lab.host import Host, Process
from dataplane.lab.lab import Lab
from dataplane.lab.waiting import wait_until
from dataplane.topology import Topology

LOAD, SERVICE_TIME, SECONDS, PORT = 0.87, 0.025, 14, 80
_MODES: dict[str, dict[str, Any]] = {
    "maglev": {"mode": "maglev", "agent": None},
    "6lb": {},
    "shell": {"mode": "shell"},
    "6lb_4_candidates": {"candidates": 4, "agent": {"threshold": 2}},
    "least_loaded": {"policy": "least-loaded"},
}
LOAD_AWARE = (*_MODES,)[1:]
# With its algorithm, and how many processes share the connections without knowing of each other.
_HAPROXY = {
    "haproxy_roundrobin": ("roundrobin", 1),
    "haproxy_leastconn": ("leastconn", 1),
    "haproxy_leastconn_4_proxies": ("leastconn", 4),
}
TOPOLOGY = Topology.load(Path(__file__).with_name("balance.toml"))
SERVERS = TOPOLOGY.services[0].servers


@dataclass(frozen=True)
class Workload:
    """The servers have these speeds in turn, and equal weights. With a `sigma`, service times are
    log-normal."""

    speeds: tuple[float, ...] = (1,)
    sigma: float = 0


EVEN = Workload()
UNEVEN = {"unequal_servers": Workload((0.5, 1.5)), "heavy_tails": Workload(sigma=1.5)}
COMPARED_WHEN_UNEVEN = ("6lb", "least_loaded", "haproxy_leastconn")


def find_haproxy() -> str | None:
    return shutil.which("haproxy") or shutil.which("haproxy", path="/usr/sbin")


def ways() -> Iterator[str]:
    yield from _MODES
    yield from _HAPROXY if find_haproxy() else ()


def run(way: str, seed: int = 1, seconds: float = SECONDS, workload: Workload = EVEN) -> Latency:
    pool = TOPOLOGY.services[0].model_copy(update=_MODES.get(way, _MODES["maglev"]))
    with Lab(TOPOLOGY.model_copy(update={"services": (pool,)})) as lab:
        for name, speed in zip(SERVERS, cycle(workload.speeds)):
            lab.hosts[name].start([*WEB, "serve", PORT, speed])
        for name in SERVERS:
            lab.hosts[name].wait_for_port(PORT)
        await_servers(lab.routers["edge"], len(SERVERS))
        address = lab.address("proxy") if way in _HAPROXY else pool.vip
        if way in _HAPROXY:
            start_haproxy(lab.hosts["proxy"], map(lab.address, SERVERS), *_HAPROXY[way])
        phases = json.dumps([[LOAD * len(SERVERS) / SERVICE_TIME, seconds]])
        command = [*WEB, "load", address, PORT, seed, SERVICE_TIME, phases, workload.sigma]
        return Latency.of(
            json.loads(lab.hosts["client"].run(command, timeout=seconds + 60).stdout)["times"]
        )


def start_haproxy(proxy: Host, servers: Iterable[str], algorithm: str, count: int) -> list[Process]:
    """The kernel spreads connections over the processes by a hash, as ECMP would."""
    lines = [
        "global\n  maxconn 2000\n  nbthread 1",
        f"listen web\n  mode tcp\n  bind :::{PORT}\n  balance {algorithm}\n  maxconn 2000",
        *(f"  timeout {what} 30s" for what in ("connect", "client", "server")),
        *(f"  server s{number} {one}:{PORT}" for number, one in enumerate(servers)),
    ]
    with tempfile.NamedTemporaryFile("w", suffix=".cfg") as file:
        print(*lines, sep="\n", file=file, flush=True)
        started = [proxy.start([find_haproxy(), "-db", "-f", file.name]) for _ in range(count)]
        wait_until(lambda: proxy.count_listeners(PORT) == count, "HAProxy does not start", 20)
    return started
