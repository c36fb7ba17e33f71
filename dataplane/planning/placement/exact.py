"""The thesis's model (4.15) for HiGHS, and its Algorithms 3 and 4.

A demand has a flow for each pair of machines, which may be above 0 only where its tasks are. That
says what equations 4.5 to 4.8 say, in far fewer rows.
"""

import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from dataplane.planning.graph import Indexes, indexes
from dataplane.planning.placement.model import NOWHERE, Model
from dataplane.planning.programs import Program, Solution, incidence

_FINEST = 1e-5  # of the largest size: HiGHS cannot tell smaller differences


class Solver:
    def __init__(self, model: Model, deadline: float) -> None:
        self._model, self._deadline = model, deadline
        tasks, machines, demands = len(model.tasks), len(model.machines), len(model.rate)
        self._program = program = Program(
            {"at": tasks * machines}, {"flows": demands * machines**2}
        )
        each, every = sparse.eye(machines), np.ones((1, machines))
        once = sparse.kron(sparse.eye(tasks), every)
        program.limit(np.ones(tasks), model.home != NOWHERE, at=once)
        scale = 1e3 / (model.cpu.max() or 1)  # well above HiGHS's tolerance
        program.limit(model.room * scale, at=sparse.kron(model.cpu[None] * scale, each))
        paths = [path for row in model.paths for path in row]
        program.limit(
            model.capacity, flows=sparse.kron(np.ones((1, demands)), model.crossing(paths))
        )
        for ends, side in (
            (model.source, sparse.kron(each, every)),
            (model.destination, sparse.kron(every, each)),
        ):
            allowed = sparse.kron(incidence(ends, tasks, model.rate).T, each)
            program.limit(
                np.zeros(demands * machines),
                at=-allowed,
                flows=sparse.kron(sparse.eye(demands), side),
            )
        self._most = {"flows": np.outer(model.rate, [bool(path) for path in paths]).ravel()}

    def _moving(self, since: Indexes) -> Any:
        model = self._model
        away = np.arange(len(model.machines)) != since[:, None]
        return (away * (model.size * (model.home != NOWHERE))[:, None]).reshape(1, -1)

    def all_servers(self, found: Solution) -> Iterator[Indexes]:
        if found.values:
            at = found.values["at"].reshape(len(self._model.tasks), -1)
            yield indexes(np.where(at.max(axis=1) > 0.5, at.argmax(axis=1), NOWHERE))
        if found.timed_out:
            raise TimeoutError

    def best(
        self, placed: int, budget: int, since: Indexes, settle_ties: bool
    ) -> Iterator[Indexes]:
        """Problem 4.18. It yields better and better placements, or none if it is infeasible."""
        program, moving = self._program.copy(), self._moving(since)
        program.limit(np.inf, placed, at=np.ones_like(moving))
        unit = max(1, moving.max() * _FINEST)
        moving, most = moving / unit, budget / unit
        program.limit(most + 0.25, at=moving)
        found = program.minimize(
            self._most, self._deadline, 1e-7 if settle_ties else 1e-4, flows=-1
        )
        yield from self.all_servers(found)
        if found.values and settle_ties:
            program.limit(
                np.inf,
                -found.cost - 1e-6 * (1 - found.cost) * 2,
                flows=np.ones((1, len(self._most["flows"]))),
            )
            yield from self.all_servers(
                program.minimize(self._most, self._deadline, at=moving[0] - most - 1)
            )


def feasible(model: Model, budget: int, deadline: float) -> Iterator[Indexes]:
    """The most tasks that can be placed within the budget, whatever their demands."""
    silent = copy.copy(model)
    silent.source, silent.destination, silent.rate = (
        model.source[:0],
        model.destination[:0],
        model.rate[:0],
    )
    return Solver(silent, deadline).best(0, budget, model.home, settle_ties=True)


def pareto(model: Model, budget: int, deadline: float) -> Iterator[Indexes]:
    """Algorithm 3. A cell is skipped only for a point that was optimal in a looser one."""
    solver, running = Solver(model, deadline), model.home != NOWHERE
    step = math.gcd(*model.size[running].astype(int).tolist()) or 1
    step = max(step, math.ceil(model.size[running].max(initial=0) * _FINEST))
    # Each has its cell's budget, and its own placed and migration.
    optima: list[tuple[int, int, int]] = []
    for placed in range(int(running.sum()), len(model.tasks) + 1):
        limit, feasible = budget, False
        while limit >= 0:
            spent = next((m for loose, p, m in optima if p >= placed and m <= limit <= loose), None)
            if spent is None:
                machine = None
                for machine in solver.best(placed, limit, model.home, settle_ties=True):
                    yield machine
                if machine is None:
                    break
                spent = model.migration(machine)
                optima.append((limit, int((machine != NOWHERE).sum()), spent))
            limit, feasible = min(spent, limit) - step, True
        if not feasible:
            return


def incremental(
    model: Model, start: Indexes, budget: int, step: int, deadline: float
) -> Iterator[Indexes]:
    """Algorithm 4, for as long as throughput rises."""
    solver, machine, placed = Solver(model, deadline), start, int((start != NOWHERE).sum())
    throughput = model.throughput(start)
    while throughput < model.rate.sum() * model.unit * (1 - 1e-9):
        left, found = budget - model.migration(machine), None
        if left <= 0 and machine is not start:
            return
        for found in solver.best(placed, min(step, left), machine, settle_ties=False):
            yield found
        if found is None or (better := model.throughput(found)) <= throughput * (1 + 1e-7):
            return
        machine, throughput = found, better
