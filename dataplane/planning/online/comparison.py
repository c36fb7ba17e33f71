"""Runs the algorithms over a whole trace."""

import math
import random
import time
from collections.abc import Iterable
from typing import Any

from dataplane.planning.online.controller import Controller
from dataplane.planning.online.trace import Slot
from dataplane.topology import Topology

COSTS = ("total", "tree", "branches", "rerouting")


def with_random_costs(topology: Topology, seed: int) -> Topology:
    """The paper's ranges of delay and loss. A link costs the time to get a packet over it."""
    rng = random.Random(seed)
    links = tuple(
        link.model_copy(update={"cost": rng.uniform(10, 100) / (1 - rng.uniform(0.01, 0.1))})
        for link in topology.links
    )
    return topology.model_copy(update={"links": links})


def follow(controller: Controller, trace: Iterable[Slot]) -> dict[str, Any]:
    slots, seconds = [], 0.0
    for slot in trace:
        start = time.perf_counter()
        slots.append(controller.step(slot.join, slot.leave))
        seconds += time.perf_counter() - start
    totals = {key: math.fsum(getattr(one, key) for one in slots) for key in COSTS}
    return totals | {"ms_a_slot": round(seconds * 1000 / max(1, len(slots)), 3), "slots": slots}


def lower_bound(controller: Controller, trace: Iterable[Slot]) -> float:
    """Of any algorithm's total."""
    bound = 0.0
    for slot in trace:
        controller.step(slot.join, slot.leave)
        bound += controller.lower_bound()
    return bound
