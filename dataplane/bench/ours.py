"""Times our engine on one case."""

import os
import random
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from dataplane.bench.cases import Case
from dataplane.bench.packets import DESTINATION, GATEWAY, PORTS, PREFIXES, SOURCE, TRANSPORT, Rows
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


def _shares(frames: Rows, workers: int) -> list[Rows]:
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
        routes = [*(f"{prefix} via {GATEWAY}" for prefix in PREFIXES), *case.routes]
        self._case, self._cores, self._most = case, cores, most
        self.router = make(Config(ports=PORTS, routes=routes, **case.sections))
        self._workers = self.router.core.workers
        self._shares = _shares(case.frames, len(self._workers.each))
        self._bytes = [ffi.from_buffer(share) for share in self._shares]
        self._loads = [
            ffi.new("struct dp_load *", (data, share.shape[1], len(share), 0))
            for data, share in zip(self._bytes, self._shares, strict=True)
        ]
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
            return int(lib.dp_measure(workers[index], port, self._loads[index], batches))

        with ThreadPoolExecutor(len(workers)) as threads:
            times = list(threads.map(run, range(len(workers)))) if len(workers) > 1 else [run(0)]
        self._verify()
        return float(max(times) / (len(workers) * batches * lib.DP_BATCH))

    def forward_for(self, seconds: float) -> int:
        """The packets that a router with threads forwards in that time, with all its waiting."""
        workers = self._workers
        assert workers.threads
        arguments = workers.first, workers.port("in0"), self._loads[0], round(seconds * 1e9)
        return int(lib.dp_forward_for(workers.threads.c, *arguments))

    def _verify(self) -> None:
        """The counters of the whole run, and every byte of its last batch."""
        case, counters = self._case, self.router.counters()
        expected = counters.ports["in0"].received * case.copies
        if counters.drops or counters.ports["out0"].sent != expected:
            raise BenchError(f"frames were lost: {counters.drops}")
        sent = iter(self.router.take_by_port(raw=True)["out0"])
        for load, share in zip(self._loads, self._shares, strict=True):
            for index in range(load.next - lib.DP_BATCH, load.next):
                copies = [next(sent) for _ in range(case.copies)]
                if not case.is_right(share[index % len(share)].tobytes(), copies):
                    raise BenchError(f"wrong output: {[copy.hex() for copy in copies]}")
