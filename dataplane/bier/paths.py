"""Finds the next hops of each BFR-id: from the neighbours that list it, or by its prefix."""

from collections import defaultdict
from functools import cache
from itertools import chain, groupby
from typing import NamedTuple

from dataplane.bier.settings import Bier
from dataplane.engine.rib import ip
from dataplane.engine.rib.setup import Setup
from dataplane.inputs import IPAddress, located


class NextHop(NamedTuple):
    number: int
    via: IPAddress
    dev: str


class Paths(NamedTuple):
    """The `best` share the traffic, and the `backups` take it in their order if those are dead."""

    best: tuple[NextHop, ...] = ()
    backups: tuple[NextHop, ...] = ()


def _paths(best: list[NextHop], backups: list[NextHop]) -> Paths:
    """In an order that the file's does not change."""
    ordered = sorted({*best}, key=lambda one: (one.via.packed, one.dev))
    return Paths((*ordered,), (*(one for one in dict.fromkeys(backups) if one not in ordered),))


def _of_action(number: int, setup: Setup) -> Paths:
    """BIER cannot follow a route into a tunnel or a plugin."""
    entry = setup.tables.entry(number)
    if entry.next_hop:
        via, dev = setup.tables.neighbour_of(entry.next_hop)
        return Paths((NextHop(entry.next_hop, via, dev),))
    if isinstance(entry.action, ip.Count | ip.Limit):
        return _of_action(entry.action.action, setup)
    if not isinstance(entry.action, ip.Multipath):
        return Paths()
    parts = [_of_action(one, setup) for one, _ in entry.action.paths]
    backup = _of_action(entry.action.backup, setup)
    best = [hop for part in parts for hop in part.best]
    return _paths(best or [*backup.best], [*chain(*(one.backups for one in parts), *backup)])


def find_paths(settings: Bier, setup: Setup) -> dict[int, Paths]:
    listed = defaultdict[int, list[tuple[int, NextHop]]](list)
    for index, neighbour in enumerate(settings.neighbours):
        with located(f"neighbours[{index}]"):
            dev = setup.port_towards(neighbour.via, neighbour.dev)
        path = neighbour.metric, NextHop(setup.next_hop(neighbour.via, dev), neighbour.via, dev)
        for one in neighbour.ids:
            listed[one].append(path)

    @cache
    def ranked(paths: tuple[tuple[int, NextHop], ...]) -> Paths:
        order = sorted(paths, key=lambda one: (one[0], one[1].via.packed, one[1].dev))
        best, *others = ([hop for _, hop in some] for _, some in groupby(order, lambda one: one[0]))
        return _paths(best, [*chain(*others)])

    found = {one: ranked((*paths,)) for one, paths in listed.items()}
    is_static = setup.settings("linux") is None  # a daemon's routes come and go
    for one, address in settings.prefixes.items():
        if one != settings.id:
            setup.behind(action := setup.look_up(address, warns=is_static))
            found[one] = _of_action(action, setup)
    return found
