"""A router on Linux interfaces, which forwards on threads of its own."""

import logging
import os
import random
import sys
import threading
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from dataplane.engine.drivers import Driver, Namespace, OwnNamespace, SharedDriver, driver_for
from dataplane.engine.drivers.host import find_hazards
from dataplane.engine.native import lib
from dataplane.engine.port import Port
from dataplane.engine.rib.feature import Context
from dataplane.engine.rib.settings import Settings
from dataplane.engine.runtime import state as state_file
from dataplane.engine.runtime.control import ControlThread
from dataplane.engine.runtime.core import HISTORY
from dataplane.engine.runtime.hosts import Hosts
from dataplane.engine.runtime.router import BaseRouter
from dataplane.engine.workers.group import Workers
from dataplane.engine.workers.steps import Steps
from dataplane.engine.workers.threads import check_cpus
from dataplane.inputs import located

# The longest wait for the GIL while a plugin computes. Python's default is 5 ms.
_SWITCH_SECONDS = 0.0002
_PLUGINS_SECONDS = 0.5  # that a plugin gets to return when the router closes
_NEVER_FREED: list[object] = []  # routers with a worker that is still at work
log = logging.getLogger("dataplane")


class LiveRouter(BaseRouter):
    """Opens its interfaces and forwards, without the GIL, until it is closed.

    Its methods may be called from any thread. Use it in a `with` block, or call `close`.
    It starts from the file `state`, and keeps there what connections need to outlast it. The
    other keywords serve labs and transfers, and are not public.
    """

    def __init__(
        self,
        config: Settings,
        *,
        state: str | os.PathLike[str] | None = None,
        namespaces: Mapping[str, Namespace] | None = None,
        far_ends: Mapping[str, Namespace] | None = None,
        exclusive: bool = True,
    ):
        path = None if state is None else Path(state)
        saved = state_file.load(path) if path else {}
        with located(config.origin):
            check_cpus(config.cpus)
        sys.setswitchinterval(min(sys.getswitchinterval(), _SWITCH_SECONDS))
        workers = Workers(config.workers, live=True)
        context = Context(workers, random.SystemRandom(), True, False, saved, far_ends or {})
        super().__init__(context, self._open)
        assert workers.threads
        self._threads, self._exclusive = workers.threads, exclusive
        self._make_accelerator = config.registry.accelerator
        self._namespaces = dict(namespaces or {})
        self._usual = next(iter(self._namespaces.values()), None) or OwnNamespace()
        context.namespace = self._usual
        self._examined: Mapping[str, Port] = {}
        self._control = ControlThread(self.core)
        self._resources, self._closing = ExitStack(), threading.RLock()
        self._hosts = Hosts(self.core, self._namespaces, self._control, self._resources)
        self._saver: state_file.Saver | None = None
        self.core.after_change = self._after_change
        try:
            self.core.load(config)
            self._threads.start(config.cpus)
            with context.lock:
                self._hosts.start()
        except BaseException:
            self.close()
            raise
        context.saved = {}
        self._control.start()
        if path:
            self._saver = state_file.Saver(path, self._snapshot, context.unsaved)

    def close(self) -> None:
        """Stops forwarding and releases the interfaces. Counters and traces can still be read.

        Raises OSError if the state file could not be brought up to date.
        """
        with self._closing:
            if self.core.context.running:
                self._stop()
            if self._saver:
                self._saver.close()

    def find_fault(self) -> str | None:
        """Says why the router does not do its work, if so. It is not public."""
        has_died = self.core.context.running and not self._control.is_alive()
        return self._threads.hung() or ("the control thread has ended" if has_died else None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _stop(self) -> None:
        context, workers = self.core.context, self.core.workers
        for driver in self._hosts.drivers().values():
            if isinstance(driver, SharedDriver):
                driver.release()
        context.accelerator.stop()
        context.running = False
        for feature in [*context.features.values()]:
            feature.stop()
        has_ended = self._threads.stop()
        self._control.wake()
        for plugin in [*context.plugins]:
            plugin.close(_PLUGINS_SECONDS)
        if not has_ended:
            log.error(
                "%s, so the router stops without it", self._threads.hung() or "a worker hangs"
            )
            _NEVER_FREED.append(self)
            return
        with context.lock:
            workers.settle()
            steps = Steps()
            for port in self.core.ports.running.values():
                port.backend.missed()  # its last reading
                for each in workers.ports_at(port.attachment.index):
                    steps.call(lib.dp_port_detach, each)
                steps.then(port.resources.close)
            steps.call(lib.dp_threads_close, self._threads.c)
            workers.run(steps)
            context.accelerator.close()
            self._resources.close()
        if self._control.has_ended(_PLUGINS_SECONDS):
            with context.lock:
                self._threads.news.close()

    def _open(self, name: str, port: Port, index: int, resources: ExitStack) -> Driver:
        context, namespace = self.core.context, self._namespaces.setdefault(name, self._usual)
        if not context.running:
            raise OSError("the router is closed")
        self._hosts.watch(namespace, port.shared)
        far_end, count = context.far_ends.get(name), len(context.workers.each)
        if port.ebpf and not context.accelerator:
            context.accelerator = self._make_accelerator(self.core, namespace)
        programs = port.ebpf and resources.enter_context(context.accelerator.load(port, index))
        return driver_for(port)(
            name, port, namespace, far_end, resources, count, self._exclusive, programs
        )

    def _after_change(self) -> None:
        core = self.core
        if core.settings.ports is not self._examined:
            self._warn_of_hazards(core.settings.ports)
        if core.tables.promiscuous.take_news():
            for name, driver in self._hosts.drivers().items():
                driver.set_promiscuous(name in core.tables.promiscuous.counts)
        self._hosts.divide()
        self._control.reschedule()

    def _warn_of_hazards(self, ports: Mapping[str, Port]) -> None:
        new = [
            name
            for name, port in ports.items()
            if _outline(self._examined.get(name)) != _outline(port)
        ]
        self._examined = ports
        for namespace in dict.fromkeys(self._namespaces[name] for name in new):
            there = {name: ports[name] for name in new if self._namespaces[name] is namespace}
            for hazard in find_hazards(there, namespace):
                log.warning("%s", hazard)

    def _snapshot(self, names: set[str] | None) -> dict[str, Any]:
        """By feature, what it saves; or None if it is not among `names`, and so has not changed."""
        core, parts = self.core, dict[str, Any]()
        with core.context.lock:
            for feature in core.context.features.values():
                if names is not None and feature.name not in names:
                    parts[feature.name] = None
                elif finish := feature.save():
                    parts[feature.name] = finish
            if history := core.history.save():
                parts[HISTORY] = lambda: history
        return {name: finish and finish() for name, finish in parts.items()}


def _outline(port: Port | None) -> object:
    return port and port.addresses
