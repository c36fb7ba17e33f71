import itertools
import json
import random
import subprocess
from collections import Counter
from types import SimpleNamespace

import pytest
from scapy.layers.inet6 import UDP, IPv6
from scapy.layers.l2 import Ether

from dataplane import InputError, Router
from dataplane.deploy.plan import Plan as Wiring
from dataplane.experiments import PROGRAM
from dataplane.lab import Deployment, Lab, Topology
from dataplane.planning.multicast import Planner, Workload
from dataplane.planning.online import Controller

from support import DATAPLANE, built_in_lab
from support.planning import lines, problem, session


class Network:
    """A lab's routers in memory. Frames wait on their links, and a service adds its name."""

    def __init__(self, deployment):
        self.plan, self.deployment = Wiring(deployment.topology), deployment
        self.addressing, self.flying, self.got, self.crossed = self.plan.addressing, [], [], []
        for pair in self.addressing.pairs:
            for end, peer in (pair, pair[::-1]):
                if end.node in self.plan.keys:
                    self.plan.keys[end.node]["ports"][end.name]["neighbours"] = {
                        str(peer.ipv6.ip): peer.mac
                    }
        self.config = self.plan.config
        self.routers = {name: Router(self.config(name)) for name in self.plan.keys}
        self.services = {host: name for (_, name), host in deployment._hosts.items() if name}

    def send(self, one, payload=b""):
        (end,) = self.addressing.attachments[self.deployment.host(one.source)]
        packet = IPv6(src=str(end.ipv6.ip), dst=self.deployment.group(one.id), fl=5) / UDP(
            sport=1, dport=2
        )
        self.flying.append(
            (end, bytes(Ether(src=end.mac, dst="33:33:00:00:00:01") / packet / payload))
        )

    def step(self, rng=None):
        end, frame = self.flying.pop(rng.randrange(len(self.flying)) if rng else 0)
        peer = self.addressing.peer(end)
        if peer.node in self.routers:
            self.crossed += [(end.node, peer.node)] * (end.node in self.routers)
            sent = self.routers[peer.node].process(peer.name, [frame])
            ends = {one.name: one for one in self.addressing.attachments[peer.node]}
            self.flying += [(ends[port], one) for port, frames in sent.items() for one in frames]
        elif peer.node in self.services:
            length = (len(frame) - 53).to_bytes(2)
            served = frame[6:12] + frame[:6] + frame[12:18] + length + frame[20:]
            self.flying.append((peer, served + self.services[peer.node].encode()))
        else:
            assert frame[14:18] == bytes([0x60, 0, 0, 5])  # the sender's flow label
            self.got.append((end.node, frame[62:].decode()))

    def settle(self):
        while self.flying:
            self.step()

    def pause(self, _):
        self.settle()


def away_from_source(workload):
    sessions = [
        one.model_copy(
            update={"destinations": tuple(n for n in one.destinations if n != one.source)}
        )
        for one in workload.sessions
    ]
    return workload.model_copy(update={"sessions": tuple(sessions)})


@pytest.mark.long
@pytest.mark.parametrize("seed", range(12))
def test_packets_cross_exactly_the_plans_links_and_services(seed):
    topology, workload = problem(seed, nodes=9, sessions=5)
    workload = away_from_source(workload)
    # Odd costs make trees leave the routers' shortest paths.
    rng = random.Random(seed)
    plan = Planner(topology, workload, link_cost=lambda *_: rng.random() ** 3).solve()
    deployment = Deployment(topology, workload)
    network = Network(deployment)
    deployment.apply(network, plan)
    for one, tree in zip(workload.sessions, plan.sessions, strict=True):
        network.got, network.crossed = [], []
        network.send(one)
        network.settle()
        assert sorted(network.got) == sorted(
            (node, "".join(one.chain)) for node in one.destinations
        )
        assert Counter(network.crossed) == Counter((hop.source, hop.target) for hop in tree.links)


@pytest.mark.parametrize("seed", range(8))
def test_those_who_stay_get_each_packet_once_whenever_it_is_on_its_way(seed):
    rng = random.Random(seed)
    topology, workload = problem(seed, nodes=8)
    one = session("0", "1234567", chain=["x", "y", "x"])
    workload = workload.model_copy(update={"sessions": (one,)})
    planner = Planner(topology, workload, link_cost=lambda *_: rng.random() ** 3)
    deployment = Deployment(topology, workload)
    network, sent = Network(deployment), []

    def busy(reconfigure):
        def call(config):
            sent.append(f"{len(sent)}xyx")
            network.send(one, str(len(sent) - 1).encode())
            for _ in range(rng.randrange(25)):
                network.flying and network.step(rng)
            reconfigure(config)

        return call

    def tree():
        return planner.admit(session("0", ["1", "2", *rng.sample("34567", 2)], chain=one.chain))

    deployment.apply(network, [tree()])
    network.routers = {
        name: SimpleNamespace(process=router.process, reconfigure=busy(router.reconfigure))
        for name, router in network.routers.items()
    }
    for _ in range(4):
        deployment.apply(network, [tree()])
    network.settle()
    assert len(sent) > 30
    assert len(set(network.got)) == len(network.got)
    for node in "12":
        assert {payload for at, payload in network.got if at == node} == set(sent)


def test_routers_between_branches_have_no_state():
    topology = lines("ab", "bc", "cd", "de", "df", "fg")
    workload = Workload(
        services={"x": {"nodes": ["b"]}}, sessions=[session("a", "eg", chain=["x"])]
    )
    routes = Deployment(topology, workload).routes(Planner(topology, workload).solve())
    assert routes.keys() == set("abdeg")


def test_a_controllers_trees_deploy_and_a_bad_one_changes_nothing():
    topology, one = lines("ab", "bc", "cd"), session("a", "")
    workload = Workload(sessions=[one])
    deployment, controller = (
        Deployment(topology, workload, receivers=["b", "c"]),
        Controller(topology, "a"),
    )
    network = Network(deployment)
    for join, leave, members in (("", "", ""), ("c", "", "c"), ("b", "c", "b")):
        controller.step([*join], [*leave])
        deployment.apply(network, [controller.tree("s")], drain=0)
        network.got = []
        network.send(one)
        network.settle()
        assert network.got == [(node, "") for node in members]
    before = dict(deployment._installed)
    controller.step("d")
    for tree, message in (
        (controller.tree("s"), "d has no host"),
        (controller.tree("s").model_copy(update={"links": ()}), "does not get the traffic"),
        (controller.tree("q"), "there is no session 'q'"),
    ):
        with pytest.raises(InputError, match=message):
            deployment.apply(network, [tree])
        assert deployment._installed == before


def test_the_deepest_tree_arrives_and_a_deeper_one_is_refused():
    names = [str(number) for number in range(64)]
    topology = Topology(routers=names, links=[*itertools.pairwise(names)])
    planner, deployment = Planner(topology), Deployment(topology, Workload(), receivers=[0, 62, 63])
    network, one = Network(deployment), session(0, [62])
    deployment.learn(one)
    deployment.apply(network, [planner.admit(one)])
    network.send(one)
    network.settle()
    assert network.got == [("62", "")]
    with pytest.raises(InputError, match="63 is over 62 hops down"):
        deployment.apply(network, [planner.admit(session(0, [63]))])


@pytest.mark.live
def test_the_built_in_lab():
    report = built_in_lab("chained-multicast")
    assert report["crossed_twice"] == ["a to b"]
    assert report["rerouted"] >= 2
    assert report["receivers"]["d"]["received"] == report["sent"] > 1000
    assert all(
        one["received"] < report["sent"] for name, one in report["receivers"].items() if name != "d"
    )


@pytest.mark.live
def test_a_written_lab_carries_its_plan(tmp_path):
    one = session("0", "58", chain=["x", "y"], group="ff3e::7")
    Workload(services={"x": {"nodes": [2]}, "y": {"nodes": [0, 1]}}, sessions=[one]).save(
        tmp_path / "w.json"
    )
    options = ["--topology", "grid:9", "--workload", "w.json", "--lab", "lab.toml"]
    subprocess.run([*DATAPLANE, "plan", "multicast", *options], cwd=tmp_path, check=True)
    topology = Topology.load(tmp_path / "lab.toml")
    with Lab(topology) as lab:
        for command in topology.commands:
            lab.hosts[command.host].start(command.run)
            lab.hosts[command.host].wait_for_port(command.wait_for_port)
        listeners = [
            lab.hosts[f"host-{n}"].start([*PROGRAM, "listen", "ff3e::7", 9, 50]) for n in "58"
        ]
        for number in "58":
            lab.hosts[f"host-{number}"].wait_for_port(9)
        lab.hosts["host-0"].run([*PROGRAM, "stream", "ff3e::7", 9, 50])
        for listener in listeners:
            listener.wait(20)
            assert sorted(json.loads(listener.stdout)) == [*range(50)]
