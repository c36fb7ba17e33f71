"""Figure 7.14: how evenly the servers are loaded, moment by moment."""

import numpy as np

from dataplane.experiments.balancing.response_times import POLICIES, Run
from dataplane.experiments.figure import Figure, Panel
from dataplane.sim.simulation import Simulation

_LOAD, _SAMPLES = 0.89, 100


def figure_7_14(seed: int, seconds: float = 180) -> Figure:
    means, indexes = dict[str, list[float]](), dict[str, list[float]]()
    for name in ("Maglev", "threshold 4"):
        run = Run(_LOAD, seed, service=POLICIES[name], stream={"count": None, "seconds": seconds})
        simulation, rows = Simulation(run.topology(), seed), []
        for _ in range(_SAMPLES):
            simulation.run(seconds / _SAMPLES)
            rows.append([server.open for server in simulation.servers.values()])
        loads = np.array(rows, float)
        means[name] = loads.mean(axis=1).round(2).tolist()
        indexes[name] = (
            (loads.mean(axis=1) ** 2 / (loads**2).mean(axis=1).clip(1e-9)).round(3).tolist()
        )
    maglev, hunting = (float(np.mean(one)) for one in indexes.values())
    times = (np.arange(1, _SAMPLES + 1) * seconds / _SAMPLES).round(3).tolist()
    return Figure(
        f"Figure 7.14: the servers' load at {_LOAD:.0%}",
        {
            "maglev_fairness": round(maglev, 2),
            "threshold_4_fairness": round(hunting, 2),
            "fairness_over_maglev": round(hunting / maglev, 2),
        },
        "A server's load is the number of its open requests.",
        [
            Panel("time (s)", "mean load of a server", times, means),
            Panel("time (s)", "Jain's index of fairness", times, indexes),
        ],
    )
