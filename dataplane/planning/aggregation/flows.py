"""Flows, from a file or drawn."""

import os
import random
from pathlib import Path
from typing import NamedTuple

from dataplane.files.sheets import ENDS, MAX_ROWS, Column, read_rows
from dataplane.inputs import InputError, located, parse_seconds
from dataplane.planning.graph import Network, parse_id
from dataplane.topology import Topology

MAX_FLOWS = MAX_ROWS
_BOUND = Column(
    ("max delay", "delay", "bound", "delay bound", "allowable delay", "latency", "max latency"),
    False,
    True,
    ("delay", "latenc", "deadline", "bound"),
)


class Flow(NamedTuple):
    """`max_delay` is in seconds. Without it the flow has the common bound."""

    source: str | int
    destination: str | int
    max_delay: float | None = None


def check_count(flows: int) -> None:
    if not 0 <= flows <= MAX_FLOWS:
        raise InputError(f"up to {MAX_FLOWS} flows are aggregated; use fewer")


def read_flows(path: str | os.PathLike[str], topology: Topology) -> list[Flow]:
    """Reads a list of flows from CSV or JSON, and checks its nodes against the topology."""
    network, flows = Network(topology), []
    with located(path):
        for place, cells in read_rows(Path(path), "flows", (*ENDS, _BOUND)):
            try:
                ends = parse_id(cells["source"]), parse_id(cells["destination"])
                network.number(ends[0]), network.number(ends[1])
                bound = cells.get("max delay")
                flows.append(Flow(*ends, None if bound is None else parse_seconds(bound)))
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
    return flows


def sample(topology: Topology, flows: int, *, seed: int = 1) -> list[Flow]:
    """Between routers that are drawn at random."""
    rng, nodes = random.Random(seed), [*topology.routers]
    if len(nodes) < 2:
        raise InputError("flows are drawn between two routers or more; add one")
    check_count(flows)
    return [Flow(source, target) for source, target in (rng.sample(nodes, 2) for _ in range(flows))]
