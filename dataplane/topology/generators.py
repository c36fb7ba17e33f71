"""Networks of routers alone, for planners. All are connected."""

import math
import random
from typing import Any

from dataplane.topology.graphs import keys_of

SIZED = ("grid", "random", "scale-free", "waxman")
# An invented backbone: each city's longitude and latitude, and those that it is linked to.
_EUROPE = {
    "lisbon": (-9.1, 38.7, "madrid london"),
    "madrid": (-3.7, 40.4, "barcelona paris"),
    "barcelona": (2.2, 41.4, "marseille"),
    "marseille": (5.4, 43.3, "paris milan"),
    "paris": (2.4, 48.9, "london brussels zurich"),
    "london": (-0.1, 51.5, "dublin amsterdam"),
    "dublin": (-6.3, 53.3, ""),
    "brussels": (4.4, 50.8, "amsterdam frankfurt"),
    "amsterdam": (4.9, 52.4, "hamburg"),
    "frankfurt": (8.7, 50.1, "hamburg zurich prague"),
    "zurich": (8.5, 47.4, "milan"),
    "milan": (9.2, 45.5, "rome vienna"),
    "rome": (12.5, 41.9, "athens"),
    "hamburg": (10.0, 53.6, "copenhagen berlin"),
    "copenhagen": (12.6, 55.7, "oslo stockholm"),
    "oslo": (10.8, 59.9, "stockholm"),
    "stockholm": (18.1, 59.3, "helsinki"),
    "helsinki": (24.9, 60.2, "warsaw"),
    "berlin": (13.4, 52.5, "prague warsaw"),
    "prague": (14.4, 50.1, "vienna"),
    "warsaw": (21.0, 52.2, "budapest"),
    "vienna": (16.4, 48.2, "budapest"),
    "budapest": (19.0, 47.5, "athens"),
    "athens": (23.7, 38.0, ""),
}


def generate(name: str, nodes: int, degree: int, seed: int) -> dict[str, Any]:
    """`degree` is the mean that is aimed at."""
    import networkx

    rng, degree = random.Random(seed), min(degree, nodes - 1)
    if name == "europe":
        graph = networkx.Graph()
        graph.add_nodes_from(
            (city, {"longitude": x, "latitude": y}) for city, (x, y, _) in _EUROPE.items()
        )
        graph.add_edges_from((a, b) for a, row in _EUROPE.items() for b in row[2].split())
        return keys_of(graph)
    if name == "scale-free":
        graph = networkx.barabasi_albert_graph(nodes, max(1, degree // 2), rng)
    elif name == "random":
        graph = networkx.gnm_random_graph(nodes, nodes * degree // 2, rng)
    else:
        graph = networkx.empty_graph(nodes)
        _lay_grid(graph) if name == "grid" else _lay_waxman(graph, degree, rng)
    largest, *others = sorted(
        map(sorted, networkx.connected_components(graph)), key=len, reverse=True
    )
    graph.add_edges_from((rng.choice(part), rng.choice(largest)) for part in others)
    for *_, link in graph.edges(data=True):
        link["delay"] = rng.uniform(0.005, 0.015)
    return keys_of(graph)


def _lay_grid(graph: Any) -> None:
    width = math.ceil(math.sqrt(len(graph)))
    for node in range(len(graph)):
        y, x = divmod(node, width)
        graph.nodes[node]["pos"] = (x, y)
        graph.add_edges_from((node, node - step) for step, has in ((1, x), (width, y)) if has)


def _lay_waxman(graph: Any, degree: int, rng: random.Random) -> None:
    """Each node links to earlier ones, with a chance that falls exponentially with distance."""
    import numpy as np

    numbers = np.random.default_rng(rng.getrandbits(64))
    places = numbers.random((len(graph), 2))
    for node, place in enumerate(places):
        graph.nodes[node]["pos"] = place
        scores = np.hypot(*(places[:node] - place).T) / 0.15 - numbers.gumbel(size=node)
        count = min(node, max(1, (degree + node % 2) // 2))
        nearest = np.argpartition(scores, count - 1)[:count] if count else ()
        graph.add_edges_from((node, int(other)) for other in sorted(nearest))
