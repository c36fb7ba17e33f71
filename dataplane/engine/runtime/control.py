"""A live router's control thread: timers, the workers' news, links, and freeing old tables."""

import logging
import select
import socket
import threading
import time
from collections.abc import Callable

from dataplane.engine.runtime.core import Core

_TICK_SECONDS = 0.1
log = logging.getLogger("dataplane")


class ControlThread(threading.Thread):
    """`watchers` has netlink sockets, each with what to call when it is readable."""

    def __init__(self, core: Core) -> None:
        super().__init__(name="dataplane-control", daemon=True)
        assert core.workers.threads
        self.watchers: dict[socket.socket, Callable[[], object]] = {}
        self._core = core
        self._threads, self._wakes_at = core.workers.threads, 0
        self._tidied = 0.0

    def reschedule(self) -> None:
        """After a change, which may have brought earlier timers or something to tidy."""
        if self._next_due() < self._wakes_at:
            self._wakes_at = 0
            self._threads.news.set()

    def wake(self) -> None:
        self._threads.news.set()

    def has_ended(self, patience: float) -> bool:
        if self.is_alive() and self is not threading.current_thread():
            self.join(patience)
        return not self.is_alive()

    def run(self) -> None:
        context = self._core.context
        while context.running:
            poll = select.poll()
            for source in (
                self._threads.news.fileno(),
                *(one.fileno() for one in [*self.watchers]),
            ):
                poll.register(source, select.POLLIN)
            wait = min(max(0, self._wakes_at - time.monotonic_ns()) / 1e6, 3_600_000)
            ready = {fd for fd, _ in poll.poll(wait)}
            with context.lock:
                if not context.running:
                    return
                try:
                    self._serve(ready)
                except Exception:
                    if context.running:
                        log.exception("an internal error on the control thread; it goes on")
                self._wakes_at = self._next_due()

    def _next_due(self) -> int:
        core, due = self._core, self._core.context.timers.next_due()
        if core.context.plugins or core.compiler.memory.has_garbage() or core.ports.has_resting():
            return min(due, round((self._tidied + _TICK_SECONDS) * 1e9))
        return due

    def _serve(self, ready: set[int]) -> None:
        core, timers = self._core, self._core.context.timers
        if self._threads.news.fileno() in ready:
            self._threads.news.wait()
            core.attend()
        for watcher, call in [*self.watchers.items()]:
            if watcher.fileno() in ready:
                call()
        now = time.monotonic_ns()
        while timers.next_due() <= now:
            timers.fire(not_before=now)
        if now / 1e9 >= self._tidied + _TICK_SECONDS:
            self._tidied = now / 1e9
            self._check_plugins()
            if not self._threads.hung():
                core.reclaim()

    def _check_plugins(self) -> None:
        """Apart from the caller, in which the loop's variable would keep an old plugin alive."""
        for plugin in self._core.context.plugins:
            plugin.check()
