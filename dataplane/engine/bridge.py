"""Runs behaviours that are written in Python, when the engine has frames for them."""

import functools
import logging
import time
from collections.abc import Callable

from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.plugins import Action
from dataplane.engine.tables import Tables
from dataplane.engine.worker import Worker

log = logging.getLogger("dataplane")
_SECONDS_BETWEEN_REPORTS = 10


class Guard:
    """Keeps a plugin's exception from the router, and its tracebacks from flooding the log."""

    def __init__(self, name: str, worker: Worker) -> None:
        self.name = name
        self._worker = worker
        self._quiet_until = 0.0

    def run(self, call: Callable[..., object], *arguments: object) -> bool:
        """False if it raised."""
        try:
            call(*arguments)
        except KeyboardInterrupt as interrupt:
            self._worker.interrupt = interrupt  # it cannot unwind through C
        except BaseException:
            if time.monotonic() >= self._quiet_until:
                self._quiet_until = time.monotonic() + _SECONDS_BETWEEN_REPORTS
                log.exception("the plugin %s raised; the router goes on", self.name)
        else:
            return True
        return False


def python_function() -> int:
    return int(ffi.cast("uintptr_t", ffi.addressof(lib, "dp_python_behaviour")))


def python_argument(action: Action, tables: Tables) -> CData:
    declared = action._declaration
    assert callable(declared.function)
    function = functools.partial(declared.function, **dict(action))
    columns = tables.shared("batch", lambda: tables.new("struct dp_batch *"))
    guard = Guard(declared.name, tables.worker)
    # Imported here, so that a router without such plugins loads neither NumPy nor Scapy.
    run: Callable[[], None]
    if declared.batch:
        from dataplane.engine.batch import BatchRunner

        run = BatchRunner(function, guard, tables.worker, columns).run
    else:
        from dataplane.engine.packets import PacketRunner

        run = PacketRunner(function, guard, tables.worker, columns).run
    handle = tables.keep(ffi.new_handle(run))
    return tables.new("struct dp_python *", (lib.dp_python_call, handle, columns))


@ffi.def_extern()  # type: ignore[untyped-decorator]
def dp_python_call(handle: CData, _columns: CData) -> None:
    ffi.from_handle(handle)()
