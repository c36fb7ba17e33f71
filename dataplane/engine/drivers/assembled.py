"""The program of csrc/ebpf/kernel/sockets.h in machine code, for hosts without clang or libbpf."""

import socket
import struct

from dataplane.engine.drivers.division import DESTINATIONS, ETHERTYPES

# From Linux's headers.
LOOK_UP, REDIRECT_MAP, XDP_PASS = 1, 51, 2
# A code, the source and destination registers, an offset, and a constant.
_Step = tuple[int, int, int, int]


def _copy(source: int, target: int, size: int) -> list[_Step]:
    """From the frame at r2 to the key's data on the stack, two bytes at a time."""
    moves = [
        ((0x69, 0x24, source + at, 0), (0x6B, 0x4A, target + at - 24, 0))
        for at in range(0, size, 2)
    ]
    return [step for move in moves for step in move]


def _if_shorter(length: int, skipped: int) -> list[_Step]:
    return [(0xBF, 0x24, 0, 0), (0x07, 0x04, 0, length), (0x2D, 0x34, skipped, 0)]


def _selection(selector: int) -> list[_Step]:
    """Passes the frame to the kernel, unless the map gives 1 for it."""
    passing = [(0xB7, 0x00, 0, XDP_PASS), (0x95, 0, 0, 0)]
    steps: list[_Step] = [
        (0x18, 0x11, 0, selector),
        (0, 0, 0, 0),
        (0xBF, 0xA2, 0, 0),  # r2 = the key
        (0x07, 0x02, 0, -28),
        (0x85, 0, 0, LOOK_UP),
        (0x15, 0x00, 3, 0),
        (0x71, 0x00, 0, 0),
        (0xBF, 0x61, 0, 0),  # r1 = the context again
        (0x55, 0x00, len(passing), 0),
    ]
    for version, size in ((6, 16), (4, 4)):
        copy, other = _copy(DESTINATIONS[version], 8, size), socket.htons(ETHERTYPES[version])
        body = [*_if_shorter(DESTINATIONS[version] + size, len(copy) + len(steps)), *copy]
        steps[:0] = [(0x69, 0x24, 12, 0), (0x55, 0x04, len(body), other), *body]
    steps[:0] = [*_copy(0, 0, 6), *_copy(12, 6, 2)]
    return [
        (0xBF, 0x16, 0, 0),  # r6 = the context
        (0x61, 0x12, 0, 0),  # r2 and r3 = the frame's start and end
        (0x61, 0x13, 4, 0),
        (0x62, 0x0A, -28, 8 * 24),
        *((0x7A, 0x0A, at, 0) for at in (-16, -8)),
        *_if_shorter(14, len(steps)),
        *steps,
        *passing,
    ]


def assemble(table: int, selector: int | None) -> bytes:
    steps = [
        *(() if selector is None else _selection(selector)),
        (0x61, 0x12, 16, 0),  # r2 = the context's rx_queue_index
        (0x18, 0x11, 0, table),  # r1 = the map
        (0, 0, 0, 0),
        (0xB7, 0x03, 0, XDP_PASS),  # r3 = what becomes of a queue without a socket
        (0x85, 0, 0, REDIRECT_MAP),
        (0x95, 0, 0, 0),
    ]
    return b"".join(struct.pack("BBhi", *step) for step in steps)
