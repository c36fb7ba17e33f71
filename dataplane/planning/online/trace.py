"""Who joins and leaves a group, slot by slot."""

import random

import numpy as np

from dataplane.inputs import InputError, Model, located
from dataplane.planning.documents import Document
from dataplane.planning.graph import Id, Network
from dataplane.planning.words import counted
from dataplane.topology import Topology

MAX_SLOTS, MAX_EVENTS = 1_000_000, 20_000_000
_GAIN_FOR_A_LEAVE = 3


class Slot(Model):
    """The nodes that join and leave a group at the start of one slot."""

    join: tuple[Id, ...] = ()
    leave: tuple[Id, ...] = ()


class Trace(Document):
    """A group's `source`, and who joins and leaves it in each of its `slots`."""

    source: Id
    slots: tuple[Slot, ...]

    def check_against(self, network: Network) -> None:
        with located(self.loaded_from):
            with located("source"):
                network.number(self.source)
            for index, slot in enumerate(self.slots):
                for key, names in (("join", slot.join), ("leave", slot.leave)):
                    for place, name in enumerate(names):
                        with located(f"slots[{index}].{key}[{place}]"):
                            if name == self.source and key == "join":
                                raise InputError(f"{name} is the source; it cannot join")
                            network.number(name)


def sample(
    topology: Topology, members: int, slots: int = 195, *, events: int | None = None, seed: int = 1
) -> Trace:
    """A group that grows steadily to `members`, with four joins for each leave.

    With `events` it has about so many joins and leaves a slot instead, and up to half of its
    members may leave at once.
    """
    if not 1 <= slots <= MAX_SLOTS or slots * min(events or 0, members) > MAX_EVENTS:
        raise InputError(
            f"1 to {MAX_SLOTS} slots are drawn, with up to {MAX_EVENTS} events in all; keep to that"
        )
    network, rng = Network(topology), random.Random(seed)
    if not network.hops:
        raise InputError("a group needs linked routers; add a link")
    source = rng.choice(sorted(set(network.tail.tolist())))
    distance, _ = network.shortest_paths(network.cost, source)
    outside = [network.names[node] for node in np.flatnonzero(distance < np.inf) if node != source]
    if not 1 <= members <= len(outside):
        raise InputError(
            f"the source reaches {counted(len(outside), 'node')}; ask for 1 to so many members"
        )
    inside: list[str] = []
    made = []
    for number in range(slots):
        growth = members * (number + 1) // slots - len(inside)
        if events is None:
            leaving = (len(inside) + growth) // _GAIN_FOR_A_LEAVE - len(inside) // _GAIN_FOR_A_LEAVE
        else:
            leaving = min(len(inside), max(0, events - growth)) // 2
        leave = _draw(inside, min(len(inside), leaving), rng)
        join = _draw(outside, min(len(outside), growth + len(leave)), rng)
        while len(join) < growth + len(leave):  # nobody else is left to join
            inside.append(leave.pop())
        inside += join
        outside += leave
        made.append(Slot(join=tuple(join), leave=tuple(leave)))
    return Trace(source=network.names[source], slots=tuple(made))


def _draw(names: list[str], count: int, rng: random.Random) -> list[str]:
    return [names.pop(rng.randrange(len(names))) for _ in range(count)]
