"""Figures 7.16, 7.17, 7.20 and 7.21: the farm of Figure 7.13, with one thing varied."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dataplane.deploy.arrivals import draw
from dataplane.experiments.balancing.response_times import (
    LOAD,
    POLICIES,
    REQUESTS,
    SERVERS,
    SERVICE_TIME,
    Run,
    mean_times,
)
from dataplane.experiments.figure import Figure, Panel

_LIGHT, _TIME = 0.71, "mean response time (ms)"


def _round_robin(run: Run) -> float:
    """No balancer of ours has this policy, so it is the queues' own recursion."""
    starts, works = draw(run.topology().requests[0], np.random.default_rng(run.seed))
    total = 0.0
    for server in range(run.servers):
        came, done = starts[server :: run.servers], np.cumsum(works[server :: run.servers])
        total += (np.maximum.accumulate(came - np.r_[0, done[:-1]]) + done - came).sum()
    return round(1000 * float(total) / len(starts), 3)


def figure_7_16(
    seed: int, requests: int = REQUESTS, fewer: Sequence[int] = range(35, 45)
) -> Figure:
    counts, base = [*fewer, SERVERS], Run(_LIGHT, seed, requests)
    times = mean_times(
        {
            "threshold 4": [
                replace(base, servers=one, service=POLICIES["threshold 4"]) for one in counts
            ],
            "Maglev": [replace(base, servers=one) for one in counts],
        }
    )
    enough = (
        n for n, one in zip(counts, times["threshold 4"], strict=True) if one <= times["Maglev"][-1]
    )
    return Figure(
        f"Figure 7.16: fewer servers under the requests that load {SERVERS} to {_LIGHT:.0%}",
        {"servers_for_maglevs_time": next(enough, None)},
        "The finding is the fewest servers with which 6LB is as quick as Maglev is with "
        f"{SERVERS}.",
        [Panel("servers", _TIME, counts, times)],
    )


def figure_7_17(seed: int, requests: int = REQUESTS) -> Figure:
    sizes, base = [128, 256, 512, 1024, 4096, 65536], Run(_LIGHT, seed, requests)
    runs = [replace(base, service=POLICIES["threshold 4"] | {"buckets": one}) for one in sizes]
    times = mean_times({"threshold 4": runs, "Maglev": [base]})
    curve = times["threshold 4"]
    return Figure(
        f"Figure 7.17: the size of the table, at {_LIGHT:.0%} load",
        {
            "256_buckets_over_maglev": round(curve[1] / times["Maglev"][0], 3),
            "4096_buckets_over_65536": round(curve[-2] / curve[-1], 3),
        },
        "Maglev has its usual table throughout.",
        [
            Panel(
                "buckets",
                _TIME,
                sizes,
                times | {"Maglev": times["Maglev"] * len(sizes)},
                logarithmic=True,
            )
        ],
    )


def _beside_round_robin(runs: list[Run]) -> tuple[dict[str, list[float]], dict[str, list[float]]]:
    times = mean_times(
        {
            name: [replace(one, service=POLICIES[name]) for one in runs]
            for name in ("Maglev", "dynamic")
        }
    )
    return times, {"round robin": [*map(_round_robin, runs)]}


def figure_7_20(
    seed: int, requests: int = REQUESTS, loads: Sequence[float] = (0.3, 0.5, 0.7, 0.8, LOAD, 0.92)
) -> Figure:
    times, model = _beside_round_robin([Run(load, seed, requests) for load in loads])
    at = loads.index(LOAD)
    return Figure(
        "Figure 7.20: 6LB against a central round robin",
        {
            "round_robin_over_dynamic_at_87_percent": round(
                model["round robin"][at] / times["dynamic"][at], 2
            )
        },
        "The thesis's second central policy, which polls the servers, is left out.",
        [Panel("load", _TIME, loads, times, model)],
    )


def figure_7_21(
    seed: int, requests: int = REQUESTS, sigmas: Sequence[float] = (0.05, 0.3, 0.5, 0.7, 0.85, 1)
) -> Figure:
    median = SERVICE_TIME * math.log(2)
    streams = (
        {
            "service": {"name": "lognormal", "shape": one},
            "service_time": median * math.exp(one**2 / 2),
        }
        for one in sigmas
    )
    times, model = _beside_round_robin([Run(_LIGHT, seed, requests, stream=one) for one in streams])
    ratios = np.divide(model["round robin"], times["dynamic"]).round(2).tolist()
    variations = [round(math.sqrt(math.expm1(one**2)), 2) for one in sigmas]
    return Figure(
        "Figure 7.21: the variance of service times",
        {
            "round_robin_over_dynamic_if_constant": ratios[0],
            "round_robin_over_dynamic_if_skewed": ratios[-1],
        },
        "Service times are log-normal with one median, so their mean and the load rise with the "
        "variance, as in the thesis.",
        [Panel("coefficient of variation", _TIME, variations, times, model)],
    )
