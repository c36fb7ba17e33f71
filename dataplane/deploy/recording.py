"""Samples the counters of a running network."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from dataplane.deploy.arrivals import Seconds
from dataplane.deploy.series import Ends, Series, request_series
from dataplane.deploy.streams import Delivery
from dataplane.engine.runtime.router import BaseRouter
from dataplane.inputs import InputError
from dataplane.topology import Event
from dataplane.topology.addressing import Addressing

MAX_VALUES = 50_000_000


class Recorder:
    """Links are measured at their routers, so one between two hosts is left out."""

    def __init__(
        self,
        addressing: Addressing,
        routers: Mapping[str, BaseRouter],
        deliveries: Callable[[], Sequence[Delivery]],
    ) -> None:
        self._topology, self._routers, self._deliveries = addressing.topology, routers, deliveries
        self._times, self._rows = list[float](), list[Seconds]()
        self._receivers = [[*one.received] for one in deliveries()]
        self._counters = defaultdict[Ends, list[tuple[object, str]]](list)
        for end in (end for pair in addressing.pairs for end in pair):
            peer = addressing.peer(end)
            at, field = (end, "sent_bytes") if end.node in routers else (peer, "received_bytes")
            if router := routers.get(at.node):
                workers = router.core.workers
                ports = workers.ports_at(workers.port_index(at.name))
                self._counters[end.node, peer.node] += [(port, field) for port in ports]

    def sample(self, now: float) -> None:
        for router in self._routers.values():
            if router.core.context.accelerator:
                router.counters()  # which adds the kernel's
        row = [sum(getattr(*one) for one in some) for some in self._counters.values()]
        for given, delivery in zip(self._topology.streams, self._deliveries(), strict=True):
            row += [count * given.size for count in delivery.received.values()]
        if len(row) * len(self._rows) > MAX_VALUES:
            raise InputError(f"a recording has up to {MAX_VALUES} values; use a longer interval")
        self._times.append(now)
        self._rows.append(np.array(row, float))

    def series(
        self, requests: Mapping[str, tuple[Seconds, Seconds]], events: Sequence[Event]
    ) -> Series:
        if len(self._times) < 2:
            raise InputError("nothing has been recorded yet; run for at least one interval")
        edges = np.array(self._times)
        rates = iter(np.diff(self._rows, axis=0).T * 8 / np.diff(edges))
        return Series(
            float(edges[0]),
            edges[1:],
            {ends: next(rates) for ends in self._counters},
            [{name: next(rates) for name in names} for names in self._receivers],
            {name: request_series(edges, *arrays) for name, arrays in requests.items()},
            events,
            self._topology,
        )
