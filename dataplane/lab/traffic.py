"""Sends a topology's streams and requests through a lab, with the hosts' own sockets."""

import asyncio
import socket
import struct
import threading
import time
from collections.abc import Coroutine, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from dataplane.balance.ports import bits_of, parse_ports
from dataplane.deploy.arrivals import draw_all
from dataplane.deploy.streams import Delivery, Flow, flows_of
from dataplane.inputs import InputError, IPAddress
from dataplane.lab.host import Host
from dataplane.lab.sockets import join_group, open_socket
from dataplane.topology import Requests
from dataplane.topology.addressing import Addressing

_NUMBER, _WORK = struct.Struct("!Q"), struct.Struct("!d")
_PATIENCE, _BURST = 127, 32  # seconds, as in a simulation; and datagrams


@dataclass
class _Tally:
    received: int = 0
    next: int = 0
    misordered: int = 0
    slowest: float = 0


class Traffic:
    """One thread serves all sockets. `began` is the monotonic time of second 0."""

    def __init__(self, addressing: Addressing, hosts: Mapping[str, Host]) -> None:
        """`hosts` may be filled in later."""
        self._topology, self._hosts = addressing.topology, hosts
        self._flows, requests = [*flows_of(addressing)], self._topology.requests
        _, *rngs = np.random.default_rng(1).spawn(1 + len(requests))  # as a simulation's seed 1
        self._drawn = dict(zip(requests, draw_all(requests, rngs), strict=True))
        self.requests = {
            one.client: (starts, np.full(len(starts), np.nan))
            for one, (starts, _) in self._drawn.items()
        }
        self.ended = {name: np.zeros(len(one), bool) for name, (one, _) in self.requests.items()}
        self.open_requests = sum(len(starts) for starts, _ in self._drawn.values())
        self._sent = [0] * len(self._flows)
        self._tallies = [{name: _Tally() for name in one.receivers} for one in self._flows]
        self._tasks: set[asyncio.Task[None]] = set()
        self.began: float | None = None

    def deliveries(self) -> list[Delivery]:
        return [
            Delivery(
                sent,
                {name: one.received for name, one in tallies.items()},
                sum(one.misordered for one in tallies.values()),
                max((one.slowest for one in tallies.values()), default=0),
            )
            for sent, tallies in zip(self._sent, self._tallies, strict=True)
        ]

    def start(self, resources: ExitStack) -> None:
        """After `open_servers`."""
        for index, flow in enumerate(self._flows):
            self._open_stream(index, flow, resources)
        for stream in self._drawn:
            self._spawn(self._make_requests(stream))
        self.began = time.monotonic()
        thread = threading.Thread(target=self._loop.run_forever, name="dataplane-lab", daemon=True)
        thread.start()
        resources.callback(self._stop, thread)

    def _stop(self, thread: threading.Thread) -> None:
        self._loop.call_soon_threadsafe(self._loop.stop)
        thread.join()
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            self._loop.run_until_complete(asyncio.wait(self._tasks))

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.add(task := self._loop.create_task(work))
        task.add_done_callback(self._tasks.discard)

    def _since(self, second: float) -> float:
        return time.monotonic() - (self.began or 0) - second

    def _open_stream(self, index: int, flow: Flow, resources: ExitStack) -> None:
        address, group = flow.destination, self._topology.group_at(flow.stream.to)
        for name, tally in self._tallies[index].items():
            sock = resources.enter_context(open_socket(self._hosts[name], address, flow.port))
            if address.is_multicast and not (group and group.membership):
                join_group(sock, address)
            self._loop.add_reader(sock, self._receive, sock, flow, tally)
        sender = resources.enter_context(open_socket(self._hosts[flow.stream.source], address))
        self._spawn(self._send(index, flow, sender))

    async def _send(self, index: int, flow: Flow, sock: socket.socket) -> None:
        to, padding = (str(flow.destination), flow.port), bytes(flow.payload - _NUMBER.size)
        for number in range(flow.count):
            wait = -self._since(flow.stream.start + number * flow.gap)
            if wait > 0 or number % _BURST == 0:
                await asyncio.sleep(wait)
            with suppress(OSError):  # it is lost, as on a link that is down
                sock.sendto(_NUMBER.pack(number) + padding, to)
            self._sent[index] += 1

    def _receive(self, sock: socket.socket, flow: Flow, tally: _Tally) -> None:
        with suppress(OSError, struct.error):
            while True:
                (number,) = _NUMBER.unpack(sock.recv(_NUMBER.size))
                delay = self._since(flow.stream.start + number * flow.gap)
                tally.received, tally.slowest = tally.received + 1, max(tally.slowest, delay)
                tally.misordered += number < tally.next
                tally.next = max(tally.next, number + 1)

    def open_servers(self, resources: ExitStack) -> None:
        self._loop = asyncio.new_event_loop()
        resources.callback(self._loop.close)
        places: set[tuple[str, IPAddress, int]] = {
            (name, pool.vip, one.port)
            for pool in self._topology.services
            for one in self._drawn
            if one.vip == pool.vip
            if bits_of(parse_ports((pool.model_extra or {})["port"])) >> one.port & 1
            for name in pool.all_servers
        }
        cores = {name: asyncio.Semaphore(one.cores) for name, one in self._topology.hosts.items()}
        for name, vip, port in places:
            try:
                listener = open_socket(self._hosts[name], vip, port, socket.SOCK_STREAM)
            except OSError as error:
                raise InputError(
                    f"{name} cannot serve the requests on port {port} ({error.strerror}); "
                    "remove the command that listens there"
                ) from None
            resources.enter_context(listener).listen(4096)
            self._spawn(self._accept(listener, cores[name]))

    async def _accept(self, listener: socket.socket, cores: asyncio.Semaphore) -> None:
        while True:
            with suppress(OSError):
                self._spawn(self._serve((await self._loop.sock_accept(listener))[0], cores))

    async def _serve(self, sock: socket.socket, cores: asyncio.Semaphore) -> None:
        with sock, suppress(OSError, struct.error):  # a health check sends nothing
            (work,) = _WORK.unpack(await self._loop.sock_recv(sock, _WORK.size))
            async with cores:
                await asyncio.sleep(work)
            await self._loop.sock_sendall(sock, b"!")

    async def _make_requests(self, stream: Requests) -> None:
        for number, (start, work) in enumerate(zip(*self._drawn[stream], strict=True)):
            await asyncio.sleep(-self._since(start))
            self._spawn(self._request(stream, number, work))

    async def _request(self, stream: Requests, number: int, work: float) -> None:
        (starts, times), host = self.requests[stream.client], self._hosts[stream.client]
        with suppress(OSError), open_socket(host, stream.vip, kind=socket.SOCK_STREAM) as sock:
            async with asyncio.timeout(_PATIENCE + work):
                await self._loop.sock_connect(sock, (str(stream.vip), stream.port))
                await self._loop.sock_sendall(sock, _WORK.pack(work))
                if await self._loop.sock_recv(sock, 1):
                    times[number] = self._since(starts[number])
        self.ended[stream.client][number] = True
        self.open_requests -= 1
