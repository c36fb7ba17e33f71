"""Times our engine on one case."""

import os
import random
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate
from typing import Any

import numpy as np

from dataplane.bench.cases import Case
from dataplane.bench.packets import DESTINATION, PORTS, ROUTES, SOURCE, TRANSPORT, Rows
from dataplane.control.config import Config
from dataplane.engine.native import ffi, lib
from dataplane.engine.rib.feature import Context
from dataplane.engine.rib.settings import Settings
from dataplane.engine.runtime.memory import Router
from dataplane.engine.workers.group import Workers


class BenchError(OSError):
    """A timed run did not do its work, so its figure means nothing."""


class MultiWorkerRouter(Router):
    def _make_context(self, config: Settings) -> Context:
        workers = Workers(config.workers, live=False)
        return Context(workers, random.SystemRandom(), False, False, {}, {})


class Load:
    """A `struct dp_load`, and what it points to."""

    def __init__(self, frames: Rows | list[bytes]) -> None:
        self.frames, self.c = frames, ffi.new("struct dp_load *", {"count": len(frames)})
        if isinstance(frames, list):
            self._starts = ffi.new("uint64_t[]", [0, *accumulate(map(len, frames))])
            self.c.starts, self._bytes = self._starts, ffi.from_buffer(b"".join(frames))
        else:
            self.c.length, self._bytes = frames.shape[1], ffi.from_buffer(frames)
        self.c.bytes = self._bytes

    def last_batch(self) -> list[bytes]:
        indexes = range(self.c.next - lib.DP_BATCH, self.c.next)
        return [bytes(self.frames[index % len(self.frames)]) for index in indexes]


def _shares(frames: Any, workers: int) -> list[Any]:
    """Each worker's, as the kernel spreads IPv6 packets with ports."""
    if workers == 1:
        return [frames]
    source, destination, ports = (
        frames[:, at : at + 4].copy().view(">u4")[:, 0]
        for at in (SOURCE.stop - 4, DESTINATION.stop - 4, TRANSPORT)
    )
    mixed = source ^ destination ^ (ports >> 16) ^ (ports & 0xFFFF)
    homes = (mixed * np.uint32(lib.DP_SPREAD_FACTOR) >> 16) % workers
    return [frames[homes == index] for index in range(workers)]


class Ours:
    """`most` bounds the packets of a run, for a case that is very slow."""

    def __init__(
        self,
        case: Case,
        cores: Sequence[int] = (),
        most: int = 10**10,
        make: type[Router] = MultiWorkerRouter,
    ) -> None:
        routes = [*(f"{prefix} via {via}" for prefix, via in ROUTES.items()), *case.routes]
        self._case, self._cores, self._most = case, cores, most
        self.router = make(Config(ports=PORTS, routes=routes, **case.sections))
        self._workers = self.router.core.workers
        self._loads = [*map(Load, _shares(case.frames, len(self._workers.each)))]
        if case.preparation is not None:
            self.router.receive_frames("out0", [row.tobytes() for row in case.preparation])

    def measure(self, packets: int) -> float:
        """Nanoseconds a packet. Workers run at once on as many each, so the slowest counts."""
        workers = self._workers.each
        batches = max(1, min(packets, self._most) // lib.DP_BATCH // len(workers))

        together = threading.Barrier(len(workers))

        def run(index: int) -> int:
            if len(workers) > 1:
                os.sched_setaffinity(0, {self._cores[index]})
                together.wait()
            port = workers[index].ports + self._workers.port_index("in0")
            return int(lib.dp_measure(workers[index], port, self._loads[index].c, batches))

        with ThreadPoolExecutor(len(workers)) as threads:
            times = list(threads.map(run, range(len(workers)))) if len(workers) > 1 else [run(0)]
        self._verify()
        return float(max(times) / (len(workers) * batches * lib.DP_BATCH))

    def forward_for(self, seconds: float) -> int:
        """The packets that a router with threads forwards in that time, with all its waiting."""
        workers = self._workers
        assert workers.threads
        arguments = workers.first, workers.port("in0"), self._loads[0].c, round(seconds * 1e9)
        return int(lib.dp_forward_for(workers.threads.c, *arguments))

    def _verify(self) -> None:
        """The counters of the whole run, and every byte of its last batch."""
        case, counters = self._case, self.router.counters()
        expected = counters.ports["in0"].received * case.copies
        if counters.drops or counters.ports["out0"].sent != expected:
            raise BenchError(f"frames were lost: {counters.drops}")
        sent = self.router.take_by_port(raw=True)["out0"]
        groups = [sent[at : at + case.copies] for at in range(0, len(sent), case.copies)]
        for frame in (one for load in self._loads for one in load.last_batch()):
            candidates = groups[:1] if case.keeps_order else groups
            if not (copies := next((one for one in candidates if case.is_right(frame, one)), None)):
                raise BenchError(f"wrong output: {[copy.hex() for copy in groups[0]]}")
            groups.remove(copies)
