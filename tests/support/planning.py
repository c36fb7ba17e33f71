"""Small random problems for the planners."""

import random

import networkx as nx
import pytest

from dataplane.planning.multicast import Session, Workload
from dataplane.topology import Topology

from support import SHARED


def shared(name):
    if not SHARED.exists():
        pytest.skip("../shared is absent")
    return SHARED / "data" / name


def network(rng, nodes, links, costs=(1, 2, 3, 5)):
    graph = nx.Graph((node, rng.randrange(node)) for node in range(1, nodes))
    while graph.number_of_edges() < min(links, nodes * (nodes - 1) // 2):
        graph.add_edge(*rng.sample(range(nodes), 2))
    for *_, link in graph.edges(data=True):
        link |= {"cost": rng.choice(costs), "delay": rng.randint(1, 9) / 1000}
    return Topology.from_networkx(graph)


def lines(*pairs, **keys):
    """Routers with one-letter names: lines("ab", "bc")."""
    links = [{"ends": tuple(pair), **keys} for pair in pairs]
    return Topology(routers=sorted(set("".join(pairs))), links=links)


def session(source, destinations, name="s", bandwidth=1, **keys):
    return Session(
        id=name, source=source, destinations=[*destinations], bandwidth=bandwidth, **keys
    )


def problem(seed, nodes=10, sessions=1, tight=False):
    """With `tight`, every kind of limit binds now and then."""
    rng = random.Random(seed)
    topology = network(rng, nodes, rng.randint(nodes, 2 * nodes), rng.choice([(1,), (1, 2, 3, 5)]))
    names = [*topology.routers]
    services = {
        name: {"nodes": rng.sample(names, rng.randint(1, 3))}
        | ({"capacity": {"uses": rng.randint(2, 9), "cpu": 12}} if tight else {})
        for name in "xyz"
    }

    def one(number):
        chain = rng.choices("xyz", k=rng.randint(0, 3))
        limits = {
            "max_delay": rng.randint(15, 60) / 1000,
            "avoid_nodes": rng.sample(names, 1),
            "avoid_links": [rng.choice(topology.links).ends],
            "avoid_sessions": [rng.randrange(sessions)],
            "resources": {name: {"cpu": rng.randint(0, 5)} for name in chain},
        }
        keys = {key: value for key, value in limits.items() if tight and rng.random() < 0.25}
        destinations = rng.sample(names, rng.randint(1, nodes // 2))
        return session(
            rng.choice(names), destinations, number, rng.randint(1, 3), chain=chain, **keys
        )

    limits = {"link_capacity": rng.randint(3, 8), "table_capacity": rng.randint(3, 20)}
    workload = Workload(
        services=services, sessions=[*map(one, range(sessions))], **(limits if tight else {})
    )
    return topology, workload
