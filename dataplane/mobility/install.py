"""Compiles the [mobility] section, for a host, a gateway or a router that is both."""

import logging
from functools import partial

from dataplane.engine.native import ffi
from dataplane.engine.plugins import section
from dataplane.engine.setup import Setup
from dataplane.engine.worker import Worker
from dataplane.mobility.gateway import EVENTS, Locations
from dataplane.mobility.host import Workloads
from dataplane.mobility.settings import Buffer, Mobility

log = logging.getLogger("dataplane")


class _State:
    def __init__(self, worker: Worker) -> None:
        self.buffers = ffi.new("struct dp_buffers *")
        self.workloads = Workloads(worker, self.buffers)
        self.locations = Locations(worker, self.buffers)
        self._owner: object = None

    def begin(self, owner: object, bounds: Buffer) -> None:
        self._owner = owner
        self.buffers.packets, self.buffers.bytes = bounds.packets, bounds.bytes
        self.buffers.nanoseconds = round(bounds.seconds * 1e9)
        self.buffers.release = bounds.release_rate // 1000

    def end(self, owner: object) -> None:
        """Does nothing if the next configuration has the section too."""
        if owner is self._owner:
            self.workloads.keep_only({})
            self.locations.keep_only({})

    def report(self) -> None:
        self.locations.report_overdue()
        for address, buffer in (*self.workloads.buffers(), *self.locations.buffers()):
            if buffer.overflowed:
                log.warning(
                    "the buffer of %s is full and has lost %d packets; see mobility.buffer",
                    address,
                    buffer.overflowed,
                )
            if buffer.expired:
                log.warning(
                    "%s does not come up; %d packets waited in vain", address, buffer.expired
                )
            buffer.overflowed = buffer.expired = 0


@section("mobility")
def install(setup: Setup, settings: Mobility) -> None:
    worker = setup.tables.worker
    state: _State = worker.state.get("mobility") or _State(worker)
    worker.state["mobility"] = state
    owner = object()
    setup.when_installed.append(partial(state.begin, owner, settings.buffer))
    setup.when_replaced.append(partial(state.end, owner))
    state.workloads.compile(setup, settings.workloads)
    state.locations.compile(setup, settings)
    setup.every(1, state.report)
    setup.gauges["migration_buffered"] = lambda: int(state.buffers.buffered)
    for event in EVENTS:
        setup.gauges[f"moves_{event}"] = partial(state.locations.events.__getitem__, event)
