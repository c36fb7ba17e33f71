"""Runs the cases, alternating between our engine and VPP on one core."""

import os
import statistics
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from dataplane.bench.cases import Case
from dataplane.bench.ours import Ours
from dataplane.bench.vpp import Vpp


@contextmanager
def _one_core() -> Iterator[int]:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield max(cores)
    finally:
        os.sched_setaffinity(0, cores)


def _summary(key: str, values: Sequence[float]) -> dict[str, Any]:
    spread = [round(min(values), 2), round(max(values), 2)]
    return {key: round(statistics.median(values), 2), f"{key}_range": spread}


def run_case(case: Case, rounds: int, packets: int, with_vpp: bool) -> dict[str, Any]:
    """A row of results. `speedup` is the median over the rounds of VPP's time over ours."""
    with ExitStack() as resources:
        core = resources.enter_context(_one_core())
        peer = resources.enter_context(Vpp(case, core)) if with_vpp else None
        sides: list[Ours | Vpp] = [Ours(case), *([peer] if peer else [])]
        for side in sides:  # fills the flow tables and the caches
            side.measure(max(packets, 2 * case.flows))
        times = [[side.measure(packets) for side in sides] for _ in range(rounds)]
    row = {"name": case.name, "ports": "memory"} | _summary("ns_per_packet", [t[0] for t in times])
    if peer:
        row |= {"peer": "vpp", "peer_version": peer.version}
        row |= _summary("peer_ns_per_packet", [theirs for _, theirs in times])
        row |= _summary("speedup", [theirs / ours for ours, theirs in times])
    return row
