"""Random joins, leaves, lost reports, restarts and link failures."""

import random
from collections import Counter

import networkx
import pytest

from dataplane import InputError
from dataplane.sim import Simulation
from dataplane.topology import Topology

from support import assert_accounted

GROUPS = {"ff0e::1": False, "239.1.1.1": False, "ff0e::2": True, "239.1.1.2": True}  # if reliable
SOURCES, VIEWERS = ["s0", "s1"], [f"v{number}" for number in range(6)]
CHAOS, CALM, SENT = 10, 45, 50  # seconds, seconds and datagrams


def network(draw):
    """A ring with chords and doubled links, and the keys of its topology."""
    routers = [f"r{number}" for number in range(6)]
    core = [(one, routers[at - 1]) for at, one in enumerate(routers)]
    core += [tuple(draw.sample(routers, 2)) for _ in range(3)]
    edges = [(host, draw.choice(routers)) for host in (*SOURCES, *VIEWERS)]
    stream = {"rate": SENT * 8 * 100, "size": 100}
    ends = {"sources": SOURCES, "receivers": VIEWERS, "membership": True}
    return core, {
        "hosts": [*SOURCES, *VIEWERS],
        "routers": routers,
        "links": [{"ends": one, "delay": 0.001} for one in (*core, *edges)],
        "groups": [ends | {"group": one, "reliable": GROUPS[one]} for one in GROUPS],
        "streams": [
            stream | {"source": source, "to": group} | when
            for when in ({"start": CHAOS + CALM, "seconds": 1}, {"seconds": CHAOS})
            for group in GROUPS
            for source in SOURCES
        ],
        "bier": {"membership": {"query_interval": 5}},
    }


class Chaos:
    """It plays the routing protocol too: each BIFT has prefixes, and only routes are changed."""

    def __init__(self, seed):
        self.draw = random.Random(seed)
        self.core, keys = network(self.draw)
        self.simulation = Simulation(Topology(**keys), seed)
        self.joined, self.down = set(), set()
        for name in self.simulation.routers:
            self.configure(name)

    def graph(self, down):
        return networkx.Graph(one for one in self.core if frozenset(one) not in down)

    def configure(self, name, **bier):
        simulation, graph = self.simulation, self.graph(self.down)
        addressing, routes, prefixes = simulation.plan.addressing, [], {}
        for other in (one for one in simulation.routers if one != name):
            nearest = {path[1] for path in networkx.all_shortest_paths(graph, name, other)}
            ends = (end for one in sorted(nearest) for end in addressing.links_between(name, one))
            hops = "".join(f" nexthop via {addressing.peer(end).ipv6.ip}" for end in ends)
            routes.append(f"{addressing.locator(other)}{hops}")
            prefixes[str(addressing.numbers[other])] = str(addressing.sid(other))
        keys = simulation.plan.keys[name]
        bier = keys["bier"] | {"neighbours": [], "prefixes": prefixes} | bier
        config = simulation.config(name, bier=bier, routes=routes + keys["routes"])
        simulation.routers[name].reconfigure(config)

    def zap(self):
        choice = self.draw.choice
        one = choice(VIEWERS), choice([*GROUPS]), choice([None, None, *SOURCES])
        (self.simulation.leave if one in self.joined else self.simulation.join)(*one)
        self.joined ^= {one}

    def flap(self):
        link = frozenset(self.draw.choice(self.core))
        left = self.graph(self.down ^ {link})
        if len(left) == len(self.simulation.routers) and networkx.is_connected(left):
            self.down ^= {link}
            self.simulation.set_link(*sorted(link), up=link not in self.down)
            for name in self.simulation.routers:
                self.simulation.run(self.draw.random() / 50)
                self.configure(name)

    def forget(self):
        """As a restart would."""
        self.configure(name := self.draw.choice([*self.simulation.routers]), ingress=[], egress=[])
        self.configure(name)

    def lose(self, share):
        for wire in self.simulation._wires:
            wire.channel.loss = share


@pytest.mark.long
@pytest.mark.parametrize("seed", range(12))
def test_exactly_the_members_receive_in_the_end(seed):
    chaos = Chaos(seed)
    simulation = chaos.simulation
    chaos.lose(0.3)
    while simulation.time < CHAOS:
        chaos.draw.choices([chaos.zap, chaos.flap, chaos.forget], [20, 2, 1])[0]()
        simulation.run(chaos.draw.expovariate(8))
    chaos.lose(0)
    simulation.run()
    assert simulation.lost > 100
    served = Counter()
    for stream, got in zip(
        simulation.plan.topology.streams[:8], simulation.streams(), strict=False
    ):
        wanted = {
            host
            for host, group, source in chaos.joined
            if group == stream.to and source in (None, stream.source)
        }
        assert (got.sent, got.misordered) == (SENT, 0)
        assert got.received == {one: SENT * (one in wanted) for one in VIEWERS}
        served.update(one in wanted for one in VIEWERS)
    assert min(served[True], served[False]) > 3
    for router in simulation.routers.values():
        assert_accounted(router)


def test_a_reliable_group_loses_nothing_when_others_come_and_go_and_a_link_is_cut():
    lossy = {"delay": 0.002, "loss": 0.05}
    ends = {"sources": ["s"], "receivers": ["a", "b"], "membership": True, "reliable": True}
    simulation = Simulation(
        Topology(
            hosts=["s", "a", "b"],
            routers=["in", "left", "right"],
            links=[
                *[("s", "in"), ("left", "a"), ("right", "b")],
                *({"ends": ("in", one)} | lossy for one in ("left", "left", "right")),
            ],
            groups=[{"group": "ff0e::1"} | ends],
            streams=[{"source": "s", "to": "ff0e::1", "rate": "1M", "start": 1, "seconds": 20}],
        )
    )
    simulation.join("a", "ff0e::1")
    for turn in range(5):
        (simulation.leave if turn % 2 else simulation.join)("b", "ff0e::1")
        simulation.set_link("in", "left", True)
        simulation.set_link("in", "left", False, 1 + turn % 2)
        simulation.run(4)
    simulation.run()
    (got,) = simulation.streams()
    assert (got.received["a"], got.misordered) == (got.sent, 0)
    assert got.received["b"] == pytest.approx(got.sent * (3 + 4 + 5) / 20, rel=0.01)


def test_bad_joins_and_links_are_refused():
    simulation = Simulation(Topology(**network(random.Random(1))[1]))
    with pytest.raises(InputError, match="is not a group with"):
        simulation.join("v1", "ff0e::9")
    with pytest.raises(InputError, match="ff0e::1: there is no receiver 's0'"):
        simulation.join("s0", "ff0e::1")
    with pytest.raises(InputError, match="no link joins"):
        simulation.set_link("s0", "v1", False)
    with pytest.raises(InputError, match="have no link 5"):
        simulation.set_link("r0", "r1", False, 5)
