"""The headers of a batch's packets, as NumPy arrays."""

import ipaddress
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.workers.group import Workers

Array = NDArray[Any]
_ADDRESS = np.dtype("V16")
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


def address_value(text: object) -> Any:
    address = ipaddress.ip_address(str(text))
    return np.void(address.packed) if address.version == 6 else np.uint32(int(address))


class Header:
    """One header of every packet. A field reads as a new array, and is written by assignment.

    Where a packet lacks the header its fields read as zeros, and writing them does nothing.
    """

    __slots__ = ("_offsets",)  # 0, where the pool holds only zeros, for a packet that lacks it
    _pool: ClassVar[CData]

    def __init__(self, offsets: Array) -> None:
        self._offsets = offsets

    @property
    def present(self) -> NDArray[np.bool_]:
        return np.not_equal(self._offsets, 0)


class Srh(Header):
    __slots__ = ()

    def segment(self, index: ArrayLike) -> Array:
        """Segment List[index] of each packet; zeros where there is no such segment."""
        count = len(self._offsets)
        indexes, found = np.empty(count, np.int64), np.empty(count, _ADDRESS)
        indexes[:] = index
        headers = ffi.from_buffer("int64_t[]", self._offsets)
        lib.dp_get_segments(
            self._pool, headers, count, ffi.from_buffer(indexes), ffi.from_buffer(found)
        )
        return found


class Memory:
    """The pool, seen as a header of any layout at any byte."""

    def __init__(self, workers: Workers) -> None:
        # The views keep the worker's memory mapped, however long a plugin holds them.
        self._pool = ffi.gc(workers.first.pool.memory, lambda _, keep=workers.first: None)
        self.bytes = np.frombuffer(ffi.buffer(self._pool, workers.first.pool.size), np.uint8)
        self._kinds: dict[np.dtype[Any], type[Header]] = {}

    def kind(self, layout: np.dtype[Any]) -> type[Header]:
        """A class with a property for each field, which is the quickest way to an attribute."""
        if layout not in self._kinds:
            fields = {name: self._field(layout, name) for name in layout.names or ()}
            base = Srh if layout == LAYOUTS["srh"] else Header
            members = {"__slots__": (), "_pool": self._pool} | fields
            self._kinds[layout] = type(base.__name__, (base,), members)
        return self._kinds[layout]

    def _field(self, layout: np.dtype[Any], name: str) -> property:
        view = np.ndarray(len(self.bytes) - layout.itemsize, layout, self.bytes, strides=1)[name]
        scratch, zeros = self.bytes.data[: layout.itemsize], bytes(layout.itemsize)
        pool, at = self._pool, dict(layout.fields or {})[name][1]
        holds_addresses = view.dtype == _ADDRESS and view.ndim == 1

        def read(header: Header) -> Array:
            return view[header._offsets]

        def write(header: Header, values: Any) -> None:
            offsets = header._offsets
            if type(values) is not np.ndarray:
                is_address = isinstance(values, str | ipaddress.IPv4Address | ipaddress.IPv6Address)
                values = address_value(values) if is_address else values
            elif holds_addresses and values.dtype == _ADDRESS and values.shape == offsets.shape:
                headers = ffi.from_buffer("int64_t[]", offsets)
                addresses = ffi.from_buffer(np.ascontiguousarray(values))
                lib.dp_put_addresses(pool, headers, len(offsets), at, addresses)
                return
            view[offsets] = values
            scratch[:] = zeros

        return property(read, write)
