"""The network namespace that an interface is in."""

import ctypes
import os
import socket
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Protocol, TypeVar

T = TypeVar("T")
# From Linux's headers.
CLONE_NEWNET = 0x40000000
_CAPABILITIES = {
    "CAP_NET_ADMIN": 12,
    "CAP_NET_RAW": 13,
    "CAP_IPC_LOCK": 14,
    "CAP_SYS_ADMIN": 21,
    "CAP_PERFMON": 38,
    "CAP_BPF": 39,
}
libc = ctypes.CDLL(None, use_errno=True)


class Namespace(Protocol):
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


def checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def call_in(namespace_fd: int, function: Callable[[], T]) -> T:
    """Calls `function` on a thread that enters the namespace, and then ends."""

    def call() -> T:
        if not os.path.samestat(os.fstat(namespace_fd), os.stat("/proc/thread-self/ns/net")):
            checked(libc.setns(namespace_fd, CLONE_NEWNET))
        return function()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(call).result()


def has_capability(name: str) -> bool:
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return bool(int(status["CapEff"], 16) >> _CAPABILITIES[name] & 1)
