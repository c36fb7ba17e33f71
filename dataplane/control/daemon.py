"""What `dataplane run` does: a router with its control socket, metrics and signals."""

import logging
import math
import signal
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from queue import Empty, SimpleQueue

from dataplane.control import systemd
from dataplane.control.config import Config
from dataplane.control.operator import Operator
from dataplane.control.server import serve
from dataplane.engine.native import lib
from dataplane.engine.rib.settings import changed
from dataplane.engine.runtime.extensions import EXTENSION, Extension
from dataplane.engine.runtime.live import LiveRouter
from dataplane.inputs import InputError

_STOP = (signal.SIGINT, signal.SIGTERM)
# After that many seconds without progress the process is killed: until Python has noticed the
# signal, and then until the state is saved.
_SECONDS_TO_NOTICE, _SECONDS_TO_STOP = 10, 60
log = logging.getLogger("dataplane")


def run(
    load: Callable[[], Config], control: Path | None, state: Path | None, metrics: str | None
) -> LiveRouter:
    """Returns the closed router after SIGINT or SIGTERM. SIGHUP reloads it."""
    hangups = SimpleQueue[int]()
    signal.signal(signal.SIGHUP, lambda number, _: hangups.put(number))
    router, extensions = _start(load(), state)
    with router, ExitStack() as parts:
        router.core.can_keep = state is not None
        operator = Operator(router, load, extensions)
        parts.enter_context(systemd.watching(router.find_fault))
        if control:
            parts.enter_context(serve(operator, control))
        if metrics:
            from dataplane.control.metrics import serve_metrics

            parts.enter_context(serve_metrics(router.core, metrics))
        for extension in extensions:
            parts.enter_context(extension.running(router.core))
        try:
            ports = router.counters().ports
            names = (name if port.up else f"{name} (down)" for name, port in ports.items())
            log.info("forwarding on %s", ", ".join(names))
            systemd.notify(b"READY=1")
            while True:
                with suppress(Empty):
                    hangups.get(timeout=1)
                    _reload(operator)
        except KeyboardInterrupt:
            for number in _STOP:
                signal.signal(number, signal.SIG_IGN)
            lingering = max((one.seconds_to_stop for one in extensions), default=0)
            signal.alarm(_SECONDS_TO_STOP + math.ceil(lingering))
            router.core.history.warn("stopping undoes")
    if fault := router.find_fault():
        raise OSError(f"the router has stopped, but {fault}")
    return router


def _start(config: Config, state: Path | None) -> tuple[LiveRouter, list[Extension]]:
    for number in _STOP:
        signal.signal(number, signal.default_int_handler)
    lib.dp_limit_stopping(_SECONDS_TO_NOTICE)
    changing, settings = threading.RLock(), changed(config)
    declared = config.registry.choices(EXTENSION).values()
    extensions: list[Extension] = [one.function(config, changing) for one in declared]
    for extension in extensions:
        settings = extension.adjust(settings)
    router = LiveRouter(settings, state=state)
    for extension in extensions:
        extension.loaded(router.core.settings)
    return router, extensions


def _reload(operator: Operator) -> None:
    try:
        operator.reload()
    except (InputError, MemoryError) as error:
        log.error("nothing has changed: %s", str(error) or "out of memory")
