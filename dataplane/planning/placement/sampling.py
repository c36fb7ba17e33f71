"""The data centres of the thesis's section 4.5.2, with its rates in Gbit/s."""

import random

from dataplane.inputs import InputError, checked
from dataplane.planning.placement.cluster import Cluster, Demand, Task, check_machines
from dataplane.topology import Topology

_RACK, _CAPACITY = 10, 20


def sample(machines: int, tasks: int, *, seed: int = 1) -> tuple[Topology, Cluster]:
    """Racks of ten machines below one core. Each task sends to up to three others."""
    check_machines(machines)
    if not 2 <= tasks <= _CAPACITY * machines:
        raise InputError(f"from 2 tasks to {_CAPACITY} for each machine are drawn; keep to that")
    rng, racks = random.Random(seed), {f"m{n + 1}": f"r{n // _RACK + 1}" for n in range(machines)}
    routers = [*dict.fromkeys(racks.values())]
    pairs = [*racks.items(), *((rack, "core") for rack in routers)]
    links = [{"ends": ends, "rate": 40e9} for ends in pairs]
    homes = rng.sample([*racks], tasks, counts=[_CAPACITY] * machines)
    demands = (
        Demand(
            source=f"t{task}",
            destination=f"t{(task + step) % tasks}",
            rate=rng.randint(1, 10) * 1e9,
        )
        for task in range(tasks)
        for step in rng.sample(range(1, tasks), min(tasks - 1, rng.randint(1, 3)))
    )
    cluster = Cluster(
        machines=dict.fromkeys(racks, _CAPACITY),
        tasks=tuple(Task(id=f"t{number}", machine=home) for number, home in enumerate(homes)),
        demands=tuple(demands),
        loopback=1000e9,
    )
    return checked(
        Topology, {"hosts": [*racks], "routers": ["core", *routers], "links": links}
    ), cluster
