"""Times our engine on one case."""

from dataplane.bench.cases import GATEWAY, PORTS, PREFIXES, Case
from dataplane.control.config import Config
from dataplane.engine.memory import Router
from dataplane.engine.native import ffi, lib


class BenchError(OSError):
    """A timed run did not do its work, so its figure means nothing."""


class Ours:
    def __init__(self, case: Case) -> None:
        routes = [*(f"{prefix} via {GATEWAY}" for prefix in PREFIXES), *case.routes]
        self._case = case
        self._router = Router(Config(ports=PORTS, routes=routes, **case.sections))
        self._frames = case.frames(case.frame)
        self._bytes = ffi.from_buffer(self._frames)
        self._load = ffi.new("struct dp_load *", (self._bytes, len(case.frame), case.flows, 0))

    def measure(self, packets: int) -> float:
        """Nanoseconds a packet."""
        worker, batches = self._router._worker, max(1, packets // lib.DP_BATCH)
        total = lib.dp_memory_measure(worker.c, worker.port("in0"), self._load, batches + 1)
        self._verify()
        return float(total / (batches * lib.DP_BATCH))

    def _verify(self) -> None:
        """The counters of the whole run, and every byte of its last batch."""
        case, counters = self._case, self._router.counters()
        expected = counters.ports["in0"].received * case.copies
        if counters.drops or counters.ports["out0"].sent != expected:
            raise BenchError(f"{case.name}: frames were lost: {counters.drops}")
        sent = self._router._by_port(raw=True)["out0"]
        size = len(case.frame)
        for index in range(lib.DP_BATCH):
            start = (self._load.next - lib.DP_BATCH + index) % case.flows * size
            copies = sent[index * case.copies : (index + 1) * case.copies]
            if copies not in case.right(self._frames[start : start + size]):
                raise BenchError(f"{case.name}: wrong output: {[copy.hex() for copy in copies]}")
