"""What it costs to load and to change a large routing table."""

import gc
import json
import random
import re
import signal
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from ipaddress import IPv6Network
from pathlib import Path

import tomli_w

from dataplane import Client, Config, Router
from dataplane.bench import bgp, cases, prefixes
from dataplane.bench.compare import Row, last_cores, on_core
from dataplane.bench.ours import BenchError, Ours
from dataplane.bench.packets import GATEWAY, NEIGHBOURS, OUT_MAC, OWN, PORTS, SERVICE_PORT, VIP
from dataplane.bench.resources import megabytes, running
from dataplane.bench.vpp import Vpp
from dataplane.engine.rib.feature import Context
from dataplane.engine.rib.settings import Settings
from dataplane.engine.runtime.router import BaseRouter
from dataplane.engine.workers.group import Workers
from dataplane.experiments import PROGRAM
from dataplane.inputs import checked
from dataplane.lab import Lab, Topology

SMALL, USUAL, LARGE = 1000, 200_000, 1_000_000
_CHANGES, _CHANGE_RATE, _STREAM_RATE = 500, 10_000, 5000
_LINK = {"hosts": ["a", "b"], "links": [("a", "b")]}
_SERVICE = {
    "vip": VIP,
    "port": SERVICE_PORT,
    "health": False,
    "backends": [{"sid": sid} for sid in cases.BACKENDS],
}


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _medians(sides: dict[str, Callable[[], float]], rounds: int) -> dict[str, float]:
    """Of runs that alternate between the sides."""
    runs = [{name: side() for name, side in sides.items()} for _ in range(rounds)]
    return {name: statistics.median(one[name] for one in runs) for name in sides}


def _file(count: int, **keys: object) -> str:
    ports = {"eth0": {"addresses": [f"{OWN}/64"], "mac": OUT_MAC, "neighbours": NEIGHBOURS}}
    routes = prefixes.table(count).lines() if count else []
    return tomli_w.dumps({"version": 1, "routes": routes, "ports": ports, **keys})


def _more_specific(count: int, number: int) -> list[str]:
    """New prefixes that lie all over the table."""
    chosen = random.Random(3).sample([*prefixes.table(count).routes], number)
    return [str(IPv6Network(((bits | 1 + n) << 64, 64))) for n, (bits, _) in enumerate(chosen)]


def change(rounds: int, _with_vpp: bool, large: int = LARGE) -> Row:
    """One change at a time in two live routers, with a small and with a large table."""
    keys = {"routers": ["small", "large"], "links": [("small", "large")]}
    with Lab(checked(Topology, keys)) as lab:
        sides: dict[str, Callable[[], float]] = {}
        for (name, router), count in zip(lab.routers.items(), (SMALL, large), strict=True):
            (port,) = lab.config(name).ports
            lines = [f"{line} dev {port} onlink" for line in prefixes.table(count).lines()]
            router.reconfigure(
                lab.config(name, routes=[*lines, f"fc00::/16 dev {port}"], services=[_SERVICE])
            )
            some = _more_specific(count, _CHANGES)
            routes = [f"route add {one} via {GATEWAY} dev {port} onlink" for one in some]
            routes += [f"route remove {one}" for one in some]
            servers = [f"server set {cases.BACKENDS[0]} weight {1 + n % 2}" for n in range(10)]
            sides[f"route_{name}"] = partial(_one_by_one, router, routes)
            sides[f"server_{name}"] = partial(_one_by_one, router, servers)
        times = _medians(sides, rounds)
    row: Row = {"small_table": SMALL, "large_table": large}
    for kind, unit, scale in (("route", "us", 1e6), ("server", "ms", 1e3)):
        row |= {f"{kind}_{unit}_{n}": round(times[f"{kind}_{n}"] * scale, 1) for n in lab.routers}
        row[f"{kind}_ratio"] = round(times[f"{kind}_large"] / times[f"{kind}_small"], 2)
    return row


def _one_by_one(router: BaseRouter, lines: Sequence[str]) -> float:
    start = time.perf_counter()
    for line in lines:
        router.apply([line])
    return (time.perf_counter() - start) / len(lines)


@contextmanager
def _vpp() -> Iterator[Vpp]:
    with ExitStack() as resources:
        lab = resources.enter_context(Lab(checked(Topology, {"hosts": ["vpp"]})))
        vpp = Vpp(lab.hosts["vpp"], last_cores(1)[0], "lb", resources)
        vpp.ask(
            f"create packet-generator interface pg1 hw-addr {OUT_MAC}",
            *vpp.addressing("pg1", f"{OWN}/64"),
            *(f"set ip neighbor pg1 {address} {mac} static" for address, mac in NEIGHBOURS.items()),
        )
        yield vpp


def batch(rounds: int, with_vpp: bool, count: int = USUAL) -> Row:
    """Routes a second. VPP's own loop adds consecutive prefixes, and parses none of them."""
    lines = [f"route add {line}" for line in prefixes.table(count).lines()]

    def in_process() -> float:
        return count / _seconds(partial(Router(Config(ports=PORTS)).apply, lines))

    def by_socket() -> float:
        with running(_file(0)) as (_, control), Client(control) as client:
            return count / _seconds(partial(client.apply, lines))

    def in_vpp() -> float:
        with _vpp() as vpp:
            answer = vpp.ask(f"ip route add count {count} 2400::/48 via {GATEWAY} pg1")
        if not (rate := re.search(r"(\S+) routes/sec", answer)):
            raise BenchError(f"VPP has not added the routes: {answer}")
        return float(rate[1])

    sides = {"per_second": in_process, "per_second_by_socket": by_socket}
    rates = _medians(sides | ({"vpp_per_second": in_vpp} if with_vpp else {}), rounds)
    return {"routes": count} | {name: round(rate) for name, rate in rates.items()}


def load(rounds: int, with_vpp: bool, count: int = USUAL) -> Row:
    """Seconds from a file on disk to a table that forwards. No side's own start is counted."""
    lines = prefixes.table(count).lines()
    with tempfile.TemporaryDirectory(prefix="dataplane-") as folder:
        ours, script, commands = (Path(folder, name) for name in ("ours", "vpp", "linux"))
        ours.write_text(_file(count))
        script.write_text("".join(f"ip route add {line} pg1\n" for line in lines))
        commands.write_text("".join(f"route add {line} dev eth0 onlink\n" for line in lines))

        def in_vpp() -> float:
            with _vpp() as vpp:
                return _seconds(partial(vpp.ask, f"exec {script}"))

        def in_linux() -> float:
            with Lab(checked(Topology, _LINK)) as lab:
                return _seconds(partial(lab.hosts["a"].run, ["ip", "-6", "-batch", commands]))

        sides: dict[str, Callable[[], float]] = {
            "seconds": partial(_seconds, lambda: Router(Config.load(ours))),
            "linux_seconds": in_linux,
        }
        times = _medians(sides | ({"vpp_seconds": in_vpp} if with_vpp else {}), rounds)
    return {"routes": count} | {name: round(seconds, 2) for name, seconds in times.items()}


def memory(_rounds: int, _with_vpp: bool, count: int = LARGE) -> Row:
    """Of the whole process of `dataplane run`."""
    text, start = _file(count), time.perf_counter()
    with running(text) as (process, _):
        return {
            "routes": count,
            "seconds_to_start": round(time.perf_counter() - start, 1),
            "megabytes": megabytes(process),
            "peak_megabytes": megabytes(process, "VmHWM"),
        }


class _ThreadedRouter(Router):
    """The benchmark's loop stands in for its worker's thread."""

    def _make_context(self, _config: Settings) -> Context:
        return replace(super()._make_context(_config), workers=Workers(1, live=True))


@contextmanager
def _changing(router: BaseRouter, lines: Sequence[str], core: int) -> Iterator[list[float]]:
    """Applies the lines one by one, over and over. At the end the list has their rate."""
    ended, rate = threading.Event(), list[float]()

    def change() -> None:
        start, count = time.perf_counter(), 0
        with on_core(core):
            while not ended.wait(max(0, start + count / _CHANGE_RATE - time.perf_counter())):
                for _ in range(10):
                    router.apply([lines[count % len(lines)]])
                    count += 1
        rate.append(count / (time.perf_counter() - start))

    with ThreadPoolExecutor(1) as thread:
        done = thread.submit(change)
        try:
            yield rate
        finally:
            ended.set()
            done.result()


def under_changes(rounds: int, _with_vpp: bool, count: int = USUAL, seconds: float = 1) -> Row:
    """Forwarding on memory ports at full speed, while another core replaces the routes that the
    packets take. Then a stream between veths, whose route is replaced likewise."""
    side, cores = Ours(cases.large_table(count), make=_ThreadedRouter), last_cores(2)
    in_use = [line.split()[0] for line in prefixes.table(count).lines()[:_CHANGE_RATE]]
    lines = [f"route replace {one} via {via}" for via in NEIGHBOURS for one in in_use]
    ratios, rates = [], []
    gc.collect()
    with on_core(cores[0]):
        for _ in range(rounds):
            quiet = side.forward_for(seconds)
            with _changing(side.router, lines, cores[1]) as rate:
                ratios.append(side.forward_for(seconds) / quiet)
            rates += rate
    counters = side.router.counters()
    sent, received = _stream_under_changes(cores[1], 2 * seconds)
    return {
        "changes_per_second": round(statistics.median(rates)),
        "share_of_rate": round(statistics.median(ratios), 3),
        "lost": counters.ports["in0"].received - counters.ports["out0"].sent,
        "sent_between_veths": sent,
        "lost_between_veths": sent - received,
    }


def _stream_under_changes(core: int, seconds: float) -> tuple[int, int]:
    keys = {"hosts": ["a", "b"], "routers": ["r"], "links": [("a", "r"), ("r", "b")]}
    with Lab(checked(Topology, keys)) as lab:
        far = lab.address("b")
        counter = lab.hosts["b"].start([*PROGRAM, "count", 9])
        lab.hosts["b"].wait_for_port(9)
        lines = [f"route add {far} dev b", f"route replace {far} dev b metric 1024"]
        with _changing(lab.routers["r"], [*lines, f"route remove {far}"], core):
            sender = lab.hosts["a"].start([*PROGRAM, "number", far, 9, _STREAM_RATE])
            time.sleep(seconds)
        for process in (sender, counter):
            process.send_signal(signal.SIGTERM)
            process.wait(10)
    sent, received = (int(json.loads(one.stdout)["count"]) for one in (sender, counter))
    return sent, received


MEASURES: dict[str, Callable[[int, bool], Row]] = {
    "route-change": change,
    "route-batch": batch,
    "route-file": load,
    "memory-1m-routes": memory,
    "forward-under-changes": under_changes,
    "bgp-table": bgp.full_table,
}
