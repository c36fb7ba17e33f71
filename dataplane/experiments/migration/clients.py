"""Pings and HTTP requests at a steady rate, each with the time at which it began."""

import asyncio
import socket
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from ipaddress import ip_address

from dataplane.lab.host import Host
from dataplane.lab.sockets import open_socket

PING_RATE, REQUEST_RATE, PAGE = 200, 20, 12_000
_ECHO, _REQUEST, _REPLY, _PATIENCE = struct.Struct("!BBHHH"), 128, 129, 30


class Clients:
    """`pings` and `requests` have each one's start and how long it took, or None if it failed."""

    def __init__(self, host: Host, address: str) -> None:
        self._host, self._address = host, address
        self.pings, self.requests = dict[float, float | None](), dict[float, float | None]()

    def run(self, is_over: Callable[[], bool]) -> None:
        async def both() -> None:
            async with asyncio.TaskGroup() as self._tasks:
                self._tasks.create_task(self._ping(is_over))
                while not is_over():
                    self._tasks.create_task(self._fetch())
                    await asyncio.sleep(1 / REQUEST_RATE)

        asyncio.run(both())

    async def _ping(self, is_over: Callable[[], bool]) -> None:
        starts, loop = list[float](), asyncio.get_running_loop()

        def receive() -> None:
            kind, _, _, _, number = _ECHO.unpack(sock.recv(_ECHO.size))
            if kind == _REPLY:
                self.pings[starts[number]] = time.monotonic() - starts[number]

        with self._host.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6) as sock:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
            loop.add_reader(sock, receive)
            while not is_over():
                starts.append(time.monotonic())
                self.pings[starts[-1]] = None
                sock.sendto(_ECHO.pack(_REQUEST, 0, 0, 1, len(starts) - 1), (self._address, 0))
                await asyncio.sleep(1 / PING_RATE)
            deadline = time.monotonic() + _PATIENCE
            while self.pings[starts[-1]] is None and time.monotonic() < deadline:
                await asyncio.sleep(0.01)
            loop.remove_reader(sock)

    async def _fetch(self) -> None:
        start, size, loop = time.monotonic(), 0, asyncio.get_running_loop()
        self.requests[start] = None
        with (
            suppress(OSError),
            open_socket(self._host, ip_address(self._address), kind=socket.SOCK_STREAM) as sock,
        ):
            async with asyncio.timeout(_PATIENCE):
                await loop.sock_connect(sock, (self._address, 80))
                await loop.sock_sendall(sock, b"GET /page HTTP/1.0\r\n\r\n")
                while data := await loop.sock_recv(sock, 1 << 16):
                    size += len(data)
            self.requests[start] = time.monotonic() - start if size > PAGE else None
