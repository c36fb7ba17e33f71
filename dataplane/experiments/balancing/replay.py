"""The days of Wikipedia in sections 7.6.3 and 9.6. The trace cannot be had, so one is drawn."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dataplane.experiments.balancing.response_times import POLICIES, farm
from dataplane.experiments.balancing.scaling import by_bin, run_chain
from dataplane.experiments.figure import Figure, Panel
from dataplane.experiments.parallel import on_all_cores
from dataplane.sim.simulation import Simulation

Floats = NDArray[np.float64]
# The least rate is the thesis's, at 8:00. At the highest, 28 servers just keep Maglev's median
# under 400 ms, which is how it sized them.
_LEAST_RATE, _HIGHEST_RATE, _QUIETEST_HOUR = 110, 280, 8
_MEDIAN, _SIGMA, _CORES = 0.15, 0.5, 2
_SERVICE_TIME = _MEDIAN * math.exp(_SIGMA**2 / 2)
_SMALLER = 0.3  # chapter 9's peak fills about 10 servers
_HOURS = [(one + 0.5) / 2 for one in range(48)]
_DRAWN = (
    "The trace is drawn with the thesis's statistics: a daily wave that is lowest at 8:00, and "
    f"log-normal service times with a median of {_MEDIAN * 1000:g} ms, on two cores."
)


def _rates(hours: Floats) -> Floats:
    wave = (1 - np.cos(2 * np.pi * (hours - _QUIETEST_HOUR) / 24)) / 2
    return np.asarray(_LEAST_RATE + (_HIGHEST_RATE - _LEAST_RATE) * wave)


def _stream(day: float, share: float) -> dict[str, Any]:
    """In the hour before the day, the rate rises from nothing."""
    hours = np.linspace(-1, 24, 301)
    return {
        "rate": (share * _rates(hours) * (hours + 1).clip(max=1)).tolist(),
        "seconds": day * 25 / 24,
        "service_time": _SERVICE_TIME,
        "service": {"name": "lognormal", "shape": _SIGMA},
    }


def _of_the_day(day: float, starts: Floats, times: Floats) -> tuple[Floats, Floats]:
    """The hours at which its requests start, and their milliseconds."""
    hours = starts * 24 / day - 1
    return hours[hours >= 0], 1000 * times[hours >= 0]


def _replay(run: tuple[str, float, int]) -> tuple[list[float | None], list[float]]:
    policy, day, seed = run
    simulation = Simulation(farm(28, _stream(day, 1), cores=_CORES, **POLICIES[policy]), seed)
    simulation.run()
    hours, times = _of_the_day(day, *simulation.requests("client"))
    return by_bin(hours, times, np.nanmedian), np.nanpercentile(times, range(1, 100)).round(
        1
    ).tolist()


def figure_7_24(seed: int, day: float = 3600) -> Figure:
    papers = {"Maglev": (220, 670), "threshold 4": (180, 320), "dynamic": (160, 310)}
    runs = {
        name: one
        for name, (one,) in on_all_cores(
            _replay, {name: [(name, day, seed)] for name in papers}
        ).items()
    }
    marks = {name: one for name, (_, one) in runs.items()}
    return Figure(
        "Figures 7.22 and 7.24: a day on 28 servers",
        {
            f"{what}_gain_of_threshold_4": round(marks["Maglev"][at] / marks["threshold 4"][at], 2)
            for what, at in (("median", 49), ("p90", 89))
        },
        f"{_DRAWN} The day passes in {day:g} s, at the real rates.",
        [
            Panel(
                "hour",
                "requests a second",
                _HOURS,
                {"the trace": _rates(np.array(_HOURS)).round(1).tolist()},
            ),
            Panel(
                "hour",
                "median response time (ms)",
                _HOURS,
                {name: one for name, (one, _) in runs.items()},
            ),
            Panel(
                "percentile",
                "response time (ms)",
                [*range(1, 100)],
                marks,
                paper={name: [(50, a), (90, b)] for name, (a, b) in papers.items()},
            ),
        ],
    )


def _run_feedback(
    stream: dict[str, Any], target: float, period: float, seed: int
) -> tuple[Floats, Floats, Floats, Floats]:
    """Maglev, with an autoscaler that holds each period's mean time against equation 9.37."""
    spares = [f"s{number}" for number in range(1, 24)]
    simulation = Simulation(farm(24, stream, 1, _CORES, servers=["s0"], spares=spares), seed)
    changes, client = [(0.0, 1)], simulation.clients["client"]
    while simulation.time < stream["seconds"]:
        simulation.run(period)
        recent = slice(*np.searchsorted(client.starts, [simulation.time - period, simulation.time]))
        times, count = client.response_times(recent), changes[-1][1]
        waited = simulation.time - client.starts[recent]  # of those that are still open
        if not len(times):
            continue
        mean = float(np.where(np.isnan(times), waited, times).mean())
        load = count * (1 - _SERVICE_TIME / mean)
        if mean > target and count <= len(spares):
            simulation.schedule(add_server=f"s{count}")
            changes.append((simulation.time, count + 1))
        elif count > 1 and load < (count - 1) * (1 - _SERVICE_TIME / target):
            simulation.schedule(remove_server=f"s{count - 1}")
            changes.append((simulation.time, count - 1))
    simulation.run()
    when, counts = np.array(changes).T
    return when, counts, *simulation.requests("client")


def figure_9_8(seed: int, day: float = 21_600, period: float = 120) -> Figure:
    stream, moments = _stream(day, _SMALLER), np.linspace(0, 24, 48 * 100, endpoint=False)
    runs = {"chain": run_chain(24, stream, seed, _CORES, threshold=4, window=period)}
    target = float(np.nanmean(_of_the_day(day, *runs["chain"][2:])[1])) / 1000
    runs["Maglev"] = _run_feedback(stream, target, period, seed)
    findings, servers, means = dict[str, float](), {}, {}
    for name, (when, counts, *requests) in runs.items():
        running = counts[np.searchsorted(when, (moments + 1) * day / 24) - 1]
        hours, times = _of_the_day(day, *requests)
        servers[name], means[name] = by_bin(moments, running), by_bin(hours, times)
        facts = {
            "server_hours": running.mean() * 24,
            "mean_ms": np.nanmean(times),
            "p999_ms": np.nanpercentile(times, 99.9),
            "failed": np.isnan(times).sum(),
        }
        findings |= {f"{name.lower()}_{key}": round(float(one), 1) for key, one in facts.items()}
    findings["saving_percent"] = round(
        100 - 100 * findings["chain_server_hours"] / findings["maglev_server_hours"], 1
    )
    findings["p999_gain"] = round(findings["maglev_p999_ms"] / findings["chain_p999_ms"], 2)
    return Figure(
        "Figure 9.8: a chain, and Maglev with a feedback autoscaler",
        findings,
        f"{_DRAWN} The day passes in {day:g} s. Every {period:g} s the autoscaler adds or "
        "removes a "
        "server, and aims at the chain's mean response time.",
        [
            Panel("hour", "servers", _HOURS, servers),
            Panel("hour", "mean response time (ms)", _HOURS, means),
        ],
    )
