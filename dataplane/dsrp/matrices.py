"""A controller's exchange of service matrices with its peers."""

import logging
from collections.abc import Callable, Iterator, Mapping

from dataplane.dsrp.channel import ProtocolError
from dataplane.dsrp.messages import (
    MAX_NODES,
    MAX_PATH,
    MAX_ROWS,
    MAX_SERVICES,
    Message,
    Report,
    Row,
    Update,
)
from dataplane.planning.services.system import Chain, Entry, Key, System

Send = Callable[[Message], None]
_MAX_BORDER_NODES = 64  # of one peer
log = logging.getLogger("dataplane")


class Matrices:
    """`nodes` has the reports of the system's own. `owners` names the peer of each border node
    that is heard from."""

    def __init__(self) -> None:
        self.system = System()
        self.nodes: dict[str, Report] = {}
        self.peers: dict[str, Send] = {}
        self.owners: dict[str, str] = {}
        self._told: dict[str, dict[str, dict[Key, Entry]]] = {}  # by peer and own node
        # By peer: its destinations and services.
        self._names: dict[str, tuple[set[str], set[Chain]]] = {}
        self._crowded: set[str] = set()
        self._described = True
        self._changed = False

    def report(self, node: str, report: Report | None) -> None:
        if report:
            self.nodes[node] = report
        else:
            self.nodes.pop(node, None)
        self._described = False

    def has_link(self, node: str, other: str) -> bool:
        """Both ends must report it, or a peer must speak for the far one."""
        if node not in self.nodes or other not in self.nodes[node].links:
            return False
        return node in self.nodes[other].links if other in self.nodes else other in self.owners

    def join(self, peer: str, send: Send) -> None:
        self.peers[peer], self._told[peer], self._names[peer] = send, {}, (set(), {()})
        self._changed = True

    def leave(self, peer: str) -> None:
        del self.peers[peer], self._told[peer], self._names[peer]
        for node in [node for node, owner in self.owners.items() if owner == peer]:
            self.system.hear(node, dict.fromkeys(self.system.heard_from(node)))
            del self.owners[node]
        self._described = False

    def hear(self, peer: str, update: Update) -> None:
        node = update.node
        if node in self.nodes or self.owners.get(node, peer) != peer:
            raise ProtocolError(f"it speaks for {node}, which is in another system")
        borders = [one for one, owner in self.owners.items() if owner == peer]
        if len({*borders, node}) > _MAX_BORDER_NODES:
            raise ProtocolError(f"it has over {_MAX_BORDER_NODES} nodes at this border")
        self.system.hear(node, self._within_limits(peer, borders, dict(map(_entry, update.rows))))
        if bool(self.system.heard_from(node)) != (node in self.owners):
            self._described = False
            if self.owners.pop(node, None) is None:
                self.owners[node] = peer
        self._changed = True

    def refresh(self) -> None:
        """Brings the system's own view up to date."""
        if not self._described:
            links = {
                node: {
                    other: one.cost
                    for other, one in report.links.items()
                    if other not in self.nodes or self.has_link(node, other)
                }
                for node, report in self.nodes.items()
            }
            services = {
                node: {name: one.cost for name, one in report.services.items()}
                for node, report in self.nodes.items()
            }
            self.system.describe(links, services)
            self._described, self._changed = True, True

    def exchange(self) -> None:
        """Tells each peer what has changed. Before a neighbour's system is known, all are told."""
        self.refresh()
        if not self._changed:
            return
        self._changed = False
        self.system.update()
        for peer, send in [*self.peers.items()]:
            told = self._told[peer]
            facing = {
                node: rows for node, rows in self.system.matrix.items() if self._faces(node, peer)
            }
            for node in told.keys() | facing.keys():
                rows = {
                    key: one
                    for key, one in facing.get(node, {}).items()
                    if one.hops < MAX_PATH and one.cost <= 1e9
                }
                changed = [*_differences(told.pop(node, {}), rows)]
                told |= {node: rows} if rows else {}
                for start in range(0, len(changed), MAX_ROWS):
                    send(Update(node=node, rows=tuple(changed[start : start + MAX_ROWS])))

    def _within_limits(
        self, peer: str, borders: list[str], rows: dict[Key, Entry | None]
    ) -> dict[Key, Entry | None]:
        """Further names are passed over. The peer only passes them on, and is not at fault."""
        destinations, chains = self._names[peer]
        if len(destinations) >= MAX_NODES or len(chains) > MAX_SERVICES:  # some may have gone
            live = [key for node in borders for key in self.system.heard_from(node)]
            destinations, chains = self._names[peer] = (
                {key[0] for key in live},
                {(), *(key[1] for key in live)},
            )
            self._described = False
        kept = {}
        for (destination, chain), entry in rows.items():
            if (destination in destinations or len(destinations) < MAX_NODES) and (
                chain in chains or len(chains) <= MAX_SERVICES
            ):
                destinations.add(destination)
                chains.add(chain)
                kept[destination, chain] = entry
        if len(kept) < len(rows) and peer not in self._crowded:
            self._crowded.add(peer)
            log.warning("%s tells of too many nodes or services; some are left out", peer)
        return kept

    def _faces(self, node: str, peer: str) -> bool:
        foreign = self.nodes[node].links.keys() - self.nodes.keys()
        return any(self.owners.get(other, peer) == peer for other in foreign)


def _entry(row: Row) -> tuple[Key, Entry | None]:
    key = row.destination, (row.service,) if row.service else ()
    if row.cost is None:
        return key, None
    if bool(row.service) != bool(row.place) or len(row.vector) > row.hops + 1:
        raise ProtocolError("a row of its matrix contradicts itself")
    return key, Entry(row.cost, row.hops, (row.place,) if row.place else (), row.vector)


def _differences(old: Mapping[Key, Entry], new: Mapping[Key, Entry]) -> Iterator[Row]:
    for key in old.keys() | new.keys():
        destination, service = key[0], next(iter(key[1]), None)
        if (entry := new.get(key)) is None:
            yield Row(destination=destination, service=service)
        elif entry != old.get(key):
            place = next(iter(entry.places), None)
            yield Row(
                destination=destination,
                service=service,
                cost=entry.cost,
                hops=entry.hops,
                place=place,
                vector=entry.vector,
            )
