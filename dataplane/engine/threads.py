"""The threads of a live router's workers, but for the first, which also runs Python."""

import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Self

from dataplane.engine.native import CData, lib
from dataplane.inputs import InputError


def check_cpus(cpus: Sequence[int]) -> None:
    allowed = os.sched_getaffinity(0)
    for cpu in set(cpus) - allowed:
        raise InputError(f"cpus: this process cannot run on {cpu}; use some of {sorted(allowed)}")


class Threads:
    """Its methods are for the first worker's thread."""

    def __init__(self, workers: Sequence[CData], cpus: Sequence[int]) -> None:
        self.c: CData = lib.dp_threads_new(len(workers))
        if not self.c:
            raise OSError("cannot start the workers; raise `ulimit -n`")
        self._cpus = cpus
        self._threads = [
            threading.Thread(target=self._work, args=[c], name=f"dataplane-{c.index}", daemon=True)
            for c in workers[1:]
        ]
        self._working = False

    def start(self) -> None:
        for thread in self._threads:
            thread.start()
        self._working = bool(self._threads)
        self._pin(0)

    @contextmanager
    def paused(self) -> Iterator[None]:
        if not self._working:
            yield
            return
        lib.dp_threads_pause(self.c)
        self._working = False
        try:
            yield
        finally:
            self._working = True
            lib.dp_threads_resume(self.c, False)

    def stop(self) -> None:
        if self._working:
            self._working = False
            lib.dp_threads_pause(self.c)
            lib.dp_threads_resume(self.c, True)
            for thread in self._threads:
                thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        lib.dp_threads_free(self.c)

    def _work(self, worker: CData) -> None:
        self._pin(worker.index)
        lib.dp_threads_work(worker, self.c)

    def _pin(self, index: int) -> None:
        if self._cpus:
            os.sched_setaffinity(0, {self._cpus[index]})
