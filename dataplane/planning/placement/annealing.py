"""Our local search. Its moves, and its estimate of throughput, are in csrc/graph/placement.c."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from dataplane.engine.native import ffi, lib
from dataplane.planning.graph import Indexes, allocated, indexes, pointer
from dataplane.planning.placement.model import Model

_MOVES_FOR_A_TASK, _MOST_MOVES = 400, 2_000_000


def _cells(model: Model) -> tuple[Indexes, Indexes, Indexes]:
    capacity, count, keys = model.capacity.tolist(), len(model.capacity), []
    for path in (path for row in model.paths for path in row):
        for look, arcs in enumerate((path, path[::-1])):
            half = arcs[(len(arcs) + 1) // 2 - 1 : 0 : -1] if len(arcs) > 2 else []
            inner = min(half, key=capacity.__getitem__) + look * count if half else lib.DP_NONE
            keys.append((arcs[0] + look * count) * (2 * count + 1) + inner + 1 if arcs else -1)
    found, cells = np.unique([-1, *keys], return_inverse=True)
    own, inner = np.divmod(found[1:], 2 * count + 1)
    return indexes(cells[1:] - 1), indexes(own), indexes(inner - 1)


def anneal(
    model: Model, start: Indexes, budgets: list[int], seed: int, deadline: float
) -> Iterator[Indexes]:
    """A placement for each budget. Each starts from the one before."""
    cells, own, inner = _cells(model)
    capacity = np.tile(model.capacity, 2)
    counts = len(model.machines), len(model.tasks), len(model.rate), len(capacity), len(own)
    arrays: tuple[Any, ...] = (
        model.room,
        model.cpu,
        model.size,
        model.home,
        model.source,
        model.destination,
        model.rate,
        capacity,
        cells,
        own,
        inner,
    )
    placing = ffi.new("struct dp_placing *", (*counts, *map(pointer, arrays)))
    machine, moves = start, min(_MOST_MOVES, _MOVES_FOR_A_TASK * len(model.tasks))
    for number, budget in enumerate(budgets):
        if time.monotonic() > deadline:
            raise TimeoutError
        machine = machine.copy()
        allocated(
            lib.dp_place(placing, budget, moves, (seed * 1000 + number) % 2**64, pointer(machine))
        )
        yield machine
