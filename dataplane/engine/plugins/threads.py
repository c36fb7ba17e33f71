"""Where users' Python runs. On a live router each plugin has a thread, so that a slow one holds up
only itself. Elsewhere it runs at once."""

import ctypes
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from dataplane.engine.plugins.guard import Abandoned, Guard
from dataplane.engine.workers.group import Workers
from dataplane.engine.workers.threads import HUNG_SECONDS, Wakeup

_TURN_SECONDS = 0.1
_MAX_WAITING_CALLS = 4096
log = logging.getLogger("dataplane")


class Turns:
    """The functions of one file run one at a time, so that they can share its variables. But none
    waits for a call that has lasted longer than _TURN_SECONDS."""

    def __init__(self) -> None:
        self._lock, self._since = threading.Lock(), 0.0

    @contextmanager
    def taken(self) -> Iterator[None]:
        has_turn = self._lock.acquire(blocking=False)
        while not has_turn and (left := self._since + _TURN_SECONDS - time.monotonic()) > 0:
            has_turn = self._lock.acquire(timeout=left)
        if has_turn:
            self._since = time.monotonic()
        try:
            yield
        finally:
            if has_turn:
                self._lock.release()


class PluginThread:
    """Runs the timers and link watchers of one section. A subclass runs a behaviour."""

    def __init__(self, name: str, workers: Workers, turns: Turns) -> None:
        self.name, self.guard = name, Guard(name, workers)
        self._workers, self._turns = workers, turns
        self._calls: dict[object, Callable[[], object]] = {}
        self._wakeup = Wakeup() if workers.threads else None
        self._thread: threading.Thread | None = None
        self._since = 0.0  # when the plugin was called, while it runs
        self._is_stuck = self._closed = False

    def start(self) -> None:
        if self._wakeup and not self._thread:
            self._thread = threading.Thread(target=self._run, name=self.name, daemon=True)
            self._thread.start()

    def submit(self, call: Callable[[], object], key: object = None) -> None:
        """A call that still waits under the same key is replaced."""
        if not self._wakeup:
            self.guard.run(call)
        elif len(self._calls) < _MAX_WAITING_CALLS:
            self._calls[key or object()] = call
            self._wakeup.set()

    def has_frames(self) -> bool:
        return False

    def check(self) -> None:
        """Logs when the plugin stops returning, and when it returns again."""
        since = self._since
        is_stuck = bool(since) and time.monotonic() - since > HUNG_SECONDS
        if is_stuck and not self._is_stuck:
            log.warning(
                "the plugin %s has not returned for %d s; other traffic is still forwarded",
                self.name,
                HUNG_SECONDS,
            )
        elif self._is_stuck and not is_stuck:
            log.info("the plugin %s has returned", self.name)
        self._is_stuck = is_stuck

    def close(self, patience: float = 0) -> None:
        """A plugin that is still running after `patience` seconds is interrupted."""
        self._closed = True
        if not (self._wakeup and self._thread) or self._thread is threading.current_thread():
            return
        self._wakeup.set()
        self._thread.join(patience)
        if self._since and time.monotonic() - self._since > max(patience, _TURN_SECONDS):
            ident = ctypes.c_ulong(self._thread.ident or 0)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ident, ctypes.py_object(Abandoned))
            self._thread.join(patience)

    def has_ended(self) -> bool:
        return not (self._thread and self._thread.is_alive())

    @contextmanager
    def _in_plugin(self) -> Iterator[None]:
        with self._turns.taken():
            self._since = time.monotonic()
            try:
                yield
            finally:
                self._since = 0

    def _serve(self) -> None:
        while self._calls and not self._closed:
            with self._in_plugin():
                self.guard.run(self._calls.pop(next(iter(self._calls.copy()))))

    def _run(self) -> None:
        assert self._wakeup
        with suppress(Abandoned, OSError):  # the latter if the router stops with a hung worker
            while not self._closed:
                self._wakeup.wait()
                self._serve()
