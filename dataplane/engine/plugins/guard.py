"""Keeps a plugin's exceptions from the router."""

import logging
import time
from collections.abc import Callable

from dataplane.engine.state.declarations import State, using
from dataplane.engine.workers.group import Workers

log = logging.getLogger("dataplane")
SECONDS_BETWEEN_REPORTS = 10


class Abandoned(BaseException):
    """Raised in a plugin that does not return, once the router has no more use for it."""


class Guard:
    """It logs the tracebacks, but not so often that they flood the log."""

    def __init__(self, name: str, workers: Workers) -> None:
        self.name = name
        self._workers = workers
        self._quiet_until = 0.0

    def _store_of(self, state: State) -> object:
        if state not in self._workers.stores:
            raise RuntimeError(
                f"the router lacks {state!r}; make it a variable of the plugin's file"
            )
        return self._workers.stores[state]

    def run(self, call: Callable[..., object], *arguments: object) -> bool:
        """False if it raised."""
        try:
            with using(self._store_of):
                call(*arguments)
        except KeyboardInterrupt as interrupt:
            self._workers.interrupt = interrupt  # it cannot unwind through C
        except Abandoned:
            pass
        except BaseException:
            if time.monotonic() >= self._quiet_until:
                self._quiet_until = time.monotonic() + SECONDS_BETWEEN_REPORTS
                log.exception("the plugin %s raised; the router goes on", self.name)
        else:
            return True
        return False
