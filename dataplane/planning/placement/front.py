"""Placements of which none is better than another in every way."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from dataplane.inputs import InputError, check_known

POLICIES = ("placed", "throughput", "knee")
_SAME = 1 - 1e-7  # of throughput


@dataclass(frozen=True)
class Placement:
    """`migration` sums the sizes of the tasks that move. `machines` has all that are placed, and
    `moves` those that go somewhere new."""

    throughput: float
    placed: int
    migration: int
    machines: Mapping[str, str]
    moves: Mapping[str, str]

    def _matches(self, other: "Placement") -> bool:
        return (
            self.throughput >= other.throughput * _SAME
            and self.placed >= other.placed
            and self.migration <= other.migration
        )


@dataclass(frozen=True)
class Front:
    """`before` is the throughput as the tasks lie, and `demand` what they ask for."""

    status: Literal["solved", "timed out", "infeasible"]
    placements: tuple[Placement, ...]
    before: float
    demand: float

    def choose(self, policy: str | Callable[[Placement], float] = "placed") -> Placement:
        """The best by a policy's name, or the one to which a function gives the highest score."""
        if not self.placements:
            raise InputError(f"there is no placement to choose, as the search is {self.status}")
        if callable(policy):
            return max(self.placements, key=policy)
        check_known("policy", policy, POLICIES)
        most = max(one.placed for one in self.placements)
        among = [one for one in self.placements if one.placed == most or policy == "throughput"]
        return _knee(among) if policy == "knee" else max(among, key=lambda one: one.throughput)


def _knee(points: Sequence[Placement]) -> Placement:
    """The point that lies highest above the line between the two ends."""
    first, last = points[0], points[-1]
    slope = (last.throughput - first.throughput) / (last.migration - first.migration or 1)
    return max(
        reversed(points),
        key=lambda one: round((one.throughput - slope * one.migration) / (last.throughput or 1), 9),
    )


def undominated(placements: Iterable[Placement]) -> tuple[Placement, ...]:
    kept: list[Placement] = []
    for one in placements:
        if not any(other._matches(one) for other in kept):
            kept = [other for other in kept if not one._matches(other)] + [one]
    return tuple(sorted(kept, key=lambda one: (-one.placed, one.migration)))
