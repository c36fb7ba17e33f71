"""The bpf system call. It needs no library."""

import platform
import struct
from collections.abc import Callable
from typing import TypeVar

from dataplane.engine.drivers.namespace import Namespace, call_in, checked, libc
from dataplane.engine.native import ffi

T = TypeVar("T")
# From Linux's headers.
MAP_CREATE, MAP_UPDATE, MAP_DELETE, PROGRAM_LOAD, LINK_CREATE = 0, 2, 3, 5, 28
HASH, ARRAY, PROGRAM_ARRAY, LPM_TRIE, ARRAY_OF_MAPS, XSKMAP = 1, 2, 3, 11, 12, 17
NO_PREALLOCATION, MAPPABLE, INNER_MAP = 1, 1 << 10, 1 << 12
PROGRAM_XDP, ATTACH_XDP, ATTACH_TC_INGRESS, ATTACH_TC_EGRESS = 6, 37, 46, 47
GENERIC_MODE, DRIVER_MODE, IN_FRONT = 2, 4, 8
# Arm, RISC-V and LoongArch share one number.
SYSCALL = {"x86_64": 321, "ppc64le": 361, "s390x": 351}.get(platform.machine(), 280)


def call(command: int, layout: str, *values: int | bytes) -> int:
    """Bytes are passed by their address."""
    kept = [ffi.new("char[]", one) if isinstance(one, bytes) else one for one in values]
    attributes = struct.pack(layout, *(int(ffi.cast("uintptr_t", one)) for one in kept))
    return checked(libc.syscall(SYSCALL, command, attributes, len(attributes)))


def create_map(kind: int, key: int, value: int, count: int, flags: int = 0, inner: int = 0) -> int:
    """`key` and `value` are sizes, and `inner` is a model of the maps that it holds."""
    return call(MAP_CREATE, "6I", kind, key, value, count, flags, inner)


def update(fd: int, key: bytes | int, value: bytes | int) -> None:
    """A number has 32 bits."""
    given = (one if isinstance(one, bytes) else struct.pack("I", one) for one in (key, value))
    call(MAP_UPDATE, "I3Q", fd, *given, 0)


def delete(fd: int, key: bytes) -> None:
    call(MAP_DELETE, "I3Q", fd, key, 0, 0)


def inside(namespace: Namespace, function: Callable[[], T]) -> T:
    with open(namespace.open_self()) as there:
        return call_in(there.fileno(), function)


def link(namespace: Namespace, program: int, index: int, hook: int, flags: int) -> int:
    """Attaches a program to an interface, until the descriptor that it returns is closed."""
    return inside(namespace, lambda: call(LINK_CREATE, "4I", program, index, hook, flags))
