"""A topology's streams, as labs and simulations send them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from dataplane.engine.native import lib
from dataplane.inputs import InputError, IPAddress, located, parse_address
from dataplane.topology import Stream
from dataplane.topology.addressing import Addressing

_ETHERNET, _UDP, _IP = 14, 8, {4: 20, 6: 40}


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


@dataclass(frozen=True)
class Flow:
    """It has `count` datagrams, which leave `gap` seconds apart."""

    stream: Stream
    destination: IPAddress
    port: int
    receivers: tuple[str, ...]
    payload: int
    count: int
    gap: float


def _target(stream: Stream, addressing: Addressing) -> tuple[IPAddress, tuple[str, ...]]:
    topology = addressing.topology
    if stream.receivers:
        if topology.group_at(stream.to) or not (address := parse_address(stream.to)).is_multicast:
            raise InputError("`receivers` is for a group that [[groups]] does not have; remove it")
        if stream.source in stream.receivers:
            raise InputError(
                f"its source {stream.source} cannot count it too; remove that receiver"
            )
        return address, stream.receivers
    if stream.to in topology.hosts:
        return addressing.address(stream.to), (stream.to,)
    group = topology.group_at(stream.to)
    if group is None or stream.source not in group.sources:
        raise InputError(f"{stream.source} is no source of {stream.to}; add it as one")
    return group.group, tuple(name for name in group.receivers if name not in group.sources)


def flows_of(addressing: Addressing) -> Iterator[Flow]:
    for index, stream in enumerate(addressing.topology.streams):
        with located(f"streams[{index}]"):
            address, receivers = _target(stream, addressing)
        mtu = max((end.link.mtu for end in addressing.attachments[stream.source]), default=0)
        if 0 < mtu < stream.size - _ETHERNET:
            raise InputError(
                f"streams[{index}].size: its source's MTU is {mtu}; "
                f"use up to {mtu + _ETHERNET}, or raise the links' `mtu`"
            )
        payload = stream.size - _ETHERNET - _IP[address.version] - _UDP
        count = math.ceil(stream.seconds * stream.rate / 8 / stream.size)
        port, gap = lib.DP_FIRST_STREAM_PORT + index, stream.size * 8 / stream.rate
        yield Flow(stream, address, port, receivers, payload, count, gap)
