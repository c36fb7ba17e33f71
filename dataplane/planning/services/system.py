"""DSMR (Huang et al., 2008) in one autonomous system. It is told things, and does no I/O.

Simulated systems and DSRP's controllers both run this.
"""

import heapq
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

Chain = tuple[str, ...]
Key = tuple[str, Chain]  # a destination, and a column of the service matrix


class Entry(NamedTuple):
    """`places` are the nodes that run the column's services. `vector` has each node by which the
    route enters a system, with the number of services that are left there."""

    cost: float
    hops: int
    places: tuple[str, ...]
    vector: tuple[tuple[str, int], ...]


class Way(NamedTuple):
    """Within the system. `nodes` are those after the first."""

    cost: float
    hops: int
    places: tuple[str, ...]
    nodes: tuple[str, ...]


Changes = dict[str, dict[Key, Entry | None]]  # by node


class System:
    """Its matrix has rows for each border node, since a route's cost depends on where it enters.

    A row that a neighbour offers is passed over if it leads through the node itself with as many
    services left, so nothing loops and no cost counts to infinity. Hops break ties.
    """

    def __init__(self, columns: Iterable[Chain] = ()) -> None:
        """Beside `columns` it has the empty one, and one for each service that it hears of."""
        self._fixed = {(), *(chain[start:] for chain in columns for start in range(len(chain)))}
        self._links: Mapping[str, Mapping[str, float]] = {}
        self._services: Mapping[str, Mapping[str, float]] = {}
        self._exits: list[tuple[str, str, float]] = []
        self._ways: dict[tuple[str, Chain], dict[str, Way]] = {}
        self._heard = defaultdict[str, dict[Key, Entry]](dict)
        self._stale: set[Key] = set()
        self._destinations: set[str] = set()
        self._columns = set(self._fixed)
        self._longer = defaultdict[Chain, set[Chain]](set)
        for chain in self._fixed:
            for start in range(len(chain) + 1):
                self._longer[chain[start:]].add(chain)
        self.matrix: dict[str, dict[Key, Entry]] = {}

    def describe(
        self, links: Mapping[str, Mapping[str, float]], services: Mapping[str, Mapping[str, float]]
    ) -> None:
        """By each of its nodes: the cost to each neighbour, and of each service."""
        self._links, self._services, self._ways = links, services, {}
        self._exits = [
            (node, far, cost)
            for node in links
            for far, cost in links[node].items()
            if far not in links
        ]
        self.matrix = {node: self.matrix.get(node, {}) for node, _, _ in self._exits}
        live = {key for rows in (*self._heard.values(), *self.matrix.values()) for key in rows}
        self._destinations, self._columns = (
            {key[0] for key in live},
            self._fixed | {key[1] for key in live},
        )
        self._learn(links, ((name,) for own in services.values() for name in own))
        self._stale = {(node, chain) for node in self._destinations for chain in self._columns}

    def hear(self, node: str, rows: Mapping[Key, Entry | None]) -> None:
        """Takes the changed rows of another system's border node. None withdraws one."""
        self._learn({key[0] for key in rows}, {key[1] for key in rows if len(key[1]) == 1})
        for key, entry in rows.items():
            if entry:
                self._heard[node][key] = entry
            else:
                self._heard[node].pop(key, None)
            chains = self._longer[key[1]] if key[1] else self._columns
            self._stale.update((key[0], chain) for chain in chains)

    def heard_from(self, node: str) -> Collection[Key]:
        return self._heard.get(node, {}).keys()

    def update(self) -> Changes:
        """Solves equation 1 for what may have changed, and gives what has."""
        changes: Changes = {}
        for node, rows in self.matrix.items():
            for key in self._stale:
                entry = self.lookup(node, *key)
                if entry != rows.get(key):
                    changes.setdefault(node, {})[key] = entry
                    if entry:
                        rows[key] = entry
                    else:
                        del rows[key]
        self._stale = set()
        return changes

    def lookup(self, node: str, destination: str, chain: Chain) -> Entry | None:
        return self._best(node, destination, chain)[0]

    def leg(self, node: str, destination: str) -> tuple[str, ...] | None:
        """The nodes after `node` on the way there, as far as the first of another system."""
        entry, nodes = self._best(node, destination, ())
        return nodes if entry else None

    def place(self, source: str, destination: str, chain: Chain) -> tuple[str, ...] | None:
        """Approximate DSMR: from the last service back, each goes where it is best on the way from
        the source to the next."""
        places = [destination]
        for name in reversed(chain):
            if not (entry := self.lookup(source, places[0], (name,))):
                return None
            places.insert(0, entry.places[0])
        return tuple(places[:-1])

    def _learn(self, destinations: Iterable[str], singles: Iterable[Chain]) -> None:
        self._destinations.update(destinations)
        for chain in set(singles) - self._columns:
            self._columns.add(chain)
            self._longer[chain].add(chain)
            self._stale.update((node, chain) for node in self._destinations)

    def _best(
        self, node: str, destination: str, chain: Chain
    ) -> tuple[Entry | None, tuple[str, ...]]:
        here, best, nodes = (node, len(chain)), None, tuple[str, ...]()
        if way := self._ways_from(node, chain).get(destination):
            best, nodes = Entry(way.cost, way.hops, way.places, (here,)), way.nodes
        for done in range(len(chain) + 1):
            ways, key = self._ways_from(node, chain[:done]), (destination, chain[done:])
            for near, far, cost in self._exits:
                if (rest := self._heard[far].get(key)) and (way := ways.get(near)):
                    total = way.cost + cost + rest.cost, way.hops + 1 + rest.hops
                    if (not best or total < best[:2]) and here not in rest.vector:
                        best = Entry(*total, way.places + rest.places, (here, *rest.vector))
                        nodes = (*way.nodes, far)
        return best, nodes

    def _ways_from(self, start: str, chain: Chain) -> dict[str, Way]:
        """The last layer of the layered graph: to each node, having passed those services."""
        if (start, chain) in self._ways:
            return self._ways[start, chain]
        waiting = [(Way(0, 0, (), ()), start)] if not chain and start in self._links else []
        for node, way in self._ways_from(start, chain[:-1]).items() if chain else ():
            if (cost := self._services.get(node, {}).get(chain[-1])) is not None:
                heapq.heappush(
                    waiting, (way._replace(cost=way.cost + cost, places=(*way.places, node)), node)
                )
        ways = self._ways[start, chain] = {}
        while waiting:
            way, node = heapq.heappop(waiting)
            if ways.setdefault(node, way) is way:
                for other, cost in self._links[node].items():
                    if other in self._links and other not in ways:
                        further = Way(
                            way.cost + cost, way.hops + 1, way.places, (*way.nodes, other)
                        )
                        heapq.heappush(waiting, (further, other))
        return ways
