"""What routers have in common, whether their ports are in memory or on interfaces."""

import heapq
import random
import threading
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from dataplane.engine.bridge import Guard
from dataplane.engine.native import ffi, lib
from dataplane.engine.reports import Counters, Trace, read_counters, read_traces
from dataplane.engine.settings import Port, Settings
from dataplane.engine.setup import Setup
from dataplane.engine.tables import Tables
from dataplane.engine.watching import parse_filter
from dataplane.engine.worker import Link, Worker
from dataplane.inputs import InputError, located

T = TypeVar("T")
NEVER = 2**64 - 1


@dataclass(order=True)
class _Timer:
    due: int
    order: int
    interval: int = field(compare=False)
    call: Callable[[], object] = field(compare=False)
    guard: Guard = field(compare=False)


def _fixed(ports: Mapping[str, Port]) -> dict[str, Port]:
    """What of the ports cannot change while a router runs."""
    free: dict[str, object] = {"ingress": (), "egress": (), "neighbours": {}}
    return {name: port.model_copy(update=free) for name, port in ports.items()}


class Commanded(Protocol):
    """A router, or the client of its control socket."""

    def _command(self, name: str, **arguments: Any) -> Any: ...


class BaseRouter:
    _has_peers = False  # real or simulated ones, which answer what it asks them
    _simulated = False  # so it must run no commands
    _saved: Mapping[str, Any] = {}  # by feature, while the first configuration is compiled
    _unsaved = False  # it has changed what a state file must know of at once
    _random: random.Random = random.SystemRandom()  # of secrets; a simulation seeds its own

    def __init__(self, config: Settings, links: Mapping[str, Link], now: int, workers: int) -> None:
        self._worker = Worker(config.ports, links, workers)
        for c in self._worker.workers:
            c.now = now
        self._timers: list[_Timer] = []
        self._reconfiguring = threading.Lock()
        self._setup = Setup(weakref.proxy(self), Tables(self._worker), config)  # an empty one
        self._install(self._compile(config))

    @property
    def time(self) -> float:
        """The router's clock, in seconds."""
        return float(self._worker.c.now / 1e9)

    def counters(self) -> Counters:
        return self._call(lambda: read_counters(self._worker, self._missed(), self._setup.gauges))

    def trace(self, count: int = 1, filter: str = "") -> None:
        """Forgets earlier traces, and records the next `count` frames that pass the filter."""
        if not 0 <= count <= lib.DP_MAX_TRACES:
            raise InputError(f"cannot trace {count} frames; ask for at most {lib.DP_MAX_TRACES}")

        chosen = parse_filter(filter, self._worker)

        def start() -> None:
            self._worker.settle()
            for c in self._worker.workers:
                lib.dp_trace_next(c, count)
            self._worker.c.tracer.filter = chosen

        self._call_settled(start)

    def traces(self) -> list[Trace]:
        return self._call(lambda: read_traces(self._worker))

    def send(self, packet: Any, port: str | None = None) -> None:
        """Sends a packet of the router's own: an IP packet by its route, or a frame on `port`."""
        worker = self._worker
        index = lib.DP_NO_PORT if port is None else worker.port_index(port)
        if isinstance(packet, bytes):
            frames = [packet]
        else:
            from dataplane.engine.packets import BROADCAST, frame_bytes

            frames = frame_bytes(packet, worker.macs[port] if port else BROADCAST, BROADCAST)
            frames = frames if port else [frame[14:] for frame in frames]

        def emit() -> None:
            for data in frames if worker.c.dispatching or not worker.c.replaying else ():
                lib.dp_python_emit(worker.c, ffi.NULL, data, len(data), index)
                lib.dp_run(worker.c)

        self._call(emit)

    def reconfigure(self, config: Settings) -> None:
        """Changes to another configuration with the same ports, whole or not at all.

        Flows, neighbours, counters and waiting packets carry over.
        """
        running = self._setup._settings
        old, new = _fixed(running.ports), _fixed(config.ports)
        ports = [name for name in old | new if old.get(name) != new.get(name)]
        with located(config.origin):
            if ports:
                raise InputError(
                    f"ports: {ports[0]} has changed, but only neighbours, ingress and egress can "
                    "while a router runs; start a new router"
                )
            if (config.workers, config.cpus) != (running.workers, running.cpus):
                raise InputError("workers: they cannot change while a router runs; start a new one")
        # No waiting: the holder may itself be waiting for the thread that a timer calls from.
        if not self._reconfiguring.acquire(blocking=False):
            raise RuntimeError("the router is being reconfigured already")
        try:
            setup, former = self._compile(config), self._setup
            self._call_settled(lambda: self._install(setup))
            del former  # here, and not on the thread that forwards
        finally:
            self._reconfiguring.release()

    def _call(self, function: Callable[[], T]) -> T:
        """Runs `function` between batches, on the thread that forwards."""
        return function()

    def _call_settled(self, function: Callable[[], T]) -> T:
        """The same for one that first finishes the frames on their way between workers."""
        return self._call(function)

    def _aside(self, work: Callable[[], T], then: Callable[[T], object]) -> None:
        """Does `work` without holding up packets. `then` gets its result, between batches."""
        then(work())

    def _answer_call(self) -> None:
        if self._worker.c.calling:
            self._worker.c.calling = False
            for call in self._setup.when_called:
                self._guard(call).run(call)

    def _command(self, name: str, **arguments: Any) -> Any:
        """Runs one of the features' commands."""

        def run() -> Any:
            self._between_batches(name)
            if name not in self._setup.commands:
                section = name.partition(".")[0]
                raise InputError(f"the router has no command {name!r}; add `{section}` to its file")
            return self._setup.commands[name](**arguments)

        return self._call(run)

    def _missed(self) -> Mapping[str, int]:
        return {}

    def _compile(self, config: Settings) -> Setup:
        # A weak reference, so that a router's memory goes as soon as its user lets go of it.
        setup = Setup(weakref.proxy(self), Tables(self._worker), config)
        known = dict(self._worker.tables)
        try:
            with located(config.origin):
                setup._build()
        except BaseException:
            self._worker.tables = known  # ids are never given back otherwise
            raise
        return setup

    def _install(self, setup: Setup) -> None:
        self._between_batches("reconfigure")
        setup.tables.install(setup.ports)
        former, self._setup = self._setup, setup
        for call in (*setup.when_installed, *former.when_replaced):
            call()
        now = self._worker.c.now
        self._timers = sorted(
            _Timer(now + interval, order, interval, call, self._guard(call))
            for order, (interval, call) in enumerate(setup._timers)
        )

    def _between_batches(self, name: str) -> None:
        if self._worker.c.dispatching:
            raise RuntimeError(f"a behaviour cannot call {name}(); do that from a timer")

    def _guard(self, call: object) -> Guard:
        return Guard(getattr(call, "__qualname__", repr(call)), self._worker)

    def _next_timer(self) -> int:
        return self._timers[0].due if self._timers else NEVER

    def _fire_timer(self, not_before: int) -> None:
        """Fires the first timer. It makes up for no ticks before `not_before`."""
        timer = heapq.heappop(self._timers)
        timer.due += timer.interval * max(1, (not_before - timer.due) // timer.interval + 1)
        heapq.heappush(self._timers, timer)
        timer.guard.run(timer.call)

    def _set_link(self, name: str, link: Link) -> None:
        changed = self._worker.port(name).up != link.up
        self._worker.set_link(name, link)
        if changed:
            for watcher in self._setup._link_watchers:
                self._guard(watcher).run(watcher, name, link.up)
