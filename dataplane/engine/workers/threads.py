"""The threads of a live router's workers."""

import os
from collections.abc import Sequence

from dataplane.engine.native import CData, ffi, lib
from dataplane.inputs import InputError

HUNG_SECONDS = 2
_SECONDS_TO_END = 2


class Wakeup:
    """An eventfd that stays open until it is closed, or nothing refers to it."""

    def __init__(self) -> None:
        self._file = open(os.eventfd(0, os.EFD_CLOEXEC), "rb", buffering=0)  # noqa: SIM115

    def fileno(self) -> int:
        return self._file.fileno()

    def set(self) -> None:
        if not self._file.closed:
            os.eventfd_write(self.fileno(), 1)

    def wait(self) -> None:
        os.eventfd_read(self.fileno())

    def close(self) -> None:
        self._file.close()

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self.close()


def check_cpus(cpus: Sequence[int]) -> None:
    allowed = os.sched_getaffinity(0)
    for cpu in set(cpus) - allowed:
        raise InputError(f"cpus: this process cannot run on {cpu}; use some of {sorted(allowed)}")


class Threads:
    """`news` is set when a worker has something for Python."""

    def __init__(self, workers: Sequence[CData]) -> None:
        self.news, self._workers = Wakeup(), workers
        threads = lib.dp_threads_new(workers, len(workers), self.news.fileno())
        if not threads:
            raise OSError("cannot start the workers; raise `ulimit -n`")
        self.c: CData = ffi.gc(threads, lib.dp_threads_free)

    def start(self, cpus: Sequence[int]) -> None:
        if error := lib.dp_threads_start(self.c, cpus or ffi.NULL):
            self.stop()
            raise OSError(error, f"cannot start the workers: {os.strerror(error)}")

    def stop(self) -> bool:
        """False if a worker is still at work."""
        return bool(lib.dp_threads_stop(self.c, _SECONDS_TO_END * 10**9))

    def run(self, mask: int, steps: CData, count: int) -> None:
        if not lib.dp_threads_run(self.c, mask, steps, count):
            raise OSError(self.hung() or "the router has stopped")

    def hung(self) -> str | None:
        """Says which worker does not end its batch, if there is one. For any thread."""
        for index, worker in enumerate(self._workers):
            if lib.dp_threads_busy_for(self.c, index) > HUNG_SECONDS * 10**9:
                name = worker.running
                where = f" in the behaviour {ffi.string(name).decode()}" if name else ""
                return f"worker {index} hangs{where}"
        return None
