"""The XDP program that sends each queue's frames to its socket. It needs no library."""

import os
import platform
import socket
import struct
from collections.abc import Sequence
from contextlib import ExitStack
from ipaddress import ip_network

from dataplane.engine.drivers.division import ARP, DESTINATIONS, ETHERTYPES, Division
from dataplane.engine.drivers.namespace import Namespace, call_in, checked, libc
from dataplane.engine.native import ffi, mac_bytes

# From Linux's headers.
MAP_CREATE, MAP_UPDATE, MAP_DELETE, PROGRAM_LOAD, LINK_CREATE = 0, 2, 3, 5, 28
LPM_TRIE, NO_PREALLOCATION, LOOK_UP = 11, 1, 1
XSKMAP, PROGRAM_XDP, ATTACH_XDP = 17, 6, 37
GENERIC_MODE, DRIVER_MODE, XDP_PASS, REDIRECT_MAP = 2, 4, 2, 51
_SYSCALLS = {"x86_64": 321, "ppc64le": 361, "s390x": 351}
_GENERIC_SYSCALL = 280  # Arm, RISC-V and LoongArch


def _bpf(command: int, layout: str, *values: int | bytes) -> int:
    """Bytes are passed by their address."""
    kept = [ffi.new("char[]", one) if isinstance(one, bytes) else one for one in values]
    attributes = struct.pack(layout, *(int(ffi.cast("uintptr_t", one)) for one in kept))
    number = _SYSCALLS.get(platform.machine(), _GENERIC_SYSCALL)
    return checked(libc.syscall(number, command, attributes, len(attributes)))


_Step = tuple[
    int, int, int, int
]  # a code, the source and destination registers, an offset, a constant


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


class Selector:
    """A trie of the frames that XDP takes, by their MAC address, ethertype and IP destination."""

    def __init__(self) -> None:
        self.fd = _bpf(MAP_CREATE, "5I", LPM_TRIE, 28, 1, 1 << 20, NO_PREALLOCATION)
        self._entries: dict[bytes, bool] = {}

    def close(self) -> None:
        os.close(self.fd)
        self.fd, self._entries = -1, {}

    def set(self, division: Division | None, mac: str) -> None:
        def key(ethertype: int, address: bytes = b"", length: int = 0) -> bytes:
            start = mac_bytes(mac) + ethertype.to_bytes(2)
            return struct.pack("I24s", 64 + length, start + address)

        wanted = {}
        if division:
            addresses = ((ip_network(one), True) for one in division.addresses)
            for prefix, is_left in reversed([*addresses, *division.longest_first()]):
                wanted[
                    key(ETHERTYPES[prefix.version], prefix[0].packed, prefix.prefixlen)
                ] = not is_left
            for ethertype in {*ETHERTYPES.values(), *division.ethertypes} - {ARP}:
                wanted.setdefault(key(ethertype), True)
        # In this order no frame of the host's is taken meanwhile.
        for one, is_taken in sorted(
            wanted.items() - self._entries.items(), key=lambda item: item[1]
        ):
            _bpf(MAP_UPDATE, "I3Q", self.fd, one, bytes([is_taken]), 0)
        for one in sorted(
            self._entries.keys() - wanted.keys(), key=self._entries.__getitem__, reverse=True
        ):
            _bpf(MAP_DELETE, "I3Q", self.fd, one, 0, 0)
        self._entries = wanted


def _program(table: int, selector: int | None) -> bytes:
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


def redirect(
    namespace: Namespace, index: int, sockets: Sequence[int], selector: int | None, mode: int
) -> ExitStack:
    """Attaches it until what it returns is closed, or this process ends."""
    with ExitStack() as resources:
        table = _bpf(MAP_CREATE, "4I", XSKMAP, 4, 4, len(sockets))
        resources.callback(os.close, table)
        for queue, fd in enumerate(sockets):
            _bpf(MAP_UPDATE, "I3Q", table, struct.pack("I", queue), struct.pack("I", fd), 0)
        code = _program(table, selector)
        program = _bpf(PROGRAM_LOAD, "2I2Q", PROGRAM_XDP, len(code) // 8, code, b"")
        resources.callback(os.close, program)
        with open(namespace.open_self()) as there:
            link = call_in(
                there.fileno(), lambda: _bpf(LINK_CREATE, "4I", program, index, ATTACH_XDP, mode)
            )
        resources.callback(os.close, link)
        return resources.pop_all()
