"""Flow aggregation (Kosugiyama et al., 2017), its baselines and its optimum."""

import itertools
import math
import time
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dataplane.inputs import InputError, check_known, parse_seconds
from dataplane.planning.aggregation.flows import MAX_FLOWS, Flow, check_count
from dataplane.planning.aggregation.pairs import Pairs, by_source, within
from dataplane.planning.graph import GIVE_DELAYS, Indexes, Network, Numbers, indexes, parse_id
from dataplane.planning.words import check_time_limit
from dataplane.topology import Topology

ALGORITHMS = ("local-search", "heuristic", "least-delay", "fewest-hops", "exact")
MAX_NODES, MAX_VARIABLES, MAX_ALPHA = 10_000, 1_000_000, 1000
_EFFORT, _EFFORT_FOR_AN_ARC = 3 * 10**8, 2 * 10**5


@dataclass(frozen=True)
class Path:
    """The way of all flows between its ends. `max_delay` is the tightest of their bounds."""

    nodes: tuple[str, ...]
    flows: int
    delay: float
    max_delay: float


@dataclass(frozen=True)
class Late:
    """A flow that no path serves. `flow` counts from 0, `least_delay` is None with no path."""

    flow: int
    source: str
    destination: str
    max_delay: float
    least_delay: float | None


@dataclass(frozen=True)
class Rules:
    """`before` has one for each flow at each router of its quickest path. `after` has one for each
    pair of ends at its source, and one for each arc."""

    before: int
    after: int


@dataclass(frozen=True)
class Aggregation:
    """`arcs` are the links that are used, each in one direction. None can use fewer than
    `lower_bound`, which only the exact algorithm gives."""

    arcs: tuple[tuple[str, str], ...]
    paths: tuple[Path, ...]
    late: tuple[Late, ...]
    rules: Rules
    lower_bound: int | None = None
    timed_out: bool = False


def check_options(routers: int, alpha: float, time_limit: float) -> None:
    if not 0 < alpha <= MAX_ALPHA:
        raise InputError(f"alpha cannot be {alpha:g}; use above 0 and up to {MAX_ALPHA}")
    check_time_limit(time_limit)
    if routers > MAX_NODES:
        raise InputError(f"flows are aggregated on up to {MAX_NODES} routers; use fewer")


def aggregate(
    topology: Topology,
    flows: Iterable[Flow],
    *,
    algorithm: str = "local-search",
    alpha: float = 2,
    time_limit: float = 60,
    seed: int = 1,
) -> Aggregation:
    """The common bound is `alpha` times the largest of the flows' least delays. `time_limit` is
    the exact algorithm's, in seconds."""
    check_known("algorithm", algorithm, ALGORITHMS)
    check_options(len(topology.routers), alpha, time_limit)
    network = Network(topology)
    keys, bounds = _parse(network, flows)
    if (unknown := network.unknown_delays()) and not np.isnan(bounds).all():
        raise InputError(f"{unknown}, so no `max_delay` can be checked; {GIVE_DELAYS}")
    network.warn_of_delays("they count as 0, and the plan's delays and common bound are too low")
    if algorithm == "exact" and len(np.unique(keys)) * len(network.hops) > MAX_VARIABLES:
        raise InputError(f"the optimum needs over {MAX_VARIABLES} variables; use local search")
    pairs, counts, late = _gather(network, keys, bounds, alpha)
    quickest, lower = pairs.paths(network.delay), None
    if algorithm == "least-delay" or not any(quickest):
        paths = quickest
    elif algorithm == "fewest-hops":
        paths = pairs.fewest_hops()
    else:
        effort = min(_EFFORT, _EFFORT_FOR_AN_ARC * len(network.hops)) * (algorithm != "heuristic")
        used = pairs.search(effort, seed)
        if algorithm == "exact":
            best, lower = pairs.optimum(time.monotonic() + time_limit)
            used = used if best is None or best.sum() > used.sum() else best
        paths = pairs.paths_over(used)
    arcs = sorted({arc for path in paths for arc in path})
    names, heads, delays = network.names, [head for _, head in network.hops], network.delay.tolist()
    rows = zip(pairs.source.tolist(), paths, counts, pairs.bound.tolist(), strict=True)
    return Aggregation(
        tuple(network.hops[arc] for arc in arcs),
        tuple(
            Path(
                (names[source], *[heads[arc] for arc in path]),
                count,
                sum([delays[arc] for arc in path]),
                bound,
            )
            for source, path, count, bound in rows
        ),
        late,
        Rules(
            sum(
                count * (len(path) + 1)
                for count, path in zip(counts, quickest, strict=True)
                if path
            ),
            len(arcs) + sum(map(bool, paths)),
        ),
        lower,
        lower is not None and lower < len(arcs),
    )


def _parse(network: Network, flows: Iterable[Flow]) -> tuple[Indexes, Numbers]:
    """A number for each flow's pair of ends, and its bound or NaN."""
    listed = [*itertools.islice(flows, MAX_FLOWS + 1)]
    check_count(len(listed))
    keys, bounds = [], []
    for index, flow in enumerate(listed):
        try:
            source, destination, bound = Flow(*flow)
            keys.append(
                network.number(parse_id(source)) * network.size
                + network.number(parse_id(destination))
            )
            bound = parse_seconds(bound) if isinstance(bound, str) else bound
            if bound is not None and not 0 <= bound < math.inf:
                raise InputError(f"{bound} is not a delay; use seconds from 0 up")
        except InputError as error:
            raise InputError(f"flows[{index}]: {error}") from None
        bounds.append(math.nan if bound is None else bound)
    return indexes(keys), np.array(bounds, float)


def _gather(
    network: Network, keys: Indexes, bounds: Numbers, alpha: float
) -> tuple[Pairs, list[int], tuple[Late, ...]]:
    """The pairs, how many flows each has, and the flows that are in none."""
    unique, pair_of = np.unique(keys, return_inverse=True)
    sources, destinations = map(indexes, np.divmod(unique, network.size))
    least = np.empty(len(unique))
    for node, run in by_source(sources):
        least[run] = network.shortest_paths(network.delay, node)[0][destinations[run]]
    limits = np.nan_to_num(bounds, nan=alpha * least[least < np.inf].max(initial=0))
    served, tightest = within(least[pair_of], limits), np.full(len(unique), np.inf)
    np.minimum.at(tightest, pair_of[served], limits[served])
    counts = np.bincount(pair_of[served], minlength=len(unique))
    late = tuple(
        Late(
            index,
            network.names[sources[pair]],
            network.names[destinations[pair]],
            float(limits[index]),
            float(least[pair]) if least[pair] < np.inf else None,
        )
        for index, pair in zip(np.flatnonzero(~served).tolist(), pair_of[~served], strict=True)
    )
    kept = counts > 0
    pairs = Pairs(network, sources[kept], destinations[kept], tightest[kept], least[kept])
    return pairs, counts[kept].tolist(), late
