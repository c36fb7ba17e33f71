"""Has the kernel give each flow that arrives to the worker that `dp_home_of` names."""

import socket
import struct

from dataplane.engine.drivers.existing import SOL_PACKET
from dataplane.engine.native import ffi, lib

# From Linux's headers.
PACKET_FANOUT, PACKET_FANOUT_DATA, FANOUT_CBPF, FANOUT_UNIQUE_ID = 18, 22, 6, 0x2000
FANOUT_IGNORE_OUTGOING, SO_ATTACH_FILTER = 0x4000, 26
_NETWORK, _PROTOCOL, _DIRECTION = 2**32 - 0x100000, 2**32 - 0x1000, 2**32 - 0x1000 + 4
_WORD, _HALF, _BYTE, _TO_X, _FROM_X = 0x20, 0x28, 0x30, 0x07, 0x87
_AND, _XOR_X, _MULTIPLY, _SHIFT_RIGHT = 0x54, 0xAC, 0x24, 0x74
_IF_EQUAL, _IF_ANY, _RETURN, _RETURN_CONSTANT = 0x15, 0x45, 0x16, 0x06
Step = tuple[int, int] | tuple[int, int, str, str]  # a code, its constant, and where a test leads


_DONE: Step = (_IF_ANY, 0, "end", "end")


def _mix(load: int, *offsets: int) -> list[Step]:
    """X takes these fields in."""
    return [step for at in offsets for step in ((load, _NETWORK + at), (_XOR_X, 0), (_TO_X, 0))]


# Classic BPF, by label. A test's "" leads to the next step. The kernel takes the result modulo the
# number of sockets.
_SPREAD: dict[str, list[Step]] = {
    "start": [
        (_WORD, _PROTOCOL),
        (_IF_EQUAL, 0x86DD, "ipv6", ""),
        (_IF_EQUAL, 0x0800, "ipv4", ""),
        (_IF_EQUAL, lib.DP_ETHERTYPE_BIER, "", "end"),
        (_WORD, _NETWORK + 4),
        (_AND, 0xFFFFF),
        (_TO_X, 0),
        _DONE,
    ],
    "ipv4": [
        *_mix(_WORD, 12, 16),
        (_HALF, _NETWORK + 6),
        (_IF_ANY, 0x3FFF, "end", ""),
        (_BYTE, _NETWORK),
        (_IF_EQUAL, 0x45, "", "end"),
        (_BYTE, _NETWORK + 9),
        (_IF_EQUAL, socket.IPPROTO_TCP, "ipv4 ports", ""),
        (_IF_EQUAL, socket.IPPROTO_UDP, "", "end"),
    ],
    "ipv4 ports": [*_mix(_HALF, 20, 22), _DONE],
    "ipv6": [
        *_mix(_WORD, 20, 36),
        (_BYTE, _NETWORK + 6),
        (_IF_EQUAL, socket.IPPROTO_TCP, "ipv6 ports", ""),
        (_IF_EQUAL, socket.IPPROTO_UDP, "ipv6 ports", ""),
        *_mix(_HALF, 2),  # of the flow label, which is all that tells a tunnel's flows apart
        _DONE,
    ],
    "ipv6 ports": _mix(_HALF, 40, 42),
    "end": [(_FROM_X, 0), (_MULTIPLY, lib.DP_SPREAD_FACTOR), (_SHIFT_RIGHT, 16), (_RETURN, 0)],
}

_INCOMING: dict[str, list[Step]] = {
    "start": [(_WORD, _DIRECTION), (_IF_EQUAL, socket.PACKET_OUTGOING, "drop", "")],
    "take": [(_RETURN_CONSTANT, 2**32 - 1)],
    "drop": [(_RETURN_CONSTANT, 0)],
}


def _assembled(program: dict[str, list[Step]]) -> bytes:
    steps: list[Step] = []
    places = {}
    for label, some in program.items():
        places[label] = len(steps)
        steps += some
    code = b""
    for at, (operation, constant, *labels) in enumerate(steps):
        jumps = [places[str(label)] - at - 1 if label else 0 for label in labels] or [0, 0]
        code += struct.pack("HBBI", operation, *jumps, constant)
    return code


def _load(sock: socket.socket, level: int, option: int, program: dict[str, list[Step]]) -> None:
    load_code(sock, level, option, _assembled(program))


def load_code(sock: socket.socket, level: int, option: int, code: bytes) -> None:
    where = int(ffi.cast("uintptr_t", ffi.from_buffer(code)))
    sock.setsockopt(level, option, struct.pack("HP", len(code) // 8, where))


def ignore_outgoing(sock: socket.socket) -> None:
    """A group overrides its sockets' PACKET_IGNORE_OUTGOING, and older kernels lack its flag."""
    _load(sock, socket.SOL_SOCKET, SO_ATTACH_FILTER, _INCOMING)


def join_fanout(sock: socket.socket, group: int | None) -> int:
    """Adds a bound socket to a group, or to a new one. Returns the group."""
    kind = FANOUT_CBPF | FANOUT_IGNORE_OUTGOING | (FANOUT_UNIQUE_ID if group is None else 0)
    sock.setsockopt(SOL_PACKET, PACKET_FANOUT, struct.pack("I", kind << 16 | (group or 0)))
    _load(sock, SOL_PACKET, PACKET_FANOUT_DATA, _SPREAD)
    return sock.getsockopt(SOL_PACKET, PACKET_FANOUT) & 0xFFFF
