"""Compiles the [mobility] section, for a host, a gateway or a router that is both."""

import logging
from collections.abc import Callable
from typing import Any

from dataplane.engine.native import CData, ffi
from dataplane.engine.rib.feature import Context, Feature
from dataplane.engine.rib.setup import Setup
from dataplane.engine.workers.steps import Steps
from dataplane.mobility.gateway import EVENTS, Locations
from dataplane.mobility.host import Workloads
from dataplane.mobility.settings import Mobility

log = logging.getLogger("dataplane")


class _Mobility(Feature):
    name = "mobility"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._buffers: CData = ffi.new("struct dp_buffers *")
        self.workloads = Workloads(context.workers, self._buffers)
        self.locations = Locations(context.workers, self._buffers)

    def prepare(self, setup: Setup, settings: Mobility) -> Callable[[Steps], None]:
        bounds = settings.buffer
        parts = self.workloads.compile(setup), self.locations.compile(setup, settings)
        setup.every(1, self._report)

        def commit(steps: Steps) -> None:
            steps.set(self._buffers, packets=bounds.packets, bytes=bounds.bytes)
            steps.set(self._buffers, nanoseconds=round(bounds.seconds * 1e9))
            steps.set(self._buffers, release=bounds.release_rate // 1000)
            for part in parts:
                part(steps)

        return commit

    def commit(self, prepared: Callable[[Steps], None], steps: Steps) -> None:
        prepared(steps)

    def close(self, steps: Steps) -> None:
        self.workloads.keep_only({}, steps)
        self.locations.keep_only({}, steps)

    def commands(self) -> dict[str, Callable[..., Any]]:
        names = ("show", "probe", "answer", "give_up")
        return {f"mobility.{name}": getattr(self.locations, name) for name in names}

    def gauges(self) -> dict[str, int]:
        moves = {f"moves_{event}": self.locations.events[event] for event in EVENTS}
        return {"migration_buffered": self._buffers.buffered, **moves}

    def held(self, steps: Steps) -> Callable[[], int]:
        buffers = steps.read(self._buffers)
        return lambda: sum(buffers.held)

    def _report(self) -> None:
        self.locations.report_overdue()
        for address, buffer in (*self.workloads.buffers(), *self.locations.buffers()):
            if not (buffer.overflowed or buffer.expired):
                continue
            lost = (steps := Steps()).read(ffi.addressof(buffer))
            steps.set(buffer, overflowed=0, expired=0)
            self.context.workers.run(steps, 0)
            if lost.overflowed:
                log.warning(
                    "the buffer of %s is full and has lost %d packets; see mobility.buffer",
                    address,
                    lost.overflowed,
                )
            if lost.expired:
                log.warning("%s does not come up; %d packets waited in vain", address, lost.expired)


install = _Mobility.section()
