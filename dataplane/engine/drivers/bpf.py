"""The XDP program that sends each queue's frames to its socket. It needs no library."""

import os
import platform
import struct
from collections.abc import Sequence
from contextlib import ExitStack

from dataplane.engine.drivers.namespace import Namespace, call_in, checked, libc
from dataplane.engine.native import ffi

# From Linux's headers.
MAP_CREATE, MAP_UPDATE, PROGRAM_LOAD, LINK_CREATE = 0, 2, 5, 28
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


def _program(table: int) -> bytes:
    steps = [
        (0x61, 0x12, 16, 0),  # r2 = the context's rx_queue_index
        (0x18, 0x11, 0, table),  # r1 = the map
        (0, 0, 0, 0),
        (0xB7, 0x03, 0, XDP_PASS),  # r3 = what becomes of a queue without a socket
        (0x85, 0, 0, REDIRECT_MAP),
        (0x95, 0, 0, 0),
    ]
    return b"".join(struct.pack("BBhi", *step) for step in steps)


def redirect(namespace: Namespace, index: int, sockets: Sequence[int], mode: int) -> ExitStack:
    """Attaches it until what it returns is closed, or this process ends."""
    with ExitStack() as resources:
        table = _bpf(MAP_CREATE, "4I", XSKMAP, 4, 4, len(sockets))
        resources.callback(os.close, table)
        for queue, fd in enumerate(sockets):
            _bpf(MAP_UPDATE, "I3Q", table, struct.pack("I", queue), struct.pack("I", fd), 0)
        code = _program(table)
        program = _bpf(PROGRAM_LOAD, "2I2Q", PROGRAM_XDP, len(code) // 8, code, b"")
        resources.callback(os.close, program)
        with open(namespace.open_self()) as there:
            link = call_in(
                there.fileno(), lambda: _bpf(LINK_CREATE, "4I", program, index, ATTACH_XDP, mode)
            )
        resources.callback(os.close, link)
        return resources.pop_all()
