"""A session's optimum by HiGHS: a unit of flow to each destination, over arcs that it buys."""

import numpy as np
from scipy import sparse

from dataplane.inputs import InputError
from dataplane.planning.graph import Indexes, Network, indexes
from dataplane.planning.multicast.layered import typical_cost
from dataplane.planning.multicast.problem import Problem
from dataplane.planning.multicast.workload import Session
from dataplane.planning.programs import Program, balance, bought, incidence

MAX_VARIABLES = 2_000_000


def check_size(network: Network, session: Session) -> None:
    arcs = (len(session.chain) + 1) * len(network.hops)
    if arcs * len(session.destinations) > MAX_VARIABLES:
        raise InputError(
            f"session {session.id} needs over {MAX_VARIABLES} variables for its optimum; "
            "use the default planner"
        )


def _program(problem: Problem, arcs: Indexes) -> Program:
    """Its variables are whether each arc is used, the highest load of a link, and the flows."""
    graph, size, count = problem.graph, problem.network.size, len(problem.terminals)
    program = Program({"used": len(arcs)}, {"peak": 1, "flows": count * len(arcs)})
    heads = graph.head[arcs]
    matrix, arrives = balance(
        graph.tail[arcs], heads, graph.size, problem.source, problem.terminals
    )
    program.limit(arrives, arrives, flows=matrix)
    program.limit(np.zeros(count * len(arcs)), **bought(count, len(arcs)))
    entries = problem.entries - (np.arange(size) == problem.source)
    for room, places in ((problem.room, problem.uses[arcs]), (entries, heads % size)):
        uses = incidence(places, len(room))
        tight = np.flatnonzero(room < uses.sum(axis=1))
        program.limit(room[tight], used=uses[tight])
    if problem.max_delay < np.inf:
        scale = 1e4 / (problem.max_delay or 1e-9)  # well above HiGHS's tolerance
        program.limit(np.ones(graph.size), used=incidence(heads, graph.size))  # no flow may split
        delays = sparse.kron(sparse.eye(count), problem.delay[arcs][None] * scale)
        program.limit(np.full(count, problem.max_delay * scale), flows=delays)
    return program


def exact(problem: Problem, objective: str) -> Indexes | None:
    """With the objective `load`, the cheapest of the trees that leave the fullest link emptiest."""
    check_size(problem.network, problem.session)
    graph = problem.graph
    arcs = indexes(np.flatnonzero(problem.usable & (graph.head != problem.source)))
    if (problem.terminals == problem.source).all():
        return arcs[:0]
    program, peak, links = _program(problem, arcs), np.inf, problem.ledger.links
    if objective == "load" and (step := links.load(problem.bandwidth) - links.load()).any():
        crossings = incidence(problem.uses[arcs], len(problem.room))[: problem.links]
        added = sparse.diags(step / step.max()) @ crossings
        program.limit(-links.load() / step.max(), used=added, peak=-np.ones((len(step), 1)))
        peak = program.minimize({"peak": np.inf}, peak=1).cost + 1e-5
    costs = problem.cost[problem.uses[arcs]] / min(1, typical_cost(problem))
    found = program.minimize({"peak": peak}, used=costs).values
    if found is None:
        return None
    # Arcs that cost nothing may have been taken for no purpose.
    length = np.full(len(problem.uses), np.inf)
    chosen = arcs[found["used"] > 0.5]
    length[chosen] = problem.delay[chosen]
    _, via = graph.shortest_paths(length, problem.source)
    tree: set[int] = set()
    for vertex in problem.terminals:
        while vertex != problem.source and via[vertex] not in tree:
            tree.add(via[vertex])
            vertex = graph.tail[via[vertex]]
    return indexes([*tree])
