"""Behaviours that take a batch at a time, as NumPy views of the engine's own buffers."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.plugins.guard import Guard
from dataplane.engine.plugins.headers import LAYOUTS, Array, Header, Memory, address_value
from dataplane.engine.workers.group import Workers

_PROTOCOLS = {"tcp": 6, "udp": 17}
_NONE = slice(0)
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


class _Lazy:
    """A header that is found when it is first used, and is a plain attribute from then on."""

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, batch: "Batch", _: type) -> Any:
        name = self._name
        if name in _PROTOCOLS:
            offsets = batch._column("transport") * (batch._column("protocol") == _PROTOCOLS[name])
            offsets *= offsets + LAYOUTS[name].itemsize <= batch._column("end")
        elif name == "ethernet":
            offsets = batch._column("start") * batch._runner.c.link
        else:
            offsets = batch._column(name)
        header = vars(batch)[name] = batch._runner.kinds[name](offsets)
        return header


class Batch:
    """Up to 256 packets. It is valid only during the call that it is given to.

    Those that are not dropped go on as the behaviour leaves them.
    """

    # Ethernet is there at hooks and ethertypes.
    ethernet, ipv6, ipv4, srh, tcp, udp = (_Lazy() for _ in range(6))

    def __init__(self, runner: "BatchRunner", count: int) -> None:
        self._runner = runner
        self._rows: slice | Array = slice(count)
        self._count = count

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[NDArray[np.uint8]]:
        """Each packet's bytes, as a view that can be written."""
        for start, end in zip(self._column("start"), self._column("end"), strict=True):
            yield self._runner.memory.bytes[start:end]

    @staticmethod
    def address(text: object) -> Any:
        """An IP address, in the form in which header fields hold it."""
        return address_value(text)

    @property
    def lengths(self) -> Array:
        """Each packet's length in bytes."""
        return self._column("end") - self._column("start")

    @property
    def time(self) -> float:
        """As a Scapy packet's."""
        return float(self._runner.c.time)

    def came_from(self, port: str) -> NDArray[np.bool_]:
        """For each packet, whether that port has received it."""
        index = self._runner.workers.port_index(port)
        return np.equal(self._column("port"), index)

    def header(self, layout: Any, offset: ArrayLike = 0) -> Header:
        """A header of your own: a structured dtype, `offset` bytes into each packet."""
        dtype = np.dtype(layout)
        if dtype.itemsize > lib.DP_SCRATCH:
            raise ValueError(f"a header has at most {lib.DP_SCRATCH} bytes")
        places = np.asarray(offset, np.int64)
        inside = (places >= 0) & (places <= self.lengths - dtype.itemsize)
        return self._runner.memory.kind(dtype)((self._column("start") + places) * inside)

    def drop(self, where: ArrayLike, reason: str) -> None:
        """Drops the packets for which `where` is true. The batch then holds only the others."""
        mask = np.asarray(where, bool)
        if np.count_nonzero(mask):
            mask = np.broadcast_to(mask, self._count)
            rows = np.arange(lib.DP_BATCH)[self._rows]
            self._runner.columns["reason"][rows[mask]] = self._runner.reason(reason)
            rest = rows[~mask]
            self._keep(rest, len(rest))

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

    def _keep(self, rows: slice | Array, count: int) -> None:
        self.__dict__ = {"_runner": self._runner, "_rows": rows, "_count": count}

    def _column(self, name: str) -> Array:
        return self._runner.columns[name][self._rows]


class BatchRunner:
    def __init__(self, guard: Guard, workers: Workers, columns: CData) -> None:
        self.workers = workers
        self.memory = Memory(workers)
        self.kinds = {name: self.memory.kind(layout) for name, layout in LAYOUTS.items()}
        self.columns = {
            name: np.frombuffer(ffi.buffer(getattr(columns, name)), np.int64) for name in _COLUMNS
        }
        self._guard = guard
        self.c = columns

    def reason(self, text: str) -> int:
        return int(ffi.cast("intptr_t", self.workers.reason(text)))

    @staticmethod
    def _call(function: Callable[[Batch], object], batch: Batch) -> None:
        result = function(batch)
        if result is not None and result is not batch:
            raise TypeError(f"a batch behaviour returns nothing, not {result!r}; use batch.drop")

    def run(self, function: Callable[[Batch], object], _call: object) -> None:
        count = self.c.count
        batch = Batch(self, count)
        if not self._guard.run(self._call, function, batch):
            self.columns["reason"][:count] = self.reason(f"{self._guard.name}_raised")
        batch._keep(_NONE, 0)
