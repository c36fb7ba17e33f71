"""Oktopus (Lee, 2020): its weights and its store. The search is in csrc/graph."""

import networkx
import numpy as np

from dataplane.engine.native import ffi, lib
from dataplane.inputs import InputError
from dataplane.planning.graph import Indexes, Network, allocated, pointer
from dataplane.planning.multicast.layered import peak_surcharge, typical_cost
from dataplane.planning.multicast.problem import Problem

SEGMENTS = 10  # K; omega is 1
_SERVICE_WEIGHT = 0.01  # W2, where W1 is 1
MAX_NODES = 2000


def check_size(routers: int) -> None:
    if routers > MAX_NODES:
        raise InputError(
            f"Oktopus stores paths between all nodes, and takes up to {MAX_NODES} of them; "
            "use the default planner"
        )


class Oktopus:
    def __init__(self, network: Network) -> None:
        check_size(network.size)
        self._network, self._round = network, 0
        self._distance, self._hops = (
            np.array([network.shortest_paths(length, node)[0] for node in range(network.size)])
            for length in (network.cost, np.ones(len(network.hops)))
        )
        diameter = int(self._hops[self._hops < np.inf].max())
        store = lib.dp_segments_new(network.c, SEGMENTS, diameter)
        allocated(store)
        # The store reads the graph to the last.
        self.store = ffi.gc(store, lambda store, _=network: lib.dp_segments_free(store))
        scores = networkx.edge_betweenness_centrality(networkx.Graph(network.hops))
        importance = np.array([scores.get(hop) or scores[hop[::-1]] for hop in network.hops])
        self._importance = importance / importance.max(initial=1e-300)

    def __call__(self, problem: Problem, objective: str) -> Indexes | None:
        links = slice(problem.links)
        weights = problem.cost + _SERVICE_WEIGHT * typical_cost(problem) * problem.load
        # Equation 4.1, so corrected that it rises from half load on.
        rise = np.maximum(1, 2 * problem.load[links]) ** (1 + self._importance)
        weights[links] = problem.cost[links] * rise
        weights += peak_surcharge(problem) if objective == "load" else 0
        self._round += 1
        arrays = (
            self._distance,
            self._hops,
            problem.uses,
            problem.room.copy(),
            problem.entries.copy(),
        )
        fields = (self._network.c, self.store, *map(pointer, arrays), self._round)
        state = ffi.new("struct dp_oktopus *", fields)
        return problem.solve(
            lambda demand, out: lib.dp_oktopus_tree(state, demand, out), problem.by_arc(weights)
        )
