"""The filter that gives a shared port's packet socket only the router's frames, in classic BPF."""

import errno
import socket
import struct
from collections.abc import Iterable, Sequence
from dataclasses import replace
from ipaddress import ip_network

from dataplane.engine.drivers.division import ETHERTYPES, Division, Rule, Test, has_type, leads_to
from dataplane.engine.drivers.spread import SO_ATTACH_FILTER, load_code

_LOADS = {4: 0x20, 2: 0x28, 1: 0x30}
_AND, _IF_EQUAL, _JUMP, _RETURN = 0x54, 0x15, 0x05, 0x06
_DIRECTION, _HAS_TAG = 2**32 - 0x1000 + 4, 2**32 - 0x1000 + 48
# How many of the host's addresses it lists, and whether the prefixes too. The kernel limits a
# filter's size, and the engine drops what a shorter one lets through.
_SIZES = ((64, True), (16, True), (16, False), (4, False))
_Step = tuple[int, int, int, int]
_TAKE, _LEAVE = (_RETURN, 0, 0, 2**32 - 1), (_RETURN, 0, 0, 0)


def _rule(tests: Rule, then: _Step) -> list[_Step]:
    steps = [then]
    for test in reversed(tests):
        jumps = (0, len(steps)) if test.equal else (len(steps), 0)
        masking = [(_AND, 0, 0, test.mask)] * bool(test.mask)
        steps[:0] = [
            (_LOADS[test.size], 0, 0, test.offset),
            *masking,
            (_IF_EQUAL, *jumps, test.value),
        ]
    return steps


def _program(division: Division, most_addresses: int, with_transit: bool) -> list[_Step]:
    """It is put together from its end, so that each jump's length is known."""
    rest = (step for rule in (*division.taken(), *division.copied()) for step in _rule(rule, _TAKE))
    for_host, steps = [*rest, _LEAVE], list[_Step]()
    transit = _TAKE if with_transit else _LEAVE
    addresses = ((ip_network(one), True) for one in division.addresses[:most_addresses])
    rules: list[tuple[Rule, bool]] = [
        ((Test(_DIRECTION, 4, socket.PACKET_HOST, equal=False),), True),
        *((leads_to(prefix), left) for prefix, left in (*addresses, *division.longest_first())),
        *(((has_type(one),), False) for one in ETHERTYPES.values()),
    ]
    for tests, is_left in reversed(rules):
        steps[:0] = _rule(tests, (_JUMP, 0, 0, len(steps)) if is_left else transit)
    foreign = [
        Test(_DIRECTION, 4, one) for one in (socket.PACKET_OUTGOING, socket.PACKET_OTHERHOST)
    ]
    first = (step for one in (Test(_HAS_TAG, 4, 1), *foreign) for step in _rule((one,), _LEAVE))
    return [*first, *steps, *for_host]


def _attach(sock: socket.socket, steps: Iterable[_Step]) -> None:
    code = b"".join(struct.pack("HBBI", *step) for step in steps)
    load_code(sock, socket.SOL_SOCKET, SO_ATTACH_FILTER, code)


def set_filter(
    sockets: Sequence[socket.socket], division: Division | None, with_transit: bool = True
) -> None:
    """With None they get nothing. Transit traffic is what a `Selector` takes."""
    if division and not with_transit:
        division = replace(division, ethertypes=frozenset())
    for most, has_prefixes in _SIZES:
        listed = division and replace(division, prefixes=division.prefixes * has_prefixes)
        try:
            for sock in sockets:
                _attach(sock, _program(listed, most, with_transit) if listed else [_LEAVE])
        except OSError as error:
            if (
                error.errno not in (errno.ENOMEM, errno.EINVAL)
                or (most, has_prefixes) == _SIZES[-1]
            ):
                raise
        else:
            return
