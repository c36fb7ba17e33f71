"""The experiments by name. Each is the function of that name in its module."""

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from dataplane.experiments.figure import Figure

_MOMENT, _FEW = {"seconds": 0.1}, {"requests": 6000}
_PEERS = {"seconds": 0.05, "losses": (0.025, 0.05, 0.1)}
_BT, _OKTOPUS = ("BtEurope",), ("AttMpls", "Dfn", "Columbus", "Ion", "Colt")


@dataclass(frozen=True)
class Entry:
    """`short` has the arguments for a quick run. It needs the `networks` of the Topology Zoo."""

    module: str
    text: str
    short: Mapping[str, object] = field(default_factory=dict)
    networks: tuple[str, ...] = ()
    is_simulated: bool = True


EXPERIMENTS = {
    "vm-migration": Entry(
        "migration.virtual_machine",
        "A QEMU guest migrates under HTTP and iperf3, in three ways.",
        {"connections": 2},
        is_simulated=False,
    ),
    "figure-4.5": Entry(
        "planners.placement",
        "Algorithm 4 against the exact Pareto front.",
        {"sizes": ((3, 9),), "budget": 4},
    ),
    "figure-5.4": Entry(
        "multicast.repair",
        "Repair by BIER, unicast and multicast, with one rack congested.",
        _MOMENT,
    ),
    "figure-5.5": Entry("multicast.repair", "The same with two racks congested.", _MOMENT),
    "figure-5.6": Entry(
        "multicast.repair",
        "The same against bursty loss on every link.",
        {"seconds": 0.1, "losses": (0.001, 0.009, 0.03, 0.1)},
    ),
    "figure-5.7": Entry(
        "multicast.repair",
        "The source's link against the time for which NACKs are gathered.",
        _MOMENT | {"delays": (25e-6, 1e-2)},
    ),
    "figure-5.8": Entry(
        "multicast.repair",
        "The three kinds of repair in a congested ISP; needs --topology.",
        _MOMENT,
        _BT,
    ),
    "figure-5.14": Entry(
        "multicast.repair",
        "Traffic at low loss, against Theorem 5.1.",
        _MOMENT | {"losses": (0, 0.001)},
    ),
    "repair-gaps": Entry(
        "multicast.gaps",
        "The source's repairs if receivers ask for one packet of each gap.",
        {"packets": 20_000},
    ),
    "figure-6.4": Entry(
        "multicast.policies", "The distance to the nearest peer that has a lost packet."
    ),
    "figure-6.6": Entry(
        "multicast.policies", "How many get a packet from a random or a clustered peer."
    ),
    "figure-6.7": Entry(
        "multicast.policies", "The chance that nearly all are served without the source."
    ),
    "figure-6.8": Entry(
        "multicast.policies",
        "How the epsilon-greedy policy learns, and what it does when its peer fails.",
    ),
    "figure-6.11": Entry("multicast.peers", "Repair from random and from clustered peers.", _PEERS),
    "figure-6.12": Entry("multicast.peers", "One peerstring against two.", _PEERS),
    "figure-6.13": Entry(
        "multicast.peers",
        "The epsilon-greedy policy, with one ideal peer in each rack.",
        _PEERS,
    ),
    "figure-6.14": Entry(
        "multicast.peers", "Repair from peers in an ISP; needs --topology.", _PEERS, _BT
    ),
    "figure-7.5": Entry(
        "balancing.hashing", "Flows that lose their server when others are removed.", {"trials": 2}
    ),
    "figure-7.13": Entry(
        "balancing.response_times",
        "Response time against load, for each threshold.",
        _FEW | {"loads": (0.87,)},
    ),
    "figure-7.14": Entry(
        "balancing.fairness", "The servers' load, and how evenly it is spread.", {"seconds": 20}
    ),
    "figure-7.16": Entry(
        "balancing.sweeps",
        "How many servers 6LB needs for Maglev's response time.",
        _FEW | {"fewer": (34, 39, 44)},
    ),
    "figure-7.17": Entry(
        "balancing.sweeps", "Response time against the size of the hash table.", _FEW
    ),
    "figure-7.18": Entry(
        "balancing.hashing", "Connections that are reset when servers and a balancer go at once."
    ),
    "figure-7.20": Entry(
        "balancing.sweeps", "6LB against a central round robin.", _FEW | {"loads": (0.87,)}
    ),
    "figure-7.21": Entry(
        "balancing.sweeps",
        "Response time against the variance of service times.",
        _FEW | {"sigmas": (0.05, 1)},
    ),
    "figure-7.24": Entry(
        "balancing.replay", "A day of Wikipedia's kind of load, on 28 servers.", {"day": 200}
    ),
    "balancer-cost": Entry(
        "balancing.cost",
        "The CPU time that 6LB takes beside Maglev.",
        {"rounds": 3},
        is_simulated=False,
    ),
    "figure-8.6": Entry(
        "balancing.hashing", "SHELL's resets after changes of the server list.", {"trials": 1}
    ),
    "figure-9.5": Entry("balancing.scaling", "The servers that a load needs, for 2 service times."),
    "figure-9.6": Entry("balancing.scaling", "The same for 3 service times."),
    "figure-9.7": Entry(
        "balancing.scaling", "The servers that a chain runs over a day.", {"hour": 100}
    ),
    "figure-9.8": Entry(
        "balancing.replay",
        "That day with a chain, and with a feedback autoscaler.",
        {"day": 1440, "period": 3},
    ),
    "oktopus-cost": Entry(
        "planners.chains",
        "Oktopus's trees against the optimum.",
        {"sessions": 1, "networks": 2},
        _OKTOPUS,
    ),
    "oktopus-sweeps": Entry(
        "planners.chains",
        "The sessions that Oktopus and MSA admit, in five sweeps.",
        {"sessions": 60},
        ("Ion",),
    ),
    "obsta-real": Entry(
        "planners.groups",
        "A changing group on two real networks.",
        {"seeds": 2},
        ("TataNld", "UsSignal"),
    ),
    "obsta-large": Entry(
        "planners.groups",
        "A changing group on 1,000 to 5,000 nodes.",
        {"seeds": 1, "sizes": (200, 400), "members": 40},
    ),
    "dsmr-quality": Entry(
        "dsrp.quality", "The approximate routes against the optimal ones.", {"requests": 300}
    ),
    "dsrp-setup": Entry("dsrp.setup", "Set-up time, control traffic and state.", {"requests": 100}),
    "aggregation-sweeps": Entry(
        "planners.aggregation",
        "Arcs against the delay bound and the number of flows.",
        {"large": 60, "alphas": (1, 2), "counts": (100,)},
    ),
    "multicast-scale": Entry(
        "multicast.peers", "What simulating 1,024 receivers costs, beside 40; takes 5 GB."
    ),
}


def function_of(name: str) -> Callable[..., Figure]:
    module = importlib.import_module(f"dataplane.experiments.{EXPERIMENTS[name].module}")
    function: Callable[..., Figure] = getattr(module, name.replace("-", "_").replace(".", "_"))
    return function
