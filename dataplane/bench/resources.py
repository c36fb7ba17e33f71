"""Measures memory for each flow, an idle router, and what a change of servers costs traffic."""

import gc
import json
import re
import signal
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from dataplane.bench import cases
from dataplane.bench.compare import Row
from dataplane.bench.ours import BenchError, Ours
from dataplane.bench.packets import SERVICE_PORT, VIP
from dataplane.engine.native import lib
from dataplane.experiments import PROGRAM
from dataplane.inputs import checked
from dataplane.lab import Lab, Topology
from dataplane.lab.host import cpu_seconds

_IDLE_SECONDS, _CHANGES, _SERVERS, _STREAM_RATE = 5, 20, 1000, 5000
_IDLE_ROUTER = f"""
version = 1
routes = ["fc00::/16 via fe80::2 dev eth0"]
ports.eth0 = {{ addresses = ["2001:db8:a::1/64"], mac = "02:00:00:00:00:09" }}
[[services]]
vip = "{VIP}"
port = {SERVICE_PORT}
backends = [{", ".join(f'{{ sid = "{sid}" }}' for sid in cases.BACKENDS)}]
"""


def _resident(status: str, kind: str = "VmRSS") -> int:
    return int(re.findall(rf"{kind}:\s+(\d+)", status)[0]) << 10


def _flows(count: int) -> Row:
    """By how much the process grows while a table of that capacity is filled."""
    case = cases.balance("maglev", count)
    side = Ours(replace(case, sections=case.sections | {"flows": {"capacity": count}}))
    gc.collect()
    before = _resident(Path("/proc/self/status").read_text())
    side.measure(count)
    grown = _resident(Path("/proc/self/status").read_text()) - before
    return {
        "flows": count,
        "tracked": side.router.counters().features["flows"],
        "bytes_per_flow": round(grown / count, 1),
        "ns_per_packet": round(side.measure(count), 1),
    }


@contextmanager
def running(config: str) -> Iterator[tuple[Path, Path]]:
    """`dataplane run` on a host's eth0. Gives its folder in /proc, and its control socket."""
    topology = checked(Topology, {"hosts": ["a", "b"], "links": [("a", "b")]})
    with tempfile.TemporaryDirectory(prefix="dataplane-") as folder, Lab(topology) as lab:
        file, control = Path(folder, "router.toml"), Path(folder, "control")
        file.write_text(config)
        process = lab.hosts["a"].start(
            [sys.executable, "-P", "-m", "dataplane", "run", file, "--control", control]
        )
        while "forwarding" not in process.stderr:
            if process.poll() is not None:
                raise BenchError(f"the router does not start: {process.stderr}")
            time.sleep(0.05)
        yield process.proc_folder(), control


def megabytes(process: Path, kind: str = "VmRSS") -> float:
    return round(_resident((process / "status").read_text(), kind) / 1e6, 1)


def _idle() -> Row:
    """Of `dataplane run` with a service of 48 servers, which it probes."""
    with running(_IDLE_ROUTER) as (folder, _):
        before = cpu_seconds(folder)
        time.sleep(_IDLE_SECONDS)
        return {
            "cpu_percent": round(100 * (cpu_seconds(folder) - before) / _IDLE_SECONDS, 2),
            "megabytes": megabytes(folder),
        }


def _rebuild() -> Row:
    """Takes one of 1,000 servers out and in again, under a stream of datagrams. A pause is all the
    time that the worker spends on a change."""
    keys = {"hosts": ["a", "b"], "routers": ["r"], "links": [("a", "r"), ("r", "b")]}
    with Lab(checked(Topology, keys)) as lab:
        router, pauses, builds = lab.routers["r"], [], []
        threads = router.core.workers.threads
        assert threads
        counter = lab.hosts["b"].start([*PROGRAM, "count", 9])
        lab.hosts["b"].wait_for_port(9)
        sender = lab.hosts["a"].start([*PROGRAM, "number", lab.address("b"), 9, _STREAM_RATE])
        for change in range(_CHANGES + 1):
            backends = [{"sid": f"fc00:3::1:{n:x}"} for n in range(_SERVERS - change % 2)]
            service = {"vip": VIP, "port": 80, "mode": "6lb", "health": False, "backends": backends}
            start = time.perf_counter()
            router.reconfigure(lab.config("r", services=[service]))
            builds.append(time.perf_counter() - start)
            pauses.append(lib.dp_threads_longest_pause(threads.c) / 1e3)
        for process in (sender, counter):
            process.send_signal(signal.SIGTERM)
            process.wait(10)
    sent, received = (json.loads(process.stdout)["count"] for process in (sender, counter))
    return {
        "servers": _SERVERS,
        "build_ms": round(statistics.median(builds[1:]) * 1e3, 1),
        "pause_us": round(statistics.median(pauses[1:])),
        "longest_pause_us": round(max(pauses[1:])),
        "sent": sent,
        "lost": sent - received,
    }


MEASURES: dict[str, Callable[[], Row]] = {
    "memory-1m-flows": lambda: _flows(1_000_000),
    "memory-10m-flows": lambda: _flows(10_000_000),
    "idle": _idle,
    "rebuild": _rebuild,
}
