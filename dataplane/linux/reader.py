"""The thread that reads the kernel's routes, and applies all that has come as one change."""

import logging
import os
import select
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial

from dataplane.engine.drivers import netlink
from dataplane.engine.drivers.packet import SO_RCVBUFFORCE
from dataplane.engine.native import ffi, lib
from dataplane.engine.rib.rib import Rib
from dataplane.engine.runtime.core import Core
from dataplane.inputs import InputError
from dataplane.linux import messages
from dataplane.linux.mirror import NLMSG_DONE, Mirror

# From Linux's headers: links, IPv4 addresses, IPv4 and IPv6 routes, and nexthop objects.
_IPV6_ROUTES = 0x400
_GROUPS = 1 | 0x10 | 0x40 | _IPV6_ROUTES | 1 << 31
_END = struct.Struct("IH10xi")  # of a dump: a length, a type and an error
_SOCKET_BUFFER = 128 << 20  # about 300,000 notices; memory is taken only while they wait
_BATCH = 2 << 20  # bytes of messages
_BUSY_PAUSE, _LEAST_REST, _REST_AFTER_FAILURE = 0.005, 0.1, 5  # seconds
_REST = 2  # times a reading's CPU time, before the next
log = logging.getLogger("dataplane")


class Reader(threading.Thread):
    def __init__(self, mirror: Mirror, core: Core) -> None:
        super().__init__(name="dataplane-linux", daemon=True)
        self._mirror, self._core, self._namespace = mirror, core, core.context.namespace
        self.notices = netlink.watch(self._namespace, _GROUPS)
        try:
            self.notices.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, _SOCKET_BUFFER)
        except PermissionError:
            self.notices.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _SOCKET_BUFFER)
        self._stopped, self._stopper = socket.socketpair()
        self._buffer, self.overflows = bytearray(_BATCH), 0
        self._read_at: float | None = None  # when it next reads all routes
        self._rested_at = 0.0

    def begin(self) -> None:
        self._step(self._read_all)
        self.start()

    def stop(self) -> None:
        """It changes nothing once this is called."""
        self._stopper.close()

    def run(self) -> None:
        with self.notices, self._stopped:
            poll = select.poll()
            for source in (self.notices, self._stopped):
                poll.register(source, select.POLLIN)
            while self._stopper.fileno() >= 0:
                wait = self._read_at and max(0, self._read_at - time.monotonic()) * 1000
                self._step(self._follow if wait != 0 and poll.poll(wait) else self._read_all)

    def _step(self, work: Callable[[], object]) -> None:
        try:
            work()
        except Exception as error:
            is_expected = isinstance(error, InputError | OSError | MemoryError)
            if self._stopper.fileno() >= 0:
                log.error(
                    "the kernel's routes cannot be followed, so they will be read again: %s",
                    error,
                    exc_info=not is_expected,
                )
            self._read_later()
        if self._mirror.kernel.is_in_doubt:
            self._mirror.kernel.is_in_doubt = False
            self._read_later()

    def _read_later(self) -> None:
        if not self._read_at:
            self._read_at = max(time.monotonic(), self._rested_at)

    def _receive(self, sock: socket.socket) -> tuple[bytearray, bool]:
        """What has come, and whether anything was lost."""
        done = lib.dp_netlink_read(sock.fileno(), ffi.from_buffer(self._buffer), len(self._buffer))
        return self._buffer[: done.size], done.lost

    def _take_notices(self) -> bytearray:
        data, is_lost = self._receive(self.notices)
        self.overflows += is_lost
        if is_lost and not self._read_at:
            log.warning("netlink has overflowed, so the kernel's routes will be read again")
            self._read_later()
        return data

    def _follow(self) -> None:
        if data := self._take_notices():
            self._change(partial(self._apply, data))
        if len(data) > 4096:  # larger batches cost less for each route
            time.sleep(_BUSY_PAUSE)

    def _apply(self, data: bytearray, rib: Rib, replaces: bool = False) -> None:
        for part in self._mirror.parts(data, replaces):
            self._mirror.apply(part, rib)

    def _change(self, work: Callable[[Rib], object]) -> None:
        def learn(rib: Rib) -> None:
            work(rib)
            self._core.tables.graph.ask_again(self._mirror.kernel.topic)

        with self._core.context.lock:
            if self._stopper.fileno() >= 0:
                self._core.learn(learn)

    def _dump(self, family: int) -> Iterator[bytearray]:
        with self._namespace.socket(
            socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE
        ) as sock:
            sock.send(
                netlink.question(
                    messages.RTM_GETROUTE, bytes([family]) + bytes(11), netlink.NLM_F_DUMP
                )
            )
            while data := self._receive(sock)[0]:  # the kernel has the next part ready at once
                yield data
                length, kind, code = _END.unpack(data[-_END.size :])
                if (length, kind) == (_END.size, NLMSG_DONE) and code < 0:
                    raise OSError(-code, os.strerror(-code))

    def _read_all(self) -> None:
        """Notices that come meanwhile are applied afterwards, which does no harm if the reading
        has seen them. But the kernel may skip IPv6 routes while they change. Then this removes
        none, and reads again later."""
        self._read_at, mirror, namespace = None, self._mirror, self._namespace
        start, self._rested_at = time.thread_time(), time.monotonic() + _REST_AFTER_FAILURE
        netlink.drain(self.notices)
        links = netlink.read_links(namespace)
        listed = netlink.ask(namespace, messages.RTM_GETNEXTHOP, bytes(8), netlink.NLM_F_DUMP)
        objects = dict(map(messages.parse_next_hop, listed))
        ipv4 = [*self._dump(socket.AF_INET)]
        with netlink.watch(namespace, _IPV6_ROUTES) as witness:
            ipv6 = [*self._dump(socket.AF_INET6)]
            is_whole = not netlink.is_readable(witness)

        def replace(rib: Rib) -> None:
            mirror.kernel.links, mirror.kernel.objects = links, objects
            mirror.forget((4, 6) if is_whole else (4,), rib)
            for chunks, replaces in ((ipv4, False), (ipv6, not is_whole)):
                while chunks:
                    self._apply(chunks.pop(0), rib, replaces)

        self._change(replace)
        self._rested_at = time.monotonic() + max(_LEAST_REST, _REST * (time.thread_time() - start))
        if not is_whole:
            self._read_later()
