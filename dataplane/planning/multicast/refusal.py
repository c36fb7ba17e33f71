"""Says why a session gets no tree."""

import numpy as np
from numpy.typing import NDArray

from dataplane.planning.graph import Indexes, Numbers
from dataplane.planning.multicast.problem import Problem


def _too_far(problem: Problem, arcs: NDArray[np.bool_], length: Numbers | float = 0) -> str | None:
    """A destination that those arcs do not reach, or reach late."""
    distance, _ = problem.graph.shortest_paths(np.where(arcs, length, np.inf), problem.source)
    for name, far in zip(problem.session.destinations, distance[problem.terminals], strict=True):
        if far == np.inf or far * (1 - 1e-11) > problem.max_delay:
            return name
    return None


def obstacle(problem: Problem) -> str | None:
    """What rules out every tree, as far as each destination alone can show."""
    session, uses = problem.session, problem.uses
    for node in session.avoid_nodes or ():
        if node == session.source or node in session.destinations:
            return f"it avoids {node}, which is one of its own ends"
    if not problem.entries[problem.source]:
        return f"the table of its source, {session.source}, is full"
    if not _too_far(problem, problem.usable, problem.delay):
        return None
    if name := _too_far(problem, np.ones(len(uses), bool)):
        return f"{name} cannot be reached from {session.source}"
    passable = problem.allowed[uses] | (uses >= problem.links)
    if name := _too_far(problem, passable | problem.untimed[uses]):
        return f"every path to {name} has a node or link that it avoids" + (
            " or whose cost is infinite" * problem.forbids
        )
    if name := _too_far(problem, passable):
        return f"it has a delay bound, and every path to {name} has a link whose delay is unknown"
    free, rate = problem.allowed & (problem.room > 0), f"{session.bandwidth / 1e6:g} Mbit/s"
    rate = rate if (problem.bandwidth == session.bandwidth).all() else "what it uses"
    if name := _too_far(problem, free[uses] | (uses >= problem.links)):
        return f"no path to {name} has {rate} to spare"
    for stage, service in enumerate(session.chain):
        passed = (
            np.arange(len(uses))
            >= problem.stages * problem.links + (stage + 1) * problem.network.size
        )
        if _too_far(problem, (problem.allowed[uses] | passed)):
            return f"no node with the service {service} can be reached"
        if _too_far(
            problem, np.where(uses < problem.links, problem.allowed[uses], free[uses]) | passed
        ):
            return f"the service {service} has no capacity left"
    if name := _too_far(problem, free[uses]):
        return f"no path through its chain to {name} has {rate} to spare"
    if name := _too_far(problem, problem.usable):
        return f"every path to {name} has a router whose table is full"
    name = _too_far(problem, problem.usable, problem.delay)
    return f"no path with room reaches {name} within {problem.max_delay * 1000:g} ms"


def fault(problem: Problem, arcs: Indexes) -> str | None:
    """What keeps this tree from being admitted."""
    facilities, tables = (np.flatnonzero(over).tolist() for over in problem.excess(arcs))
    for facility in facilities:
        if facility < problem.links:
            return "its tree overfills the link from {} to {}".format(
                *problem.network.hops[facility]
            )
        return "its tree overfills the service {} at {}".format(*problem.service_at(facility))
    for node in tables:
        return f"its tree overfills the table of {problem.network.names[node]}"
    chosen = np.zeros(len(problem.uses), bool)
    chosen[arcs] = True
    name = _too_far(problem, chosen, problem.delay)
    return name and f"its tree does not reach {name} within {problem.max_delay * 1000:g} ms"
