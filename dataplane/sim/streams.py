"""Constant streams of UDP in a simulation: multicast under test, and background flows."""

import socket
from collections.abc import Collection
from typing import Any

from dataplane.bier.install import Sinks
from dataplane.bier.membership.members import Channel
from dataplane.bier.membership.messages import ANY
from dataplane.deploy.streams import Delivery, flows_of
from dataplane.engine.native import CData, ffi, lib, packed
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, behaviour, section
from dataplane.engine.rib.setup import Setup
from dataplane.inputs import Address, InputError, IPAddress
from dataplane.topology.addressing import Addressing


class Streams:
    def __init__(self, addressing: Addressing) -> None:
        self._addressing, topology = addressing, addressing.topology
        self.flows, self._senders = [*flows_of(addressing)], list[CData]()
        for flow in self.flows:
            stream, address = flow.stream, flow.destination
            fields = {
                "source": list(packed(addressing.address(stream.source, address.version))),
                "destination": list(packed(address)),
                "port": flow.port,
                "payload": flow.payload,
                "start": round(stream.start * 1e9),
                "count": flow.count,
                "gap": stream.size * 8e9 / stream.rate,
            }
            self._senders.append(ffi.new("struct dp_stream *", fields))
        self._receivers = [flow.receivers for flow in self.flows]
        count, self._all = len(topology.streams), ffi.new("struct dp_stream *[]", self._senders)
        self._tallies = {name: ffi.new("struct dp_arrivals[]", count) for name in topology.hosts}

    def of_host(self, name: str) -> tuple[list[CData], CData, set[IPAddress], CData]:
        """What it sends, its tallies, the groups that it hears without BIER, and all streams."""
        topology = self._addressing.topology
        pairs = zip(topology.streams, self._senders, strict=True)
        senders = [sender for stream, sender in pairs if stream.source == name]
        groups = {
            one.group
            for one in topology.groups
            if name in one.receivers and name not in one.sources
        }
        groups |= {one.destination for one in self.flows if name in one.stream.receivers}
        return (
            senders,
            self._tallies[name],
            set() if topology.hosts[name].bier else groups,
            self._all,
        )

    def follow_joins(self, host: str, joined: Collection[Channel]) -> None:
        """A host counts a group with `membership` only while it has joined."""
        for index, flow in enumerate(self.flows):
            group = self._addressing.topology.group_at(flow.stream.to)
            if group and group.membership:
                sources = ANY, bytes(self._senders[index].source)
                is_joined = any((packed(group.group), one) in joined for one in sources)
                self._tallies[host][index].ignored = not is_joined

    def deliveries(self) -> list[Delivery]:
        return [
            Delivery(
                sender.sent,
                {name: self._tallies[name][index].received for name in receivers},
                sum(self._tallies[name][index].misordered for name in receivers),
                max((self._tallies[name][index].slowest for name in receivers), default=0) / 1e9,
            )
            for index, (sender, receivers) in enumerate(
                zip(self._senders, self._receivers, strict=True)
            )
        ]


@behaviour("sim-sink", function=CFunction("dp_sim_sink"))
class _Sink(Action):
    def prepare(self, setup: Setup) -> CData:
        _, tallies, _, streams = setup.settings("streams")
        return setup.new("struct dp_sink *", (tallies, len(tallies), streams))


@behaviour("sim-own", function=CFunction("dp_sim_own"))
class OwnOnly(Action):
    """A source that is also among a plan's receivers must not send its copy on again."""

    gateway: Address
    port: str

    def prepare(self, setup: Setup) -> CData:
        return setup.new("uint32_t *", setup.forward(self.gateway, self.port))


@section("streams")
def install_streams(setup: Setup, streams: Any) -> None:
    senders, _, groups, _ = streams
    setup.listen(socket.IPPROTO_UDP, _Sink())
    setup.claim(setup.feature(Sinks).actions, None, setup.compile(_Sink()))
    for group in groups:
        setup.own(group, _Sink())
    for sender in senders:
        if not lib.dp_stream_start(setup.context.workers.first, sender):
            raise InputError("it has too many streams; use fewer")
