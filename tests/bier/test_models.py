"""The exact values were computed independently of this code."""

import itertools
import math
from dataclasses import astuple

import numpy as np
import pytest

from dataplane import InputError
from dataplane.bier.models import Cluster, extra_traffic, nearest_peer, traffic


@pytest.mark.parametrize(
    ("fanouts", "expected"),
    [
        ([1, 2, 2, 10], (177, 510, 2079)),
        ([4, 2, 2], (68, 104, 744)),
        ([6, 3, 3], (204, 360, 5958)),
        ([8, 4, 4], (456, 864, 27936)),
        ([10, 5, 5], (860, 1700, 95550)),
        ([12, 6, 6], (1452, 2952, 265320)),
        ([14, 7, 7], (2268, 4704, 635334)),
        ([16, 8, 8], (3344, 7040, 1362048)),
    ],
)
def test_theorem_5_1(fanouts, expected):
    assert astuple(extra_traffic(fanouts)) == expected


@pytest.mark.parametrize(
    ("fanouts", "loss", "expected"),
    [
        ([1, 2, 2, 10], 0.001, (47.1758943, 47.5107654, 49.0373638)),
        ([1, 2, 2, 10], 0.005, (47.8589018, 49.5692764, 56.4225278)),
        ([1, 2, 2, 10], 0.01, (48.6726623, 52.1778227, 64.2065991)),
        ([1, 2, 2, 10], 0.05, (54.3658903, 74.6001305, 99.1612932)),
        ([1, 2, 2, 10], 0.1, (61.1546407, 107.303161, 126.108283)),
        ([2, 2], 0.01, (6.10121618, 6.12162024, 6.31717992)),
        ([2, 2], 0.1, (7.13804714, 7.38271605, 9.05163092)),
        ([2, 2], 0.3, (10.7378336, 11.877551, 16.1971351)),
    ],
)
def test_exact_traffic(fanouts, loss, expected):
    assert astuple(traffic(fanouts, loss)) == pytest.approx(expected, rel=1e-7)


def test_the_nearest_peer_against_every_pattern_of_loss():
    upper, lower = 0.2, 0.3
    chances = dict.fromkeys([2, 4, math.inf], 0)
    for links in itertools.product([True, False], repeat=8):
        losses = [upper] * 2 + [lower] * 6
        chance = math.prod(1 - p if up else p for up, p in zip(links, losses, strict=True))
        has = [links[leaf // 3] and links[2 + leaf] for leaf in range(6)]
        if not has[0]:
            chances[2 if any(has[:3]) else 4 if any(has) else math.inf] += chance
    missed = sum(chances.values())
    expected = {distance: chance / missed for distance, chance in chances.items()}
    assert nearest_peer([2, 3], [upper, lower]) == pytest.approx(expected)


@pytest.mark.parametrize("policy", ["random", "clustered"])
@pytest.mark.parametrize("missing", range(6))
def test_a_cluster_against_every_choice_of_peers(policy, missing):
    successes, repairs = np.zeros(missing + 1), []
    for lacking in itertools.combinations(range(5), missing):
        others = [[peer for peer in range(5) if peer != one] for one in lacking]
        for asked in itertools.product(
            *(all_ if policy == "random" else all_[-1:] for all_ in others)
        ):
            helpers = [peer for peer in asked if peer not in lacking]
            successes[len(helpers)] += 1
            repairs.append(len(set(helpers)))
    cluster = Cluster(5, policy)
    assert cluster.successes(missing) == pytest.approx(successes / successes.sum())
    assert cluster.repairs(missing) == pytest.approx(np.mean(repairs))


def test_corollary_6_2_and_figure_6_7():
    random, clustered = Cluster(100, "random"), Cluster(100, "clustered")
    assert clustered.mean_repairs(0.2) == pytest.approx(1 - 0.8**100 - 0.2**2)
    assert random.mean_repairs(0.2) == pytest.approx(80 * (1 - (1 - 0.2 / 99) ** 99))
    assert clustered.served(0.2, 0.1) == pytest.approx(0.8, abs=0.01)
    assert random.served(0.2, 0.02) < 0.8 < 0.95 < random.served(0.2, 0.1)


@pytest.mark.parametrize(
    "call",
    [
        lambda: traffic([], 0.1),
        lambda: traffic([2], 1),
        lambda: traffic([2] * 3, 0.95),
        lambda: nearest_peer([2, 2], [0.1]),
        lambda: Cluster(1, "random"),
        lambda: Cluster(4, "random").successes(5),
    ],
)
def test_nonsense_is_refused(call):
    with pytest.raises(InputError):
        call()
