"""Traces and captures of a running router's traffic, each through a filter."""

import re
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from dataplane.engine.native import ffi, lib, packed
from dataplane.engine.rib.feature import Context
from dataplane.engine.workers.group import Workers
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError, parse_prefix, suggest

_PROTOCOLS = {"tcp": 6, "udp": 17, "icmp": 1}
_KEYS = {"dev": "port", "host": "address", "net": "address", "port": "number"}
_BUFFER = 8 << 20  # of each worker
_RECORD = struct.Struct("=QIH?x")
Captured = tuple[int, int, bool, bytes]  # nanoseconds since 1970, the port, whether it was sent


def parse_filter(text: str, workers: Workers) -> dict[str, Any]:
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
            if value not in workers.indexes:
                raise InputError(
                    f"the router has no port {value!r}; {suggest(value, workers.indexes)}"
                )
            fields[key] = workers.port_index(value) + 1
        elif key == "address":
            prefix = parse_prefix(value)
            fields[key] = list(packed(prefix.network_address))
            fields["length"] = prefix.prefixlen + 128 - prefix.max_prefixlen
        elif re.fullmatch(r"[0-9]{1,5}", value) and 1 <= int(value) <= 65535:
            fields[key] = int(value)
        else:
            raise InputError(f"{value!r} is no TCP or UDP port; for a router's port, write `dev`")
    return fields


@dataclass(frozen=True)
class Trace:
    """The steps of one received frame, and of all that it gave rise to. `time` is the router's
    clock when it came, in seconds."""

    steps: tuple[str, ...]
    time: float = field(default=0, compare=False)

    def __str__(self) -> str:
        return "\n  ".join(self.steps)


def start_trace(workers: Workers, count: int, text: str) -> None:
    if not 0 <= count <= lib.DP_MAX_TRACES:
        raise InputError(f"cannot trace {count} frames; ask for at most {lib.DP_MAX_TRACES}")
    chosen, steps = parse_filter(text, workers), Steps()
    for worker in workers.each:
        steps.call(lib.dp_trace_next, worker, count)
    steps.set(workers.first.tracer, filter=chosen)
    workers.run(steps)


def read_traces(workers: Workers) -> list[Trace]:
    """Steps are only ever added, so those that are counted at one moment can be read later."""
    steps = Steps()
    tracer = steps.read(workers.first.tracer)
    workers.run(steps)
    traces: list[list[str]] = [[] for _ in range(min(tracer.started, tracer.wanted))]
    times: dict[int, float] = {}
    for step in tracer.steps[0 : min(tracer.count, lib.DP_MAX_TRACE_STEPS)]:
        if step.trace < len(traces):
            times.setdefault(step.trace, step.time / 1e9)
            traces[step.trace].append(ffi.string(step.text).decode(errors="replace"))
    return [Trace(tuple(one), times[number]) for number, one in enumerate(traces) if one]


class Capture:
    """Each worker fills one of two buffers, while Python reads the other."""

    def __init__(self, workers: Workers, text: str) -> None:
        self._workers, chosen = workers, parse_filter(text, workers)
        self._buffers = [[ffi.new("uint8_t[]", _BUFFER) for _ in range(2)] for _ in workers.each]
        self.parts = [
            ffi.new("struct dp_capture *", (chosen, pair[0], _BUFFER)) for pair in self._buffers
        ]
        self._epoch = time.time_ns() - time.monotonic_ns()

    @property
    def missed(self) -> int:
        return sum(part.missed for part in self.parts)

    def take(self) -> list[Captured]:
        """The frames since the last call, by time."""
        frames = []
        for index, (part, pair) in enumerate(zip(self.parts, self._buffers, strict=True)):
            if not part.used:
                continue
            pair.reverse()
            used = (steps := Steps()).read(part, "used")
            steps.set(part, bytes=pair[0], used=0)
            self._workers.run(steps, index)
            data, at = ffi.buffer(pair[1], used[0])[:], 0
            while at < len(data):
                now, length, port, sent = _RECORD.unpack_from(data, at)
                at += _RECORD.size
                frames.append((now + self._epoch, port, sent, data[at : at + length]))
                at += -(-length // 8) * 8
        return sorted(frames, key=lambda frame: frame[0])


@contextmanager
def capturing(context: Context, text: str) -> Iterator[Capture]:
    workers = context.workers
    capture = Capture(workers, text)

    def attach(parts: list[Any]) -> None:
        steps = Steps()
        for worker, part in zip(workers.each, parts, strict=True):
            steps.set(worker, capture=part)
        workers.run(steps)

    with context.lock:
        if workers.first.capture:
            raise InputError("another capture is running; end that first")
        attach(capture.parts)
    try:
        yield capture
    finally:
        attach([ffi.NULL] * len(workers.each))
