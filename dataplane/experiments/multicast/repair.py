"""Chapter 5: repair from the source, by BIER, by unicast and by multicast to the whole group."""

import random
from collections.abc import Mapping, Sequence
from pathlib import Path

from dataplane.bier import models
from dataplane.experiments.figure import Figure, Panel
from dataplane.experiments.multicast import measuring
from dataplane.experiments.multicast.measuring import (
    SECONDS,
    Keys,
    Outcome,
    Run,
    against_loss,
    sweep,
)

KINDS = ("bier", "unicast", "multicast")
FANOUTS = (1, 2, 2, 10)
_BURST, _FLOWS, _JITTER = 100, 19, 1e-5
_SOURCE_LINK = "the source's link (Mbit/s)"
_LOSSES = (0.001, 0.003, 0.005, 0.006, 0.007, 0.009, 0.02, 0.025, 0.03, 0.035, 0.04, 0.06, 0.1)


def _shared(outcome: Outcome) -> float:
    """The share of repairs that go to several receivers."""
    return round(sum(outcome.sizes[0][2:]) / max(1, outcome.source_repairs), 3)


def _congested(
    title: str,
    remark: str,
    network: Keys,
    busy: Sequence[str],
    watched: Mapping[str, tuple[str, str]],
    seed: int,
    seconds: float,
) -> Figure:
    draw, step = random.Random(seed), seconds / (_FLOWS + 1)
    # Flows of exactly one period would lock in phase, and a full queue always refuse the same one.
    background = [
        dict(zip(("source", "to"), draw.sample(busy, 2), strict=True))
        | {"rate": measuring.RATE * draw.uniform(0.99, 1.01), "size": measuring.FRAME}
        | {"start": number * step, "seconds": seconds - number * step}
        for number in range(1, _FLOWS + 1)
    ]
    ports = [*watched.values()]
    runs = {
        kind: [Run(network, {"repair": kind}, seed, seconds, background, ports)] for kind in KINDS
    }
    results = {kind: outcomes[0] for kind, outcomes in sweep(runs).items()}
    times = [round(step * number, 4) for number in range(1, _FLOWS + 2)]
    panels = [
        Panel("time (s)", label, times, {kind: one.rates[at] for kind, one in results.items()})
        for at, label in enumerate(watched)
    ]
    panels += [
        Panel("time (s)", "delivery ratio", times, {k: one.delivery for k, one in results.items()}),
        measuring.repair_sizes({"bier": results["bier"].sizes[0]}),
    ]
    findings = {"bier_repairs_to_several": _shared(results["bier"])}
    findings["bier_delivery_over_unicast"] = round(
        results["bier"].ratio / results["unicast"].ratio, 3
    )
    findings |= {f"{kind}_delivery_ratio": one.ratio for kind, one in results.items()}
    findings |= {f"{kind}_source_link_mbit": one.mean_rate() for kind, one in results.items()}
    return Figure(title, findings, remark, panels)


def _racks(title: str, remark: str, hosts: int, seed: int, seconds: float) -> Figure:
    watched = {
        _SOURCE_LINK: ("source", "eth0"),
        "the left core link (Mbit/s)": ("core", "r1-1"),
        "the right core link (Mbit/s)": ("core", "r1-2"),
    }
    busy = [f"h{number}" for number in range(1, hosts + 1)]
    return _congested(
        title, remark, measuring.datacentre(jitter=_JITTER), busy, watched, seed, seconds
    )


def figure_5_4(seed: int, seconds: float = SECONDS) -> Figure:
    remark = (
        "In the thesis 10% of BIER's repairs go to several, and only multicast loads the right."
    )
    return _racks("Figure 5.4: background flows in one rack", remark, 10, seed, seconds)


def figure_5_5(seed: int, seconds: float = SECONDS) -> Figure:
    remark = "In the thesis 46% of BIER's repairs go to several, and unicast delivers least."
    return _racks("Figure 5.5: background flows in two racks", remark, 20, seed, seconds)


def figure_5_8(seed: int, topology: Path, seconds: float = SECONDS) -> Figure:
    network = measuring.isp(topology, "17", jitter=_JITTER)
    return _congested(
        "Figure 5.8: background flows in BT Europe",
        "In the thesis 71% of BIER's repairs go to several, and unicast delivers least.",
        network,
        [name for name in network["hosts"] if name != "source"],
        {_SOURCE_LINK: ("source", "eth0"), "London to Frankfurt (Mbit/s)": ("r17", "r5")},
        seed,
        seconds,
    )


def figure_5_6(seed: int, seconds: float = SECONDS, losses: Sequence[float] = _LOSSES) -> Figure:
    networks = [measuring.datacentre(loss=loss, burst=_BURST) for loss in losses]
    results = sweep(
        {kind: [Run(one, {"repair": kind}, seed, seconds) for one in networks] for kind in KINDS}
    )
    at = losses.index(0.03)
    findings = {
        f"{kind}_fills_source_link_from_percent": measuring.fills_link_from(losses, curve)
        for kind, curve in results.items()
    }
    findings["multicast_traffic_over_bier_at_3_percent"] = round(
        results["multicast"][at].gigabits / results["bier"][at].gigabits, 2
    )
    return Figure(
        "Figure 5.6: bursty loss on every link",
        findings,
        "Traffic is compared where BIER fills the source's link, "
        "which in the thesis is at 6%. Near "
        "its limit, one burst can tip unicast into a collapse that lasts.",
        [
            against_loss(
                losses,
                results,
                _SOURCE_LINK,
                Outcome.mean_rate,
                unicast=[(0.9, 1000)],
                bier=[(6, 1000)],
            ),
            against_loss(losses, results, "all links (Gbit/s)", lambda one: one.gigabits),
            against_loss(losses, results, "delivery ratio", lambda one: one.ratio),
            measuring.repair_sizes(
                {
                    f"{loss:.1%}": one.sizes[0]
                    for loss, one in zip(losses, results["bier"], strict=True)
                    if loss in (0.001, 0.009, 0.03, 0.06)
                }
            ),
        ],
    )


def figure_5_7(
    seed: int, seconds: float = SECONDS, delays: Sequence[float] = (25e-6, 1e-4, 1e-3, 1e-2)
) -> Figure:
    ways: list[Keys] = [{"repair": "unicast"}, *({"aggregation": delay} for delay in delays)]
    results = sweep(
        {
            f"{loss:.1%} loss": [
                Run(measuring.datacentre(loss=loss, burst=_BURST), way, seed, seconds)
                for way in ways
            ]
            for loss in (0.01, 0.005)
        }
    )
    rates = {name: [one.mean_rate() for one in curve] for name, curve in results.items()}
    findings = {
        f"mbit_at_{name.split()[0]}_{way}": curve[at]
        for name, curve in rates.items()
        for way, at in (("ungathered", 0), ("25_us", 1), ("10_ms", -1))
    }
    curves = {name: curve[1:] for name, curve in rates.items()}
    return Figure(
        "Figure 5.7: the time for which NACKs are gathered",
        findings,
        "Without gathering, each NACK is answered by unicast.",
        [
            Panel(
                "aggregation (s)",
                _SOURCE_LINK,
                delays,
                curves,
                logarithmic=True,
                paper={"1.0% loss": [(25e-6, 645), (1e-2, 615)]},
            )
        ],
    )


def figure_5_14(
    seed: int, seconds: float = SECONDS, losses: Sequence[float] = (0, 0.001, 0.002, 0.004)
) -> Figure:
    networks = [measuring.datacentre(loss=loss) for loss in losses]
    results = sweep(
        {kind: [Run(one, {"repair": kind}, seed, seconds) for one in networks] for kind in KINDS}
    )
    panel = against_loss(
        losses,
        results,
        "frames for each packet",
        lambda one: round(one.downstream / one.packets, 4),
    )
    theorem = vars(models.extra_traffic(FANOUTS))
    findings: dict[str, float] = {}
    for kind, curve in results.items():
        extra = (curve[1].downstream - curve[0].downstream) / curve[0].packets
        findings |= {kind: round(extra / losses[1], 1), f"{kind}_by_theorem": theorem[kind]}
    errors = (abs(findings[kind] / theorem[kind] - 1) for kind in KINDS)
    findings["largest_error_percent"] = round(100 * max(errors), 1)
    exact = {kind: [vars(models.traffic(FANOUTS, loss))[kind] for loss in losses] for kind in KINDS}
    return Figure(
        "Figure 5.14: traffic at low, uniform loss",
        findings,
        "These are the frames that repairs add for each packet, over the loss, at 0.1%. The "
        "theorem gives their limit for no loss; the dotted lines are the exact model.",
        [Panel(panel.x_label, panel.y_label, panel.x, panel.curves, exact)],
    )
