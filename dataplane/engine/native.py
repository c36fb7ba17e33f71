"""The C engine's handle, and conversions to what it takes."""

from collections.abc import Mapping
from typing import Any

from dataplane.engine._native import ffi, lib
from dataplane.inputs import IPAddress, IPNetwork

__all__ = ["CData", "build_lpm", "ffi", "lib", "lookup", "mac_bytes", "packed", "words"]

CData = Any
_LOW = (1 << 64) - 1


def packed(address: IPAddress) -> bytes:
    """16 bytes for either family; IPv4 as ::ffff:a.b.c.d."""
    return address.packed if address.version == 6 else bytes(10) + b"\xff\xff" + address.packed


def mac_bytes(mac: str) -> bytes:
    return bytes.fromhex(mac.replace(":", ""))


def words(data: bytes) -> CData:
    """An aligned copy of `data`, which is a whole number of 64-bit words."""
    return ffi.new("uint64_t[]", memoryview(data).cast("Q").tolist())


def _halves(address: IPAddress) -> tuple[int, int]:
    bits = int(address) << (128 - address.max_prefixlen)
    return bits >> 64, bits & _LOW


def build_lpm(values: Mapping[IPNetwork, int], version: int) -> CData:
    """A longest-prefix table of the prefixes of one family. A value of 0 leaves one out."""
    lpm = ffi.new("struct dp_lpm *")
    if not (table := lib.dp_table_new(lpm, ffi.NULL, 0)):
        raise MemoryError("no memory for a routing table")
    owner = ffi.gc(lpm, lambda _: lib.dp_table_free(table))
    rows = (
        [(*_halves(prefix.network_address), prefix.prefixlen, value)]
        for prefix, value in values.items()
        if prefix.version == version
    )
    if not all(lib.dp_table_set(table, row) for row in rows) or lib.dp_table_prepare(table) < 0:
        raise MemoryError("no memory for a routing table")
    lib.dp_table_publish(table)
    return owner


def lookup(lpm: CData, address: IPAddress) -> int:
    return int(lib.dp_lpm_find(lpm, *_halves(address)))
