"""One port's eBPF programs, and how they are attached."""

import ctypes
import errno
import os
import socket
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

from dataplane.engine.drivers import assembled, bpf, libbpf
from dataplane.engine.drivers.namespace import Namespace
from dataplane.engine.drivers.selector import Selector
from dataplane.engine.native import ffi, lib
from dataplane.engine.port import Port
from dataplane.inputs import InputError

SO_ATTACH_BPF, TC_INGRESS, TC_EGRESS, TC_REPLACE = 50, 1, 2, 1
_NAMES = {
    "packet": ("dp_socket", "dp_filter", "dp_ingress", "dp_stub"),
    "tap": ("dp_tap", "dp_stub"),
    "xdp": ("dp_xdp",),
}


@dataclass(frozen=True)
class PortPrograms:
    """What `attach_tc` and `attach_xdp` return detaches a program again."""

    programs: Mapping[str, int]
    maps: Mapping[str, int]
    selector: Selector

    def attach_filter(self, sock: socket.socket) -> None:
        bpf.update(self.maps["filter"], 0, self.programs["dp_filter"])
        sock.setsockopt(socket.SOL_SOCKET, SO_ATTACH_BPF, self.programs["dp_socket"])

    def attach_xdp(
        self, namespace: Namespace, index: int, sockets: Sequence[int], mode: int
    ) -> ExitStack:
        for queue, fd in enumerate(sockets):
            bpf.update(self.maps["sockets"], queue, fd)
        (program,) = self.programs.values()
        return _closing(bpf.link(namespace, program, index, bpf.ATTACH_XDP, mode))

    def attach_tc(self, namespace: Namespace, index: int, mac: str) -> ExitStack:
        """It goes in front of other programs, which get all frames that it leaves."""
        is_tap = "dp_tap" in self.programs
        program = self.programs["dp_tap" if is_tap else "dp_ingress"]
        try:
            hook = bpf.ATTACH_TC_EGRESS if is_tap else bpf.ATTACH_TC_INGRESS
            return _closing(bpf.link(namespace, program, index, hook, bpf.IN_FRONT))
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
        bpf.update(self.maps["program"], 0, program)
        return self._add_filter(namespace, index, TC_EGRESS if is_tap else TC_INGRESS, mac)

    def _add_filter(self, namespace: Namespace, index: int, where: int, mac: str) -> ExitStack:
        """Before Linux 6.6. It replaces the filter that a killed router has left for this port."""
        library, handle = libbpf.library(), zlib.crc32(mac.encode()) | 1
        hook = ctypes.byref(libbpf.TcHook(ctypes.sizeof(libbpf.TcHook), index, where))

        def options(program: int, flags: int) -> object:
            size = ctypes.sizeof(libbpf.TcOptions)
            return ctypes.byref(libbpf.TcOptions(size, program, flags, 0, handle, 1))

        def attach() -> int:
            library.bpf_tc_hook_create(hook)  # the qdisc may be there already
            return int(library.bpf_tc_attach(hook, options(self.programs["dp_stub"], TC_REPLACE)))

        def detach() -> None:
            with suppress(OSError):  # the namespace may be gone
                bpf.inside(namespace, lambda: library.bpf_tc_detach(hook, options(0, 0)))

        if error := -bpf.inside(namespace, attach):
            raise InputError(
                f"cannot add a TC filter ({os.strerror(error)}); load the modules sch_ingress and "
                "cls_bpf, and move any other kind of filter from priority 1"
            )
        (attached := ExitStack()).callback(detach)
        return attached


def _closing(fd: int) -> ExitStack:
    (resources := ExitStack()).callback(os.close, fd)
    return resources


def _own_maps(port: Port, resources: ExitStack) -> tuple[Selector, dict[str, int]]:
    resources.callback((selector := Selector(port.shared)).close)
    maps = {"selector": selector.fd}
    for name in ("sockets", "filter", "program"):
        kind = bpf.XSKMAP if name == "sockets" else bpf.PROGRAM_ARRAY
        maps[name] = bpf.create_map(kind, 4, 4, lib.DP_MAX_WORKERS)
        resources.callback(os.close, maps[name])
    return selector, maps


def _settings(port: Port, index: int) -> bytes:
    return bytes(ffi.buffer(ffi.new("struct dp_ebpf_settings *", (index, port.shared))))


@contextmanager
def forwarding(port: Port, index: int, tables: Mapping[str, int]) -> Iterator[PortPrograms]:
    """Those of a port with `ebpf`. `tables` are the router's maps."""
    with ExitStack() as resources:
        selector, maps = _own_maps(port, resources)
        wanted, settings = _NAMES[port.driver], _settings(port, index)
        programs = libbpf.load("programs", wanted, {**maps, **tables}, settings, resources)
        yield PortPrograms(programs, maps, selector)


@contextmanager
def plain_xdp(port: Port) -> Iterator[PortPrograms]:
    """The one that only sends each queue's frames to its socket."""
    with ExitStack() as resources:
        selector, maps = _own_maps(port, resources)
        try:
            programs = libbpf.load("sockets", ["dp_sockets"], maps, _settings(port, 0), resources)
        except InputError:
            code = assembled.assemble(maps["sockets"], selector.fd if port.shared else None)
            fd = bpf.call(bpf.PROGRAM_LOAD, "2I2Q", bpf.PROGRAM_XDP, len(code) // 8, code, b"")
            resources.callback(os.close, fd)
            programs = {"dp_sockets": fd}
        yield PortPrograms(programs, maps, selector)
