"""Times a user's own router on memory ports, with the frames of capture files."""

import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from dataplane.bench.compare import Row, last_cores, on_core, summary
from dataplane.bench.ours import Load
from dataplane.engine.native import lib
from dataplane.engine.rib.settings import Settings
from dataplane.engine.runtime.memory import Router
from dataplane.engine.runtime.replay import Captures
from dataplane.inputs import InputError

MOST_FRAMES = 1_000_000
_LONGEST_ROUND = 1e9  # nanoseconds; a Scapy plugin would need half an hour for the usual packets


def run(config: Settings, inputs: Sequence[tuple[str, Path]], rounds: int, packets: int) -> Row:
    router, frames = Router(config), defaultdict[str, list[bytes]](list)
    router.core.workers.first.replaying = True
    captures, deadline = Captures(router, config, inputs, False), time.monotonic() + 10
    for _, port, frame in islice(captures, MOST_FRAMES):
        frames[port].append(frame)
        if time.monotonic() < deadline:  # in their order, which fills the tables as it should
            router.receive_frames(port, [frame])
            router.take_by_port(raw=True)
    captures.warn()
    if not frames:
        raise InputError("--in: these captures have no frames; record some")
    loads, before = {port: Load(some) for port, some in frames.items()}, router.counters()
    with on_core(last_cores(1)[0]):
        packets = min(packets, round(_LONGEST_ROUND / _measure(router, loads, 1)))
        times = [_measure(router, loads, packets) for _ in range(rounds)]
    after = router.counters()
    received, sent = (
        sum(
            getattr(after.ports[name], key) - getattr(one, key)
            for name, one in before.ports.items()
        )
        for key in ("received", "sent")
    )
    row = {"name": str(config.origin), "ports": "memory"} | summary("ns_per_packet", times)
    drops = dict(Counter(after.drops) - Counter(before.drops))
    return row | {"received": received, "sent": sent, "drops": drops}


def _measure(router: Router, loads: dict[str, Load], packets: int) -> float:
    """Nanoseconds a packet. Each port gets its share of the packets."""
    workers, total = router.core.workers, sum(len(one.frames) for one in loads.values())
    nanoseconds = 0.0
    for port, load in loads.items():
        share = len(load.frames) / total
        batches = max(1, round(packets * share) // lib.DP_BATCH)
        took = lib.dp_measure(workers.first, workers.port(port), load.c, batches)
        nanoseconds += share * took / batches / lib.DP_BATCH
        router.take_by_port(raw=True)
    return nanoseconds
