"""Workloads as in section 6.1 of Oktopus's evaluation."""

import math
import random

from dataplane.inputs import InputError, check_known
from dataplane.planning.multicast.workload import Service, Session, Workload
from dataplane.topology import Topology

_ESSENTIAL, _AUXILIARY = ("firewall", "ids"), ("encoder", "monitor", "ads", "transcoder")
_BANDWIDTHS = {2e6: 21, 7.2e6: 57, 15e6: 22}  # with their shares
_DENSITIES = (0.1, 0.2, 0.3, 0.4)
MAX_SESSIONS, MAX_SESSION_ROUTERS = 1_000_000, 100_000_000


def sample(
    topology: Topology,
    sessions: int,
    *,
    seed: int = 1,
    auxiliary: float = 0.25,
    chain_length: int | None = None,
    density: float | None = None,
    order: str = "partial",
) -> Workload:
    """Chains have the two services that are everywhere, and then one to four that the share
    `auxiliary` of the nodes have. Links carry 10 Gbit/s.

    `chain_length` and `density`, the share of the nodes that receive a session, are drawn unless
    they are given. With the `order` "random", a chain is shuffled.
    """
    check_known("order", order, ("partial", "random"))
    if chain_length not in (None, *range(2, 7)) or not (density is None or 0 < density < 1):
        raise InputError(
            "a chain has 2 to 6 services, and a density lies between 0 and 1; use such"
        )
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
        count = max(1, round((density or rng.choice(_DENSITIES)) * len(nodes)))
        source, *destinations = rng.sample(nodes, min(len(nodes), 1 + count))
        bandwidth = rng.choices([*_BANDWIDTHS], [*_BANDWIDTHS.values()])[0]
        chain = rng.sample(_ESSENTIAL, 2)
        chain += rng.sample(_AUXILIARY, chain_length - 2 if chain_length else rng.randint(1, 4))
        if order == "random":
            rng.shuffle(chain)
        return Session(
            id=f"s{number}",
            source=source,
            destinations=tuple(destinations),
            bandwidth=bandwidth,
            chain=tuple(chain),
        )

    return Workload(
        link_capacity=10e9,
        services={
            name: Service(nodes=tuple(some), capacity={"uses": sessions})
            for name, some in places.items()
        },
        sessions=tuple(map(session, range(sessions))),
    )
