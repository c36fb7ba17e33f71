"""Mixed integer programs, for HiGHS."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from dataplane.planning.graph import Numbers

_OPTIMAL, _TIMED_OUT, _INFEASIBLE = 0, 1, 2


def incidence(rows: Any, count: int, values: Any = 1.0) -> Any:
    """Column n has its value in row rows[n]."""
    entries = np.broadcast_to(np.asarray(values, float), len(rows))
    return sparse.csr_array((entries, (rows, np.arange(len(rows)))), (count, len(rows)))


@dataclass(frozen=True)
class Solution:
    """`values` are by block, or None if nothing was found. `bound` is below any cost."""

    values: dict[str, Numbers] | None
    cost: float
    bound: float
    timed_out: bool


class Program:
    """Its variables come in named blocks. They run from 0 to `most`, which is 1 by default."""

    def __init__(self, whole: dict[str, int], real: dict[str, int]) -> None:
        self._widths, self._whole = whole | real, whole
        self._constraints: list[Any] = []

    def limit(self, high: Any, low: Any = -np.inf, **blocks: Any) -> None:
        """Keeps the sum of each block's matrix times its variables within those bounds."""
        high = np.atleast_1d(high)
        if len(high):
            parts = [
                sparse.csr_array(blocks.get(name, (len(high), width)))
                for name, width in self._widths.items()
            ]
            self._constraints.append(LinearConstraint(sparse.hstack(parts), low, high))

    def copy(self) -> "Program":
        other = Program(self._whole, self._widths)
        other._constraints = [*self._constraints]
        return other

    def minimize(
        self,
        most: dict[str, Any] | None = None,
        deadline: float = np.inf,
        gap: float = 0,
        **costs: Any,
    ) -> Solution:
        """`deadline` is on the monotonic clock."""

        def joined(values: dict[str, Any], default: float) -> Numbers:
            pairs = self._widths.items()
            return np.concatenate(
                [np.broadcast_to(values.get(name, default), n) for name, n in pairs], dtype=float
            )

        for presolve in (True, False):  # with it, HiGHS now and then fails on a small program
            if (seconds := deadline - time.monotonic()) <= 0:
                return Solution(None, np.inf, -np.inf, True)
            result = milp(
                joined(costs, 0),
                constraints=self._constraints,
                integrality=joined(dict.fromkeys(self._whole, 1), 0),
                bounds=Bounds(0, joined(most or {}, 1)),
                options={"mip_rel_gap": gap, "time_limit": seconds, "presolve": presolve},
            )
            if result.status in (_OPTIMAL, _TIMED_OUT, _INFEASIBLE):
                break
        else:
            raise OSError(f"HiGHS has failed: {result.message}")
        if result.x is None:
            return Solution(None, np.inf, -np.inf, result.status == _TIMED_OUT)
        parts = np.split(result.x, np.cumsum([*self._widths.values()]))
        bound = result.fun if result.mip_dual_bound is None else result.mip_dual_bound
        return Solution(
            dict(zip(self._widths, parts, strict=False)),
            result.fun,
            bound,
            result.status == _TIMED_OUT,
        )


def balance(tail: Any, head: Any, size: int, sources: Any, targets: Any) -> tuple[Any, Numbers]:
    """A matrix over each commodity's flow on each arc, and what it must come to for a unit of
    flow from each source to its target."""
    arrives = np.zeros((len(targets), size))
    arrives[np.arange(len(targets)), targets] += 1
    arrives[np.arange(len(targets)), sources] -= 1
    return sparse.kron(
        sparse.eye(len(targets)), incidence(head, size) - incidence(tail, size)
    ), arrives.ravel()


def bought(commodities: int, arcs: int) -> dict[str, Any]:
    """The blocks that keep `flows` to the arcs that are `used`."""
    each = sparse.kron(np.ones((commodities, 1)), sparse.eye(arcs))
    return {"used": -each, "flows": sparse.eye(commodities * arcs)}
