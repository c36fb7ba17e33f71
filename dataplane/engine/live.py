"""A router on Linux interfaces, which forwards on threads of its own."""

import logging
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self, TypeVar

from dataplane.engine import state as state_file
from dataplane.engine.drivers import DRIVERS, Driver, Namespace, OwnNamespace, watch_links
from dataplane.engine.host import find_hazards
from dataplane.engine.native import lib
from dataplane.engine.router import BaseRouter
from dataplane.engine.settings import Settings
from dataplane.engine.setup import Setup
from dataplane.engine.threads import Threads, check_cpus
from dataplane.inputs import located

T = TypeVar("T")
# The most that a worker waits for the GIL while another thread computes. Python's default is 5 ms.
_SWITCH_SECONDS = 0.0002
_SECONDS_TO_CATCH_UP = 0.02
log = logging.getLogger("dataplane")


class LiveRouter(BaseRouter):
    """Opens its interfaces and forwards, without the GIL, until it is closed.

    Its methods may be called from any thread. Use it in a `with` block, or call `close`.
    It starts from the file `state`, and keeps there what connections need to outlast it.
    """

    _has_peers = True

    def __init__(
        self,
        config: Settings,
        *,
        state: str | os.PathLike[str] | None = None,
        _namespaces: Mapping[str, Namespace] | None = None,
        _far_ends: Mapping[str, Namespace] | None = None,
        _exclusive: bool = True,
    ):
        self._state = None if state is None else Path(state)
        self._saved = state_file.load(self._state) if self._state else {}
        self._saver: state_file.Saver | None = None
        self._far_ends = _far_ends or {}  # by port, where that is known
        sys.setswitchinterval(min(sys.getswitchinterval(), _SWITCH_SECONDS))
        self._lock = threading.Lock()
        self._calls: deque[tuple[Callable[[], Any], Future[Any]]] = deque()
        self._running = False
        self._started = threading.Event()
        own = OwnNamespace()
        namespaces = {name: (_namespaces or {}).get(name, own) for name in config.ports}
        self._drivers: dict[str, Driver] = {}
        with located(config.origin):
            check_cpus(config.cpus)
        with ExitStack() as resources:
            self._wake = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
            resources.callback(os.close, self._wake)
            self._watchers = [
                resources.enter_context(watch_links(namespace))
                for namespace in set(namespaces.values())
            ]
            for name, port in config.ports.items():
                with located(config.origin), located(f"ports.{name}"):
                    self._drivers[name] = DRIVERS[port.driver](
                        name,
                        port,
                        namespaces[name],
                        self._far_ends.get(name),
                        resources,
                        config.workers,
                        _exclusive,
                    )
            for namespace in dict.fromkeys(namespaces.values()):
                ports = {
                    name: one for name, one in config.ports.items() if namespaces[name] is namespace
                }
                for hazard in find_hazards(ports, namespace):
                    log.warning("%s", hazard)
            links = {name: driver.link() for name, driver in self._drivers.items()}
            super().__init__(config, links, time.monotonic_ns(), config.workers)
            for name, driver in self._drivers.items():
                driver.attach(self._worker.port_of_each(name))
            self._threads = resources.enter_context(Threads(self._worker.workers, config.cpus))
            self._resources = resources.pop_all()
        self._running, self._saved = True, {}
        self._thread = threading.Thread(target=self._forward, name="dataplane", daemon=True)
        self._thread.start()
        self._started.set()
        if self._state:
            self._saver = state_file.Saver(
                self._state, self._thread, self._snapshot, lambda: self._unsaved
            )

    def close(self) -> None:
        """Stops forwarding and releases the interfaces. Counters and traces can still be read.

        Raises OSError if the state file could not be brought up to date.
        """
        with self._lock:
            if self._running:
                self._running = False
                os.eventfd_write(self._wake, 1)
        if threading.current_thread() is not self._thread:
            self._thread.join()
            if self._saver:
                self._saver.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _call(self, function: Callable[[], T]) -> T:
        if threading.current_thread() is self._thread:
            with self._threads.paused():
                return function()
        future: Future[T] = Future()
        with self._lock:
            queued = self._running
            if queued:
                self._calls.append((function, future))
                os.eventfd_write(self._wake, 1)
        if queued:
            return future.result()
        self._thread.join()
        return function()

    def _call_settled(self, function: Callable[[], T]) -> T:
        """All workers stand still for that, so a backlog is worked off beforehand. Where it does
        not go by itself, the frames that would keep it up are shed."""
        rings, deadline = self._worker.rings, time.monotonic() + _SECONDS_TO_CATCH_UP
        if not rings or threading.current_thread() is self._thread:
            return self._call(function)
        try:
            while self._running and lib.dp_workers_backlog(rings) > lib.DP_BATCH:
                if time.monotonic() > deadline:
                    lib.dp_workers_shed(rings, True)
                time.sleep(0.001)
            return self._call(function)
        finally:
            lib.dp_workers_shed(rings, False)

    def _aside(self, work: Callable[[], T], then: Callable[[T], object]) -> None:
        def run() -> None:
            self._started.wait()
            time.sleep(_SWITCH_SECONDS)  # while the thread that has asked goes back to forwarding
            result = work()
            self._call(lambda: self._running and self._guard(then).run(then, result))

        threading.Thread(target=run, name="dataplane-aside", daemon=True).start()

    def _install(self, setup: Setup) -> None:
        former = self._setup.tables.presence
        super()._install(setup)
        for index, (name, driver) in enumerate(self._drivers.items()):
            if setup.tables.presence[index] != former[index]:
                self._worker.announce(name)
            # A NIC's VLAN filter passes only the tags of the kernel's own VLAN devices otherwise.
            driver.set_promiscuous(name in setup.promiscuous or bool(setup.ports[name].vlan))

    def _snapshot(self) -> dict[str, Any]:
        self._unsaved = False
        parts = self._call(lambda: {name: one() for name, one in self._setup.savers.items()})
        return {name: finish() for name, finish in parts.items()}

    def _missed(self) -> Mapping[str, int]:
        return {name: driver.missed() for name, driver in self._drivers.items()}

    def _forward(self) -> None:
        events = [self._wake, *(watcher.fileno() for watcher in self._watchers)]
        try:
            self._threads.start()
            while self._running:
                lib.dp_live_run(
                    self._worker.c, self._threads.c, events, len(events), self._next_timer()
                )
                with suppress(BlockingIOError):
                    os.eventfd_read(self._wake)
                links_changed = self._read_notices()
                if links_changed or self._calls or self._worker.c.calling:
                    with self._threads.paused():
                        if links_changed:
                            self._follow_links()
                        self._serve_calls()
                        self._answer_call()
                now = self._worker.c.now
                while self._next_timer() <= now:
                    self._fire_timer(not_before=now)
        finally:
            with self._lock:
                self._running = False
            self._threads.stop()
            self._worker.settle()
            self._serve_calls()
            self._missed()
            for name in self._drivers:
                for port in self._worker.port_of_each(name):
                    port.up = False
                    lib.dp_port_changed(port)
            self._resources.close()

    def _serve_calls(self) -> None:
        while self._calls:
            function, future = self._calls.popleft()
            try:
                future.set_result(function())
            except Exception as error:
                future.set_exception(error)

    def _read_notices(self) -> bool:
        changed = False
        for watcher in self._watchers:
            while True:
                try:
                    watcher.recv(1)
                except BlockingIOError:
                    break
                except OSError:  # notices were lost, which is no harm: every link is asked anew
                    pass
                changed = True
        return changed

    def _follow_links(self) -> None:
        for name, driver in self._drivers.items():
            driver.follow()
            link = driver.link()
            if changed := link.up != self._worker.port(name).up:
                log.info("port %s is %s", name, "up" if link.up else "down")
            if moved := (self._worker.ports[name].mac or link.mac) != self._worker.macs[name]:
                log.info("port %s has the MAC address %s now", name, link.mac)
                self._worker.set_mac(name, link.mac)
            if changed or moved:
                self._worker.announce(name)
            self._set_link(name, link)
