"""Figure 9.7: the servers that a day's load needs, by the model and as a chain scales itself."""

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


def needed(loads: Floats) -> dict[str, Floats]:
    """The fewest servers whose mean response time meets the target."""

    def limit(count: int) -> float:
        return float(
            brentq(lambda load: 1 / Chain(load, count, THRESHOLD).mean() - 1 / TARGET, 0.01, count)
        )

    limits = [limit(count) for count in range(1, 7)]
    return {
        "Maglev": np.maximum(1, np.ceil(loads / (1 - 1 / TARGET))),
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


def _simulate(seed: int, **agent: Any) -> tuple[Floats, Floats, Floats]:
    """The instances at each of the hours; and the requests' starts and times, in service times."""
    changes = [(0.0, 1)]

    def hook(step: int) -> Callable[[str], None]:
        return lambda _: changes.append((simulation.time / HOUR, changes[-1][1] + step))

    rates = _load(np.linspace(0, 24, 289)) / SERVICE_TIME
    stream = {"rate": rates.tolist(), "seconds": 24 * HOUR, "service_time": SERVICE_TIME}
    scale = {"start": hook(1), "stop": hook(-1)}
    simulation = Simulation(
        farm(8, stream, mode="chain", scale=scale, agent={"threshold": THRESHOLD} | agent), seed
    )
    simulation.run()
    when, counts = np.array(changes).T
    starts, times = simulation.requests("client")
    return counts[np.searchsorted(when, _HOURS) - 1], starts / HOUR, times / SERVICE_TIME


def figure_9_7(seed: int) -> Figure:
    models = needed(_load(_HOURS))
    runs = {
        "chain": _simulate(seed),
        "chain, thesis's bounds": _simulate(seed, grow_above=0.75, shrink_above=0.4),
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

    def by_bin(starts: Floats, times: Floats) -> list[float | None]:
        edges = np.searchsorted(starts, np.linspace(0, 24, _BINS + 1))
        return [
            round(float(np.nanmean(times[a:b])), 3) if b > a else None
            for a, b in itertools.pairwise(edges)
        ]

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
