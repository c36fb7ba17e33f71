"""The C engine's handle, and conversions to what it takes."""

import hashlib
from ipaddress import IPv4Network, IPv6Address, IPv6Network
from typing import Any, NamedTuple, Self

from dataplane.engine._native import ffi, lib
from dataplane.inputs import IPAddress, IPNetwork

__all__ = [
    "CData",
    "Key",
    "ffi",
    "hash_key",
    "lib",
    "mac_bytes",
    "owned",
    "packed",
    "unpacked",
    "words",
]

CData = Any
_LOW = (1 << 64) - 1


class Key(NamedTuple):
    """A prefix as C has it. An IPv4 address fills the top of `high`."""

    version: int
    high: int
    low: int
    length: int

    @classmethod
    def of(cls, prefix: IPNetwork | IPAddress) -> Self:
        if isinstance(prefix, IPNetwork):
            address, length = prefix.network_address, prefix.prefixlen
        else:
            address, length = prefix, prefix.max_prefixlen
        bits = int(address) << (128 - address.max_prefixlen)
        return cls(address.version, bits >> 64, bits & _LOW, length)

    def network(self) -> IPNetwork:
        if self.version == 4:
            return IPv4Network((self.high >> 32, self.length))
        return IPv6Network((self.high << 64 | self.low, self.length))


def packed(address: IPAddress) -> bytes:
    """16 bytes for either family; IPv4 as ::ffff:a.b.c.d."""
    return address.packed if address.version == 6 else bytes(10) + b"\xff\xff" + address.packed


def unpacked(address: CData) -> IPAddress:
    found = IPv6Address(bytes(address))
    return found.ipv4_mapped or found


def mac_bytes(mac: str) -> bytes:
    return bytes.fromhex(mac.replace(":", ""))


def words(data: bytes) -> CData:
    """An aligned copy of `data`, which is a whole number of 64-bit words."""
    return ffi.new("uint64_t[]", memoryview(data).cast("Q").tolist())


def owned(pointer: CData, free: CData) -> CData:
    if not pointer:
        raise MemoryError("no memory for a router")
    return ffi.gc(pointer, free)


def hash_key(secret: str) -> tuple[list[int]]:
    """A `struct dp_hash_key`. Its derivation is fixed: see docs/reference/balance.md."""
    digest = hashlib.blake2b(secret.encode(), digest_size=48).digest()
    return ([int.from_bytes(digest[at : at + 8], "little") for at in range(0, 48, 8)],)
