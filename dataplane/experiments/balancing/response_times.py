"""Figure 7.13: response times in the thesis's farm of 48 servers on four machines."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dataplane.balance.latency import Latency
from dataplane.balance.models import Hunting
from dataplane.experiments.figure import Figure, Panel
from dataplane.experiments.parallel import on_all_cores
from dataplane.inputs import checked
from dataplane.sim.simulation import Simulation
from dataplane.topology import Topology

SERVERS, REQUESTS, LOAD = 48, 80_000, 0.87
SERVICE_TIME = 0.095  # the thesis's 190 ms on two cores, as one queue
_LOADS = (0.1, 0.3, 0.5, 0.6, 0.7, 0.8, LOAD, 0.92, 0.96)
VIP = "2001:db8:f::1"
MODES: dict[str, dict[str, Any]] = {
    "maglev": {},
    "6lb": {"mode": "6lb", "agent": {"threshold": 4}},
    "shell": {"mode": "shell", "agent": {"threshold": 4}},
    "6lb_dynamic": {"mode": "6lb"},
    "6lb_4_candidates": {"mode": "6lb", "candidates": 4},
    "least_loaded": {"policy": "least-loaded", "balancers": 4},
    "shell_least_loaded": {"mode": "shell", "policy": "least-loaded", "balancers": 4},
}


POLICIES: dict[str, dict[str, Any]] = {
    "Maglev": {},
    **{f"threshold {c}": {"mode": "6lb", "agent": {"threshold": c}} for c in (4, 8, 16)},
    "dynamic": {"mode": "6lb"},
}


def farm(
    count: int, stream: dict[str, Any], balancers: int = 2, cores: int = 1, **service: Any
) -> Topology:
    """An edge router spreads the flows over the balancers, of which a chain has one."""
    servers = [f"s{number}" for number in range(count)]
    machines = [f"m{number}" for number in range(4)]
    names = [
        f"lb{number + 1}" for number in range(1 if service.get("mode") == "chain" else balancers)
    ]
    pairs = [("edge", router) for router in (*names, *machines)]
    pairs += [(machines[number % 4], server) for number, server in enumerate(servers)]
    flows = {"capacity": 1 << 17, "agent_capacity": 1 << 15}
    keys = {
        "hosts": {"client": {}} | {name: {"cores": cores} for name in servers},
        "routers": {name: {"flows": flows} for name in ("edge", *names, *machines)},
        "links": [
            {"ends": ("client", "edge"), "external": True, "delay": 1e-4},
            *({"ends": pair, "rate": 1e10, "delay": 1e-5} for pair in pairs),
        ],
        "services": [{"vip": VIP, "port": 80, "balancers": names, "servers": servers} | service],
        "requests": [{"client": "client", "vip": VIP, "port": 80} | stream],
    }
    return checked(Topology, keys)


@dataclass(frozen=True)
class Run:
    """`load` is that of 48 servers. `service` and `stream` have further keys for those tables."""

    load: float
    seed: int
    requests: int = REQUESTS
    service: dict[str, Any] = field(default_factory=dict)
    stream: dict[str, Any] = field(default_factory=dict)
    servers: int = SERVERS

    def topology(self) -> Topology:
        usual = {
            "rate": self.load * SERVERS / SERVICE_TIME,
            "count": self.requests,
            "service_time": SERVICE_TIME,
        }
        return farm(self.servers, usual | self.stream, **self.service)


def measure(run: Run) -> Latency:
    simulation = Simulation(run.topology(), run.seed)
    simulation.run()
    return Latency.of(simulation.requests("client")[1])


def mean_times(runs: Mapping[str, Iterable[Run]]) -> dict[str, list[float]]:
    """In milliseconds."""
    return {
        name: [one.mean_ms or 0 for one in some]
        for name, some in on_all_cores(measure, runs).items()
    }


def figure_7_13(seed: int, requests: int = REQUESTS, loads: Sequence[float] = _LOADS) -> Figure:
    thresholds = {"Maglev": 0, "threshold 4": 4, "threshold 8": 8, "threshold 16": 16}
    results = on_all_cores(
        measure,
        {
            name: [Run(load, seed, requests, keys) for load in loads]
            for name, keys in POLICIES.items()
        },
    )
    at = loads.index(LOAD)
    return Figure(
        f"Figure 7.13: {requests:,} requests to {SERVERS} servers",
        {
            "gain_of_threshold_4_at_87_percent": results["threshold 4"][at].gain_over(
                results["Maglev"][at]
            ),
            "gain_of_dynamic_at_87_percent": results["dynamic"][at].gain_over(
                results["Maglev"][at]
            ),
            "failed": sum(one.failed for curve in results.values() for one in curve),
        },
        "The thesis has Apache on two cores; a server here is one queue of twice the "
        "speed. As there, Maglev falls below its model at high load, since a run ends "
        "before the queues have reached their steady length.",
        [
            Panel(
                "load",
                "mean response time (ms)",
                loads,
                {name: [one.mean_ms for one in curve] for name, curve in results.items()},
                {
                    name: [
                        round(Hunting(load, c).mean() * SERVICE_TIME * 1000, 3) for load in loads
                    ]
                    for name, c in thresholds.items()
                },
            )
        ],
    )
