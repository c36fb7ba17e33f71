"""All the workers of one router."""

import time
import weakref
from collections import Counter
from typing import Any

from dataplane.engine.native import CData, ffi, lib, owned
from dataplane.engine.workers.steps import Steps
from dataplane.engine.workers.threads import Threads
from dataplane.inputs import InputError, suggest

SMALL_FRAMES = 16384
LARGE_FRAMES = 512
MAX_NAMED_REASONS = 512


def no_port(name: str, known: Any) -> InputError:
    fix = f"add [ports.{name}] or use `port add`, or {suggest(name, known)}"
    return InputError(f"there is no port {name!r}; {fix}")


class Workers:
    """Python changes their memory only through `run`. It may read single counters directly."""

    def __init__(self, count: int, live: bool) -> None:
        self.tables: CData = ffi.new("struct dp_tables *")
        self.each = [
            owned(lib.dp_worker_new(self.tables, SMALL_FRAMES, LARGE_FRAMES), lib.dp_worker_free)
            for _ in range(count)
        ]
        self.first = self.each[0]
        self.tables.epoch = time.time_ns() - time.monotonic_ns() if live else 0
        self.rings = count > 1 and owned(lib.dp_workers_new(self.each, count), lib.dp_workers_free)
        self.threads = Threads(self.each) if live else None
        self.indexes: dict[str, int] = {}  # of the ports
        self.names: dict[int, str] = {}  # also of ports that were removed, until an index is reused
        self.macs: dict[str, str] = {}
        self.port_memory: dict[int, object] = {}  # by index, what the ports point to
        self.former_behaviours: Counter[str] = Counter()  # their frames
        self.stores = weakref.WeakKeyDictionary[Any, Any]()  # by plugins' maps and counters
        self.interrupt: BaseException | None = None
        self._reasons: dict[str, CData] = {}

    @property
    def now(self) -> int:
        """The router's clock, in nanoseconds."""
        return time.monotonic_ns() if self.threads else int(self.first.now)

    def run(self, steps: Steps, worker: int | None = None) -> None:
        """Runs them between the batches of one worker, or else of all."""
        if threads := self.threads:
            mask = (1 << len(self.each)) - 1 if worker is None else 1 << worker
            steps.run_with(lambda rows, count: threads.run(mask, rows, count))
        else:
            steps.run_with(self._run_now)

    def look(self, steps: Steps, worker: int) -> None:
        """The same for steps that send no frame. They do not wait for a worker that hangs."""
        if not self.threads or self.threads.hung():
            steps.run_with(lib.dp_run_steps)
        else:
            self.run(steps, worker)

    def call(self, function: Any, *arguments: Any, worker: int | None = 0) -> int:
        """Runs a single step."""
        steps = Steps()
        outcome = steps.call(function, *arguments)
        self.run(steps, worker)
        return outcome.value

    def check_between_batches(self, name: str) -> None:
        if not self.threads and self.first.dispatching:
            raise RuntimeError(f"a behaviour cannot call {name}(); do that from a timer")

    def port_index(self, name: str) -> int:
        index = self.indexes.get(name)
        if index is None:
            raise no_port(name, self.indexes)
        return index

    def port(self, name: str) -> CData:
        return self.first.ports + self.port_index(name)

    def ports_at(self, index: int) -> list[CData]:
        """That port of each worker."""
        return [worker.ports + index for worker in self.each]

    def settle(self) -> None:
        """Finishes the frames that are on their way between workers."""
        if self.rings:
            self.call(lib.dp_workers_settle, self.rings, worker=None)

    def reason(self, text: str) -> CData:
        """A drop reason as C keeps it. Their number is bounded, whatever plugins make up."""
        if text not in self._reasons and len(self._reasons) >= MAX_NAMED_REASONS:
            text = "other"
        if text not in self._reasons:
            self._reasons.setdefault(text, ffi.new("char[]", text.encode(errors="replace")[:100]))
        return self._reasons[text]

    def _run_now(self, rows: CData, count: int) -> None:
        lib.dp_run_steps(rows, count)
        for worker in self.each:
            lib.dp_run(worker)
