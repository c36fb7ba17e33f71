"""Opens the signals of an application's load, which the engine then reads at each offer."""

import ctypes
import logging
import mmap
import os
import re
import socket
import stat
import struct
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self

from dataplane.balance.settings import Agent
from dataplane.engine.drivers import Namespace, OwnNamespace
from dataplane.engine.native import CData, ffi, lib, packed
from dataplane.engine.workers.steps import Steps

log = logging.getLogger("dataplane")
_NETLINK_SOCK_DIAG, _CLONE_NEWNET = 4, 0x40000000
_NUMBER = re.compile(rb"\s*[-+]?\d|$")  # it is empty while `echo` writes
_LIFETIME = 200_000  # nanoseconds, so that a flood of SYNs does not become one of readings
# Apache 2.4 on 64-bit Linux: APR's own header, then the global score, a score for each process, and
# one for each worker. The first and last have grown over the releases.
_APR_HEADER, _GLOBAL_SIZES, _PROCESS_SIZE, _STATUS_OFFSET = 8, (56, 24), 40, 20


class LoadCounter:
    """Writes the file of an agent with `load = "counter"`, which holds one decimal number."""

    def __init__(self, path: str | os.PathLike[str], value: int = 0) -> None:
        self._file = open(os.open(path, os.O_RDWR | os.O_CREAT, 0o644), "wb", buffering=0)  # noqa: SIM115
        self.set(value)

    def set(self, value: int) -> None:
        """Tells the agent the application's present load."""
        os.pwrite(self._file.fileno(), b"%-20d\n" % value, 0)

    def close(self) -> None:
        """Closes the file, which keeps its last value."""
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _shared_memory_of(path: Path) -> Path:
    """Where APR uses POSIX shared memory, as on Debian, it has two hashes of the file's name."""
    first, second, factor = 0, 0, 63689
    for byte in os.fsencode(path):
        first, second = (first * 33 + byte) % 2**32, (second * factor + byte) % 2**32
        factor = factor * 378551 % 2**32
    return Path(f"/dev/shm/ShM.{first:x}H{second:x}")


def _find_workers(board: mmap.mmap) -> tuple[int, int, int]:
    """The offset of the first worker's status, their number, and the distance between two."""
    if len(board) > _APR_HEADER + max(_GLOBAL_SIZES):
        size, processes, threads = struct.unpack_from("=Qii", board)
        for global_size in (
            _GLOBAL_SIZES if size == len(board) and min(processes, threads) > 0 else ()
        ):
            start = _APR_HEADER + global_size + processes * _PROCESS_SIZE
            stride, rest = divmod(size - start, processes * threads)
            if not rest and stride % 8 == 0 and 200 <= stride <= 1024:
                return start + _STATUS_OFFSET, processes * threads, stride
    raise ValueError("it is no scoreboard of Apache 2.4")


def _socket_in(netns: Path, make: Callable[[], socket.socket]) -> socket.socket:
    """A thread of its own enters the namespace, and the socket stays there."""

    def enter() -> socket.socket:
        libc = ctypes.CDLL(None, use_errno=True)
        with open(os.open(netns, os.O_RDONLY | os.O_NONBLOCK), "rb") as handle:
            if libc.setns(handle.fileno(), _CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        return make()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(enter).result()


class Signal:
    """While it cannot be opened, the agent's own count stands in."""

    def __init__(self, agent: Agent, namespace: Namespace | None, ports: dict[str, Any]) -> None:
        fields = {"vip": list(packed(agent.vip)), **ports}
        self.c: CData = ffi.new("struct dp_signal *", fields)
        self._next: CData = ffi.new("struct dp_signal *", fields)  # no worker reads this one
        self._agent = agent
        self._namespace = namespace or OwnNamespace()
        self._identity: object = None
        self._opened: object = None
        self._complaint = ""

    def follow(self, steps: Steps) -> None:
        """Opens it, again if another file has taken its name."""
        before = self._opened
        self._reopen()
        if self._opened is not before:
            steps.store(self.c, self._next[0])
            steps.keep(before)

    def _reopen(self) -> None:
        agent = self._agent
        path = agent.file or agent.netns
        if path and agent.load == "apache" and _shared_memory_of(path).exists():
            path = _shared_memory_of(path)
        try:
            status = path.stat() if path else None
            identity = (status.st_dev, status.st_ino) if status else "own"
            if identity != self._identity:
                self._next.read, self._identity = ffi.NULL, None
                self._opened = self._open(path) if agent.file and path else self._open_queue()
                self._identity = identity
            if agent.load == "counter" and not _NUMBER.match(os.pread(self._next.fd, 31, 0)):
                raise ValueError("it holds no number")
            self._complaint = ""
        except (OSError, ValueError) as error:
            self._next.read, self._identity, self._opened = ffi.NULL, None, None
            complaint = getattr(error, "strerror", None) or str(error)
            if complaint != self._complaint:
                log.warning(
                    "agent %s: cannot read its load from %s (%s); "
                    "it counts connections until it can",
                    agent.sid,
                    path or "the kernel",
                    complaint,
                )
            self._complaint = complaint

    def _use(self, reader: str, lifetime: int) -> None:
        self._next.lifetime, self._next.stale_at, self._next.read = (
            lifetime,
            0,
            ffi.addressof(lib, reader),
        )

    def _open(self, path: Path) -> object:
        if not stat.S_ISREG(path.stat().st_mode):
            raise ValueError("it is no regular file")
        file = path.open("rb", buffering=0)
        if self._agent.load == "counter":
            self._next.fd = file.fileno()
            self._use("dp_read_counter", 0)
            return file
        with file:
            board = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
        offset, self._next.count, self._next.stride = _find_workers(board)
        view = ffi.from_buffer("uint8_t[]", board)
        self._next.statuses = view + offset
        self._use("dp_read_scoreboard", _LIFETIME)
        return view

    def _open_queue(self) -> object:
        kind = (socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_SOCK_DIAG)
        netns = self._agent.netns
        opened = (
            _socket_in(netns, lambda: socket.socket(*kind))
            if netns
            else self._namespace.socket(*kind)
        )
        self._next.fd = opened.fileno()
        self._use("dp_read_accept_queue", _LIFETIME)
        return opened
