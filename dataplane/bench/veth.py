"""Times routers between two veths: a generator on one core, and the router on another."""

import socket
import statistics
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, TypeVar

from dataplane.bench.compare import Row, compared, last_cores, on_core, summary
from dataplane.bench.packets import SERVER
from dataplane.bench.sides import (
    SEGMENT,
    SID,
    SINK,
    Bed,
    Idle,
    LinuxSide,
    LoopSide,
    OurSide,
    Side,
    VppSide,
    cpu_time,
)

T = TypeVar("T")
_HIGH_LOAD, _LOW_RATE = 0.7, 1000
_POLL = 0.01  # seconds
_SERVERS = [{"sid": f"2001:db8:100::5:{number}"} for number in range(1, 11)]
_SERVICE = {"vip": SERVER, "port": 80, "backends": _SERVERS, "health": False}
# What a router does with the load, as keys of its file.
_WORK: dict[str, dict[str, Any]] = {
    "forward": {},
    "insert": {"routes": [f"{SERVER} encap seg6 mode inline segs {_SERVERS[0]['sid']}"]},
    "maglev": {"services": [_SERVICE | {"protocol": "udp"}]},
    "shell": {"services": [_SERVICE | {"mode": "shell"}]},
}
_PORTS: dict[str, dict[str, Any]] = {
    "packet": {},
    "xdp": {"driver": "xdp"},
    "tc": {"ebpf": "tc"},
    "ebpf-xdp": {"ebpf": "xdp"},
}


def _latencies(side: Side, seconds: float, high_rate: float, prefix: str) -> Row:
    row = {}
    for load, rate in (("low", _LOW_RATE), ("high", high_rate)):
        delays = side.flow(seconds, rate, train=1).delays
        if len(delays) > 1:
            marks = statistics.quantiles(delays, n=100, method="inclusive")
            row[load] = {"median": round(marks[49], 1), "p99": round(marks[98], 1)}
    return {f"{prefix}latency_us": row}


class _Bench:
    """Makes the sides of one row."""

    def __init__(self, rounds: int, seconds: float, with_vpp: bool, resources: ExitStack) -> None:
        self.rounds, self.seconds, self._with_vpp = rounds, seconds, with_vpp
        self._core, self._first = last_cores(2)
        self._resources = resources

    def bed(self, offloads: bool = False, kernel: bool = False) -> Bed:
        return Bed(kernel, offloads, self._resources)

    def ours(
        self, kind: str, offloads: bool = False, side: type[OurSide] = OurSide, **keys: Any
    ) -> Side:
        bed, ports = self.bed(offloads), _PORTS[kind] | {"srh_offloads": True}
        if kind == "ebpf-xdp":
            bed.accept_xdp()
        return side(bed, ports, self._core, self._resources, **keys)

    def vpp(self, driver: str, offloads: bool = False, name: str = "vpp") -> dict[str, Side]:
        if not self._with_vpp:
            return {}
        return {name: VppSide(self.bed(offloads), driver, self._core, self._resources)}

    def linux(self, offloads: bool = False) -> dict[str, Side]:
        return {"linux": LinuxSide(self.bed(offloads, kernel=True))}

    def in_turns(self, sides: dict[str, Side], measure: Callable[[Side], T]) -> dict[str, list[T]]:
        self._resources.enter_context(on_core(self._first))
        turns = [{name: measure(one) for name, one in sides.items()} for _ in range(self.rounds)]
        return {name: [turn[name] for turn in turns] for name in sides}


def _rows(name: str, times: dict[str, list[float]]) -> dict[str, Row]:
    ours = times.pop("ours")
    row = {"name": name, "ports": "veth"} | summary("ns_per_packet", ours)
    return {peer: row | compared(ours, peer, theirs) for peer, theirs in times.items()}


def _tcp_rows(
    name: str, bench: _Bench, sides: dict[str, Side], family: socket.AddressFamily = socket.AF_INET6
) -> list[Row]:
    def measure(side: Side) -> tuple[float, float]:
        start, busy = time.monotonic(), cpu_time()
        rate = side.tcp(bench.seconds, family)
        return rate, rate * (time.monotonic() - start) / max(cpu_time() - busy, 0.01)

    runs = bench.in_turns(sides, measure)
    rows = _rows(name, {one: [SEGMENT * 1e9 / x for x, _ in some] for one, some in runs.items()})
    for peer, row in rows.items():
        for prefix, side in (("", "ours"), ("peer_", peer)):
            row[f"{prefix}gbit_per_s"] = round(SEGMENT * 8 / row[f"{prefix}ns_per_packet"], 2)
            for_cpu = statistics.median(one for _, one in runs[side])
            row[f"{prefix}gbit_per_cpu_s"] = round(for_cpu * 8 / 1e9, 2)
    return [*rows.values()]


def _tcp(kind: str, name: str, bench: _Bench) -> list[Row]:
    offloads = kind != "xdp"  # VPP's XDP driver cannot finish checksums, so there all hosts do
    peers = (bench.vpp(kind, offloads) if kind != "tc" else {}) | bench.linux(offloads)
    return _tcp_rows(name, bench, {"ours": bench.ours(kind, offloads)} | peers)


def _tcp_steered(mode: str, kind: str, name: str, bench: _Bench) -> list[Row]:
    def steering(mode: str) -> Side:
        return bench.ours(kind, True, routes=[f"{SINK} encap seg6 mode {mode} segs {SID}"])

    peers = {"insert": steering("inline")} if mode == "encap" else {}
    return _tcp_rows(name, bench, {"ours": steering(mode)} | peers | bench.linux(True))


def _tcp_nat(name: str, bench: _Bench) -> list[Row]:
    sides = {"ours": bench.ours("packet", True, nat=True), "forward": bench.ours("packet", True)}
    return _tcp_rows(name, bench, sides, socket.AF_INET)


def _cpu(work: str, kind: str, name: str, bench: _Bench) -> list[Row]:
    """The generator's time for each frame that it offers, less that of making it; and the other
    cores' time for each that is forwarded."""
    sides = {"ours": bench.ours(kind, **_WORK[work]), "idle": Idle(bench.bed())} | bench.linux()
    if (work, kind) == ("forward", "tc"):
        sides |= bench.vpp("xdp") | bench.vpp("packet", name="vpp-packet")
    is_tcp = work == "shell"
    sides["ours"].flow(0.1, is_tcp=is_tcp)  # the engine sees each flow's first packets
    flows = bench.in_turns(sides, lambda one: one.flow(bench.seconds, is_tcp=is_tcp))
    making = [1 / one.offered for one in flows.pop("idle")]
    times = {
        side: [
            max(1e9 * (1 / one.offered - made + one.other_cores / one.forwarded), 1)
            for one, made in zip(some, making, strict=True)
        ]
        for side, some in flows.items()
    }
    about = {"making_ns": round(statistics.median(making) * 1e9)}
    return [row | about for row in _rows(name, times).values()]


def _round_trip(kind: str, name: str, bench: _Bench) -> list[Row]:
    sides = {"ours": bench.ours(kind)} | bench.linux()
    return [*_rows(name, bench.in_turns(sides, lambda one: one.round_trip(bench.seconds))).values()]


def _polling(driver: str, name: str, bench: _Bench) -> list[Row]:
    def delay(side: Side) -> float:
        time.sleep(2 * _POLL)  # the sides share a core
        return 1000 * statistics.median(side.flow(bench.seconds, _LOW_RATE, train=1).delays)

    sides = {"ours": bench.ours(driver, poll=_POLL), "sleeping": bench.ours(driver)}
    return [*_rows(name, bench.in_turns(sides | bench.vpp(driver), delay)).values()]


def _forward(driver: str, name: str, bench: _Bench) -> list[Row]:
    ours, seconds = bench.ours(driver), bench.seconds
    peers = bench.vpp(driver) | {"loop": bench.ours(driver, side=LoopSide)} | bench.linux()
    flows = bench.in_turns({"ours": ours} | peers, lambda one: one.flow(seconds))
    rates = {one: statistics.median(flow.forwarded for flow in some) for one, some in flows.items()}
    offered = {one: statistics.median(flow.offered for flow in some) for one, some in flows.items()}
    rows = _rows(
        name, {one: [1e9 / flow.forwarded for flow in some] for one, some in flows.items()}
    )
    high = _HIGH_LOAD * min(rates.values())
    own = {"offered_mpps": round(offered["ours"] / 1e6, 3), "high_load_mpps": round(high / 1e6, 3)}
    ratios = [
        ours.flow(seconds).forwarded / ours.flow(seconds, rates["ours"]).forwarded
        for _ in range(bench.rounds)
    ]
    own |= summary("overload_ratio", ratios) | _latencies(ours, seconds, high, "")
    for peer, row in rows.items():
        row |= own | {"peer_offered_mpps": round(offered[peer] / 1e6, 3)}
        row |= _latencies(peers[peer], seconds, high, "peer_") if peer != "loop" else {}
    return list(rows.values())


_DRIVERS = "packet", "xdp"
ROWS: dict[str, Callable[[str, _Bench], list[Row]]] = {
    **{f"forward-{one}": partial(_forward, one) for one in _DRIVERS},
    **{f"tcp-{one}": partial(_tcp, one) for one in (*_DRIVERS, "tc")},
    "tcp-insert-tc": partial(_tcp_steered, "inline", "tc"),
    **{f"tcp-encap-{one}": partial(_tcp_steered, "encap", one) for one in ("packet", "tc")},
    "tcp-nat44": _tcp_nat,
    **{f"cpu-{work}-tc": partial(_cpu, work, "tc") for work in _WORK},
    **{f"cpu-forward-{one}": partial(_cpu, "forward", one) for one in (*_DRIVERS, "ebpf-xdp")},
    **{f"round-trip-{one}": partial(_round_trip, one) for one in ("packet", "tc")},
    **{f"latency-poll-{one}": partial(_polling, one) for one in _DRIVERS},
}


def run_between_veths(name: str, rounds: int, seconds: float, with_vpp: bool) -> list[Row]:
    """A row for each peer. For TCP, a packet stands for a full segment."""
    with ExitStack() as resources:
        return ROWS[name](name, _Bench(rounds, seconds, with_vpp, resources))
