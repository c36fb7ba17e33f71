"""Routes through services: the layered graph's optimum, and DSMR among systems in memory."""

import functools
import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dataplane.inputs import InputError, check_known
from dataplane.planning.graph import Indexes, Network, parse_id, parse_ids
from dataplane.planning.services.catalogue import Catalogue
from dataplane.planning.services.system import Chain, System
from dataplane.topology import Topology

ALGORITHMS = ("approximate", "dsmr", "layered")
MAX_ENTRIES = 5_000_000
_CACHED_NODES = 200_000  # in the trees that are kept, at each stage


@dataclass(frozen=True)
class Route:
    """`places` are the nodes that run the chain's services. `path` may pass a node twice."""

    cost: float
    path: tuple[str, ...]
    places: tuple[str, ...]


class ServiceRouting:
    """With `dsmr` the matrices have a column for the chain of each of the catalogue's requests, and
    for each of `chains`. `rounds` is how many exchanges they took to settle."""

    def __init__(
        self,
        topology: Topology,
        catalogue: Catalogue,
        *,
        algorithm: str = "approximate",
        chains: Iterable[Iterable[str]] = (),
    ) -> None:
        check_known("algorithm", algorithm, ALGORITHMS)
        self._network, self._catalogue, self._algorithm = Network(topology), catalogue, algorithm
        catalogue.check_against(self._network)
        self._costs = dict(zip(self._network.hops, self._network.cost.tolist(), strict=True))
        self._chains = (
            {*map(tuple, chains), *(one.chain for one in catalogue.requests)}
            if algorithm == "dsmr"
            else set()
        )
        self._system_of: dict[str, System] = {}
        self._walk = functools.lru_cache(1 << 18)(self._find_walk)
        self._tree = functools.lru_cache(1 + _CACHED_NODES // self._network.size)(self._find_tree)
        self.rounds = 0 if algorithm == "layered" else self._converge()

    def route(
        self, source: str | int, destination: str | int, chain: Iterable[str] = ()
    ) -> Route | None:
        """None if there is no way."""
        start, end, names = parse_id(source), parse_id(destination), tuple(parse_ids(chain))
        self._catalogue._check_request(self._network, start, end, names)
        found = (self._optimum if self._algorithm == "layered" else self._distributed)(
            start, end, names
        )
        if not found:
            return None
        (path, places), services = found, self._catalogue.services
        cost = sum(map(self._costs.__getitem__, itertools.pairwise(path)))
        cost += sum(services[name][node] for name, node in zip(names, places, strict=True))
        return Route(cost, tuple(path), tuple(places))

    def _converge(self) -> int:
        network, services = self._network, self._catalogue.services
        links: dict[str, dict[str, float]] = {name: {} for name in network.names}
        for (near, far), cost in self._costs.items():
            links[near][far] = cost
        listed = [*self._catalogue.systems.values()]
        alone = links.keys() - set(itertools.chain(*listed))
        listed += [(node,) for node in links if node in alone]
        home = {node: number for number, nodes in enumerate(listed) for node in nodes}
        borders = {near for near, far in self._costs if home[near] != home[far]}
        if len(borders) * network.size * (1 + len(services) + len(self._chains)) > MAX_ENTRIES:
            raise InputError(
                f"the matrices would have over {MAX_ENTRIES} entries; "
                "use larger systems, or `layered`"
            )
        systems = []
        for nodes in listed:
            systems.append(System(self._chains))
            self._system_of |= dict.fromkeys(nodes, systems[-1])
            offers = {
                node: {name: at[node] for name, at in services.items() if node in at}
                for node in nodes
            }
            systems[-1].describe({node: links[node] for node in nodes}, offers)
        rounds = 0
        while changes := [pair for system in systems for pair in system.update().items()]:
            rounds += 1
            for node, rows in changes:
                for system in dict.fromkeys(self._system_of[far] for far in links[node]):
                    if system is not self._system_of[node]:
                        system.hear(node, rows)
        return max(0, rounds - 1)  # the first rows needed no exchange

    def _distributed(
        self, source: str, destination: str, chain: Chain
    ) -> tuple[list[str], Chain] | None:
        system = self._system_of[source]
        if self._algorithm == "approximate":
            places = system.place(source, destination, chain)
        elif len(chain) > 1 and chain not in self._chains:
            raise InputError(
                f"the matrices have no column for {', '.join(chain)}; list it in `chains`"
            )
        else:
            entry = system.lookup(source, destination, chain)
            places = entry.places if entry else None
        path = [source]
        for target in (*(places or ()), destination):
            if places is None or (walk := self._walk(path[-1], target)) is None:
                return None
            path += walk
        return path, places or ()

    def _find_walk(self, node: str, target: str) -> tuple[str, ...] | None:
        """System by system, as a connection is set up."""
        path = [node]
        while path[-1] != target:
            if not (leg := self._system_of[path[-1]].leg(path[-1], target)):
                return None
            path += leg
        return tuple(path[1:])

    def _find_tree(self, source: str, chain: Chain) -> list[int]:
        """Each vertex's parent in the layered graph."""
        network, stages = self._network, len(chain) + 1
        offers = (self._catalogue.services[name] for name in chain)
        steps = [at.get(node, np.inf) for at in offers for node in network.names]
        graph = network.layered(stages)
        _, via = graph.shortest_paths(
            np.r_[np.tile(network.cost, stages), steps], network.numbers[source]
        )
        parents: Indexes = np.r_[graph.tail, -1][via]
        return [*parents.tolist()]

    def _optimum(
        self, source: str, destination: str, chain: Chain
    ) -> tuple[list[str], Chain] | None:
        network, parents = self._network, self._tree(source, chain)
        vertex = len(chain) * network.size + network.numbers[destination]
        path, places = [destination], list[str]()
        while (parent := parents[vertex]) >= 0:
            (places if vertex - parent == network.size else path).append(
                network.names[parent % network.size]
            )
            vertex = parent
        return (path[::-1], tuple(places[::-1])) if vertex == network.numbers[source] else None
