"""A topology's routers and links as arrays, for NumPy and for the search code in C."""

import logging
from collections.abc import Iterable
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import PlainValidator

from dataplane.engine.native import CData, ffi, lib
from dataplane.inputs import InputError, check_known, located
from dataplane.topology import Link, Topology

Indexes = NDArray[np.int32]
Numbers = NDArray[np.float64]
MAX_LAYERED = 25_000_000
GIVE_DELAYS = "give each link a `delay` or a `dist` in km, or each node a longitude and a latitude"
log = logging.getLogger("dataplane")


def parse_id(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | np.integer) or value == "":
        raise InputError(f"{value!r:.60} is not an id; write text or a whole number")
    return str(value)


Id = Annotated[str, PlainValidator(parse_id)]


def parse_ids(values: Iterable[str | int] | str | int) -> list[str]:
    """Of several ids, or of one alone."""
    alone = isinstance(values, str) or not isinstance(values, Iterable)
    return [parse_id(values)] if alone else [*map(parse_id, values)]  # type: ignore[arg-type]


def indexes(values: ArrayLike) -> Indexes:
    return np.array(values, np.int32)


def pointer(array: NDArray[Any]) -> CData:
    """It is valid for as long as the array lives."""
    kinds = {np.dtype(np.int32): "int32_t[]", np.dtype(np.float64): "double[]"}
    return ffi.from_buffer(kinds[array.dtype], array)


def allocated(success: object) -> None:
    if not success:
        raise MemoryError("no memory for the search")


class Graph:
    def __init__(self, size: int, tail: ArrayLike, head: ArrayLike, reverse: ArrayLike) -> None:
        self.size, self.tail, self.head = size, indexes(tail), indexes(head)
        out = indexes(np.argsort(self.tail, kind="stable"))
        first = indexes(np.searchsorted(self.tail[out], np.arange(size + 1)))
        self._arrays = self.tail, self.head, indexes(reverse), first, out
        self.c = ffi.new("struct dp_graph *", (size, len(out), *map(pointer, self._arrays)))

    def shortest_paths(self, length: Numbers, source: int) -> tuple[Numbers, Indexes]:
        """Each vertex's distance, and the arc by which it is reached."""
        distance, via = np.empty(self.size), np.empty(self.size, np.int32)
        allocated(
            lib.dp_shortest_paths(self.c, pointer(length), source, pointer(distance), pointer(via))
        )
        return distance, via


def router_links(topology: Topology) -> list[Link]:
    """Between two routers a planner sees one link, the cheapest."""
    links: dict[frozenset[str], Link] = {}
    for link in topology.links:
        ends = frozenset(link.ends)
        if all(end in topology.routers for end in ends) and link.cost < (
            links[ends].cost if ends in links else np.inf
        ):
            links[ends] = link
    return [*links.values()]


class Network(Graph):
    """Arcs 2n and 2n + 1 are the two directions of link n."""

    def __init__(self, topology: Topology) -> None:
        if not topology.routers:
            with located(topology.loaded_from):
                raise InputError("the network has no routers to plan on; add some")
        self._hosts = topology.hosts
        self.names = [*topology.routers]
        self.numbers = {name: number for number, name in enumerate(self.names)}
        links = router_links(topology)
        ends = indexes([[self.numbers[end] for end in link.ends] for link in links]).reshape(-1, 2)
        super().__init__(
            len(self.names), ends.ravel(), ends[:, ::-1].ravel(), np.arange(ends.size) ^ 1
        )
        self.cost: Numbers = np.repeat([float(link.cost) for link in links], 2)
        self.delay: Numbers = np.repeat([float(link.delay) for link in links], 2)
        self.has_delay: NDArray[np.bool_] = np.repeat(
            np.array([link.has_delay for link in links], bool), 2
        )
        self._links, self._path, self._has_warned = links, topology.loaded_from, False
        self.rate: Numbers = np.repeat([link.rate or np.inf for link in links], 2)
        self.hops = [pair for link in links for pair in (link.ends, link.ends[::-1])]
        self.arcs = {pair: arc for arc, pair in enumerate(self.hops)}
        self._labels = {one.label: name for name, one in topology.routers.items()}
        self._layered: dict[int, Graph] = {}

    def number(self, name: str) -> int:
        if name in self._hosts:
            raise InputError(f"{name!r} is a host; name its router")
        if name not in self.numbers and name in self._labels:
            raise InputError(
                f"{name!r} is the label of the node {self._labels[name]}; "
                "write that id, or load the topology with --labels or labels=True"
            )
        check_known("node", name, self.numbers)
        return self.numbers[name]

    def arc(self, source: str, target: str) -> int:
        self.number(source), self.number(target)
        if (source, target) not in self.arcs:
            raise InputError(f"no link joins {source!r} and {target!r}; name the ends of one")
        return self.arcs[source, target]

    def unknown_delays(self) -> str | None:
        """Tells of the links that have no delay, if there are some."""
        return self._tell("is unknown", [link for link in self._links if not link.has_delay])

    def warn_of_delays(self, if_unknown: str) -> None:
        """For whatever relies on the delays. `if_unknown` says what it does without one."""
        if self._has_warned:
            return
        self._has_warned = True
        if unknown := self.unknown_delays():
            log.warning("%s, so %s; %s", unknown, if_unknown, GIVE_DELAYS)
        guessed = [link for link in self._links if link.delay_is_estimate]
        if estimates := self._tell("is only an estimate", guessed):
            log.warning("%s, so a delay bound may not hold there; %s", estimates, GIVE_DELAYS)

    def _tell(self, fault: str, links: list[Link]) -> str | None:
        if not links:
            return None
        file = f"{self._path}: " if self._path else ""
        first = "{!r} to {!r}".format(*links[0].ends)
        return (
            f"{file}the delay of {len(links)} of {len(self._links)} links {fault} (first: {first})"
        )

    def check_stages(self, stages: int) -> None:
        if stages * (self.size + len(self.hops)) > MAX_LAYERED:
            raise InputError(
                f"its stages would have over {MAX_LAYERED} nodes and arcs; shorten the chain"
            )

    def layered(self, stages: int) -> Graph:
        """A copy for each stage of a chain, joined at every node, as csrc/graph/oktopus.h says."""
        if stages not in self._layered:
            offsets = np.repeat(np.arange(stages) * self.size, len(self.hops))
            steps = np.arange((stages - 1) * self.size)
            self._layered[stages] = Graph(
                stages * self.size,
                np.r_[np.tile(self.tail, stages) + offsets, steps],
                np.r_[np.tile(self.head, stages) + offsets, steps + self.size],
                np.r_[np.arange(len(offsets)) ^ 1, np.full(len(steps), lib.DP_NONE)],
            )
        return self._layered[stages]
