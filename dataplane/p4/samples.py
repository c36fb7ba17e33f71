"""Packets for the SUME's simulations, with what the engine makes of them.

Each is built to be of a kind that the board handles, or of one that it leaves to the host.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import IPv6Address, IPv6Network
from typing import Any

from scapy.layers.inet import TCP, UDP
from scapy.layers.inet6 import ICMPv6EchoRequest, ICMPv6ND_NS, IPv6, IPv6ExtHdrSegmentRouting
from scapy.layers.l2 import ARP, Ether

from dataplane import balance
from dataplane.bier.layers import BIER
from dataplane.p4.board import Board
from dataplane.p4.design import Design
from dataplane.p4.targets import DATA_OFFSETS
from dataplane.srv6 import Insert

_CLIENT, _CLIENT_MAC = "2001:db8:c11e::1", "02:00:00:00:c1:1e"
_FEW = 4
_PAYLOAD = bytes(range(32))


@dataclass(frozen=True)
class Sample:
    """Ports are in the target's own numbers."""

    arrives: bytes
    in_port: int
    leaves: bytes
    out_port: int


class Samples:
    """`buckets` are those that the packets fall in."""

    def __init__(self, design: Design, board: Board) -> None:
        self._design, self._board = design, board
        self.buckets: set[int] = set()
        self.all: list[Sample] = []
        self._is_inside, self._port = True, ""
        if not board.ports:
            return
        neighbours = (one for port in board.ports.values() for one in port.neighbours)
        addresses = (*_addresses_in(design.entries["routes"]), *neighbours)
        self._near = [
            one for one in addresses if isinstance(one, IPv6Address) and board.reaches(one)
        ][:_FEW]
        program = {"shell": self._shell, "srv6": self._srv6, "bier": self._bier}[design.program]
        sides = {not port.external: name for name, port in reversed(board.ports.items())}
        for side in sides.items():
            self._is_inside, self._port = side
            for packet, is_handled in itertools.chain(program(), self._plain()):
                self._add(packet, is_handled)
        for port in board.ports:
            frame, number = self._frame(_udp("fe80::1"), port), board.numbers[port]
            self.all.append(Sample(frame, board.target.host(number), frame, board.wire(port)))

    def _frame(self, packet: Any, port: str) -> bytes:
        frame = Ether(src=_CLIENT_MAC, dst=self._board.ports[port].mac) / packet
        return bytes(frame).ljust(60, b"\0")

    def _add(self, packet: Any, is_handled: bool) -> None:
        board, frame = self._board, self._frame(packet, self._port)
        leaves, out_port = frame, board.target.host(board.numbers[self._port])
        sent = board.router.process(self._port, frame) if is_handled else {}
        for port, (out,) in sent.items():  # none if the domain's edge drops it
            leaves, out_port = out, board.wire(port)
        self.all.append(Sample(frame, board.wire(self._port), leaves, out_port))

    def _plain(self) -> Iterator[tuple[Any, bool]]:
        yield from ((_udp(address), True) for address in self._near)
        address = str(self._near[0]) if self._near else "2001:db8::1"
        yield _udp(address, hlim=1), False
        yield IPv6(src=_CLIENT, dst=address) / ICMPv6EchoRequest(data=_PAYLOAD), False
        yield IPv6(src=_CLIENT, dst="ff02::1:ff00:1") / ICMPv6ND_NS(tgt=address), False
        yield ARP(hwsrc=_CLIENT_MAC, psrc="192.0.2.2", pdst="192.0.2.1"), False

    def _shell(self) -> Iterator[tuple[Any, bool]]:
        limit, ports = self._design.settings["DATA_OFFSET_LIMIT"], itertools.count(40000)
        for vip, port in [*self._design.entries["services"]][:_FEW]:
            address = IPv6Address(vip)
            for turn, (flags, options, offset) in enumerate(_segments()):
                tcp = TCP(sport=next(ports), dport=port, flags=flags)
                found = balance.where(
                    self._board.router, f"[{_CLIENT}]:{tcp.sport}", f"[{address}]:{port}"
                )
                self.buckets.add(found.bucket)
                if not found.candidates:
                    continue
                label = turn % len(found.candidates)  # and the SYN, which is first, gets 0
                tcp.options = [("Timestamp", (1, label)) if one is None else one for one in options]
                is_read = flags == "S" or 5 < offset <= limit
                first = IPv6Address(found.candidates[label])
                yield (
                    IPv6(src=_CLIENT, dst=str(address)) / tcp,
                    is_read and self._board.reaches(first),
                )

    def _srv6(self) -> Iterator[tuple[Any, bool]]:
        board, policies = self._board, self._design.entries["policies"]
        ends = {key: row for key, row in policies.items() if row[0]}
        inserts = {key: row for key, row in policies.items() if row[1]}
        for keys in ([*ends][:_FEW], [*inserts][:_FEW]):
            for key, address in zip(keys, _addresses_in(keys), strict=True):
                route = board.route_to(address)
                if route is not board.routes[IPv6Network(key)]:
                    continue
                if isinstance(route.action, Insert):
                    yield _udp(address), board.reaches(route.action.segments[0])
                for left in (1, 8, 9) if key in ends and self._near else ():
                    srh = IPv6ExtHdrSegmentRouting(
                        addresses=[*[str(self._near[0])] * left, str(address)], segleft=left
                    )
                    packet = (
                        IPv6(src=_CLIENT, dst=str(address)) / srh / UDP(sport=1, dport=9) / _PAYLOAD
                    )
                    yield packet, left <= 8 and self._is_inside

    def _bier(self) -> Iterator[tuple[Any, bool]]:
        length = self._design.settings["BITSTRING_LENGTH"]
        rows = [*self._design.entries["one_neighbour"]][:_FEW]
        everyone = (1 << length) - 1
        strings = [(bift_id, everyone ^ others, True) for bift_id, _, _, others in rows]
        strings += [(bift_id, everyone, False) for bift_id, _, _, others in rows[:1] if others]
        for bift_id, bits, is_handled in strings:
            header = BIER(bift_id=bift_id, bitstring=bits.to_bytes(length // 8))
            yield header / _udp("ff3e::1"), is_handled


def _segments() -> Iterator[tuple[str, list[Any], int]]:
    """The flags, options and data offset of each layout. None stands for the timestamps."""
    yield "S", [("MSS", 1440), ("SAckOK", b""), None], 9
    yield "A", [], 5
    nothing = [("NOP", None)] * 2
    for blocks, offset in enumerate(DATA_OFFSETS):
        sack = [*nothing, ("SAck", (1, 2) * blocks)] if blocks else []
        yield "A", [*nothing, None, *sack], offset
        yield "A", [*sack, *nothing, None], offset


def _udp(address: object, hlim: int = 64) -> Any:
    return IPv6(src=_CLIENT, dst=str(address), hlim=hlim) / UDP(sport=1, dport=9) / _PAYLOAD


def _addresses_in(prefixes: Any) -> list[IPv6Address]:
    """One in each, which is seldom in a longer one too."""
    example = int(IPv6Address("2001:db8:5a5a:5a5a:5a5a:5a5a:5a5a:5a5a"))
    return [
        IPv6Address(address | example & (1 << 128 - length) - 1) for address, length in prefixes
    ]
