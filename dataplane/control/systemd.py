"""The readiness protocol of sd_notify(3)."""

import logging
import os
import socket

log = logging.getLogger("dataplane")


def notify_ready() -> None:
    """Does nothing unless a service manager has asked for it."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            try:
                manager.sendto(b"READY=1", "\0" + address[1:] if address[0] == "@" else address)
            except OSError as error:
                log.warning("cannot tell the service manager that it runs: %s", error)
