"""A service's candidates and history, as fixed in docs/reference/balance-formats.md."""

import hashlib
import math
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from dataplane.balance.settings import Service
from dataplane.engine.native import CData, ffi, lib, packed
from dataplane.inputs import IPAddress

Ids = Mapping[IPAddress, int]
Weights = Mapping[IPAddress, int]  # of the servers that take new flows
_HOLDING_DEPTH = 4  # of Maglev's cells, while a server is down
_LOGARITHMS = [math.floor(math.log2(1 + step / 256) * 2**32) for step in range(257)]


@dataclass(frozen=True)
class Layout:
    """The fields of a `struct dp_service` that say where flows go, and the weights behind them.
    `down` has the ids of the servers that were down, and `listed` all the servers."""

    history: CData
    buckets: int
    columns: int
    depth: int
    width: int
    weights: Weights
    down: frozenset[int] = frozenset()
    pruned: bool = False
    listed: frozenset[IPAddress] = frozenset()

    def cell(self, bucket: int, column: int) -> list[int]:
        start = (bucket * self.columns + column) * self.depth
        return [one for one in self.history[start : start + self.depth] if one != lib.DP_NO_SERVER]


def _seeds(sid: IPAddress, service: Service) -> tuple[int, int]:
    digest = hashlib.blake2b(packed(sid) + service.key.encode(), digest_size=16).digest()
    return int.from_bytes(digest[:8], "little"), int.from_bytes(digest[8:], "little")


def _permutation(sid: IPAddress, service: Service) -> tuple[int, int]:
    """The offset and skip of a server's walk over the buckets."""
    first, second = _seeds(sid, service)
    skip = second % (service.buckets - 1) + 1
    while math.gcd(skip, service.buckets) != 1:
        skip += 1
    return first % service.buckets, skip


def _quotas(weights: Weights, buckets: int) -> dict[IPAddress, int]:
    """How many buckets each server is due: by largest remainder."""
    total = sum(weights.values())
    due = {sid: weight * buckets // total for sid, weight in weights.items()}
    by_remainder = sorted(weights, key=lambda sid: -(weights[sid] * buckets % total))
    for sid in by_remainder[: buckets - sum(due.values())]:
        due[sid] += 1
    return due


def _fill(table: CData, service: Service, weights: Weights, ids: Ids) -> None:
    weights = {sid: weights[sid] for sid in sorted(weights, key=packed)}
    if service.table == "rendezvous":
        bidders = [(_seeds(sid, service), weight, ids[sid]) for sid, weight in weights.items()]
        lib.dp_fill_by_scores(table, bidders, len(bidders), _LOGARITHMS)
        return
    walks = {sid: _permutation(sid, service) for sid in weights}
    # Algorithm 9 evens out the entries, not the first places, which get all flows at light load.
    # So unequal weights first share out the first column alone.
    alike = len(set(weights.values())) == 1
    stages = (
        [(0, table.width, weights)]
        if alike
        else [(0, 1, _quotas(weights, service.buckets)), (1, table.width, weights)]
    )
    for start, end, quotas in stages:
        rows = [(*walks[sid], quota, ids[sid]) for sid, quota in quotas.items()]
        if not lib.dp_fill_by_turns(table, start, end, rows, len(rows)):
            raise MemoryError("no memory for a table of candidates")


def shape_of(service: Service) -> tuple[int, int, int]:
    if service.mode == "maglev":
        return service.buckets, 1, 1
    return service.buckets, service.candidates, service.history


def _flags(ids: Iterable[int]) -> CData:
    flags = ffi.new("bool[]", lib.DP_NO_SERVER)
    for number in ids:
        flags[number] = True
    return flags


def lay_out(
    service: Service,
    ids: Ids,
    weights: Weights,
    former: Layout | None = None,
    down: frozenset[int] = frozenset(),
) -> Layout:
    """`former` must be of a service that hashes alike."""
    if service.mode == "chain":
        order = [ids[sid] for sid in {**weights, **{one.sid: 0 for one in service.backends}}]
        return Layout(ffi.new("uint16_t[]", order), 1, len(order), 1, len(weights), weights)
    buckets, columns, depth = shape_of(service)
    fresh = former is None
    if fresh and (down or (depth > 1 and 0 < len(weights) < len(service.backends))):
        # A balancer that starts now must find the flows of servers that are draining already.
        usual = max(weights.values(), default=1)
        former = lay_out(service, ids, {one.sid: one.weight or usual for one in service.backends})
    width = min(columns, len(weights))
    entries = ffi.new("uint16_t[]", buckets * width)
    table = ffi.new("struct dp_candidates *", (entries, buckets, width))
    if width:
        _fill(table, service, weights, ids)
    if former and down and service.mode == "maglev":
        history = ffi.new("uint16_t[]", buckets * _HOLDING_DEPTH)
        lib.dp_history_hold(
            history, _HOLDING_DEPTH, former.history, former.depth, table, _flags(down)
        )
        return Layout(history, buckets, 1, _HOLDING_DEPTH, width, weights, down)
    history = ffi.new("uint16_t[]", buckets * columns * depth)
    empty = lib.DP_NO_SERVER.to_bytes(2, sys.byteorder)
    start = former.history if former and former.depth == depth else empty * len(history)
    ffi.memmove(history, start, ffi.sizeof(history))
    lib.dp_history_push(history, columns, depth, table, _flags(ids.values()))
    # A cell that has overflowed shows it by being full, until one of its servers is removed.
    pruned = bool(former and down and (fresh or former.pruned or not former.listed <= ids.keys()))
    return Layout(history, buckets, columns, depth, width, weights, down, pruned, frozenset(ids))


def hashes_alike(one: Service, other: Service) -> bool:
    return "chain" not in (one.mode, other.mode) and (shape_of(one), one.key, one.hash) == (
        shape_of(other),
        other.key,
        other.hash,
    )
