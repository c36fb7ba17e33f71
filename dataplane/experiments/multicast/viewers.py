"""Viewers with ordinary sockets, and taps on the links that lead to them."""

import selectors
import socket
import struct
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from ipaddress import ip_address
from itertools import pairwise

from dataplane.lab.lab import Lab
from dataplane.lab.sockets import join_group

PORT = 5004
_TAIL = struct.Struct("!2sHI")  # of the datagrams of `broadcast`
_ALL_PROTOCOLS = 3


@dataclass
class Viewing:
    """One socket's. Times are in seconds."""

    host: str
    stream: int
    sock: socket.socket
    joined: float
    first: float | None = None
    left: float | None = None
    numbers: list[int] = field(default_factory=list)

    def gaps(self, start: int = 0) -> list[int]:
        """The lengths of the runs that were lost, from its datagram `start` on."""
        numbers = sorted({*self.numbers[max(0, start - 1) :]})
        return [later - earlier - 1 for earlier, later in pairwise(numbers)]


class Audience(ExitStack):
    """`seen` has the times at which each link carried each stream."""

    def __init__(self, lab: Lab) -> None:
        super().__init__()
        self._lab, self._selector = lab, self.enter_context(selectors.DefaultSelector())
        self.seen = defaultdict[tuple[str, int], list[float]](list)

    def tap(self, link: str, node: str, interface: str) -> None:
        sock = self._lab.namespaces[node].socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        sock.bind((interface, _ALL_PROTOCOLS))
        self._register(sock, partial(self._see, link))

    def join(self, host: str, stream: int, address: str, source: str | None = None) -> Viewing:
        """For a unicast address it only listens."""
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        sock = self._lab.hosts[host].socket(family, socket.SOCK_DGRAM)
        sock.bind((address, PORT))
        viewing = Viewing(host, stream, sock, time.monotonic())
        self._register(sock, partial(self._receive, viewing))
        if ip_address(address).is_multicast:
            join_group(sock, ip_address(address), ip_address(source) if source else None)
        return viewing

    def leave(self, viewing: Viewing) -> None:
        self._selector.unregister(viewing.sock)
        viewing.sock.close()
        viewing.left = time.monotonic()

    def watch(self, seconds: float, until: Callable[[], object] = lambda: False) -> None:
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0 and not until():
            for key, _ in self._selector.select(left):
                data = key.fileobj.recv(2048)  # type: ignore[union-attr]
                mark, stream, number = _TAIL.unpack(data[-_TAIL.size :])
                if mark == b"TV":
                    key.data(stream, number)

    def _register(self, sock: socket.socket, take: Callable[[int, int], None]) -> None:
        self.enter_context(sock).setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        self._selector.register(sock, selectors.EVENT_READ, take)

    def _see(self, link: str, stream: int, _number: int) -> None:
        self.seen[link, stream].append(time.monotonic())

    def _receive(self, viewing: Viewing, _stream: int, number: int) -> None:
        viewing.first = viewing.first or time.monotonic()
        viewing.numbers.append(number)
