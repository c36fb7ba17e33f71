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
    """A longest-prefix table of the prefixes of one family."""
    rows = [
        (*_halves(prefix.network_address), prefix.prefixlen, value)
        for prefix, value in values.items()
        if prefix.version == version
    ]
    lpm = ffi.gc(ffi.new("struct dp_lpm *"), lib.dp_lpm_destroy)
    if not lib.dp_lpm_build(lpm, ffi.new("struct dp_prefix[]", rows), len(rows)):
        raise MemoryError("no memory for a routing table")
    return lpm


def lookup(lpm: CData, address: IPAddress) -> int:
    return int(lib.dp_lpm_find(lpm, *_halves(address)))
