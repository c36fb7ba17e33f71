"""Tells a service manager that the router is ready and alive, by sd_notify(3)'s protocol."""

import logging
import os
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_CHECK_SECONDS = 0.5
log = logging.getLogger("dataplane")


def notify(message: bytes) -> None:
    """Does nothing unless a service manager has asked for it."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as manager:
            try:
                manager.sendto(message, "\0" + address[1:] if address[0] == "@" else address)
            except OSError as error:
                log.warning("cannot send %s to the service manager: %s", message.decode(), error)


@contextmanager
def watching(find_fault: Callable[[], str | None]) -> Iterator[None]:
    """Feeds the watchdog while `find_fault` finds none, and logs what it finds."""
    ended, limit = threading.Event(), os.environ.get("WATCHDOG_USEC", "")
    is_ours = limit.isdecimal() and os.environ.get("WATCHDOG_PID") in (None, str(os.getpid()))
    interval = min(_CHECK_SECONDS, max(int(limit), 10_000) / 4e6) if is_ours else _CHECK_SECONDS

    def watch() -> None:
        fault = None
        while not ended.wait(interval):
            earlier, fault = fault, find_fault()
            if fault and fault != earlier:
                log.error("%s, so its packets are not forwarded; restart the router", fault)
            elif earlier and not fault:
                log.warning("all workers forward again")
            if is_ours and not fault:
                notify(b"WATCHDOG=1")

    threading.Thread(target=watch, name="watchdog", daemon=True).start()
    try:
        yield
    finally:
        ended.set()
