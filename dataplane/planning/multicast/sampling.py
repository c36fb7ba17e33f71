"""Workloads as in section 6.1 of Oktopus's evaluation."""

import math
import random

from dataplane.inputs import InputError
from dataplane.planning.multicast.workload import Service, Session, Workload
from dataplane.topology import Topology

_ESSENTIAL, _AUXILIARY = ("firewall", "ids"), ("encoder", "monitor", "ads", "transcoder")
_BANDWIDTHS = {2e6: 21, 7.2e6: 57, 15e6: 22}  # with their shares
_DENSITIES = (0.1, 0.2, 0.3, 0.4)
MAX_SESSIONS, MAX_SESSION_ROUTERS = 1_000_000, 100_000_000


def sample(
    topology: Topology, sessions: int, *, seed: int = 1, auxiliary: float = 0.25
) -> Workload:
    """Chains have the two services that are everywhere, and then one to four that the share
    `auxiliary` of the nodes have. Links carry 10 Gbit/s."""
    rng, nodes = random.Random(seed), [*topology.routers]
    if len(nodes) < 2 or not 0 < auxiliary <= 1:
        raise InputError(
            "a workload is drawn on two routers or more, with an auxiliary share above 0 and up "
            "to 1; keep to that"
        )
    if not 0 <= sessions <= min(MAX_SESSIONS, MAX_SESSION_ROUTERS // len(nodes)):
        raise InputError(
            f"up to {MAX_SESSIONS} sessions are drawn, and up to {MAX_SESSION_ROUTERS} sessions "
            "times routers; draw fewer"
        )
    places = dict.fromkeys(_ESSENTIAL, nodes) | {
        name: rng.sample(nodes, math.ceil(auxiliary * len(nodes))) for name in _AUXILIARY
    }

    def session(number: int) -> Session:
        source, *destinations = rng.sample(
            nodes, 1 + max(1, round(rng.choice(_DENSITIES) * len(nodes)))
        )
        return Session(
            id=f"s{number}",
            source=source,
            destinations=tuple(destinations),
            bandwidth=rng.choices([*_BANDWIDTHS], [*_BANDWIDTHS.values()])[0],
            chain=(*rng.sample(_ESSENTIAL, 2), *rng.sample(_AUXILIARY, rng.randint(1, 4))),
        )

    return Workload(
        link_capacity=10e9,
        services={
            name: Service(nodes=tuple(some), capacity={"uses": sessions})
            for name, some in places.items()
        },
        sessions=tuple(map(session, range(sessions))),
    )
