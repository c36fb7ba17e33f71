"""Datagrams to a set of routers, in order and without loss, with the calls of a socket."""

import errno
import math
import struct
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar

from dataplane.bier.ids import format_ids, parse_ids
from dataplane.bier.inbox import Letter
from dataplane.bier.reliable.endpoint import Reliability
from dataplane.bier.reliable.outgoing import Outgoing, Receipt, Verdict
from dataplane.engine.native import ffi, lib
from dataplane.engine.runtime.router import BaseRouter
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError, parse_rate

T = TypeVar("T")
Destination = tuple[Iterable[int] | str, int]
_READING = struct.Struct("=IIHHI")  # struct dp_reading
_READ_BYTES = 1 << 20
_LEAST_GATHERING, _MOST_GATHERING = 0.005, 0.04  # seconds
_LOOK_SECONDS = 0.2  # whether the router still runs


@dataclass(frozen=True, slots=True)
class Origin:
    """`lost` datagrams were given up just before this one. At a flow's end, `whole` is set."""

    source: int
    flow: int
    lost: int = 0
    whole: bool | None = None


class Reading(NamedTuple):
    flow: int
    lost: int
    source: int
    ending: int
    data: bytes


def _checked_port(port: int) -> int:
    if not isinstance(port, int) or not 1 <= port <= 65535:
        raise InputError(f"{port!r} is not a port; use 1 to 65535")
    return port


class Socket:
    """Belongs to a router with a [bier.reliable] section. Use it from one thread at a time.

    A `lossless` one waits for its slowest destination, but for no longer than `patience` seconds
    if that is silent or stuck. Any other goes as fast as its fastest, and the rest may have gaps.
    It finds its own pace, up to `rate`. Only on a LiveRouter can it block.
    """

    def __init__(
        self,
        router: BaseRouter,
        *,
        lossless: bool = True,
        rate: float | str | None = None,
        patience: float = 5,
    ) -> None:
        if not 0 < patience <= 1e6:
            raise InputError(
                f"a patience of {patience} s is out of range; use more than 0, up to 1e6"
            )
        feature = router.core.context.feature(Reliability)
        if not (feature and feature.endpoint):
            raise InputError(
                "the router is no end of reliable flows; add a [bier.reliable] section"
            )
        self._router = router
        self._context, self.endpoint = router.core.context, feature.endpoint
        self._workers = self._context.workers
        self._options = (lossless, math.inf if rate is None else parse_rate(rate), patience)
        self._timeout: float | None = None
        self._flows: dict[tuple[frozenset[int], int], Outgoing] = {}
        self._port = 0
        self._unread: deque[Reading] = deque()
        self._closed = False
        self._joined, self._gathering = 0, 0.0

    @property
    def max_size(self) -> int:
        """The bytes that a datagram may have."""
        return self.endpoint.max_size

    def settimeout(self, seconds: float | None) -> None:
        """Makes calls that block give up after so many seconds, or with None never."""
        if seconds is not None and not seconds >= 0:
            raise InputError(f"a timeout of {seconds} s is out of range; use 0 or more")
        self._timeout = seconds

    def bind(self, port: int) -> None:
        """Receives the datagrams that are sent to this port."""
        byte, bit = divmod(_checked_port(port), 8)

        def claim() -> None:
            if self._port or self.endpoint.c.bound[byte] >> bit & 1:
                raise OSError(errno.EADDRINUSE, f"port {port} is in use, or the socket has one")
            bound, steps = self.endpoint.c.bound + byte, Steps()
            steps.store(bound, bound[0] | 1 << bit)
            self._workers.run(steps, 0)
            self._port, self._buffer = port, ffi.new("uint8_t[]", _READ_BYTES)

        self._do(claim)

    def sendto(self, data: bytes, destination: Destination) -> None:
        """`destination` is (BFR-ids, port). Each has a flow of its own, which keeps its order."""
        key, datagram = self._key(destination), bytes(memoryview(data))
        if not 1 <= len(datagram) <= self.max_size:
            raise OSError(errno.EMSGSIZE, f"a datagram has 1 to {self.max_size} bytes")
        self._wait(lambda: self._flow(key).write(datagram) or None)

    def finish(self, destination: Destination) -> dict[int, Receipt]:
        """Ends that flow, waits until it has been read, and tells by BFR-id how each has fared."""
        key = self._key(destination)

        def try_to_end() -> dict[int, Receipt] | None:
            flow = self._flow(key)
            if not flow.end():
                return None
            receipts = flow.receipts()
            self._flows.pop(key).close()
            return receipts

        return self._wait(try_to_end)

    def recvfrom(self) -> tuple[bytes, Origin]:
        """The next datagram of any flow to its port; or no bytes, when a flow has ended."""
        while True:
            flow, lost, source, ending, data = self.read()
            if ending == lib.DP_GOES_ON:
                return data, Origin(source, flow, lost)
            if ending == lib.DP_WHOLE:
                self.answer(source, flow, Verdict.COMPLETE)
            if ending != lib.DP_DISMISSED:
                return data, Origin(source, flow, lost, ending == lib.DP_WHOLE)

    def close(self) -> None:
        """Cuts off the flows that were not finished."""

        def release() -> None:
            while self._flows:
                self._flows.popitem()[1].close()
            if self._port:
                self._call(lib.dp_reliable_unbind, self._port)

        if not self._closed:
            self._closed = True
            with self._context.lock:
                release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _key(self, destination: Destination) -> tuple[frozenset[int], int]:
        ids, port = destination
        key = (parse_ids(ids) if isinstance(ids, str) else frozenset(ids), port)
        return key if key in self._flows else (parse_ids(key[0]), _checked_port(port))

    def _flow(self, key: tuple[frozenset[int], int]) -> Outgoing:
        if key not in self._flows:
            if unknown := key[0] - self.endpoint.reachable:
                raise InputError(
                    f"no neighbour leads to {format_ids(unknown):.200}; add that to one's `ids`"
                )
            self._flows[key] = Outgoing(self.endpoint, key[0], key[1], *self._options)
        return self._flows[key]

    def pour(self, kind: bytes, data: bytes | memoryview, destination: Destination) -> None:
        """Sends bytes in as many datagrams as they need, each of which begins with `kind`."""
        key, done, pointer = self._key(destination), 0, ffi.from_buffer(data)

        def write() -> int | None:
            return self._flow(key).pour(kind[0], pointer + done, len(data) - done) or None

        while done < len(data):
            done += self._wait(write)
        ffi.release(pointer)

    def receipts(self, destination: Destination) -> dict[int, Receipt]:
        return self._do(lambda: self._flow(self._key(destination)).receipts())

    def unsent(self, destination: Destination) -> int:
        return self._do(lambda: self._flow(self._key(destination)).unsent)

    def join_datagrams(self, kind: bytes) -> None:
        """For bulk data: from now on `read` waits for a moment, and gives a run of datagrams that
        begin with this byte as if it were one."""
        self._joined = kind[0]

    def note(self, source: int, flow: int, data: bytes) -> None:
        """Sends a flow's source a datagram, which may be lost."""
        self._do(lambda: self._call(lib.dp_reliable_note, source, flow, data, len(data)))

    def notes(self, destination: Destination) -> list[Letter]:
        """Those that have come since the last call."""
        return self._do(lambda: self._flow(self._key(destination)).notes())

    def read(self) -> Reading:
        if not self._port:
            raise OSError(errno.EINVAL, "the socket has no port; call bind() first")
        if not self._unread and self._joined and self._gathering and self._workers.threads:
            time.sleep(self._gathering)
        if not self._unread:
            self._unread += _readings(ffi.buffer(self._buffer, self._wait(self._fetch)))
        return self._unread.popleft()

    def has_more_of(self, last: Reading) -> bool:
        """Whether the next read gives data of the same flow, at once."""
        return bool(self._unread and self._unread[0].flow == last.flow and self._unread[0].data)

    def _fetch(self) -> int | None:
        size = self._call(lib.dp_reliable_read, self._port, self._buffer, _READ_BYTES, self._joined)
        self._gather_for(size)
        return size or None

    def _gather_for(self, size: int) -> None:
        """Sets the next pause: as long as it takes to fill half of the buffer, within limits."""
        if size < _READ_BYTES // 64:  # no bulk is coming
            self._gathering = _LEAST_GATHERING if size else 0
        elif size > _READ_BYTES * 7 // 8:
            self._gathering = 0
        else:
            fitting = max(self._gathering, _LEAST_GATHERING) * _READ_BYTES / 2 / size
            self._gathering = min(fitting, _MOST_GATHERING)

    def answer(self, source: int, flow: int, verdict: Verdict) -> None:
        c = self.endpoint.c
        self._do(lambda: self._workers.call(lib.dp_reliable_answer, c, source, flow, verdict))

    def _call(self, function: Any, *arguments: Any) -> int:
        return self._workers.call(function, self._workers.first, self.endpoint.c, *arguments)

    def _do(self, work: Callable[[], T]) -> T:
        with self._context.lock:
            if self._closed or not self._context.running or self.endpoint.is_stopped:
                raise OSError(
                    errno.EBADF, "the socket is closed, or its router no longer serves it"
                )
            self._workers.check_between_batches("a socket's methods")
            return work()

    def _wait(self, attempt: Callable[[], T | None]) -> T:
        endpoint, timeout = self.endpoint, self._timeout
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while True:
            version = endpoint.version
            if (result := self._do(attempt)) is not None:
                return result
            if timeout == 0 or not self._workers.threads:
                raise BlockingIOError(errno.EAGAIN, "try again when some time has passed")
            if (left := deadline - time.monotonic()) <= 0:
                raise TimeoutError("timed out")
            with endpoint.news:
                if endpoint.version == version:
                    endpoint.news.wait(min(left, _LOOK_SECONDS))


def _readings(data: Any) -> Iterator[Reading]:
    at = 0
    while at < len(data):
        flow, lost, source, ending, length = _READING.unpack_from(data, at)
        at += _READING.size + length
        yield Reading(flow, lost, source, ending, data[at - length : at])
