"""Grows and shrinks a chain as its last instance asks: section 9.2.2 of the thesis."""

import logging
from collections import Counter
from collections.abc import Callable

from dataplane.balance.settings import Hook, Service
from dataplane.engine.native import CData, lib
from dataplane.engine.processes import run_hook
from dataplane.engine.rib.feature import Context
from dataplane.inputs import IPAddress

log = logging.getLogger("dataplane")
EVENTS = ("instances_started", "instances_stopped", "scale_hooks_failed")
_REST = 5  # seconds after a hook has failed, before a dead instance is replaced again


class Scaler:
    """One hook runs at a time. What is asked meanwhile is asked again after the next window."""

    def __init__(self, context: Context, events: Counter[str], changed: Callable[[], None]) -> None:
        self.leaving: IPAddress | None = None  # it drains
        self.newcomers: dict[IPAddress, float] = {}  # by when each is due to be seen up
        self._context = context
        self._events = events
        self._changed = changed
        self._service: Service | None = None
        self._instances: frozenset[IPAddress] = frozenset()
        self._deadline = self._resting_until = 0.0
        self._in_hook = False

    def instances(self, service: Service) -> frozenset[IPAddress]:
        """The backends that are meant to be running."""
        listed = frozenset(one.sid for one in service.backends)
        if not service.scale:
            return listed
        first = [one.sid for one in service.backends if one.weight][: service.scale.initial]
        return self._instances & listed or frozenset(first)

    def configure(self, service: Service, listed: frozenset[IPAddress]) -> None:
        self._service = service
        self._instances = self.instances(service) if service.scale else listed
        if not service.scale or all(one.sid != self.leaving for one in service.backends):
            self.leaving = None

    def act(self, request: int, server: Callable[[IPAddress], CData]) -> None:
        service = self._service
        if not service or not (scale := service.scale) or self._in_hook:
            return
        usable = [one.sid for one in service.backends if one.weight]
        running = [sid for sid in usable if sid in self._instances]
        spare = [sid for sid in usable if sid not in self._instances]
        # One that has just been started gets its time to come up.
        now = self._context.workers.now / 1e9
        up = [
            sid
            for sid in running
            if server(sid).health == lib.DP_SERVING or now < self.newcomers.get(sid, 0)
        ]
        if len(up) < scale.least and (spare or self.leaving) and now >= self._resting_until:
            request = lib.DP_GROW
        if self.leaving and request == lib.DP_GROW:
            sid, self.leaving = self.leaving, None
            self._join(sid)
        elif self.leaving:
            if server(self.leaving).drained or now >= self._deadline:
                sid, self.leaving = self.leaving, None
                self._run(
                    service, scale.stop, sid, lambda: self._events.update(["instances_stopped"])
                )
        elif request == lib.DP_GROW and spare:
            self._run(
                service, scale.start, spare[0], lambda: self._started(spare[0], scale.timeout)
            )
        elif request == lib.DP_GROW:
            log.warning("%s: the chain is overloaded, and all its backends run; add some", service)
        elif request == lib.DP_SHRINK and len(up) > scale.least:
            self.leaving, self._deadline = up[-1], now + scale.timeout
            self._instances -= {self.leaving}
            self._changed()

    def _started(self, sid: IPAddress, patience: float) -> None:
        self._events["instances_started"] += 1
        self.newcomers[sid] = self._context.workers.now / 1e9 + patience
        self._join(sid)

    def _join(self, sid: IPAddress) -> None:
        self._instances |= {sid}
        self._changed()

    def _run(
        self, service: Service, hook: Hook, sid: IPAddress, succeeded: Callable[[], None]
    ) -> None:
        def work() -> Exception | None:
            try:
                if callable(hook):
                    hook(str(sid))
                elif not self._context.simulated:
                    variables = {
                        "DATAPLANE_SID": sid,
                        "DATAPLANE_VIP": service.vip,
                        "DATAPLANE_PORT": service.port,
                    }
                    timeout = service.scale.timeout if service.scale else None
                    run_hook(hook, {name: str(value) for name, value in variables.items()}, timeout)
            except Exception as error:
                return error
            return None

        def then(error: Exception | None) -> None:
            self._in_hook = False
            if error is None:
                succeeded()
            else:
                self._events["scale_hooks_failed"] += 1
                self._resting_until = self._context.workers.now / 1e9 + _REST
                log.error(
                    "%s: the hook for %s has failed: %s", service, sid, str(error) or repr(error)
                )

        self._in_hook = True
        self._context.aside(work, then)
