"""What labs and simulations have in common: events, recordings and traces."""

import heapq
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from dataplane.conditions import Conditions
from dataplane.control.config import Config
from dataplane.deploy.arrivals import Seconds
from dataplane.deploy.plan import Plan
from dataplane.deploy.recording import Recorder
from dataplane.deploy.rerouting import Rerouter
from dataplane.deploy.series import Series
from dataplane.deploy.streams import Delivery
from dataplane.engine.runtime.router import BaseRouter
from dataplane.inputs import InputError, IPAddress, check_known, checked, located, parse_address
from dataplane.topology import Event
from dataplane.topology.events import changed_conditions, check_event, links_of, pools_of
from dataplane.topology.traffic import MAX_SECONDS

PROBE_PORT, _MOST_VISITS = 61_001, 64
_SETTLING_SECONDS = 2  # after the last stream or event, for repairs


@dataclass(frozen=True)
class Hop:
    """A packet's visit to a router, `time` seconds after it reached the first."""

    time: float
    router: str
    steps: tuple[str, ...]

    def __str__(self) -> str:
        return "\n    ".join([f"{self.time * 1000:.3f} ms: {self.router}", *self.steps])


def check_seconds(seconds: float) -> None:
    if not 0 <= seconds <= MAX_SECONDS:
        raise InputError(
            f"cannot run for {seconds} s; time only moves forward, by up to {MAX_SECONDS} s"
        )


class Experiment(ABC):
    """A running network. Its events happen, and its samples are taken, inside `run`."""

    routers: Mapping[str, BaseRouter]
    shortest_usual_interval = 1e-6

    def __init__(self, plan: Plan) -> None:
        """`routers` may be filled in later."""
        self.plan, self._rerouter = plan, Rerouter(plan, self.routers)
        self._agenda: list[tuple[float, int, Callable[[], object]]] = []
        self._order, self._last_event = itertools.count(), 0.0
        self._cut, self._failed, self._down = set[int](), set[str](), frozenset[int]()
        self._conditions: list[Conditions] = [*plan.topology.links]
        self._past: list[Event] = []
        self._recorder: Recorder | None = None
        for index, event in enumerate(plan.topology.events):
            with located(plan.topology.loaded_from), located(f"events[{index}]"):
                self._add_event(event)

    @property
    @abstractmethod
    def time(self) -> float:
        """In seconds."""

    @abstractmethod
    def run(self, seconds: float | None = None) -> None:
        """Lets that much time pass; by default, as much as all traffic and events take."""

    @abstractmethod
    def streams(self) -> list[Delivery]:
        """For each stream, in the topology's order: what was sent, and what each host has got."""

    @abstractmethod
    def requests(self, client: str) -> tuple[Seconds, Seconds]:
        """When each of a client's requests starts, and its response time: NaN if it has none."""

    @abstractmethod
    def ended_requests(self, client: str) -> Seconds:
        """The response times of those that are answered or have failed. It is not public."""

    @abstractmethod
    def join(self, host: str, group: str, source: str | None = None) -> None:
        """Lets a host join a group with `membership`, for any source or for the host `source`."""

    @abstractmethod
    def leave(self, host: str, group: str, source: str | None = None) -> None:
        """Undoes `join`."""

    @abstractmethod
    def pause(self, seconds: float) -> None:
        """Lets time pass, and starts nothing. It is not public."""

    def config(self, router: str, **changes: Any) -> Config:
        """A router's configuration with some top-level keys replaced, as `reconfigure` takes it."""
        check_known("router", router, self.routers)
        return self.plan.config(router, **self.plan.addressing.expand(changes))

    def planned_seconds(self) -> float:
        """About how long all traffic and events take. It is not public."""
        starts = (self.requests(one.client)[0] for one in self.plan.topology.requests)
        return max([self._end(), *(float(one.max(initial=0)) for one in starts)])

    def schedule(self, at: float | None = None, **keys: Any) -> None:
        """Adds an event, with the keys that a file gives it. Without `at` it happens now."""
        event = checked(Event, {"at": self.time if at is None else at, **keys})
        if event.at < self.time - 1e-9 and at is not None:
            raise InputError(
                f"at: it is {self.time:g} s already; give a later time, or leave it out"
            )
        check_event(event, self.plan.topology)
        self._add_event(event)
        if at is None:
            self._fire()

    def record(self, interval: float = 0.1) -> None:
        """Samples the links and the streams from now on, for `series`."""
        if not 1e-6 <= interval <= MAX_SECONDS:
            raise InputError(f"an interval of {interval} s is out of range; use 1e-6 or more")
        self._recorder = Recorder(self.plan.addressing, self.routers, self.streams)
        self._sample(self._recorder, self.time, interval, 0)

    def series(self) -> Series:
        """What has been recorded so far."""
        if not self._recorder:
            raise InputError("nothing is being recorded; call record() before run()")
        clients = {one.client: self.requests(one.client) for one in self.plan.topology.requests}
        return self._recorder.series(clients, (*self._past,))

    def trace(
        self, source: str, to: str, port: int = 9, *, tcp: bool = False, seconds: float = 1
    ) -> list[Hop]:
        """Sends one datagram, or a TCP SYN, from a host to another or to an address, and runs for
        `seconds`. Gives its visits to routers, and those of any answer, in the order of time."""
        topology, addressing = self.plan.topology, self.plan.addressing
        check_known("host", source, topology.hosts)
        check_seconds(seconds)
        if not 1 <= port <= 65535:
            raise InputError(f"{port} is not a port; use 1 to 65535")
        if not {":", "."} & {*to}:
            check_known("host", to, topology.hosts)
        address = addressing.address(to) if to in topology.hosts else parse_address(to)
        for router in self.routers.values():
            router.trace(_MOST_VISITS, f"port {PROBE_PORT}")
        try:
            self._probe(source, address, port, tcp)
            self.run(seconds)
            visits = [(x.time, n, x.steps) for n, one in self.routers.items() for x in one.traces()]
        finally:
            for router in self.routers.values():
                router.trace(0)
        visits.sort(key=lambda one: one[0])
        return [Hop(time - visits[0][0], name, steps) for time, name, steps in visits]

    @abstractmethod
    def _probe(self, source: str, address: IPAddress, port: int, tcp: bool) -> None:
        """Sends one packet from PROBE_PORT."""

    @abstractmethod
    def _set_link(self, number: int, up: bool) -> None: ...

    @abstractmethod
    def _set_conditions(self, number: int, conditions: Conditions) -> None: ...

    def _check_event(self, event: Event) -> None:  # noqa: B027
        """Refuses one that this kind of network cannot carry out."""

    def _next_due(self) -> float:
        return self._agenda[0][0] if self._agenda else math.inf

    def _fire(self) -> None:
        """Does all that is due. A simulation's clock counts whole nanoseconds."""
        now = self.time + 1e-9
        while self._next_due() <= now:
            heapq.heappop(self._agenda)[2]()

    def _end(self) -> float:
        """When the streams and the events are over."""
        ends = [one.start + one.seconds for one in self.plan.topology.streams]
        ends += [self._last_event] * bool(self._last_event or self.plan.topology.events)
        return max(ends) + _SETTLING_SECONDS if ends else 0

    def _at(self, time: float, call: Callable[[], object]) -> None:
        heapq.heappush(self._agenda, (time, next(self._order), call))

    def _add_event(self, event: Event) -> None:
        self._check_event(event)
        self._last_event = max(self._last_event, event.at)
        self._at(event.at, partial(self._happen, event))

    def _sample(self, recorder: Recorder, start: float, interval: float, count: int) -> None:
        if recorder is self._recorder:
            recorder.sample(self.time)
            count = max(count + 1, math.floor((self.time - start) / interval) + 1)
            self._at(
                start + count * interval, partial(self._sample, recorder, start, interval, count)
            )

    def _happen(self, event: Event) -> None:
        topology = self.plan.topology
        self._past.append(event)
        if named := event.fail or event.restore:
            self._switch(named, links_of(event, topology), bool(event.restore))
        for number in links_of(event, topology) if event.change else ():
            self._conditions[number - 1] = changed_conditions(self._conditions[number - 1], event)
            self._set_conditions(number, self._conditions[number - 1])
        if host := event.join or event.leave:
            (self.join if event.join else self.leave)(host, str(event.group), event.source)
        for pool in pools_of(event, topology):
            server = event.add_server or event.remove_server or ""
            self._rerouter.set_server(pool, server, bool(event.add_server))

    def _switch(self, named: str | tuple[str, str], links: list[int], up: bool) -> None:
        """A link is up only while both its nodes are, and it has not failed itself."""
        if isinstance(named, str):
            (self._failed.discard if up else self._failed.add)(named)
        else:
            self._cut = self._cut - {*links} if up else self._cut | {*links}
        numbered = enumerate(self.plan.topology.links, 1)
        down = frozenset(n for n, one in numbered if n in self._cut or self._failed & {*one.ends})
        for number in sorted(down ^ self._down):
            self._set_link(number, number not in down)
        self._down = down
        due = self.time + self.plan.topology.reroute_after
        self._at(due, partial(self._rerouter.reroute, down))
