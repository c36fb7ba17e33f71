"""Figures 9.5 to 9.7: the servers that a load needs, by the model and as a chain scales itself."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from dataplane.balance.models import Chain
from dataplane.experiments.balancing.response_times import farm
from dataplane.experiments.figure import Figure, Panel
from dataplane.sim.simulation import Simulation

Floats = NDArray[np.float64]
AMPLITUDE, TARGET, THRESHOLD = 1.35, 2, 2
SERVICE_TIME, HOUR = 0.19, 3600
_HOURS = (np.arange(14_400) + 0.5) / 600
_BINS = 48


def _load(hours: Floats) -> Floats:
    return np.asarray(AMPLITUDE * (1 - np.cos(2 * np.pi * hours / 24)))


def _binned(values: Floats) -> list[float]:
    return [float(one) for one in values.reshape(_BINS, -1).mean(axis=1).round(3)]


def needed(loads: Floats, target: int = TARGET) -> dict[str, Floats]:
    """The fewest servers whose mean response time meets the target, which is also the threshold."""

    def limit(count: int) -> float:
        return float(
            brentq(lambda load: 1 / Chain(load, count, target).mean() - 1 / target, 0.01, count)
        )

    limits = [limit(count) for count in range(1, 6)]
    return {
        "Maglev": np.maximum(1, np.ceil(loads / (1 - 1 / target))),
        "chain": 1.0 + np.searchsorted(limits, loads),
    }


def _modelled_times(mode: str, servers: Floats) -> list[float]:
    middles = slice(len(_HOURS) // _BINS // 2, None, len(_HOURS) // _BINS)
    return [
        round(
            Chain(load, int(count), THRESHOLD).mean()
            if mode == "chain"
            else 1 / (1 - load / count),
            3,
        )
        for load, count in zip(
            _load(_HOURS[middles]).tolist(), servers[middles].tolist(), strict=True
        )
    ]


def by_bin(
    hours: Floats, values: Floats, middle: Callable[[Floats], Any] = np.nanmean
) -> list[float | None]:
    """For each half hour of a day."""
    edges = np.searchsorted(hours, np.linspace(0, 24, _BINS + 1))
    return [
        round(float(middle(values[a:b])), 3) if b > a else None
        for a, b in itertools.pairwise(edges)
    ]


def run_chain(
    servers: int, stream: dict[str, Any], seed: int, cores: int = 1, **agent: Any
) -> tuple[Floats, Floats, Floats, Floats]:
    """The times of its changes, its instances after each, and the requests' starts and times."""
    changes = [(0.0, 1)]

    def hook(step: int) -> Callable[[str], None]:
        return lambda _: changes.append((simulation.time, changes[-1][1] + step))

    keys = {"mode": "chain", "scale": {"start": hook(1), "stop": hook(-1)}, "agent": agent}
    simulation = Simulation(farm(servers, stream, 1, cores, **keys), seed)
    simulation.run()
    when, counts = np.array(changes).T
    return when, counts, *simulation.requests("client")


def _simulate(seed: int, hour: float, **agent: Any) -> tuple[Floats, Floats, Floats]:
    """The instances at each of the hours; and the requests' starts and times, in service times."""
    rates = _load(np.linspace(0, 24, 289)) / SERVICE_TIME
    stream = {"rate": rates.tolist(), "seconds": 24 * hour, "service_time": SERVICE_TIME}
    when, counts, starts, times = run_chain(8, stream, seed, threshold=THRESHOLD, **agent)
    return counts[np.searchsorted(when / hour, _HOURS) - 1], starts / hour, times / SERVICE_TIME


def _against_load(number: str, target: int, seed: int) -> Figure:
    loads = np.arange(2, 69) / 20
    servers, example = needed(loads, target), loads.tolist().index(1.8)
    pairs = zip(loads.tolist(), servers["chain"].tolist(), strict=True)
    times = {
        "Maglev": (1 / (1 - loads / servers["Maglev"])).round(3).tolist(),
        "chain": [round(Chain(load, int(count), target).mean(), 3) for load, count in pairs],
    }
    stream = {"rate": 1.8 / SERVICE_TIME, "count": 100_000, "service_time": SERVICE_TIME}
    simulation = Simulation(
        farm(int(servers["chain"][example]), stream, mode="chain", agent={"threshold": target}),
        seed,
    )
    simulation.run()
    label = "load, in servers' worth"
    return Figure(
        f"Figure {number}: the fewest servers for a mean response time of {target} service times",
        {
            "model_time_at_1.8": times["chain"][example],
            "simulated_time_at_1.8": round(
                float(simulation.requests("client")[1].mean()) / SERVICE_TIME, 3
            ),
            "saving_percent": round(
                float(100 - 100 * servers["chain"].sum() / servers["Maglev"].sum()), 1
            ),
        },
        "The curves are the model of section 9.4. The engine simulates the thesis's example, a "
        "load of 1.8. The saving is in servers, over all these loads.",
        [
            Panel(
                label,
                "mean response time (service times)",
                loads.tolist(),
                times,
                paper={"chain": [(1.8, 1.83)], "Maglev": [(1.8, 1.81)]} if target == TARGET else {},
            ),
            Panel(
                label,
                "servers",
                loads.tolist(),
                {name: one.tolist() for name, one in servers.items()},
            ),
        ],
    )


def figure_9_5(seed: int) -> Figure:
    return _against_load("9.5", 2, seed)


def figure_9_6(seed: int) -> Figure:
    return _against_load("9.6", 3, seed)


def figure_9_7(seed: int, hour: float = HOUR) -> Figure:
    models = needed(_load(_HOURS))
    runs = {
        "chain": _simulate(seed, hour),
        "chain, thesis's bounds": _simulate(seed, hour, grow_above=0.75, shrink_above=0.4),
    }
    findings = {
        f"{name.lower()}_model_server_hours": servers.mean() * 24
        for name, servers in models.items()
    }
    findings["model_saving_percent"] = 100 * (1 - models["chain"].sum() / models["Maglev"].sum())
    for key, (servers, _, times) in zip(("chain", "thesis_bounds"), runs.values(), strict=True):
        findings |= {
            f"{key}_server_hours": servers.mean() * 24,
            f"{key}_mean_time": np.nanmean(times),
            f"{key}_failed": np.isnan(times).sum(),
        }

    hours = _binned(_HOURS)
    return Figure(
        f"Figure 9.7: a day's load, for a mean response time of {TARGET} service times",
        {name: round(float(value), 2) for name, value in findings.items()},
        "The thesis saves 21%: 66.3 server-hours for 83.4. The caption's amplitude, 2.7, is the "
        "peak; with that peak the saving holds, and both totals are 6% lower. Its curves assume "
        "perfect scaling, as the dotted ones do. The solid ones come from the last instance's own "
        "requests, with our bounds and with the thesis's, which miss the target.",
        [
            Panel(
                "hour",
                "mean response time (service times)",
                hours,
                {name: by_bin(starts, times) for name, (_, starts, times) in runs.items()},
                {name: _modelled_times(name, servers) for name, servers in models.items()},
            ),
            Panel(
                "hour",
                "servers",
                hours,
                {name: _binned(run[0]) for name, run in runs.items()},
                {name: _binned(servers) for name, servers in models.items()},
            ),
        ],
    )
