"""Keeps two routers from serving the same address on one interface.

A claim is a name in the abstract socket namespace. That belongs to the network namespace, as the
interface does, and the kernel gives the name up however its process ends.
"""

import errno
import logging
import socket
import struct
from contextlib import ExitStack, suppress

from dataplane.engine.drivers.namespace import Namespace
from dataplane.engine.port import Port
from dataplane.inputs import InputError, IPAddress

_MOST_CLAIMS = 8  # of one port's addresses, since each takes a descriptor
log = logging.getLogger("dataplane")


class AddressClaims:
    def __init__(self, dev: str, namespace: Namespace) -> None:
        self._dev, self._namespace = dev, namespace
        self._held: dict[IPAddress, ExitStack] = {}

    def update(self, port: Port) -> None:
        """If it raises, it has given nothing up."""
        wanted = [*dict.fromkeys(own.ip for own in port.addresses)][:_MOST_CLAIMS]
        with ExitStack() as undo:
            new = {one: undo.enter_context(ExitStack()) for one in wanted if one not in self._held}
            for address, resources in new.items():
                key = f"{self._dev}/{port.vlan or 0}/{address}"
                if holder := claim(key, self._namespace, resources):
                    raise InputError(
                        f"{holder} already has {address} on {self._dev}, so each packet would be "
                        "forwarded twice; stop that router, or use another address"
                    )
            undo.pop_all()
        for address in self._held.keys() - set(wanted):
            self._held.pop(address).close()
        self._held |= new

    def close(self) -> None:
        while self._held:
            self._held.popitem()[1].close()


def claim_mac(dev: str, mac: str, port: Port, namespace: Namespace, resources: ExitStack) -> None:
    """Ports without addresses may share a MAC."""
    if port.addresses and (holder := claim(f"{dev}/{port.vlan or 0}/{mac}", namespace, resources)):
        log.warning(
            "%s also takes the frames for %s on %s, so each packet may be forwarded twice; "
            "stop that router, or give this port a `mac` of its own",
            *(holder, mac, dev),
        )


def claim(key: str, namespace: Namespace, resources: ExitStack) -> str | None:
    """If another has it, returns who."""
    name = f"\0dataplane/{key}"
    sock = resources.enter_context(namespace.socket(socket.AF_UNIX, socket.SOCK_STREAM))
    try:
        sock.bind(name)
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise
    else:
        sock.listen()
        return None
    pid = 0
    sock.setblocking(False)
    with suppress(OSError):
        sock.connect(name)
        pid, _, _ = struct.unpack("3i", sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return f"another router (process {pid})" if pid else "another router"
