"""Flows by their pair of ends, and the ways of choosing arcs for those."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dataplane.engine.native import ffi, lib
from dataplane.planning.graph import Indexes, Network, Numbers, allocated, indexes, pointer

Mask = NDArray[np.bool_]


def by_source(sources: Indexes) -> Iterator[tuple[int, slice]]:
    """Of a sorted array: each source, and its run."""
    names, starts = np.unique(sources, return_index=True)
    for source, start, end in zip(names, starts, [*starts[1:], len(sources)], strict=False):
        yield int(source), slice(start, end)


def within(delay: Numbers, bound: Numbers) -> Mask:
    return (delay * (1 - 1e-11) <= bound) & (delay < np.inf)


@dataclass(frozen=True)
class Pairs:
    """Sorted by source. Each has its flows' tightest `bound`, which its `least` delay meets."""

    network: Network
    source: Indexes
    destination: Indexes
    bound: Numbers
    least: Numbers

    def paths(self, length: Numbers) -> list[list[int]]:
        """Each pair's shortest, as arcs."""
        tails, paths = self.network.tail.tolist(), []
        for source, run in by_source(self.source):
            via = self.network.shortest_paths(length, source)[1].tolist()
            for node in self.destination[run].tolist():
                arcs = []
                while node != source:
                    arcs.append(via[node])
                    node = tails[via[node]]
                paths.append(arcs[::-1])
        return paths

    def paths_over(self, used: Mask) -> list[list[int]]:
        return self.paths(np.where(used, self.network.delay, np.inf))

    def fewest_hops(self) -> list[list[int]]:
        """A pair that would be late on those takes its quickest path."""
        delay = self.network.delay
        short = self.paths(1 + delay / (1 + delay.sum()))
        in_time = within(np.array([delay[arcs].sum() for arcs in short]), self.bound)
        quick = short if in_time.all() else self.paths(delay)
        return [one if ok else other for one, other, ok in zip(short, quick, in_time, strict=True)]

    def search(self, effort: int, seed: int) -> Mask:
        order = indexes(np.argsort(self.bound - self.least, kind="stable"))
        arrays = *map(pointer, (self.source, self.destination)), pointer(self.bound), pointer(order)
        fields = (self.network.c, pointer(self.network.delay), len(order), *arrays)
        used = np.zeros(len(self.network.hops), np.int32)
        allocated(
            lib.dp_aggregate(
                ffi.new("struct dp_pairs *", fields), effort, seed % 2**64, pointer(used)
            )
        )
        return used > 0

    def optimum(self, deadline: float) -> tuple[Mask | None, int]:
        """The slides' integer program: its best arcs, and a number that none can go below."""
        from scipy import sparse

        from dataplane.planning.programs import Program, balance, bought

        network, count, arcs = self.network, len(self.source), len(self.network.hops)
        # A flow has no use for an arc that would make it late.
        reach = {
            node: network.shortest_paths(network.delay, node)[0]
            for node in {*self.source.tolist(), *self.destination.tolist()}
        }
        through = [
            reach[source][network.tail] + network.delay + reach[destination][network.head]
            for source, destination in zip(self.source, self.destination, strict=True)
        ]
        program = Program({"used": arcs, "flows": count * arcs}, {})
        matrix, arrives = balance(
            network.tail, network.head, network.size, self.source, self.destination
        )
        program.limit(arrives, arrives, flows=matrix)
        program.limit(np.zeros(count * arcs), **bought(count, arcs))
        scale = 1e4 / (network.delay.max() or 1)  # well above HiGHS's tolerance
        program.limit(
            self.bound * scale, flows=sparse.kron(sparse.eye(count), network.delay[None] * scale)
        )
        useful = within(np.array(through), self.bound[:, None]).ravel()
        found = program.minimize({"flows": useful}, deadline, used=1)
        return found.values["used"] > 0.5 if found.values else None, math.ceil(
            max(0, found.bound) - 1e-6
        )
