"""Runs a behaviour that is written in Python, when the engine has frames for it."""

import functools
import itertools
import logging
import time
import weakref
from collections.abc import Callable
from typing import Any, Protocol

from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.plugins.declarations import Action, Declaration
from dataplane.engine.plugins.guard import SECONDS_BETWEEN_REPORTS
from dataplane.engine.plugins.threads import PluginThread, Turns
from dataplane.engine.workers.group import Workers
from dataplane.engine.workers.steps import Steps

_BATCH_SECONDS = 0.005  # a Scapy behaviour gets as many packets as it handles in that time
log = logging.getLogger("dataplane")
Function = Callable[[Any], object]


class _Adapter(Protocol):
    def run(self, function: Function, call: Callable[..., object]) -> None:
        """Gives the batch to `function`. It passes any calls of the engine to `call`."""


@ffi.def_extern()  # type: ignore[untyped-decorator]
def dp_python_call(handle: CData, _batch: CData) -> None:
    ffi.from_handle(handle)()


def _call_now(function: Any, *arguments: object) -> None:
    function(*arguments)


class Runner(PluginThread):
    def __init__(self, declared: Declaration, workers: Workers, turns: Turns) -> None:
        super().__init__(declared.name, workers, turns)
        self._declared = declared
        self._c: CData = ffi.new("struct dp_plugin *")
        self._functions = weakref.WeakValueDictionary[int, Function]()
        self._numbers = itertools.count(1)
        self._most = lib.DP_BATCH if declared.batch else 1
        self._refused, self._quiet_until = 0, 0.0
        # Imported here, so that a router without such plugins loads neither NumPy nor Scapy.
        self._adapter: _Adapter
        if declared.batch:
            from dataplane.engine.plugins.batch import BatchRunner

            self._adapter = BatchRunner(self.guard, workers, ffi.addressof(self._c, "batch"))
        else:
            from dataplane.engine.plugins.packets import PacketRunner

            self._adapter = PacketRunner(self.guard, workers, ffi.addressof(self._c, "batch"))
        if self._wakeup:
            self._c.wake, self._c.busy = self._wakeup.fileno(), workers.reason(f"{self.name}_busy")
        else:
            me = weakref.proxy(self)
            self._handle = ffi.new_handle(lambda: me._run_batch(_call_now))
            self._c.call, self._c.handle = lib.dp_python_call, self._handle

    def argument_for(self, action: Action, label: CData) -> tuple[CData, object]:
        """A `struct dp_python`, and what must live as long as that."""
        assert callable(self._declared.function)
        function = functools.partial(self._declared.function, **dict(action))
        function.label = label  # type: ignore[attr-defined]  # see `struct dp_held`
        self._functions[number := next(self._numbers)] = function
        return ffi.new("struct dp_python *", (self._c, number)), (self, function)

    def has_frames(self) -> bool:
        return bool(self._c.waiting.count or self._c.batch.count)

    def abandon(self, steps: Steps) -> None:
        steps.call(lib.dp_python_abandon, self._workers.first, self._c)

    def check(self) -> None:
        super().check()
        if self._c.refused != self._refused and time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + SECONDS_BETWEEN_REPORTS
            self._refused = self._c.refused
            log.warning(
                "the plugin %s is too slow for its traffic, and has lost %d packets",
                self.name,
                self._refused,
            )

    def _run_batch(self, call: Callable[..., object]) -> None:
        batch = self._c.batch
        if function := self._functions.get(batch.options):
            self._adapter.run(function, call)
        else:
            reason = int(ffi.cast("uintptr_t", self._workers.reason("action_removed")))
            batch.reason[0 : batch.count] = [reason] * batch.count

    def _serve(self) -> None:
        worker, steps = self._workers.first, Steps()
        while True:
            if not self._closed:
                steps.call(lib.dp_python_take, worker, self._c, self._most)
            self._workers.run(steps, 0)
            if not (count := self._c.batch.count):
                return
            steps, start = Steps(), time.monotonic()
            with self._in_plugin():
                self._run_batch(steps.call)
            steps.call(lib.dp_python_finish, worker, self._c)
            if not self._declared.batch:
                fitting = count * _BATCH_SECONDS / max(time.monotonic() - start, 1e-6)
                self._most = max(1, min(lib.DP_BATCH, int(fitting)))
