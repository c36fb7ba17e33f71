"""Our planner, and MSA, which both search the graph that has a layer for each stage."""

import random
import zlib

import numpy as np

from dataplane.engine.native import lib
from dataplane.planning.graph import Indexes, Numbers, indexes, pointer
from dataplane.planning.multicast.problem import Problem

_STARTS, _ROUNDS, _MOST_BRANCHES = 16, 24, 100
# Surcharges, in typical links, for what is full. They rise with the fourth power of the load.
_FULL, _PEAK = 1000, 1000
_FULL_SERVICE = 0.5  # the next provider will do, so it is worth no detour


def typical_cost(problem: Problem) -> float:
    costs = problem.cost[: problem.links]
    return float(costs.mean()) if costs.any() else 1


def peak_surcharge(problem: Problem) -> Numbers:
    """For the objective `load`: it soars as a link nears the fullest."""
    load = problem.load[: problem.links]
    peak = max(problem.ledger.links.load().max(initial=0), load.min(initial=1)) or 1
    links = typical_cost(problem) * _PEAK * (load / peak).clip(max=4) ** 8
    return np.pad(links, (0, len(problem.cost) - problem.links))


def _search(problem: Problem, price: Numbers, seed: int) -> Indexes | None:
    return problem.solve(
        lambda demand, out: lib.dp_steiner_search(demand, _STARTS, seed, out), price
    )


def _ways_out(problem: Problem, arcs: Indexes) -> list[frozenset[int]]:
    """Sets of arcs, one of which any tree that fits must do without. Empty if this tree fits."""
    facilities, tables = map(np.flatnonzero, problem.excess(arcs))
    heads = problem.graph.head
    for facility in facilities:
        return [frozenset([arc]) for arc in arcs[problem.uses[arcs] == facility].tolist()]
    for node in tables:
        entries = heads[arcs][heads[arcs] % problem.network.size == node]
        return [frozenset(np.flatnonzero(heads == one).tolist()) for one in entries]
    return []


def _branch(problem: Problem, price: Numbers, seed: int) -> Indexes | None:
    """Forbids each use of what is overfilled in turn, depth first."""
    waiting, seen = [frozenset[int]()], set[frozenset[int]]()
    for _ in range(_MOST_BRANCHES):
        if not waiting:
            break
        forbidden, prices = waiting.pop(), price.copy()
        prices[[*forbidden]] = np.inf
        if (arcs := _search(problem, prices, seed)) is None:
            continue
        if not (ways := _ways_out(problem, arcs)):
            return arcs
        waiting += [forbidden | one for one in ways if forbidden | one not in seen]
        seen.update(waiting)
    return None


def layered(problem: Problem, objective: str) -> Indexes | None:
    """A tree that overfills something is sought again, with that made more expensive each time.
    If that fails, it branches. The last tree that does not fit tells why a session is refused."""
    is_link = np.arange(len(problem.cost)) < problem.links
    unit, nodes = typical_cost(problem), problem.graph.head % problem.network.size
    prices = problem.cost + unit * np.where(is_link, _FULL, _FULL_SERVICE) * problem.load**4
    prices += peak_surcharge(problem) if objective == "load" else 0
    price = problem.by_arc(prices) + (unit * _FULL * problem.ledger.tables.load(1) ** 4)[nodes]
    seed = zlib.crc32(problem.session.id.encode(errors="replace"))
    rng, extra = random.Random(seed), np.zeros(len(price))
    for attempt in range(_ROUNDS):
        if (arcs := _search(problem, price + extra, seed)) is None:
            return None
        facilities, tables = problem.excess(arcs)
        if not (facilities.any() or tables.any()):
            return arcs
        # One of the uses gets more expensive still, or all of them would move on together.
        surcharge = 1 * facilities[problem.uses] + tables[nodes]
        for facility in np.flatnonzero(facilities):
            surcharge[rng.choice(arcs[problem.uses[arcs] == facility])] += 3
        for node in np.flatnonzero(tables):
            surcharge[
                problem.graph.head == problem.graph.head[rng.choice(arcs[nodes[arcs] == node])]
            ] += 3
        extra += surcharge * price[arcs].sum().clip(unit) / 20 * 1.5**attempt
    found = _branch(problem, price, seed)
    return arcs if found is None else found


def msa(problem: Problem, objective: str) -> Indexes | None:
    """It plans as if links and tables had no limits."""
    prices = problem.cost + (peak_surcharge(problem) if objective == "load" else 0)
    is_link = np.arange(len(prices)) < problem.links
    price = np.where(problem.allowed & (is_link | (problem.room > 0)), prices, np.inf)[problem.uses]
    last_service = np.arange(len(price))[-problem.network.size :]
    entries = indexes(last_service if problem.session.chain else [lib.DP_NONE])
    return problem.solve(
        lambda demand, out: lib.dp_steiner_behind(demand, pointer(entries), len(entries), out),
        price,
    )
