"""A cluster on its network as arrays, and the throughput of a placement."""

from collections import defaultdict

import numpy as np
from scipy.optimize import LinearConstraint, milp
from scipy.sparse import csr_array

from dataplane.inputs import InputError, located, suggest
from dataplane.planning.graph import Graph, Indexes, Numbers, indexes
from dataplane.planning.placement.cluster import Cluster
from dataplane.planning.placement.front import Placement
from dataplane.topology import Topology

NOWHERE = -1
MAX_HOPS = 50_000_000


class Model:
    """Rates are in `unit`s, the mean demand. `paths` has the arcs between each two machines, and
    none if nothing joins them; each machine's loopback is an arc too."""

    def __init__(self, topology: Topology, cluster: Cluster) -> None:
        self.machines, self.tasks = [*cluster.machines], [task.id for task in cluster.tasks]
        places = {name: number for number, name in enumerate(self.machines)}
        self.room: Numbers = np.array([*cluster.machines.values()], float)
        self.cpu: Numbers = np.array([task.cpu for task in cluster.tasks], float)
        self.size: Numbers = np.array([task.size for task in cluster.tasks], float)
        self.home = indexes([places.get(task.machine or "", NOWHERE) for task in cluster.tasks])
        numbers = {name: number for number, name in enumerate(self.tasks)}
        rates = defaultdict[tuple[int, int], float](float)
        for one in cluster.demands:
            if one.rate:
                rates[numbers[one.source], numbers[one.destination]] += one.rate
        self.source, self.destination = (indexes([ends[side] for ends in rates]) for side in (0, 1))
        self.unit = sum(rates.values()) / len(rates) if rates else 1
        self.rate: Numbers = np.array([*rates.values()], float) / self.unit
        limits = [
            min(link.rate or np.inf, cluster.link_capacity or np.inf) for link in topology.links
        ]
        capacity = np.r_[np.repeat(limits, 2), np.full(len(places), cluster.loopback or np.inf)]
        self.capacity: Numbers = np.minimum(capacity / self.unit, self.rate.sum())
        with located(cluster.loaded_from):
            self.paths = self._route(topology)

    def _route(self, topology: Topology) -> list[list[list[int]]]:
        nodes = {name: number for number, name in enumerate([*topology.routers, *topology.hosts])}
        for name in self.machines:
            if name not in nodes:
                raise InputError(f"machines: there is no node {name!r}; {suggest(name, nodes)}")
        ends = indexes([[nodes[end] for end in link.ends] for link in topology.links]).reshape(
            -1, 2
        )
        graph = Graph(len(nodes), ends.ravel(), ends[:, ::-1].ravel(), np.arange(ends.size) ^ 1)
        cost = np.repeat([float(link.cost) for link in topology.links], 2)
        tails, paths = graph.tail.tolist(), []
        for place, name in enumerate(self.machines):
            carries = (graph.tail < len(topology.routers)) | (graph.tail == nodes[name])
            via = graph.shortest_paths(np.where(carries, cost, np.inf), nodes[name])[1].tolist()
            row = []
            for other in self.machines:
                arcs, node = [], nodes[other]
                while via[node] >= 0:
                    arcs.append(via[node])
                    node = tails[via[node]]
                row.append(arcs[::-1])
            if sum(map(len, row)) * len(row) > MAX_HOPS:
                raise InputError(
                    f"machines: the paths between them would have over {MAX_HOPS} hops; use fewer"
                )
            row[place] = [ends.size + place]
            paths.append(row)
        return paths

    def crossing(self, paths: list[list[int]]) -> csr_array:
        """By arc and path."""
        arcs = [arc for path in paths for arc in path]
        columns = np.repeat(np.arange(len(paths)), [len(path) for path in paths])
        return csr_array(
            (np.ones(len(arcs)), (indexes(arcs), columns)), (len(self.capacity), len(paths))
        )

    def throughput(self, machine: Indexes) -> float:
        """The most that the demands can get together, in bit/s."""
        ends = zip(machine[self.source].tolist(), machine[self.destination].tolist(), strict=True)
        paths: list[list[int]] = [
            self.paths[a][b] if NOWHERE not in (a, b) else [] for a, b in ends
        ]
        rate, crossing = self.rate * [bool(path) for path in paths], self.crossing(paths)
        full = np.flatnonzero(crossing @ rate > self.capacity)
        if not len(full):
            return float(rate.sum() * self.unit)
        limits = LinearConstraint(crossing[full], ub=self.capacity[full])
        result = milp(
            -np.ones(len(rate)), constraints=limits, bounds=(0, rate), options={"presolve": False}
        )
        return float(-result.fun * self.unit)

    def migration(self, machine: Indexes) -> int:
        return int(self.size[(self.home != NOWHERE) & (machine != self.home)].sum())

    def taken(self, machine: Indexes) -> Numbers:
        placed = machine != NOWHERE
        return np.bincount(machine[placed], self.cpu[placed], len(self.room)).astype(float)

    def placement(self, machine: Indexes) -> Placement:
        rows = [*zip(self.tasks, machine.tolist(), self.home.tolist(), strict=True)]
        where = {task: self.machines[now] for task, now, _ in rows if now != NOWHERE}
        moves = {task: where[task] for task, now, home in rows if now != home}
        throughput = float(f"{self.throughput(machine):.10g}")
        return Placement(throughput, len(where), self.migration(machine), where, moves)

    def packed(self) -> Indexes | None:
        """A start: overfull machines give tasks away, and then new ones get what room there is."""
        machine, spare = self.home.copy(), self.room * (1 + 1e-11) - self.taken(self.home)
        new = np.flatnonzero(self.home == NOWHERE)
        order = new[np.argsort(self.cpu[new])]
        fitting = np.cumsum(self.cpu[order]) <= spare.sum()
        old = np.flatnonzero((self.home != NOWHERE) & (self.cpu > 0))
        for task in (
            *old[np.argsort(self.size[old] / self.cpu[old])],
            *order[fitting][::-1],
            *order[~fitting],
        ):
            home, left = self.home[task], np.where(spare >= self.cpu[task], spare, np.inf)
            if (home == NOWHERE or spare[home] < 0) and left.min() < np.inf:
                machine[task] = left.argmin()
                spare[machine[task]] -= self.cpu[task]
                spare[home] += self.cpu[task] * (home != NOWHERE)
        return machine if (spare >= 0).all() else None
