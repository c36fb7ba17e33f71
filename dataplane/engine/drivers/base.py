"""What all drivers do with a Linux interface."""

import array
import fcntl
import hashlib
import os
import socket
import struct
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Protocol

from dataplane.engine.native import CData
from dataplane.engine.settings import Port
from dataplane.engine.worker import Link
from dataplane.inputs import InputError

# From Linux's headers; the same on x86-64 and Arm.
SIOCGIFFLAGS, SIOCGIFMTU, SIOCETHTOOL = 0x8913, 0x8921, 0x8946
IFF_UP, IFF_RUNNING, RTMGRP_LINK = 0x1, 0x40, 1


class Namespace(Protocol):
    """The network namespace that an interface is in."""

    def socket(self, family: int, type: int, proto: int = 0) -> socket.socket: ...
    def open_tun(self) -> int: ...
    def open_self(self) -> int: ...
    def read(self, path: str) -> str: ...


class OwnNamespace:
    def socket(self, family: int, type: int, proto: int = 0) -> socket.socket:
        return socket.socket(family, type, proto)

    def open_tun(self) -> int:
        return os.open("/dev/net/tun", os.O_RDWR)

    def open_self(self) -> int:
        return os.open("/proc/thread-self/ns/net", os.O_RDONLY)

    def read(self, path: str) -> str:
        return Path(path).read_text()


def watch_links(namespace: Namespace) -> socket.socket:
    """A socket that becomes readable whenever an interface changes."""
    watcher = namespace.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
    watcher.bind((0, RTMGRP_LINK))
    watcher.setblocking(False)
    return watcher


def made_up_mac(interface: str) -> str:
    return (b"\x02" + hashlib.sha256(interface.encode()).digest()[:5]).hex(":")


class Driver(ABC):
    """An open interface. `resources` closes it."""

    mac: str

    def __init__(
        self, name: str, port: Port, namespace: Namespace, resources: ExitStack, workers: int
    ) -> None:
        self.interface = port.interface or name
        self._settings = port
        self._namespace = namespace
        self._resources = resources
        self._control = resources.enter_context(namespace.socket(socket.AF_INET, socket.SOCK_DGRAM))
        self._workers = workers
        try:
            self._open()
        except OSError as error:
            raise InputError(self._explain(error)) from None

    def link(self) -> Link:
        try:
            (flags,) = self._ask(SIOCGIFFLAGS, "H")
            (mtu,) = self._ask(SIOCGIFMTU, "i")
        except OSError:
            return self._link_when_absent()
        return Link(self.mac, mtu, bool(flags & IFF_UP and flags & IFF_RUNNING), offloads=True)

    def follow(self) -> None:  # noqa: B027
        """Takes up an interface that has come, or come back."""

    def set_promiscuous(self, wanted: bool) -> None:  # noqa: B027
        """Asks for the frames to other MAC addresses too."""

    @abstractmethod
    def attach(self, ports: Sequence[CData]) -> None:
        """`ports` has this port of each worker."""

    def missed(self) -> int:
        return 0

    @abstractmethod
    def _open(self) -> None: ...

    def _link_when_absent(self) -> Link:
        return Link(self.mac, up=False)

    def _explain(self, error: OSError) -> str:
        return f"cannot open {self.interface}: {error.strerror}"

    def _ethtool(self, command: int, words: int) -> "array.array[int]":
        """The 32-bit words of its answer, from the command on."""
        answer = array.array("I", [command] + [0] * (words - 1))
        self._ask(SIOCETHTOOL, "P", answer.buffer_info()[0])
        return answer

    def _ask(self, request: int, layout: str, *values: object) -> tuple[int, ...]:
        """One ioctl on a `struct ifreq`."""
        given = struct.pack(layout, *values) if values else b""
        question = struct.pack("16s24s", self.interface.encode(), given)
        return struct.unpack_from(layout, fcntl.ioctl(self._control, request, question), 16)
