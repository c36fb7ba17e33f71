"""Random networks and faults. Nothing is delivered twice, out of order or altered."""

import random
from collections import defaultdict
from contextlib import suppress
from itertools import pairwise

import pytest

from dataplane.bier import Socket
from dataplane.engine.rib.settings import changed
from dataplane.sim import Simulation
from dataplane.topology import Topology

from support import assert_accounted
from support.multicast import GROUP, PORT, bfr_id, drain, listener

POLICIES = ["source", "random", "clustered", "epsilon-greedy"]


def conditions(draw):
    bursts = draw.choice([{}, {"burst": draw.uniform(2, 8)}, {"burst_seconds": 0.003}])
    return bursts | {
        "loss": draw.choice([0, 0.01, 0.05, 0.12]),
        "duplicate": draw.choice([0, 0, 0.1]),
        "jitter": draw.choice([0, 0, 0.0005, 0.01]),
        "delay": draw.choice([0, 0.0001, 0.01]),
    }


def network(draw, unlimited, **keys):
    routers = [f"r{n}" for n in range(draw.randint(1, 4))]
    hosts = ["source", *(f"h{n}" for n in range(draw.randint(2, 6)))]
    pairs = [(name, draw.choice(routers[:n])) for n, name in enumerate(routers) if n]
    pairs += [draw.sample(routers, 2) for _ in range(draw.randrange(len(routers)))]
    pairs += [(host, draw.choice(routers)) for host in hosts]
    reliable = {
        "peerstrings": draw.randint(0, 2),
        "policy": draw.choice(POLICIES),
        "repair": draw.choice(["bier", "bier", "unicast", "multicast"]),
        "retries": "unlimited" if unlimited else draw.randint(1, 3),
        "window": 1024 if unlimited else draw.choice([64, 1024]),
        "cache": 2048 if unlimited else draw.choice([0, 2048]),
        "peer_hold": draw.choice([0.01, 0.25]),
        "source_hold": 60,
        "flows": 8,
    }
    return Topology(
        hosts={name: {"bier": True} for name in hosts},
        routers=routers,
        links=[{"ends": pair} | conditions(draw) for pair in pairs],
        bier={"bitstring_length": 64, "reliable": reliable},
        **keys,
    )


def restart(simulation, name):
    """Whatever it knew is gone."""
    host = simulation.hosts[name]
    settings = host.core.settings
    sections = {key: item for key, item in settings.sections.items() if key != "bier"}
    host.reconfigure(changed(settings, sections=sections))
    host.reconfigure(settings)


def payload(life, number):
    return bytes([life]) + number.to_bytes(2) + random.Random(number).randbytes(number % 300)


@pytest.mark.long
@pytest.mark.parametrize(
    "seeds", [range(start, start + 60) for start in range(0, 300, 60)], ids=str
)
def test_sockets(seeds):
    for seed in seeds:
        try:
            run_sockets(seed)
        except AssertionError as error:
            error.add_note(f"seed {seed}")
            raise


def run_sockets(seed):
    draw = random.Random(seed)
    unlimited, lossless = seed % 3 != 0, seed % 3 == 1
    simulation = Simulation(network(draw, unlimited), seed)
    steady, *others = [name for name in simulation.hosts if name != "source"]
    fates = {steady: "steady"} | {
        name: draw.choice(["steady", "steady", "late", "dead"]) for name in others
    }
    to = ({bfr_id(simulation, name) for name in fates}, PORT)
    readers = {name: listener(simulation, name) for name in fates if fates[name] != "late"}
    got = defaultdict(list)  # by host and flow

    def wait(seconds):
        simulation.run(seconds)
        for name, reader in readers.items():
            for data, origin in drain(reader):
                got[name, origin.flow].append((data, origin))

    counts, turn = [draw.randint(1, 150) for _ in range(draw.randint(1, 2))], draw.randrange(40)
    for life, count in enumerate(counts):
        if life:
            restart(simulation, "source")
        sender = Socket(simulation.hosts["source"], lossless=lossless)
        for number in range(count):
            while not sends(sender, payload(life, number), to):
                wait(0.01)
            if draw.random() < 0.2:
                wait(draw.choice([0.001, 0.02]))
            for name, fate in fates.items() if (life, number) == (0, turn) else ():
                if fate == "late":
                    restart(simulation, name)
                    readers[name] = listener(simulation, name)
                elif fate == "dead":
                    simulation.hosts[name].set_link("eth0", False)
    receipts = None
    while receipts is None:
        assert simulation.time < 60
        with suppress(BlockingIOError):
            receipts = sender.finish(to)
        wait(0.1)

    for (name, _), flow in got.items():
        numbers = [int.from_bytes(data[1:3]) for data, _ in flow if data]
        lives = {data[0] for data, _ in flow if data}
        assert len(lives) <= 1
        assert numbers == sorted(set(numbers))
        assert [data for data, _ in flow if data] == [payload(*lives, n) for n in numbers]
        gaps = [origin.lost for data, origin in flow if data]
        assert [b - a - 1 for a, b in pairwise(numbers)] == gaps[1:]
        if unlimited and fates[name] != "dead" and lives == {life}:
            assert numbers == list(range(numbers[0], count))
    for name in (name for name, fate in fates.items() if fate == "steady" and unlimited):
        last = [data for (host, _), flow in got.items() if host == name for data, _ in flow]
        assert sum(data[:1] == bytes([life]) for data in last) == count
        assert receipts[bfr_id(simulation, name)].state == "complete"
    for node in (*simulation.hosts.values(), *simulation.routers.values()):
        assert_accounted(node)


def sends(sender, data, to):
    with suppress(BlockingIOError):
        sender.sendto(data, to)
        return True
    return False


@pytest.mark.long
def test_groups():
    for seed in range(1000, 1080):
        draw = random.Random(seed)
        group = {"group": GROUP, "sources": ["source"], "receivers": ["h*"], "reliable": True}
        stream = {"source": "source", "to": GROUP, "rate": 8e6, "seconds": draw.uniform(0.001, 0.5)}
        unlimited = seed % 2
        simulation = Simulation(network(draw, unlimited, groups=[group], streams=[stream]), seed)
        simulation.run(0.05)
        simulation.hosts["h1"].set_link("eth0", False)
        simulation.run(30)
        (delivery,) = simulation.streams()
        assert delivery.misordered == 0, seed
        for name, count in delivery.received.items():
            assert count == delivery.sent or name == "h1" or not unlimited, seed
            assert simulation.hosts[name].counters().features["reliable_cached"] == 0, seed
