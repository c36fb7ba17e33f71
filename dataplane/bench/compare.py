"""Rows of results, from runs that alternate between our router and a peer."""

import os
import statistics
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from dataplane.bench import cases, functions
from dataplane.bench.cases import Case
from dataplane.bench.ours import Ours
from dataplane.bench.vpp import GeneratedLoad
from dataplane.inputs import InputError

Row = dict[str, Any]
_SIZES = {"1k": 1000, "1m": 1_000_000}
_SCAPY_PACKETS = 256


@dataclass(frozen=True)
class Match:
    """The peer is VPP on the same case, unless it is another case of ours."""

    ours: Callable[[], Case]
    peer: str = "vpp"
    theirs: Callable[[], Case] | None = None


def _doubled(case: Callable[[], Case]) -> Match:
    return Match(lambda: cases.with_workers(case(), 2), "1-worker", case)


def _beside_c(case: Callable[[], Case]) -> Match:
    return Match(case, "c", lambda: functions.in_c(case()))


_EXAMPLES: dict[str, Callable[[], Case]] = {
    "firewall": functions.firewall,
    "nat44": functions.nat44,
    "policer": functions.policer,
    "heavy-hitters": functions.heavy_hitters,
    "telemetry": functions.telemetry,
    "echo": functions.echo,
}
MATCHES = {
    "forward": Match(cases.forward),
    "forward-200k-prefixes": Match(partial(cases.large_table, 200_000)),
    "forward-ipv4": Match(cases.forward_ipv4),
    "mixed": Match(cases.mixed),
    "insert": Match(cases.insert),
    "encap": Match(cases.encap),
    "end": Match(cases.end),
    **{
        f"{mode}-{size}-flows": Match(partial(cases.balance, mode, flows))
        for mode in ("maglev", "6lb", "shell")
        for size, flows in _SIZES.items()
    },
    **{
        f"{encap}-{size}-flows": Match(partial(cases.tunnel, encap, flows))
        for encap in ("ipip", "gue")
        for size, flows in _SIZES.items()
    },
    "bier-4-copies": Match(cases.bier),
    **{
        f"{one.__name__}{suffix}": Match(partial(one, flows))
        for one in (functions.firewall, functions.nat44, functions.policer)
        for suffix, flows in (("", _SIZES["1k"]), ("-1m-flows", _SIZES["1m"]))
    },
    **{f"{name}-over-c": _beside_c(one) for name, one in _EXAMPLES.items()},
    "firewall-over-forward": Match(functions.firewall, "forward", cases.forward_ipv4),
    "policer-over-forward": Match(functions.policer, "forward", cases.forward_ipv4),
    "end-numpy": Match(partial(cases.end, "NumPyEnd")),
    "end-numpy-over-scapy": Match(
        partial(cases.end, "NumPyEnd"), "scapy", partial(cases.end, "ScapyEnd")
    ),
    **{
        f"6lb-{size}-over-maglev": Match(
            partial(cases.balance, "6lb", flows), "maglev", partial(cases.balance, "maglev", flows)
        )
        for size, flows in _SIZES.items()
    },
    "bier-2-peerstrings": Match(partial(cases.bier, 2), "bier", cases.bier),
    "forward-2-workers": _doubled(cases.forward),
    "maglev-1m-2-workers": _doubled(partial(cases.balance, "maglev", _SIZES["1m"])),
}


def last_cores(count: int) -> list[int]:
    cores = sorted(os.sched_getaffinity(0), reverse=True)
    if len(cores) < count:
        raise InputError(f"it needs {count} cores, and this process may use {len(cores)}")
    return cores[:count]


@contextmanager
def on_core(core: int) -> Iterator[None]:
    """For this thread, and those that it starts."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {core})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def summary(key: str, values: Sequence[float]) -> Row:
    spread = [round(min(values), 2), round(max(values), 2)]
    return {key: round(statistics.median(values), 2), f"{key}_range": spread}


def compared(ours: Sequence[float], peer: str, theirs: Sequence[float]) -> Row:
    """`speedup` is the median over the rounds of the peer's time over ours."""
    ratios = [their / our for our, their in zip(ours, theirs, strict=True)]
    return {"peer": peer} | summary("peer_ns_per_packet", theirs) | summary("speedup", ratios)


def run_match(name: str, rounds: int, packets: int, with_vpp: bool) -> Row:
    match = MATCHES[name]
    case = match.ours()
    cores = last_cores(case.sections.get("workers", 1))
    with ExitStack() as resources:
        resources.enter_context(on_core(cores[0]))
        sides: list[Ours | GeneratedLoad] = [Ours(case, cores)]
        about: Row = {}
        if match.theirs:
            most = _SCAPY_PACKETS if match.peer == "scapy" else 10**10
            sides.append(Ours(match.theirs(), most=most))
        elif with_vpp:
            sides.append(vpp := GeneratedLoad(case, cores[0], resources))
            about = {"peer_version": vpp.version}
        for side in sides:  # fills the flow tables and the caches
            side.measure(max(packets, 2 * len(case.frames)))
        ours, *theirs = zip(
            *([side.measure(packets) for side in sides] for _ in range(rounds)), strict=True
        )
    row = {"name": name, "ports": "memory"} | summary("ns_per_packet", ours)
    return row | (compared(ours, match.peer, theirs[0]) | about if theirs else {})
