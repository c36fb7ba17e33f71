"""DSRP's Figures 14, 16 and 17. The real controllers exchange their messages in virtual time."""

import heapq
import itertools
import random
from collections import Counter
from collections.abc import Callable
from functools import partial

import networkx
import numpy as np
from numpy.typing import NDArray

from dataplane.dsrp import messages as m
from dataplane.dsrp.channel import wire_size
from dataplane.dsrp.controller import Controller, Party
from dataplane.dsrp.server import TICK_SECONDS
from dataplane.experiments.figure import Figure, Panel
from dataplane.planning.services import sample
from dataplane.planning.words import counted

_HEADERS, _HANDSHAKE = 72, 80 + 80 + 72  # bytes of IPv6 and TCP, with the usual options
_SETTLING_SECONDS = 2
Receive = Callable[[m.Message], object]


class _Network:
    """A system's controller stands at its first node. A message takes the quickest path."""

    def __init__(self, seed: int) -> None:
        topology, catalogue = sample(seed=seed)
        graph = networkx.Graph((*one.ends, {"weight": one.delay}) for one in topology.links)
        self.delays = dict(networkx.all_pairs_dijkstra_path_length(graph))
        self.services = [*catalogue.services]
        self.seats = {node: nodes[0] for nodes in catalogue.systems.values() for node in nodes}
        self.controllers = {seat: Controller() for seat in self.seats.values()}
        self.now = self.byte_seconds = self.message_seconds = 0.0
        self._agenda: list[tuple[float, int, Callable[[], object]]] = []
        self._order, numbers = itertools.count(), {one: n for n, one in enumerate(graph, 1)}
        for one, other in sorted(
            {(*sorted(map(self.seats.__getitem__, ends)),) for ends in graph.edges}
        ):
            if one != other:
                self._pair(one, other)
        for node, number in numbers.items():
            offers = (
                {
                    far: m.Offer(cost=link["weight"], sid=f"fc00:{number}::1:{numbers[far]}00")
                    for far, link in graph[node].items()
                },
                {
                    name: m.Offer(cost=costs[node] / 1000, sid=f"fc00:{number}::2:{at}00")
                    for at, (name, costs) in enumerate(catalogue.services.items(), 1)
                    if node in costs
                },
            )
            self._add_node(
                node, m.Report(sid=f"fc00:{number}::1", links=offers[0], services=offers[1])
            )
        self._tick()
        self.run(lambda: self.now > _SETTLING_SECONDS)

    def run(self, until: Callable[[], object]) -> None:
        while not until():
            self.now, _, call = heapq.heappop(self._agenda)
            call()

    def ask(self, node: str, message: m.Message) -> m.Answer:
        answers = list[m.Message]()
        self._dial("client", node, answers.append)(message)
        self.run(lambda: answers)
        assert isinstance(answers[0], m.Answer)
        return answers[0]

    def settle(self) -> None:
        """Until only the next tick is due."""
        self.run(lambda: len(self._agenda) == 1)

    def _tick(self) -> None:
        for controller in self.controllers.values():
            controller.tick(self.now)
        self._after(TICK_SECONDS, self._tick)

    def _after(self, delay: float, call: Callable[[], object]) -> None:
        heapq.heappush(self._agenda, (self.now + delay, next(self._order), call))

    def _send(self, source: str, target: str, receive: Receive, message: m.Message) -> None:
        delay = self.delays[source][target]
        self.byte_seconds += (wire_size(message) + _HEADERS) * delay
        self.message_seconds += delay
        self._after(delay, partial(receive, message))

    def _dial(self, role: str, node: str, receive: Receive) -> Callable[[m.Message], None]:
        controller = self.controllers[seat := self.seats[node]]
        controller.opened(party := Party(role, node, partial(self._send, seat, node, receive)))
        return partial(self._send, node, seat, partial(controller.receive, party))

    def _add_node(self, node: str, report: m.Report) -> None:
        def confirm(install: m.Message) -> None:
            assert isinstance(install, m.Install)
            send(m.Installed(serial=install.serial))

        (send := self._dial("node", node, confirm))(report)

    def _pair(self, one: str, other: str) -> None:
        def receive(here: str, message: m.Message) -> None:
            self.controllers[here].receive(parties[here], message)

        parties = {
            here: Party(
                "controller", there, partial(self._send, here, there, partial(receive, there))
            )
            for here, there in ((one, other), (other, one))
        }
        for here, party in parties.items():
            self.controllers[here].opened(party)


def dsrp_setup(seed: int, requests: int = 3000) -> Figure:
    network, rng, entries, rows = _Network(seed), random.Random(seed), Counter[str](), []
    chains = [one for size in range(5) for one in itertools.permutations(network.services, size)]
    for _ in range(requests):
        (source, destination), chain = rng.sample([*network.seats], 2), rng.choice(chains)
        spec = m.Spec(source=source, destination=destination, prefix="fd00::/64", chain=chain)
        start, network.byte_seconds, network.message_seconds = network.now, 0, 0
        if network.ask(source, m.Connect(spec=spec)).error:  # its segment list is too long
            network.settle()
            continue
        delay = network.delays[source][destination]
        rows.append(
            (
                len(chain),
                (network.now - start) / (2 * delay),
                network.byte_seconds / (_HANDSHAKE * delay),
                network.message_seconds / (3 * delay),
                network.now - start,
            )
        )
        entries.update({seat: one.leg_count for seat, one in network.controllers.items()})
        network.ask(source, m.Disconnect(source=source, prefix=spec.prefix))
        network.settle()
    lengths, times, traffic, travel, seconds = np.array(rows).T
    marks = np.geomspace(1, 200, 40).round(2).tolist()

    def shares(values: NDArray[np.float64]) -> dict[str, list[float]]:
        return {
            counted(int(size), "service"): [
                round(100 * float((values[lengths == size] <= one).mean()), 1) for one in marks
            ]
            for size in np.unique(lengths)
        }

    state = [round(entries[seat] / len(rows), 3) for seat in network.controllers]
    return Figure(
        "DSRP's Figures 14, 16 and 17: what setting up a connection costs",
        {
            "setup_ms_95th_percentile": round(1000 * float(np.percentile(seconds, 95))),
            "time_over_tcp_85th_percentile_of_4": round(
                float(np.percentile(times[lengths == 4], 85)), 1
            ),
            "traffic_over_tcp_85th_percentile": round(float(np.percentile(traffic, 85)), 1),
            "the_same_if_messages_were_as_small": round(float(np.percentile(travel, 85)), 1),
            "refused_percent": round(100 - 100 * len(rows) / requests, 1),
            "most_entries_for_a_connection": max(state),
        },
        f"The real controllers set up {requests:,} of the paper's requests, one at a time, over "
        "the links' delays. TCP's handshake takes the quickest path between the same ends.",
        [
            Panel(
                "set-up time over TCP's",
                "requests (%)",
                marks,
                shares(times),
                logarithmic=True,
                paper={"4 services": [(5, 85)]},
            ),
            Panel(
                "control traffic over TCP's, in byte seconds",
                "requests (%)",
                marks,
                shares(traffic),
                logarithmic=True,
            ),
            Panel(
                "system",
                "entries for each connection",
                [f"{n + 1}" for n in range(len(state))],
                {"its controller": state},
                paper={"its controller": [("3", 0.563)]},
            ),
        ],
    )
