"""The capacities of a network, and how much of each is taken."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dataplane.planning.graph import Indexes, Network, Numbers, indexes
from dataplane.planning.multicast.workload import USES, Workload

PLENTY = 10**9


@dataclass(frozen=True)
class LinkLoad:
    """One direction of a link, as a cost or usage function sees it. Rates are bit/s."""

    source: str
    target: str
    cost: float
    delay: float
    capacity: float
    used: float


@dataclass(frozen=True)
class ServiceLoad:
    """A service at one node, as a cost or usage function sees it. Amounts are by resource."""

    name: str
    node: str
    capacity: Mapping[str, float]
    used: Mapping[str, float]


class Account:
    """One resource, at each link or node."""

    def __init__(self, capacity: Numbers) -> None:
        self.capacity, self.used = capacity, np.zeros(len(capacity))

    def room(self, amount: Numbers) -> Indexes:
        """How often `amount` still fits."""
        spare = self.capacity * (1 + 1e-12) - self.used
        with np.errstate(over="ignore"):
            times = np.divide(spare, amount, out=np.full(len(spare), np.inf), where=amount > 0)
        return indexes(times.clip(0, PLENTY))

    def load(self, amount: Numbers | float = 0) -> Numbers:
        """The share that is taken, with `amount` more."""
        taken = np.minimum(self.used + amount, self.capacity)
        return np.divide(taken, self.capacity, out=np.zeros(len(taken)), where=self.capacity > 0)


@dataclass(frozen=True)
class Charge:
    account: Account
    places: Indexes
    amounts: Numbers

    def book(self, sign: int) -> None:
        used = self.account.used
        np.add.at(used, self.places, sign * self.amounts)
        used[self.places] = used[self.places].clip(0)


class Ledger:
    def __init__(self, network: Network, workload: Workload) -> None:
        self._network = network
        self.links = Account(np.minimum(network.rate, workload.link_capacity or np.inf))
        usual = np.inf if workload.table_capacity is None else workload.table_capacity
        tables = workload.table_capacities or {}
        self.tables = Account(np.array([tables.get(name, usual) for name in network.names], float))
        self.providers: dict[str, Indexes] = {}
        self.services: dict[str, dict[str, Account]] = {}
        for name, service in workload.services.items():
            self.providers[name] = indexes([network.numbers[node] for node in service.nodes])
            accounts = self.services[name] = {USES: Account(np.full(network.size, np.inf))}
            for node in service.nodes:
                for resource, capacity in service._capacity_at(node).items():
                    if resource not in accounts:
                        accounts[resource] = Account(np.full(network.size, np.inf))
                    accounts[resource].capacity[network.numbers[node]] = capacity

    def link_loads(self) -> list[LinkLoad]:
        network = self._network
        rows = np.c_[network.cost, network.delay, self.links.capacity, self.links.used].tolist()
        return [LinkLoad(*hop, *row) for hop, row in zip(network.hops, rows, strict=True)]

    def service_loads(self, name: str) -> list[ServiceLoad]:
        """In the order of its providers."""
        accounts = self.services[name].items()
        return [
            ServiceLoad(
                name,
                self._network.names[node],
                {resource: float(one.capacity[node]) for resource, one in accounts},
                {resource: float(one.used[node]) for resource, one in accounts},
            )
            for node in self.providers[name]
        ]
