"""One session as a search for a tree, in a graph with a copy of the network for each stage."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from dataplane.engine.native import CData, ffi, lib
from dataplane.inputs import InputError
from dataplane.planning.graph import Indexes, Network, Numbers, allocated, indexes, pointer
from dataplane.planning.multicast.ledger import PLENTY, Charge, Ledger, LinkLoad, ServiceLoad
from dataplane.planning.multicast.plan import Hop, Tree, Visit
from dataplane.planning.multicast.workload import USES, Session


@dataclass(frozen=True)
class Functions:
    link_cost: Callable[[LinkLoad, Session], float] | None
    link_usage: Callable[[LinkLoad, Session], float] | None
    service_cost: Callable[[ServiceLoad, Session], float] | None
    service_usage: Callable[[ServiceLoad, Session], float | Mapping[str, float]] | None


def _amounts(function: str, values: Iterable[object]) -> Numbers:
    listed = [*values]
    for value in listed:
        if not isinstance(value, Real) or not float(value) >= 0:
            raise InputError(f"{function} has returned {value!r:.60}; return a number from 0 up")
    amounts = np.array(listed, float)
    return np.where(amounts < np.inf, amounts.clip(max=1e100), np.inf)


class Problem:
    """Each arc uses a *facility*: a link's direction, or one of the chain's services at a node.

    `cost`, `load`, `room` and `allowed` are by facility: the links, then each service's nodes.
    """

    def __init__(
        self,
        network: Network,
        ledger: Ledger,
        session: Session,
        functions: Functions,
        avoided: Iterable[int],
    ) -> None:
        self.network, self.ledger, self.session = network, ledger, session
        self.stages = stages = len(session.chain) + 1
        self.graph, size = network.layered(stages), network.size
        self.links = links = len(network.hops)
        self._services = [*dict.fromkeys(session.chain)]
        self.source = network.numbers[session.source]
        self.terminals = indexes(
            [(stages - 1) * size + network.numbers[name] for name in session.destinations]
        )
        self.max_delay = math.inf if session.max_delay is None else session.max_delay
        self.delay = np.r_[np.tile(network.delay, stages), np.zeros((stages - 1) * size)]
        firsts = [links + self._services.index(name) * size for name in session.chain]
        self.uses = indexes(
            np.r_[np.tile(np.arange(links), stages), np.add.outer(firsts, np.arange(size)).ravel()]
        )
        count = links + len(self._services) * size
        self.cost, self.load = np.zeros(count), np.zeros(count)
        self.room, self.exists = np.full(count, PLENTY, np.int32), np.arange(count) < links
        self._rate_links(functions)
        self._usage = [self._rate_service(name, functions) for name in self._services]
        self.entries = ledger.tables.room(np.ones(size))
        self.allowed = self.exists & (self.cost < np.inf)
        self.forbids = bool((self.allowed != self.exists).any())
        self._avoid(avoided)
        self.untimed = np.zeros(count, bool)  # the links that only an unknown delay rules out
        if session.max_delay is not None:
            self.untimed[:links] = self.allowed[:links] & ~network.has_delay
            self.allowed &= ~self.untimed
        self.cost[~self.allowed] = 0
        has_room = (self.allowed & (self.room > 0))[self.uses]
        self.usable: NDArray[np.bool_] = has_room & (self.entries[self.graph.head % size] > 0)

    def by_arc(self, prices: Numbers) -> Numbers:
        """Spreads facilities' prices over the arcs that can be used."""
        return np.where(self.usable, prices[self.uses], np.inf)

    def solve(self, search: Callable[[CData, CData], int], price: Numbers) -> Indexes | None:
        """Calls a search in C with the demand, and room for a tree's arcs."""
        fields = (self.graph.c, pointer(price), pointer(self.delay), self.max_delay, self.source)
        demand = ffi.new(
            "struct dp_demand *", (*fields, len(self.terminals), pointer(self.terminals))
        )
        arcs = np.empty(self.graph.size, np.int32)
        count = search(demand, pointer(arcs))
        allocated(count != lib.DP_NO_MEMORY)
        return None if count == lib.DP_NO_TREE else arcs[:count].copy()

    def excess(self, arcs: Indexes) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """The facilities, and the nodes' tables, that a tree would overfill."""
        return (
            np.bincount(self.uses[arcs], minlength=len(self.room)) > self.room,
            np.bincount(self._nodes(arcs), minlength=self.network.size) > self.entries,
        )

    def service_at(self, facility: int) -> tuple[str, str]:
        """Its name and its node."""
        service, node = divmod(facility - self.links, self.network.size)
        return self._services[service], self.network.names[node]

    def charges(self, arcs: Indexes) -> list[Charge]:
        facilities, nodes = self.uses[arcs], self._nodes(arcs)
        links = facilities[facilities < self.links]
        charges = [
            Charge(self.ledger.links, links, self.bandwidth[links]),
            Charge(self.ledger.tables, nodes, np.ones(len(nodes))),
        ]
        services, places = np.divmod(facilities - self.links, self.network.size)
        for index, (name, usage) in enumerate(zip(self._services, self._usage, strict=True)):
            own = places[services == index]
            accounts = self.ledger.services[name].items()
            charges += [Charge(one, own, usage[resource][own]) for resource, one in accounts]
        return charges

    def tree(self, arcs: Indexes, hop: Callable[[int, int], Hop]) -> Tree:
        names, first = self.network.names, self.stages * self.links
        links = np.sort(arcs[arcs < first]).tolist()
        visits = (divmod(arc - first, len(names)) for arc in np.sort(arcs[arcs >= first]).tolist())
        return Tree.model_construct(
            id=self.session.id,
            cost=math.fsum(self.network.cost[self.uses[links]]),
            destinations=self.session.destinations,
            links=tuple(hop(*divmod(arc, self.links)) for arc in links),
            services=tuple(Visit(node=names[node], stage=stage) for stage, node in visits),
        )

    def _nodes(self, arcs: Indexes) -> Indexes:
        return indexes(np.r_[self.source, self.graph.head[arcs] % self.network.size])

    def _rate_links(self, functions: Functions) -> None:
        session, links, account = self.session, slice(self.links), self.ledger.links
        loads = self.ledger.link_loads() if functions.link_cost or functions.link_usage else []
        self.cost[links], self.bandwidth = self.network.cost, np.full(self.links, session.bandwidth)
        if cost := functions.link_cost:
            self.cost[links] = _amounts("link_cost", (cost(one, session) for one in loads))
        if usage := functions.link_usage:
            self.bandwidth = _amounts("link_usage", (usage(one, session) for one in loads))
            self.bandwidth = self.bandwidth.clip(max=1e300)
        self.room[links] = account.room(self.bandwidth)
        self.load[links] = account.load(self.bandwidth)

    def _rate_service(self, name: str, functions: Functions) -> dict[str, Numbers]:
        session, size, nodes = self.session, self.network.size, self.ledger.providers[name]
        first = self.links + self._services.index(name) * size
        own, accounts = slice(first, first + size), self.ledger.services[name]
        custom = functions.service_cost or functions.service_usage
        loads = self.ledger.service_loads(name) if custom else []
        self.exists[first + nodes] = True
        if cost := functions.service_cost:
            self.cost[first + nodes] = _amounts(
                "service_cost", (cost(one, session) for one in loads)
            )
        demand = session._demand_on(name)
        usage = {resource: np.full(size, float(demand.get(resource, 0))) for resource in accounts}
        if function := functions.service_usage:
            given = [function(one, session) for one in loads]
            rows = [
                {**demand, **(one if isinstance(one, Mapping) else {USES: one})} for one in given
            ]
            for resource, amounts in usage.items():
                column = _amounts("service_usage", (row.get(resource, 0) for row in rows))
                amounts[nodes] = column.clip(max=1e300)
        for resource, account in accounts.items():
            self.room[own] = np.minimum(self.room[own], account.room(usage[resource]))
            self.load[own] = np.maximum(self.load[own], account.load(usage[resource]))
        return usage

    def _avoid(self, arcs: Iterable[int]) -> None:
        network, session = self.network, self.session
        links = indexes([*arcs, *(network.arcs[ends] for ends in session.avoid_links or ())])
        self.allowed[links] = self.allowed[links ^ 1] = False
        for name in session.avoid_nodes or ():
            node = network.numbers[name]
            self.allowed[: self.links] &= (network.tail != node) & (network.head != node)
            self.allowed[self.links + node :: network.size] = False
