"""Behaviours that take a batch at a time, as NumPy views of the engine's own buffers."""

import ipaddress
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dataplane.engine.bridge import Guard
from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.worker import Worker

Array = NDArray[Any]
_PORTS = [("source", ">u2"), ("destination", ">u2")]
# fmt: off
LAYOUTS = {
    "ethernet": np.dtype([("destination", "V6"), ("source", "V6"), ("type", ">u2")]),
    "ipv6": np.dtype([
        ("version_class_label", ">u4"), ("payload_length", ">u2"), ("next_header", "u1"),
        ("hop_limit", "u1"), ("source", "V16"), ("destination", "V16"),
    ]),
    "ipv4": np.dtype([
        ("version_length", "u1"), ("tos", "u1"), ("total_length", ">u2"), ("id", ">u2"),
        ("fragment", ">u2"), ("ttl", "u1"), ("protocol", "u1"), ("checksum", ">u2"),
        ("source", ">u4"), ("destination", ">u4"),
    ]),
    "srh": np.dtype([
        ("next_header", "u1"), ("length", "u1"), ("type", "u1"), ("segments_left", "u1"),
        ("last_entry", "u1"), ("flags", "u1"), ("tag", ">u2"),
    ]),
    "udp": np.dtype([*_PORTS, ("length", ">u2"), ("checksum", ">u2")]),
    "tcp": np.dtype([
        *_PORTS, ("sequence", ">u4"), ("acknowledgement", ">u4"), ("offset", "u1"),
        ("flags", "u1"), ("window", ">u2"), ("checksum", ">u2"), ("urgent", ">u2"),
    ]),
}
# fmt: on
_PROTOCOLS = {"tcp": 6, "udp": 17}
_COLUMNS = (
    "floor",
    "start",
    "end",
    "ipv6",
    "ipv4",
    "srh",
    "transport",
    "protocol",
    "port",
    "reason",
)


class _Memory:
    """The pool, seen as a header of any layout at any byte."""

    def __init__(self, worker: Worker) -> None:
        # The views keep the worker's memory mapped, however long a plugin holds them.
        start = ffi.gc(worker.c.pool.memory, lambda _, keep=worker.c: None)
        self.bytes = np.frombuffer(ffi.buffer(start, worker.c.pool.size), np.uint8)
        self._views: dict[tuple[np.dtype[Any], str], Array] = {}

    def field(self, layout: np.dtype[Any], name: str) -> Array:
        if (layout, name) not in self._views:
            if name not in (layout.names or ()):
                raise AttributeError(f"no field {name!r}; use one of {layout.names}")
            count = len(self.bytes) - layout.itemsize
            self._views[layout, name] = np.ndarray(count, layout, self.bytes, strides=1)[name]
        return self._views[layout, name]


class Header:
    """One header of every packet. A field reads as a new array, and is written by assignment.

    Where a packet lacks the header its fields read as zeros, and writing them does nothing.
    """

    _memory: _Memory
    _layout: np.dtype[Any]
    _offsets: Array  # 0, where the pool holds only zeros, for a packet that lacks the header

    def __init__(self, memory: _Memory, layout: np.dtype[Any], offsets: Array) -> None:
        vars(self).update(_memory=memory, _layout=layout, _offsets=offsets)

    @property
    def present(self) -> NDArray[np.bool_]:
        return np.not_equal(self._offsets, 0)

    def __getattr__(self, name: str) -> Array:
        return self._memory.field(self._layout, name)[self._offsets]

    def __setattr__(self, name: str, values: object) -> None:
        if isinstance(values, str | ipaddress.IPv4Address | ipaddress.IPv6Address):
            values = Batch.address(values)
        self._memory.field(self._layout, name)[self._offsets] = values
        self._memory.bytes[: self._layout.itemsize] = 0


class Srh(Header):
    _SEGMENT = np.dtype([("before", "V8"), ("address", "V16")])

    def segment(self, index: ArrayLike) -> Array:
        """Segment List[index] of each packet; zeros where there is no such segment."""
        places = np.asarray(index, np.int64)
        valid = (places.view(np.uint64) <= self.last_entry) & self.present
        offsets = (self._offsets + 16 * places) * valid
        return self._memory.field(self._SEGMENT, "address")[offsets]


class Batch:
    """Up to 256 packets. It is valid only during the call that it is given to.

    Those that are not dropped go on as the behaviour leaves them.
    """

    def __init__(self, runner: "BatchRunner", count: int, link: bool) -> None:
        self._runner = runner
        self._rows: slice | Array = slice(count)
        self._count = count
        self._link = link
        self._headers: dict[str, Any] = {}

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[NDArray[np.uint8]]:
        """Each packet's bytes, as a view that can be written."""
        for start, end in zip(self._column("start"), self._column("end"), strict=True):
            yield self._runner.memory.bytes[start:end]

    @staticmethod
    def address(text: object) -> Any:
        """An IP address, in the form in which header fields hold it."""
        address = ipaddress.ip_address(str(text))
        return np.void(address.packed) if address.version == 6 else np.uint32(int(address))

    @property
    def lengths(self) -> Array:
        return self._column("end") - self._column("start")

    def came_from(self, port: str) -> NDArray[np.bool_]:
        index = self._runner.worker.port_index(port)
        return np.equal(self._column("port"), index)

    def __getattr__(self, name: str) -> Any:
        """The headers: ethernet (at hooks and ethertypes), ipv6, ipv4, srh, tcp and udp."""
        if name not in LAYOUTS:
            raise AttributeError(f"a batch has no {name!r}; its headers are {', '.join(LAYOUTS)}")
        if name not in self._headers:
            if name in _PROTOCOLS:
                offsets = self._column("transport") * (self._column("protocol") == _PROTOCOLS[name])
                offsets *= offsets + LAYOUTS[name].itemsize <= self._column("end")
            else:
                offsets = (
                    self._column("start") * self._link if name == "ethernet" else self._column(name)
                )
            kind = Srh if name == "srh" else Header
            self._headers[name] = kind(self._runner.memory, LAYOUTS[name], offsets)
        return self._headers[name]

    def header(self, layout: Any, offset: ArrayLike = 0) -> Header:
        """A header of your own: a structured dtype, `offset` bytes into each packet."""
        dtype = np.dtype(layout)
        if dtype.itemsize > lib.DP_SCRATCH:
            raise ValueError(f"a header has at most {lib.DP_SCRATCH} bytes")
        places = np.asarray(offset, np.int64)
        inside = (places >= 0) & (places <= self.lengths - dtype.itemsize)
        return Header(self._runner.memory, dtype, (self._column("start") + places) * inside)

    def drop(self, where: ArrayLike, reason: str) -> None:
        """Drops the packets for which `where` is true. The batch then holds only the others."""
        mask = np.asarray(where, bool)
        if mask.any():
            mask = np.broadcast_to(mask, self._count)
            rows = np.arange(lib.DP_BATCH)[self._rows]
            self._runner.columns["reason"][rows[mask]] = self._runner.reason(reason)
            self._rows = rows[~mask]
            self._count = len(self._rows)
            self._headers.clear()

    def push(self, size: int) -> None:
        """Adds `size` zero bytes in front of each packet, or takes bytes off if it is negative."""
        start = self._column("start") - size
        if size > 0:
            self.drop(start < self._column("floor"), "no_headroom")
        else:
            self.drop(start > self._column("end"), "truncated")
        self._runner.columns["start"][self._rows] -= size
        if size > 0 and self._count:
            self._runner.memory.bytes[self._column("start")[:, None] + np.arange(size)] = 0

    def _column(self, name: str) -> Array:
        return self._runner.columns[name][self._rows]


class BatchRunner:
    def __init__(
        self, function: Callable[[Batch], object], guard: Guard, worker: Worker, columns: CData
    ) -> None:
        self.worker = worker
        self.memory = _Memory(worker)
        self.columns = {
            name: np.frombuffer(ffi.buffer(getattr(columns, name)), np.int64) for name in _COLUMNS
        }
        self._function = function
        self._guard = guard
        self._c = columns

    def reason(self, text: str) -> int:
        return int(ffi.cast("intptr_t", self.worker.reason(text)))

    def _call(self, batch: Batch) -> None:
        result = self._function(batch)
        if result is not None and result is not batch:
            raise TypeError(f"a batch behaviour returns nothing, not {result!r}; use batch.drop")

    def run(self) -> None:
        count = self._c.count
        batch = Batch(self, count, self._c.link)
        if not self._guard.run(self._call, batch):
            self.columns["reason"][:count] = self.reason(f"{self._guard.name}_raised")
        batch._rows, batch._count, batch._headers = slice(0), 0, {}
