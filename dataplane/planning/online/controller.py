"""OBSTA (Chiang et al., 2018), its two baselines and our own search, all in csrc/graph."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dataplane.engine.native import ffi, lib
from dataplane.inputs import InputError, check_known
from dataplane.planning.graph import Network, allocated, indexes, parse_id, parse_ids, pointer
from dataplane.planning.multicast.plan import Hop, Tree
from dataplane.topology import Topology

ALGORITHMS = {
    "obsta": lib.DP_OBSTA,
    "spt": lib.DP_SHORTEST_PATHS,
    "steiner": lib.DP_STEINER,
    "discounted": lib.DP_DISCOUNTED,
}
# Moving pays only while a tree lasts, so its links' price falls with the share that leave a slot.
_LOWEST_PRICE, _HIGHEST_PRICE, _FALL = 0.7, 0.95, 2.5


@dataclass(frozen=True)
class Costs:
    """Of one slot. `total` is `tree`, alpha times `branches`, and beta times `rerouting`.

    `refused` are the nodes that asked to join and cannot be reached.
    """

    total: float
    tree: float
    branches: int
    rerouting: float
    potential_rerouting: float
    budget: float
    deposit: float
    members: int
    refused: tuple[str, ...]


def check_weights(alpha: float, beta: float, gamma: float, stability: float) -> None:
    for name, value, most in (
        ("alpha", alpha, 1e15),
        ("beta", beta, 1e15),
        ("gamma", gamma, 1),
        ("stability", stability, 1),
    ):
        if not 0 <= value <= most:
            raise InputError(f"{name} cannot be {value}; use 0 to {most:g}")


class Controller:
    """`alpha` prices a branch node, and `beta` rerouting. OBSTA weighs its deposit by `gamma`
    against later rerouting, and takes a member as stable if its index exceeds `stability` (H)."""

    def __init__(
        self,
        topology: Topology,
        source: str | int,
        *,
        algorithm: str = "obsta",
        alpha: float = 0.1,
        beta: float = 0.6,
        gamma: float = 0.9,
        stability: float = 0.2,
    ) -> None:
        check_known("algorithm", algorithm, ALGORITHMS)
        check_weights(alpha, beta, gamma, stability)
        self._network = network = Network(topology)
        self._source = network.number(parse_id(source))
        self._method, self._threshold = ALGORITHMS[algorithm], stability
        self._weights = alpha, beta, gamma
        self._distance, self._shortest = network.shortest_paths(network.cost, self._source)
        self._via = np.full(network.size, lib.DP_NONE, np.int32)
        self._members: list[int] = []
        self._slot, self._deposit = 0, 0.0
        self._stayed = self._left = 0  # summed over the slots
        self._arrival: dict[int, int] = {}
        self._stay = Counter[int]()

    @property
    def members(self) -> tuple[str, ...]:
        """The nodes that are in the group now."""
        return tuple(self._network.names[node] for node in self._members)

    def step(self, join: Iterable[str | int] = (), leave: Iterable[str | int] = ()) -> Costs:
        """Begins the next slot. A member that joins again, or a stranger that leaves, changes
        nothing, and a node that does both is a member."""
        network = self._network
        joining, leaving = (
            dict.fromkeys(map(network.number, parse_ids(some))) for some in (join, leave)
        )
        if self._source in joining:
            raise InputError(f"{network.names[self._source]} is the source; it cannot join")
        staying = [node for node in self._members if node in joining or node not in leaving]
        known = set(staying)
        new = [node for node in joining if node not in known and self._distance[node] < math.inf]
        self._slot += 1
        self._stayed += len(self._members)
        self._left += len(self._members) - len(staying)
        self._stay.update(self._members)
        for node in new:
            self._arrival.setdefault(node, self._slot)
            self._stay[node] = 0
        self._members = staying + new
        refused = (network.names[node] for node in joining if self._distance[node] == math.inf)
        return self._route(staying, new, tuple(refused))

    def tree(self, session: str = "s0") -> Tree:
        """The present tree, as the plan of the session with that id."""
        arcs = self._via[self._via != lib.DP_NONE]
        hops = (self._network.hops[arc] for arc in arcs)
        return Tree(
            id=session,
            cost=math.fsum(self._network.cost[arcs]),
            destinations=self.members,
            links=tuple(Hop.model_validate({"from": a, "to": b}) for a, b in hops),
        )

    def lower_bound(self) -> float:
        """No tree to the present members has a lower `total`, whatever came before."""
        network, members = self._network, indexes(self._members)
        fields = {"graph": network.c, "price": pointer(network.cost), "source": self._source}
        fields |= {"terminals": pointer(members), "terminal_count": len(members)}
        bound = float(lib.dp_steiner_bound(ffi.new("struct dp_demand *", fields)))
        allocated(bound >= 0)
        return bound + self._weights[0] * bool(self._members)

    def _stable(self) -> list[int]:
        """By rising stability index: twice a node's present stay, over the time since its first."""
        rows = (
            (
                min(1, 2 * self._stay[node] / max(1, self._slot - self._arrival[node])),
                self._distance[node],
                node,
            )
            for node in self._members
        )
        return [node for index, _, node in sorted(rows) if index > self._threshold]

    def _route(self, staying: list[int], new: list[int], refused: tuple[str, ...]) -> Costs:
        network, stable = self._network, indexes([])
        if self._method == lib.DP_OBSTA:
            lengths, arcs = np.full(len(network.cost), np.inf), self._via[self._via != lib.DP_NONE]
            lengths[arcs] = network.cost[arcs]
            along, _ = network.shortest_paths(lengths, self._source)
            staying, stable = sorted(staying, key=lambda node: along[node]), indexes(self._stable())
        members, via = indexes(staying + new), np.empty_like(self._via)
        alpha, beta, gamma = self._weights
        slot = {
            "graph": network.c,
            "cost": pointer(network.cost),
            "source": self._source,
            "shortest": pointer(self._shortest),
            "distance": pointer(self._distance),
            "before": pointer(self._via),
            "deposit": self._deposit,
            "branch_weight": alpha,
            "rerouting_weight": beta,
            "deposit_weight": gamma,
            "members": pointer(members),
            "member_count": len(members),
            "staying_count": len(staying),
            "stable": pointer(stable),
            "stable_count": len(stable),
            "discount": max(
                _LOWEST_PRICE, _HIGHEST_PRICE - _FALL * self._left / max(1, self._stayed)
            ),
            "number": self._slot,
        }
        c = ffi.new("struct dp_slot_costs *")
        allocated(
            lib.dp_online_step(ffi.new("struct dp_slot *", slot), self._method, pointer(via), c)
        )
        self._via, self._deposit = via, c.deposit
        total = c.tree + alpha * c.branches + beta * c.rerouting
        return Costs(
            total,
            c.tree,
            c.branches,
            c.rerouting,
            c.potential_rerouting,
            c.budget,
            c.deposit,
            len(members),
            refused,
        )
