"""A session's optimum by HiGHS: a unit of flow to each destination, over arcs that it buys."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from dataplane.inputs import InputError
from dataplane.planning.graph import Indexes, Numbers, indexes
from dataplane.planning.multicast.layered import typical_cost
from dataplane.planning.multicast.ledger import PLENTY
from dataplane.planning.multicast.problem import Problem

MAX_FLOWS = 2_000_000
_INFEASIBLE = 2


def _rows(rows: Indexes, count: int) -> Any:
    """Column n has a 1 in row rows[n]."""
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (count, len(rows)))


class _Program:
    """Its variables are whether each arc is used, the highest load of a link, and the flows."""

    def __init__(self, problem: Problem, arcs: Indexes) -> None:
        graph, size, count = problem.graph, problem.network.size, len(problem.terminals)
        self._arcs, self._flows = len(arcs), count * len(arcs)
        self._constraints: list[Any] = []
        into, each = _rows(graph.head[arcs], graph.size), sparse.eye(count)
        arrives = np.zeros((count, graph.size))
        arrives[np.arange(count), problem.terminals] += 1
        arrives[:, problem.source] -= 1
        balance = sparse.kron(each, into - _rows(graph.tail[arcs], graph.size))
        self._limit(arrives.ravel(), low=arrives.ravel(), flows=balance)
        paid = sparse.kron(np.ones((count, 1)), sparse.eye(len(arcs)))
        self._limit(np.zeros(self._flows), used=-paid, flows=sparse.eye(self._flows))
        facilities = _rows(problem.uses[arcs], len(problem.room))
        entries = problem.entries - (np.arange(size) == problem.source)
        for room, uses in (
            (problem.room, facilities),
            (entries, _rows(graph.head[arcs] % size, size)),
        ):
            tight = np.flatnonzero(room < np.minimum(uses.sum(axis=1), PLENTY))
            self._limit(room[tight], used=uses[tight])
        if problem.max_delay < np.inf:
            scale = problem.max_delay or 1e-9
            self._limit(np.ones(graph.size), used=into)  # so that no flow splits
            delays = sparse.kron(each, problem.delay[arcs][None] / scale * 1e4)
            self._limit(np.full(count, problem.max_delay / scale * 1e4), flows=delays)
        self._links = facilities[: problem.links]

    def watch_load(self, before: Numbers, step: Numbers) -> None:
        self._limit(-before, used=sparse.diags(step) @ self._links, peak=-np.ones((len(step), 1)))

    def solve(self, costs: Numbers, peak_cost: float = 0, peak: float = np.inf) -> Numbers | None:
        result = milp(
            np.r_[costs, peak_cost, np.zeros(self._flows)],
            constraints=self._constraints,
            integrality=np.r_[np.ones(self._arcs), np.zeros(1 + self._flows)],
            bounds=Bounds(0, np.r_[np.ones(self._arcs), peak, np.ones(self._flows)]),
            options={"mip_rel_gap": 0},
        )
        if not result.success and result.status != _INFEASIBLE:
            raise OSError(f"HiGHS has failed: {result.message}")
        return np.array(result.x[: self._arcs + 1]) if result.success else None

    def _limit(self, high: Any, low: Any = -np.inf, **blocks: Any) -> None:
        widths = {"used": self._arcs, "peak": 1, "flows": self._flows}
        parts = [sparse.csr_array(blocks.get(name, (len(high), n))) for name, n in widths.items()]
        if len(high):
            self._constraints.append(LinearConstraint(sparse.hstack(parts), low, high))


def exact(problem: Problem, objective: str) -> Indexes | None:
    """With the objective `load`, the cheapest of the trees that leave the fullest link emptiest."""
    graph = problem.graph
    arcs = indexes(np.flatnonzero(problem.usable & (graph.head != problem.source)))
    if len(arcs) * len(problem.terminals) > MAX_FLOWS:
        raise InputError(
            f"session {problem.session.id} needs over {MAX_FLOWS} variables for its optimum; "
            "use the default planner"
        )
    if (problem.terminals == problem.source).all():
        return arcs[:0]
    program, peak, links = _Program(problem, arcs), np.inf, problem.ledger.links
    if objective == "load" and (step := links.load(problem.bandwidth) - links.load()).any():
        program.watch_load(links.load() / step.max(), step / step.max())
        if (found := program.solve(np.zeros(len(arcs)), peak_cost=1)) is None:
            return None
        peak = found[-1] + 1e-5
    costs = problem.cost[problem.uses[arcs]]
    found = program.solve(costs / min(1, typical_cost(problem)), peak=peak)
    if found is None:
        return None
    # Arcs that cost nothing may have been taken for no purpose.
    length = np.full(len(problem.uses), np.inf)
    chosen = arcs[found[:-1] > 0.5]
    length[chosen] = problem.delay[chosen]
    _, via = graph.shortest_paths(length, problem.source)
    tree: set[int] = set()
    for vertex in problem.terminals:
        while vertex != problem.source and via[vertex] not in tree:
            tree.add(via[vertex])
            vertex = graph.tail[via[vertex]]
    return indexes([*tree])
