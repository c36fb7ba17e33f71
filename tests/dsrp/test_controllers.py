"""Controllers in memory, whose messages overtake those of other connections."""

import itertools
import random
from collections import deque

import networkx as nx
import pytest

from dataplane.dsrp import messages as m
from dataplane.dsrp.channel import ProtocolError
from dataplane.dsrp.controller import Controller, Party

SERVICES = "xy"


def sid(node, kind, index=0):
    return f"fc00:{node}::{kind}:{index:x}00"


class World:
    """Nodes are named like a1, in the system a. They report what `graph` has."""

    def __init__(self, seed):
        self.rng, self.now = random.Random(seed), 0
        self.names = [f"{system}{n}" for system in "abcd" for n in (1, 2, 3)]
        graph = nx.connected_watts_strogatz_graph(len(self.names), 4, 0.3, seed=seed)
        self.graph = nx.relabel_nodes(graph, dict(enumerate(self.names)))
        for *_, link in self.graph.edges(data=True):
            link["weight"] = self.rng.randint(0, 9)
        self.offers = {name: set(self.rng.sample(self.names, 4)) for name in SERVICES}
        self.controllers, self.nodes, self.pipes, self.installed = {}, {}, {}, {}
        for system in "abcd":
            self.start(system)

    def start(self, system):
        self.controllers[system] = controller = Controller()
        for other in self.controllers.keys() - {system}:
            for here, there in ((system, other), (other, system)):
                self.pipes[here, there] = (
                    deque(),
                    Party(
                        "controller",
                        here,
                        lambda one, key=(there, here): self.pipes[key][0].append(one),
                    ),
                )
            for here, there in ((system, other), (other, system)):
                self.controllers[there].opened(self.pipes[here, there][1])
        for node in (node for node in self.graph if node[0] == system):
            self.nodes[node] = Party("node", node, lambda one, node=node: self._install(node, one))
            self.pipes[node, system] = deque(), self.nodes[node]
            controller.opened(self.nodes[node])
            self.report(node, self.installed.get(node, ()))

    def stop(self, system):
        del self.controllers[system]
        for here, there in sorted(self.pipes):
            if here == system:
                self.controllers[there].closed(self.pipes[here, there][1])
        self.pipes = {key: pipe for key, pipe in self.pipes.items() if system not in key}

    def report(self, node, connections=()):
        links = {
            far: m.Offer(cost=one["weight"], sid=sid(node, 1, int(far, 16)))
            for far, one in self.graph[node].items()
        }
        services = {
            name: m.Offer(cost=1, sid=sid(node, 2, ord(name)))
            for name, at in self.offers.items()
            if node in at
        }
        if (node, node[0]) in self.pipes:
            self.pipes[node, node[0]][0].append(
                m.Report(sid=sid(node, 0), links=links, services=services, connections=connections)
            )

    def _install(self, node, install):
        self.installed[node] = install.connections
        self.pipes[node, node[0]][0].append(m.Installed(serial=install.serial))

    def run(self, ticks):
        count = 0
        for _ in range(ticks):
            self.now += 0.1
            for controller in self.controllers.values():
                controller.tick(self.now)
            while (
                busy := sorted(key for key, (queue, _) in self.pipes.items() if queue)
            ) and self.rng.random() < 0.98:
                key = self.rng.choice(busy)
                self.controllers[key[1]].receive(self.pipes[key][1], self.pipes[key][0].popleft())
                count += 1
        return count

    def ask(self, system, message):
        answers = []
        self.controllers[system].receive(Party("client", "client", answers.append), message)
        while not answers:
            self.run(1)
        return answers[0]

    def alive(self):
        return self.graph.subgraph(node for node in self.graph if node[0] in self.controllers)

    def follow(self, state):
        """Walks a connection's segments, and gives its cost."""
        node, passed, cost = state.spec.source, [], 0
        for segment in state.route.segments[:-1]:
            _, at, _, kind, index = segment.split(":")
            assert at == node
            if kind == "1":
                cost, node = cost + self.alive().edges[node, index[:2]]["weight"], index[:2]
            else:
                passed.append(chr(int(index[:2], 16)))
                assert node in self.offers[passed[-1]]
                assert int(index[2:], 16) == len(passed) - 1
        assert (node, tuple(passed)) == (state.spec.destination, state.spec.chain)
        return cost + len(passed)

    def is_possible(self, spec):
        reach = nx.node_connected_component(self.alive(), spec.source)
        return spec.destination in reach and all(self.offers[name] & reach for name in spec.chain)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(12))
def test_connections_are_optimal_and_outlive_losses_and_leave_nothing_behind(seed):
    world, specs = World(seed), []
    rng, far = world.rng, nx.floyd_warshall(world.graph)
    world.run(60)
    for number in range(12):
        ends, chain = rng.sample(world.names, 2), rng.choices(SERVICES, k=rng.randint(0, 3))
        spec = m.Spec(source=ends[0], destination=ends[1], prefix=f"fd00::{number}", chain=chain)
        (state,) = world.ask(ends[0][0], m.Connect(spec=spec)).connections
        assert state in world.installed[spec.source]
        assert world.follow(state) == state.route.cost
        if len(chain) == 1:
            assert state.route.cost == 1 + min(
                far[ends[0]][at] + far[at][ends[1]] for at in world.offers[chain[0]]
            )
        specs.append(spec)

    def cut():
        ends = rng.choice(sorted(world.graph.edges))
        world.graph.remove_edge(*ends)
        for end in ends:
            world.report(end)

    def withdraw():
        offers = world.offers[rng.choice(SERVICES)]
        offers.remove(node := rng.choice(sorted(offers)))
        world.report(node)

    def lose_node():
        node = rng.choice(
            [one for one in world.graph if all(one != spec.source for spec in specs)] or [None]
        )
        if node:
            neighbours = [*world.graph[node]]
            world.graph.remove_node(node)
            world.controllers[node[0]].closed(world.pipes.pop((node, node[0]))[1])
            for at in world.offers.values():
                at.discard(node)
            for other in neighbours:
                world.report(other)

    victim = rng.choice("abcd")
    for fault in (
        cut,
        cut,
        withdraw,
        lose_node,
        lambda: world.stop(victim),
        cut,
        lambda: world.start(victim),
    ):
        fault()
        world.run(80)
        assert all(
            isinstance(one, m.Setup | m.Broken)
            for queue, _ in world.pipes.values()
            for one in queue
        )
        for system in world.controllers:
            states = world.ask(system, m.Query()).connections
            assert {one.spec for one in states} == {
                spec for spec in specs if spec.source[0] == system
            }
            for state in states:
                assert (not state.reason) == world.is_possible(state.spec), state
                if not state.reason:
                    world.follow(state)
                    assert state.route in [one.route for one in world.installed[state.spec.source]]
    for spec in specs:
        assert not world.ask(
            spec.source[0], m.Disconnect(source=spec.source, prefix=spec.prefix)
        ).error
    world.run(20)
    assert world.run(20) == 0
    assert [world.ask(system, m.Query()).legs for system in "abcd"] == [0] * 4
    assert not [*itertools.chain(*world.installed.values())]


def test_what_cannot_be_set_up_is_refused_and_forgotten():
    world = World(1)
    world.run(60)
    for keys, reason in (
        ({"chain": ["q"]}, "no way from a1 to b1 passes q"),
        ({"source": "b2"}, "b2 is no node of this controller"),
        ({"destination": "a1"}, "another node"),
    ):
        spec = m.Spec(**{"source": "a1", "destination": "b1", "prefix": "fd00::/64"} | keys)
        assert reason in world.ask("a", m.Connect(spec=spec)).error
    assert world.ask("a", m.Query()).connections == ()


def test_too_many_services_somewhere_break_no_connection():
    world = World(1)
    world.run(60)
    spec = m.Spec(source="c1", destination="b1", prefix="fd00::/64", chain=["x"])
    (state,) = world.ask("c", m.Connect(spec=spec)).connections
    offers = {f"s{n}": m.Offer(cost=1, sid="fc00::1") for n in range(m.MAX_SERVICES)}
    report = world.ask("a", m.Query()).nodes["a1"]
    world.pipes["a1", "a"][0].append(report.model_copy(update={"services": offers}))
    world.run(100)
    assert world.ask("c", m.Query()).connections[0].route == state.route


@pytest.mark.parametrize(
    "message",
    [
        m.Update(node="a1", rows=[]),
        m.Update(node="b9", rows=[m.Row(destination="z", service="x", cost=1)]),
        m.Setup(leg=1, destination="a1", chain=["x"], places=[], trail=[("a1", 0)]),
        m.Setup(leg=1, destination="a1", chain=[], places=[], trail=[("a1", 3)]),
        m.Query(),
    ],
)
def test_a_peer_that_oversteps_is_refused(message):
    world = World(1)
    world.run(20)
    with pytest.raises(ProtocolError):
        world.controllers["a"].receive(world.pipes["b", "a"][1], message)
