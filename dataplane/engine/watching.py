"""Traces and captures of a running router's traffic, each through a filter."""

import re
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from dataplane.engine.native import ffi, packed
from dataplane.engine.worker import Worker
from dataplane.inputs import InputError, parse_prefix, suggest

if TYPE_CHECKING:
    from dataplane.engine.router import BaseRouter

_PROTOCOLS = {"tcp": 6, "udp": 17, "icmp": 1}
_KEYS = {"dev": "port", "host": "address", "net": "address", "port": "number"}
_BUFFER = 8 << 20  # of each worker
_RECORD = struct.Struct("=QIH?x")
Captured = tuple[int, int, bool, bytes]  # nanoseconds since 1970, the port, whether it was sent


def parse_filter(text: str, worker: Worker) -> dict[str, Any]:
    """The fields of a `struct dp_filter`, from words like `dev in0 tcp port 80 host fd00::1`."""
    fields: dict[str, Any] = {}
    words = (word for word in text.split() if word != "and")
    for word in words:
        if word not in _PROTOCOLS | _KEYS:
            raise InputError(f"a filter has no word {word!r}; {suggest(word, _PROTOCOLS | _KEYS)}")
        key, value = ("protocol", "") if word in _PROTOCOLS else (_KEYS[word], next(words, ""))
        if key in fields:
            raise InputError(f"a filter has one of each kind, and {word} is a second; keep one")
        if key == "protocol":
            fields[key] = _PROTOCOLS[word]
        elif key == "port":
            if value not in worker.names:
                raise InputError(
                    f"the router has no port {value!r}; {suggest(value, worker.names)}"
                )
            fields[key] = worker.port_index(value) + 1
        elif key == "address":
            prefix = parse_prefix(value)
            fields[key] = list(packed(prefix.network_address))
            fields["length"] = prefix.prefixlen + 128 - prefix.max_prefixlen
        elif re.fullmatch(r"[0-9]{1,5}", value) and 1 <= int(value) <= 65535:
            fields[key] = int(value)
        else:
            raise InputError(f"{value!r} is no TCP or UDP port; for a router's port, write `dev`")
    return fields


class Capture:
    def __init__(self, router: "BaseRouter", text: str) -> None:
        self._router, chosen = router, parse_filter(text, router._worker)
        self._buffers = [ffi.new("uint8_t[]", _BUFFER) for _ in router._worker.workers]
        self.parts = [
            ffi.new("struct dp_capture *", (chosen, one, _BUFFER)) for one in self._buffers
        ]
        self._epoch = time.time_ns() - time.monotonic_ns()

    @property
    def missed(self) -> int:
        return sum(part.missed for part in self.parts)

    def take(self) -> list[Captured]:
        """The frames since the last call, by time."""

        def empty() -> list[bytes]:
            copies = [ffi.buffer(part.bytes, part.used)[:] for part in self.parts]
            for part in self.parts:
                part.used = 0
            return copies

        frames = []
        for data in self._router._call(empty) if any(part.used for part in self.parts) else ():
            at = 0
            while at < len(data):
                now, length, port, sent = _RECORD.unpack_from(data, at)
                at += _RECORD.size
                frames.append((now + self._epoch, port, sent, data[at : at + length]))
                at += -(-length // 8) * 8
        return sorted(frames, key=lambda frame: frame[0])


@contextmanager
def capturing(router: "BaseRouter", text: str) -> Iterator[Capture]:
    capture, workers = Capture(router, text), router._worker.workers

    def attach(parts: list[Any]) -> None:
        if parts[0] and workers[0].capture:
            raise InputError("another capture is running; end that first")
        for c, part in zip(workers, parts, strict=True):
            c.capture = part

    router._call(lambda: attach(capture.parts))
    try:
        yield capture
    finally:
        router._call(lambda: attach([ffi.NULL] * len(workers)))
