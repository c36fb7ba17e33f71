"""DSMR's Figure 11 and Table II: the cost of approximate routes, and the rounds to settle."""

import random

import numpy as np

from dataplane.experiments.figure import Figure, Panel
from dataplane.planning.services import ServiceRouting, sample
from dataplane.planning.words import counted


def dsmr_quality(seed: int, requests: int = 20_000) -> Figure:
    (topology, catalogue), rng = sample(seed=seed), random.Random(seed)
    ours, best = (
        ServiceRouting(topology, catalogue, algorithm=one) for one in ("approximate", "layered")
    )
    nodes, services = [*topology.routers], [*catalogue.services]

    def ratio(length: int) -> float:
        (source, destination), chain = rng.sample(nodes, 2), rng.sample(services, length)
        found, least = (one.route(source, destination, chain) for one in (ours, best))
        assert found and least
        return round(found.cost / least.cost, 9)

    marks = np.linspace(1, 3, 41).round(2).tolist()
    shares = {}
    for length in range(1, len(services) + 1):
        ratios = np.array([ratio(length) for _ in range(requests)])
        shares[length] = [round(100 * float((ratios <= one).mean()), 1) for one in marks]
    return Figure(
        "DSMR's Figure 11: approximate routes against the optimum",
        {f"optimal_of_{length}_percent": some[0] for length, some in shares.items()}
        | {"under_double_of_4_percent": shares[4][marks.index(2)], "rounds": ours.rounds},
        f"Of each length, {requests:,} requests are drawn. The network has the paper's 12 systems "
        "of 4 nodes, but our own links and costs, since the paper gives none.",
        [
            Panel(
                "cost over the optimum",
                "requests (%)",
                marks,
                {counted(length, "service"): some for length, some in shares.items()},
                paper={"2 services": [(1, 68), (1.5, 95)], "4 services": [(1, 30), (2, 95)]},
            )
        ],
    )
