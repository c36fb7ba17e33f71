"""Where services run and what they cost, which nodes belong together, and what is requested."""

import itertools
import random
from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from dataplane.inputs import Finite, InputError, Model, check_known, checked, located
from dataplane.planning.documents import Document
from dataplane.planning.graph import Id, Network
from dataplane.topology import Topology

MAX_CHAIN = 8
Cost = Annotated[Finite, Field(ge=0, le=1e15)]
# Twelve systems, of which the farthest are six hops apart, as in the paper.
_BORDERS = (
    (1, 2),
    (1, 3),
    (2, 3),
    (3, 4),
    (4, 5),
    (5, 6),
    (2, 7),
    (4, 8),
    (8, 9),
    (5, 11),
    (8, 11),
    (11, 12),
    (1, 10),
)


class Request(Model):
    """A connection from `source` to `destination` that must pass a `chain` of services."""

    source: Id
    destination: Id
    chain: Annotated[tuple[Id, ...], Field(max_length=MAX_CHAIN)] = ()


class Catalogue(Document):
    """`services` have their cost at each of their nodes, in the unit of the links' costs. A node
    that is in none of the `systems` is a system of its own."""

    services: Mapping[Id, Mapping[Id, Cost]]
    systems: Mapping[Id, tuple[Id, ...]] = Field(default_factory=dict)
    requests: tuple[Request, ...] = ()

    def check_against(self, network: Network) -> None:
        with located(self.loaded_from):
            for key, tables in (("services", self.services), ("systems", self.systems)):
                for name, nodes in tables.items():
                    with located(f"{key}.{name}"):
                        for node in nodes:
                            network.number(node)
            homes: dict[str, str] = {}
            for name, nodes in self.systems.items():
                for node in nodes:
                    if homes.setdefault(node, name) != name:
                        raise InputError(
                            f"systems.{name}: {node} is in {homes[node]} too; keep one"
                        )
            for index, request in enumerate(self.requests):
                with located(f"requests[{index}]"):
                    self._check_request(network, request.source, request.destination, request.chain)

    def _check_request(
        self, network: Network, source: str, destination: str, chain: tuple[str, ...]
    ) -> None:
        network.number(source), network.number(destination)
        if len(chain) > MAX_CHAIN:
            raise InputError(f"a chain has up to {MAX_CHAIN} services; shorten it")
        network.check_stages(len(chain) + 1)
        for name in chain:
            check_known("service", name, self.services)


def offer(topology: Topology, seed: int) -> dict[str, dict[str, float]]:
    """Four services, each at a quarter of the routers, for 0.1 to 1 times a link's cost."""
    rng, nodes = random.Random(seed), [*topology.routers]
    unit = sum(link.cost for link in topology.links) / max(1, len(topology.links))
    return {
        name: {
            node: round(unit * rng.uniform(0.1, 1), 3)
            for node in rng.sample(nodes, -(-len(nodes) // 4))
        }
        for name in ("firewall", "ids", "vpn", "transcoder")
    }


def sample(*, seed: int = 1) -> tuple[Topology, Catalogue]:
    """Twelve systems of four nodes in a ring. Links take 1 to 5 ms within one, and else 5 to 20."""
    rng = random.Random(seed)
    systems = {f"as{number}": [f"{number}{letter}" for letter in "abcd"] for number in range(1, 13)}
    costs = {
        ends: rng.randint(1, 5)
        for ring in systems.values()
        for ends in itertools.pairwise([*ring, ring[0]])
    }
    for one, other in _BORDERS:
        costs[rng.choice(systems[f"as{one}"]), rng.choice(systems[f"as{other}"])] = rng.randint(
            5, 20
        )
    links = [{"ends": ends, "cost": cost, "delay": cost / 1000} for ends, cost in costs.items()]
    topology = checked(Topology, {"routers": [*itertools.chain(*systems.values())], "links": links})
    return topology, checked(Catalogue, {"services": offer(topology, seed), "systems": systems})
