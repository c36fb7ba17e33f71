"""Constant streams of UDP in a simulation: multicast under test, and background flows."""

import math
import socket
from dataclasses import dataclass
from typing import Any

from dataplane.bier.install import Sinks
from dataplane.engine.native import CData, ffi, lib, packed
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, behaviour, section
from dataplane.engine.rib.setup import Setup
from dataplane.inputs import InputError, IPAddress
from dataplane.topology import Stream
from dataplane.topology.addressing import Addressing

_ETHERNET = 14


@dataclass(frozen=True)
class Delivery:
    """Of one stream. `misordered` counts what came twice, or after a later datagram.

    `slowest` is the longest that one has taken, in seconds.
    """

    sent: int
    received: dict[str, int]
    misordered: int
    slowest: float

    @property
    def ratio(self) -> float:
        return sum(self.received.values()) / max(1, self.sent * len(self.received))


class Streams:
    def __init__(self, addressing: Addressing) -> None:
        self._addressing, topology = addressing, addressing.topology
        self._receivers: list[tuple[str, ...]] = []
        self._senders: list[CData] = []
        for index, stream in enumerate(topology.streams):
            address, receivers = self._target(stream)
            mtu = max((end.link.mtu for end in addressing.attachments[stream.source]), default=0)
            if 0 < mtu < stream.size - _ETHERNET:
                raise InputError(
                    f"streams[{index}].size: its source's MTU is {mtu}; "
                    f"use up to {mtu + _ETHERNET}, or raise the links' `mtu`"
                )
            count = math.ceil(stream.seconds * stream.rate / 8 / stream.size)
            fields = {
                "source": list(packed(addressing.address(stream.source, address.version))),
                "destination": list(packed(address)),
                "port": lib.DP_FIRST_STREAM_PORT + index,
                "payload": stream.size - _ETHERNET - (40 if address.version == 6 else 20) - 8,
                "start": round(stream.start * 1e9),
                "count": count,
                "gap": stream.size * 8e9 / stream.rate,
            }
            self._senders.append(ffi.new("struct dp_stream *", fields))
            self._receivers.append(receivers)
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
        return (
            senders,
            self._tallies[name],
            set() if topology.hosts[name].bier else groups,
            self._all,
        )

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

    def _target(self, stream: Stream) -> tuple[IPAddress, tuple[str, ...]]:
        topology = self._addressing.topology
        if stream.to in topology.hosts:
            return self._addressing.address(stream.to), (stream.to,)
        group = topology.group_at(stream.to)
        if group is None or stream.source not in group.sources:
            raise InputError(f"streams: {stream.source} is no source of {stream.to}; add it as one")
        return group.group, tuple(name for name in group.receivers if name not in group.sources)


@behaviour("sim-sink", function=CFunction("dp_sim_sink"))
class _Sink(Action):
    def prepare(self, setup: Setup) -> CData:
        _, tallies, _, streams = setup.settings("streams")
        return setup.new("struct dp_sink *", (tallies, len(tallies), streams))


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
