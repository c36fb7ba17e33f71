"""Measures memory for each flow, an idle router, and what a change of servers costs traffic."""

import re
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from dataplane.bench import cases
from dataplane.bench.compare import Row
from dataplane.bench.ours import BenchError, Ours
from dataplane.bench.packets import SERVICE_PORT, VIP
from dataplane.lab import Lab, Topology

_IDLE_SECONDS, _CHANGES, _SERVERS = 5, 10, 1000
_IDLE_ROUTER = f"""
version = 1
routes = ["fc00::/16 via fe80::2 dev eth0"]
ports.eth0 = {{ addresses = ["2001:db8:a::1/64"], mac = "02:00:00:00:00:09" }}
[[services]]
vip = "{VIP}"
port = {SERVICE_PORT}
backends = [{", ".join(f'{{ sid = "{sid}" }}' for sid in cases.BACKENDS)}]
"""


def _resident(status: str) -> int:
    return int(re.findall(r"VmRSS:\s+(\d+)", status)[0]) << 10


def _flows(count: int) -> Row:
    """All that a router takes, less one that has the same servers and no room for flows."""

    def grown_by(capacity: int) -> tuple[int, Ours]:
        before = _resident(Path("/proc/self/status").read_text())
        side = Ours(replace(case, sections=case.sections | {"flows": {"capacity": capacity}}))
        side.measure(count if capacity > 1 else 1)
        return _resident(Path("/proc/self/status").read_text()) - before, side

    case = cases.balance("maglev", count)
    (bare, _), (full, side) = grown_by(1), grown_by(count)
    nanoseconds = side.measure(count)
    return {
        "flows": count,
        "tracked": side.router.counters().features["flows"],
        "bytes_per_flow": round((full - bare) / count, 1),
        "ns_per_packet": round(nanoseconds, 1),
    }


def _idle() -> Row:
    """Of `dataplane run` with a service of 48 servers, which it probes."""
    topology = Topology._checked({"hosts": ["a", "b"], "links": [("a", "b")]})
    with Lab(topology) as lab, tempfile.NamedTemporaryFile("w", suffix=".toml") as config:
        print(_IDLE_ROUTER, file=config, flush=True)
        process = lab.hosts["a"].start(
            [sys.executable, "-P", "-m", "dataplane", "run", config.name]
        )
        while "forwarding" not in process.stderr:
            if process.poll() is not None:
                raise BenchError(f"the idle router does not start: {process.stderr}")
            time.sleep(0.05)
        about = Path(f"/proc/self/fdinfo/{process._handle.fileno()}").read_text()
        folder = Path("/proc", re.findall(r"Pid:\s+(\d+)", about)[0])

        def cpu_seconds() -> float:
            tasks = (folder / "task").glob("*/schedstat")
            return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9

        before = cpu_seconds()
        time.sleep(_IDLE_SECONDS)
        return {
            "cpu_percent": round(100 * (cpu_seconds() - before) / _IDLE_SECONDS, 2),
            "megabytes": round(_resident((folder / "status").read_text()) / 1e6, 1),
        }


def _rebuild() -> Row:
    """Adds and removes one of 1,000 servers, and times all that the forwarding thread does for
    it."""
    topology = Topology._checked({"hosts": ["a"], "routers": ["r"], "links": [("a", "r")]})
    with Lab(topology) as lab:
        router, stops, builds = lab.routers["r"], [], []
        install = router._install

        def timed(setup: object) -> None:
            start = time.perf_counter()
            install(setup)  # type: ignore[arg-type]
            stops.append(time.perf_counter() - start)

        router._install = timed  # type: ignore[method-assign]
        for change in range(_CHANGES + 1):
            backends = [{"sid": f"fc00:2::1:{n:x}"} for n in range(_SERVERS - change % 2)]
            service = {"vip": VIP, "port": 80, "mode": "6lb", "health": False, "backends": backends}
            start = time.perf_counter()
            router.reconfigure(lab.config("r", services=[service]))
            builds.append(time.perf_counter() - start)
    return {
        "servers": _SERVERS,
        "build_ms": round(sorted(builds)[_CHANGES // 2] * 1e3, 1),
        "swap_us": round(sorted(stops[1:])[_CHANGES // 2] * 1e6),
        "longest_swap_us": round(max(stops[1:]) * 1e6),
    }


MEASURES: dict[str, Callable[[], Row]] = {
    "memory-1m-flows": lambda: _flows(1_000_000),
    "memory-10m-flows": lambda: _flows(10_000_000),
    "idle": _idle,
    "rebuild": _rebuild,
}
