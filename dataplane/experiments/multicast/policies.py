"""Figures 6.4 to 6.9: the analysis of whom to ask for a repair. Draws check the formulas."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dataplane.bier.models import Cluster, Policy, nearest_peer
from dataplane.experiments.figure import Figure, Panel

_TREES = {"5 levels": (1, 2, 2, 2, 32), "7 levels": (1, 2, 2, 2, 2, 2, 8)}
_POLICIES: tuple[Policy, ...] = ("random", "clustered")
_SIZE, _MISSING, _LOSS, _DRAWS = 100, 35, 0.2, 20_000
_MOST_LOSS, _LEVELS, _PACKETS, _BIN, _GOOD_PEER = 0.1, 7, 16_000, 200, 32
Flags = NDArray[np.bool_]


def _received(losses: Sequence[NDArray[np.float64]], draws: int, rng: np.random.Generator) -> Flags:
    """By draw and receiver. `losses` has, for each level of a tree, that of each link."""
    got = np.ones((draws, 1), bool)
    for level in losses:
        got = np.repeat(got, len(level) // got.shape[1], axis=1) & (
            rng.random((draws, len(level))) >= level
        )
    return got


def figure_6_4(seed: int) -> Figure:
    rng, panels, means = np.random.default_rng(seed), [], {}
    for name, fanouts in _TREES.items():
        depths, widths = np.arange(len(fanouts)), np.cumprod(fanouts)
        shapes = {
            "linear": depths / depths[-1],
            "exponential": np.expm1(depths) / np.expm1(depths[-1]),
        }
        distances, drawn, exact = 2 * depths + 2, {}, {}
        for shape, shares in shapes.items():
            losses, label = (_MOST_LOSS * shares).tolist(), f"{shape} rise of the loss"
            got = _received([*map(np.full, widths, losses)], _DRAWS, rng)
            below = (got.reshape(_DRAWS, width, -1) for width in (*widths[-2::-1], 1))
            within = [((~one).sum(axis=2) * one.any(axis=2)).sum() / (~got).sum() for one in below]
            drawn[label] = np.diff(within, prepend=0).round(4).tolist()
            exact[label] = [nearest_peer(fanouts, losses)[one] for one in distances.tolist()]
            means[name, shape] = float(distances @ drawn[label])
        panels.append(
            Panel(
                "links to the nearest copy",
                f"share of losses, with {name}",
                distances.tolist(),
                drawn,
                exact,
            )
        )
    ratio = max(means[name, "exponential"] / means[name, "linear"] for name in _TREES)
    return Figure(
        "Figure 6.4: the distance to a peer that has a lost packet",
        {"distance_exponential_over_linear": round(ratio, 3)},
        f"The loss rises to {_MOST_LOSS:.0%} on the last link; "
        "the thesis's text does not give its own.",
        panels,
    )


def _successes(policy: Policy, missed: Flags, rng: np.random.Generator) -> NDArray[np.int64]:
    """For each draw, how many of those who missed the packet ask one who has it."""
    own = np.arange(_SIZE)
    steps = rng.integers(1, _SIZE, missed.shape)
    asked = (
        (own + steps) % _SIZE
        if policy == "random"
        else np.broadcast_to((own == 0) * 1, missed.shape)
    )
    return np.asarray((missed & ~np.take_along_axis(missed, asked, axis=1)).sum(axis=1))


def figure_6_6(seed: int) -> Figure:
    rng = np.random.default_rng(seed)
    missed = rng.permuted(np.tile(np.arange(_SIZE) < _MISSING, (_DRAWS, 1)), axis=1)
    counts = {policy: _successes(policy, missed, rng) for policy in _POLICIES}
    drawn: dict[str, list[float]] = {
        name: (100 * np.bincount(one, minlength=_MISSING + 1) / _DRAWS).round(2).tolist()
        for name, one in counts.items()
    }
    return Figure(
        f"Figure 6.6: recoveries when {_MISSING} of {_SIZE} miss a packet",
        {
            "clustered_none_percent": drawn["clustered"][0],
            "clustered_one_percent": drawn["clustered"][1],
            "mean_random_over_clustered": round(
                float(counts["random"].mean() / counts["clustered"].mean()), 3
            ),
        },
        f"The curves count {_DRAWS:,} draws, and the models are Lemmas 6.2 and 6.3.",
        [
            Panel(
                "receivers that get it from their peer",
                "chance (%)",
                [*range(_MISSING + 1)],
                drawn,
                {
                    one: (100 * Cluster(_SIZE, one).successes(_MISSING)).tolist()
                    for one in _POLICIES
                },
                paper={"clustered": [(0, 12), (1, 23)]},
            )
        ],
    )


def figure_6_7(seed: int) -> Figure:
    rng, limits = np.random.default_rng(seed), range(1, 36)
    missed, drawn = rng.random((_DRAWS, _SIZE)) < _LOSS, dict[str, list[float]]()
    for policy in _POLICIES:
        left = missed.sum(axis=1) - _successes(policy, missed, rng)
        drawn[policy] = [round(float((left < one).mean()), 4) for one in limits]
    ahead = (one for one, a, b in zip(limits, *drawn.values(), strict=True) if a > b)
    return Figure(
        f"Figure 6.7: {_SIZE} receivers, each missing {_LOSS:.0%} of the packets",
        {"random_is_better_from_percent": next(ahead)},
        f"The curves count {_DRAWS:,} draws, and the models are equation 6.13.",
        [
            Panel(
                "tolerance: receivers that need the source (%)",
                "chance of staying under it",
                [*limits],
                drawn,
                {
                    name: [
                        Cluster(_SIZE, name).served(_LOSS, (one - 0.5) / _SIZE) for one in limits
                    ]
                    for name in _POLICIES
                },
            )
        ],
    )


def _packets(ideal_loss: float, rng: np.random.Generator) -> Flags:
    """Half of a run, in a binary tree. The link that both good paths share is the second one's."""
    losses = [np.full(2**level, _MOST_LOSS) for level in range(1, _LEVELS + 1)]
    for level in losses:
        level[0] = ideal_loss
        good = _GOOD_PEER * len(level) >> _LEVELS
        level[good] = 0.01 if good or ideal_loss else 0
    return _received(losses, _PACKETS // 2, rng)


def _learn(packets: Flags, epsilon: float, rng: np.random.Generator) -> list[list[float]]:
    """By bin: the share of requests that succeed, and how many go to each of the good peers."""
    size, rows = packets.shape[1], []
    tries, successes = np.ones((size, size)), 1 - np.eye(size)
    order = rng.random((size, size)) * 1e-9  # breaks ties
    for got in packets:
        asking = np.flatnonzero(~got)
        best = (successes[asking] / tries[asking] + order[asking]).argmax(axis=1)
        others = (asking + rng.integers(1, size, len(asking))) % size
        asked = np.where(rng.random(len(asking)) < epsilon, others, best)
        tries[asking, asked] += 1
        successes[asking, asked] += got[asked]
        rows.append((len(asked), got[asked].sum(), (asked == 0).sum(), (asked == _GOOD_PEER).sum()))
    asks, answered, *counts = np.reshape(rows, (-1, _BIN, 4)).mean(axis=1).T
    return [one.round(3).tolist() for one in (answered / asks, *counts)]


def figure_6_8(seed: int) -> Figure:
    rng, times = np.random.default_rng(seed), [*range(_BIN, _PACKETS + 1, _BIN)]
    packets, half = np.concatenate([_packets(0, rng), _packets(0.4, rng)]), len(times) // 2
    runs = {f"epsilon {one:g}": _learn(packets, one, rng) for one in (0, 0.2)}
    greedy, exploring = runs.values()

    def ratio(curve: int, part: slice) -> float:
        return round(math.fsum(exploring[curve][part]) / math.fsum(greedy[curve][part]), 3)

    def turning(run: list[list[float]]) -> float:
        """The area between the requests to the good peer and their final level, over that level."""
        return float((1 - np.array(run[2][half:]) / np.mean(run[2][-half // 4 :])).sum())

    labels = (
        "share of requests that succeed",
        "requests to the ideal peer",
        "requests to the good peer",
    )
    return Figure(
        "Figures 6.8 and 6.9: the ideal peer fails after 8,000 packets",
        {
            "steady_success_exploring_over_greedy": ratio(0, slice(half // 2, half)),
            "later_success_exploring_over_greedy": ratio(0, slice(half, half * 3 // 2)),
            "turning_time_exploring_over_greedy": round(turning(exploring) / turning(greedy), 3),
        },
        "The first half is the thesis's static scenario. A receiver prefers the peer with the "
        "highest share of successes, and thinks well of those that it has not tried.",
        [
            Panel("packets", label, times, {name: one[at] for name, one in runs.items()})
            for at, label in enumerate(labels)
        ],
    )
