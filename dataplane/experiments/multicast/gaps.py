"""Why the thesis's source repairs less than ours: its receivers ask for one packet of each gap.

Algorithm 6 asks for them all, and so does the engine. This model has both ways, on the thesis's
data centre, with links that have no limit of rate.
"""

import numpy as np
from numpy.typing import NDArray

from dataplane.experiments.figure import Figure, Panel
from dataplane.experiments.multicast.repair import FANOUTS

_PACKETS, _BURST, _IN_BURST, _TRIES = 166_673, 100, 0.5, 3
_LOSSES = (0.005, 0.01, 0.02, 0.025, 0.03, 0.04, 0.05, 0.06, 0.07, 0.08)
Losses = NDArray[np.bool_]


def _bursts(loss: float, packets: int, rng: np.random.Generator) -> Losses:
    """Gilbert and Elliott's model of one link."""
    means = _BURST * (_IN_BURST - loss) / loss, _BURST
    lengths = rng.geometric(1 / np.array(means), (packets // _BURST + 20, 2)).ravel()
    is_bad = np.searchsorted(np.cumsum(lengths), np.arange(packets) + lengths[0] // 2) % 2 == 1
    return np.asarray(is_bad & (rng.random(packets) < _IN_BURST))


def _missed(loss: float, packets: int, rng: np.random.Generator) -> Losses:
    """By receiver and packet."""
    missed = np.zeros((1, packets), bool)
    for fanout in FANOUTS:
        missed = np.repeat(missed, fanout, axis=0)
        missed |= [_bursts(loss, packets, rng) for _ in missed]
    return missed


def _repairs(loss: float, packets: int, rng: np.random.Generator) -> tuple[float, float]:
    """For each packet: if every loss is asked for, and if only the first of each gap is."""
    missed = _missed(loss, packets, rng)
    asked = np.array([missed, missed & ~np.roll(missed, 1, axis=1)])
    repairs = np.zeros(2)
    for _ in range(_TRIES):
        repairs += asked.any(axis=1).mean(axis=1)
        asked &= _missed(loss, packets, rng)
    return repairs[0], repairs[1]


def repair_gaps(seed: int, packets: int = _PACKETS) -> Figure:
    rng, percents = np.random.default_rng(seed), [100 * one for one in _LOSSES]
    rows = np.array([_repairs(loss, packets, rng) for loss in _LOSSES]).T
    findings = dict[str, float]()
    for name, curve in zip(("every_loss", "one_a_gap"), rows, strict=True):
        findings |= {
            f"{name}_mbit_at_1_percent": round(500 + 500 * curve[_LOSSES.index(0.01)]),
            f"{name}_repairs_at_5_percent": round(_PACKETS * curve[_LOSSES.index(0.05)]),
            f"{name}_fills_link_from_percent": round(float(np.interp(0.94, curve, percents)), 1),
        }
    names = "every lost packet", "one packet of each gap"
    return Figure(
        "The source's repairs, by what receivers ask for",
        findings,
        "This is a model with the thesis's tree and bursts. The stars are the thesis's values from "
        "Figures 5.7, 6.12 and 5.6.",
        [
            Panel(
                "loss on each link (%)",
                "repairs for each packet",
                percents,
                dict(zip(names, rows.round(3).tolist(), strict=True)),
                paper={names[1]: [(1, 615 / 500 - 1), (5, 131_000 / _PACKETS), (6, 1)]},
            )
        ],
    )
