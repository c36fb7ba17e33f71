"""A simulated host's side of MLDv2 and IGMPv3."""

from collections.abc import Iterable
from typing import Any

from dataplane.bier.membership import messages
from dataplane.bier.membership.members import Channel
from dataplane.bier.membership.messages import ANY, Query
from dataplane.engine.native import lib, packed
from dataplane.engine.plugins.declarations import behaviour, section
from dataplane.engine.port import link_local
from dataplane.engine.rib.setup import Setup
from dataplane.engine.workers.group import Workers
from dataplane.topology.addressing import Addressing

_GAP = 0.25  # seconds within which it repeats a change, and answers a query


class Viewer:
    """As Linux does, it reports each change twice."""

    workers: Workers

    def __init__(self, host: str, addressing: Addressing) -> None:
        gateway = addressing.gateway(host)
        assert gateway
        end = addressing.peer(gateway)
        self._port = end.name
        self._addresses = {6: packed(link_local(end.mac).ip), 4: packed(end.ipv4.ip)}
        self.joined, self._due = set[Channel](), set[Channel]()

    def set(self, channel: Channel, is_joined: bool) -> None:
        (self.joined.add if is_joined else self.joined.discard)(channel)
        self._due.add(channel)
        self._report([channel])

    def hear(self, packet: bytes) -> None:
        if isinstance(query := messages.parse(packet), Query):
            self._due |= {one for one in self.joined if query.group in (ANY, one[0])}

    def send_due(self) -> None:
        self._report(sorted(self._due))
        self._due.clear()

    def _report(self, channels: Iterable[Channel]) -> None:
        for channel in channels:
            records = messages.records_of([channel], self.joined.__contains__)
            sender = self._addresses[messages.version_of(channel[0])]
            for packet in messages.write_reports(records, sender):
                port = self.workers.port(self._port)
                lib.dp_send_on_link(self.workers.first, port, packet, len(packet))


@section("viewer")
def install_viewer(setup: Setup, viewer: Any) -> None:
    @behaviour("sim-viewer")
    def hear(packet: Any) -> list[bytes]:
        viewer.hear(bytes(packet))
        return []

    viewer.workers = setup.context.workers
    setup.listen("group_messages", hear())
    setup.every(_GAP, viewer.send_due)
