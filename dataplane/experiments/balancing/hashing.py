"""Figures 7.5, 7.18 and 8.6: what changes of the server list cost, in the balancer's own tables."""

from collections.abc import Iterable
from ipaddress import IPv6Address
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dataplane.balance import Service
from dataplane.balance.table import Ids, Layout, lay_out
from dataplane.engine.native import ffi
from dataplane.experiments.figure import Figure, Panel


def _layout(servers: Iterable[int], former: Layout | None = None, **keys: Any) -> Layout:
    ids: Ids = {IPv6Address("fc00::") + 1 + int(number): int(number) for number in servers}
    service = Service(vip=IPv6Address("2001:db8:f::1"), port=80, mode="shell", backends=(), **keys)
    return lay_out(service, ids, dict.fromkeys(ids, 1), former)


def _cells(layout: Layout) -> NDArray[np.uint16]:
    """By bucket, column and age."""
    return np.frombuffer(ffi.buffer(layout.history), np.uint16).reshape(
        layout.buckets, layout.columns, -1
    )


def moved_by_removal(
    removals: Iterable[int],
    rng: np.random.Generator,
    trials: int = 20,
    servers: int = 1000,
    **keys: Any,
) -> list[float]:
    """The percentage of the survivors' entries that their bucket loses."""
    keys = {"buckets": 65537, "history": 1} | keys
    before = _cells(_layout(range(servers), **keys))

    def trial(count: int) -> float:
        survivors = rng.permutation(servers)[count:]
        after = _cells(_layout(survivors, **keys)).transpose(0, 2, 1)
        return float(100 * (before != after).all(axis=2)[np.isin(before[..., 0], survivors)].mean())

    return [round(float(np.mean([trial(count) for _ in range(trials)])), 3) for count in removals]


def figure_7_5(seed: int, trials: int = 20) -> Figure:
    rng, removals = np.random.default_rng(seed), [0, 1, 2, 4, 6, 8, 10, 15, 20, 25, 30]
    one, two = (moved_by_removal(removals, rng, trials, candidates=count) for count in (1, 2))
    rendezvous = moved_by_removal(removals, rng, 1, candidates=2, table="rendezvous")
    at = removals.index(8)
    return Figure(
        "Figure 7.5: flows that lose a surviving server; 1,000 servers, 65,537 buckets",
        {
            "one_candidate_8_removed_percent": one[at],
            "two_candidates_8_removed_percent": two[at],
            "fewer_failures_percent": round(100 * (1 - two[at] / one[at]), 1),
        },
        "The permutations of the thesis's footnote do not give its figure; Maglev's offset and "
        "skip, used here, do. Rendezvous hashing is our addition.",
        [
            Panel(
                "servers removed",
                "failures (%)",
                removals,
                {
                    "one candidate": one,
                    "two candidates": two,
                    "two candidates, rendezvous": rendezvous,
                },
            )
        ],
    )


def figure_7_18(seed: int) -> Figure:
    rng, removals = np.random.default_rng(seed), [*range(1, 11)]
    curves = {}
    for name, candidates in (("Maglev", 1), ("threshold 8", 2)):
        moved = moved_by_removal(removals, rng, 10, 48, buckets=4096, candidates=candidates)
        curves[name] = [
            round(one * (1 - n / 48), 3) for n, one in zip(removals, moved, strict=True)
        ]
    maglev, hunting = map(max, curves.values())
    return Figure(
        "Figure 7.18: servers go, and another balancer takes over; 48 servers, 4,096 buckets",
        {
            "maglev_most_percent": maglev,
            "6lb_most_percent": hunting,
            "6lb_over_maglev": round(hunting / maglev, 2),
        },
        "These are the connections whose server is still there, but is not among the candidates "
        "in the new balancer's table. Those of the removed servers are lost in any case.",
        [Panel("servers removed", "further connections reset (%)", removals, curves)],
    )


def reset_by_changes(
    changes: int, rng: np.random.Generator, trials: int = 5, **keys: Any
) -> list[float]:
    """Of 500 servers, one leaves and a new one joins in turn. After each change: the percentage of
    the first connections whose server is still there, but no longer in their cell."""
    resets = np.zeros(changes + 1)
    for _ in range(trials):
        numbers = rng.permutation(10_000)
        servers, newcomers = numbers[:500].tolist(), iter(numbers[500:])
        layout = _layout(servers, **keys)
        owners = _cells(layout)[..., :1]
        for change in range(1, changes + 1):
            if change % 2:
                servers.pop(rng.integers(len(servers)))
            else:
                servers.append(int(next(newcomers)))
            layout = _layout(servers, layout, **keys)
            lost = (_cells(layout) != owners).all(axis=2)
            resets[change] += 100 * lost[np.isin(owners[..., 0], servers)].mean() / trials
    return [float(one) for one in resets.round(3)]


def figure_8_6(seed: int, trials: int = 5) -> Figure:
    rng, changes = np.random.default_rng(seed), 20
    depths = {
        f"history {depth}": reset_by_changes(changes, rng, trials, buckets=35591, history=depth)
        for depth in (1, 2, 3, 4)
    }
    sizes = {
        f"{buckets} buckets": reset_by_changes(changes, rng, trials, buckets=buckets, history=3)
        for buckets in (4093, 16381, 35591, 65537)
    }
    labels = ("changes of the server list", "connections reset (%)", range(changes + 1))
    return Figure(
        "Figure 8.6: SHELL with 500 servers; above, 35,591 buckets; below, a history of 3",
        {f"{name.replace(' ', '_')}_after_10_percent": curve[10] for name, curve in depths.items()},
        "These are the thesis's upper graphs, of endless connections. Algorithm 10 as printed ages "
        "buckets that do not change; here only a change does. The lower graphs weigh these curves "
        "with distributions from other papers, which the thesis does not print.",
        [Panel(labels[0], labels[1], list(labels[2]), curves) for curves in (depths, sizes)],
    )
