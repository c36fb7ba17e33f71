"""Maglev's lookup table. It must come out the same in every release: see docs/balance.md."""

import hashlib
import math
from collections.abc import Mapping
from ipaddress import IPv6Address

from dataplane.balance.settings import Service
from dataplane.engine.native import CData, ffi, lib


def permutation(sid: IPv6Address, service: Service) -> tuple[int, int]:
    """The offset and skip of a server's walk over the buckets."""
    digest = hashlib.blake2b(sid.packed + service.key.encode(), digest_size=16).digest()
    offset = int.from_bytes(digest[:8], "little") % service.buckets
    skip = int.from_bytes(digest[8:], "little") % (service.buckets - 1) + 1
    while math.gcd(skip, service.buckets) != 1:
        skip += 1
    return offset, skip


def quotas(service: Service) -> dict[IPv6Address, int]:
    """How many buckets each server is due, in the order of their SIDs: by largest remainder."""
    weights = dict(sorted((one.sid, one.weight) for one in service.backends if one.weight))
    total = sum(weights.values())
    due = {sid: weight * service.buckets // total for sid, weight in weights.items()}
    by_remainder = sorted(weights, key=lambda sid: -(weights[sid] * service.buckets % total))
    for sid in by_remainder[: service.buckets - sum(due.values())]:
        due[sid] += 1
    return due


def fill_table(service: Service, ids: Mapping[IPv6Address, int]) -> CData:
    """The id of each bucket's server. It is empty if no server takes new flows."""
    rows = [(*permutation(sid, service), due, ids[sid]) for sid, due in quotas(service).items()]
    table = ffi.new("uint16_t[]", service.buckets if rows else 0)
    if rows and not lib.dp_maglev_fill(table, service.buckets, rows, len(rows)):
        raise MemoryError("no memory for a Maglev table")
    return table
