"""AF_XDP: the interface's frames bypass the kernel's stack."""

import errno
import logging
import mmap
import socket
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from dataplane.engine.drivers import bpf, tags
from dataplane.engine.drivers.existing import ExistingDriver
from dataplane.engine.drivers.namespace import checked, libc
from dataplane.engine.drivers.programs import PortPrograms, plain_xdp
from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.port import Link, Offloads
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError

# From Linux's headers.
AF_XDP, SOL_XDP, XDP_MMAP_OFFSETS, XDP_UMEM_REG = 44, 283, 1, 4
XDP_STATISTICS, XDP_OPTIONS, XDP_MAX_TX_SKB_BUDGET = 7, 8, 9
XDP_USE_NEED_WAKEUP, XDP_HEADROOM = 8, 256
ETHTOOL_GCHANNELS = 0x3C
# In the kernel's order: each ring's option, where it is mapped, and the size of an entry.
_RINGS = {
    "received": (2, 0, 16),
    "send": (3, 0x80000000, 16),
    "fill": (5, 0x100000000, 8),
    "completed": (6, 0x180000000, 8),
}
_CHUNKS, _LINK_HEADERS = (2048, 4096), 18
_SECONDS_TO_BE_RELEASED = 1
_VETH_MTU = 3506  # what Linux allows with pages of 4 KB

log = logging.getLogger("dataplane")


def _chunk_for(mtu: int) -> int:
    return next((size for size in _CHUNKS if XDP_HEADROOM + _LINK_HEADERS + mtu <= size), 0)


def locked_bytes(mtu: int) -> int:
    """The memory that the kernel locks for each worker of a port."""
    return int(2 * lib.DP_XDP_CHUNKS * _chunk_for(mtu))


class XdpDriver(ExistingDriver):
    """Each worker has one of the interface's queues."""

    _queues: tuple[tuple[socket.socket, CData], ...] = ()
    _largest = 0
    _counted = 0

    def link(self) -> Link:
        link = super().link()
        return replace(link, mtu=min(link.mtu, self._largest or link.mtu))

    def follow(self, run: Callable[[Steps], object]) -> None:
        if super().link().mtu > self._largest:  # it needs larger chunks
            self._detach(run)
            self._queues, self._counted = (), 0
        super().follow(run)

    def _guesses_gso_size(self) -> bool:
        return True

    def _offloads(self) -> Offloads:
        return Offloads.NONE

    def _is_bound(self) -> bool:
        return bool(self._queues) and super()._is_bound()

    def _bind_sockets(self, index: int, mtu: int) -> None:
        self._queues, self._counted = (), 0
        self._binding.close()
        if not (chunk := _chunk_for(mtu)):
            raise InputError(
                f"XDP takes an MTU of {_CHUNKS[-1] - XDP_HEADROOM - _LINK_HEADERS} at most "
                f"({_VETH_MTU} on veth), and {self.interface} has {mtu}; "
                'lower it, or use driver = "packet"'
            )
        self._largest = chunk - XDP_HEADROOM - _LINK_HEADERS
        self._check_queues()
        try:
            queues = [self._open_queue(index, queue, chunk) for queue in range(self._workers)]
            self._redirect(index, [sock.fileno() for sock, _ in queues])
        except OSError as error:
            if error.errno == errno.ENODEV:
                raise
            raise InputError(self._explain_xdp(error)) from None
        self._keep_tags()
        zero_copy = queues[0][0].getsockopt(SOL_XDP, XDP_OPTIONS) & 1
        log.info("%s: XDP in %s mode", self.interface, "zero-copy" if zero_copy else "copy")
        self._bind_member()
        self._queues = tuple(queues)

    def _keep_tags(self) -> None:
        if advice := tags.keep_tags(self._device, self._namespace, self._far_end, self._binding):
            log.warning("%s", advice)

    def _bind_member(self) -> None:
        self._member.bind((self.interface, 0))

    def _use_selector(self, programs: PortPrograms) -> None:
        """Only a shared port has one."""

    def _attach_sockets(self, steps: Steps) -> None:
        for port in self._ports:
            steps.call(lib.dp_packet_attach, port, self._unbound, -1, 0)
        for port, (sock, c) in zip(self._ports, self._queues, strict=False):
            steps.call(lib.dp_xdp_attach, port, c, sock.fileno())

    def _read_missed(self) -> int:
        answers = (sock.getsockopt(SOL_XDP, XDP_STATISTICS, 48) for sock, _ in self._queues)
        # Those dropped, and those that found the ring full.
        total = sum(sum(struct.unpack_from("Q16xQ", answer)) for answer in answers)
        news, self._counted = total - self._counted, total
        return int(news)

    def _check_queues(self) -> None:
        receiving = combined = 0
        with suppress(OSError):
            receiving, _, _, combined = self._device.ethtool(ETHTOOL_GCHANNELS, words=9)[5:]
        if (count := receiving + combined or 1) != self._workers:
            kind = (
                f"combined {self._workers}"
                if combined
                else f"rx {self._workers} tx {self._workers}"
            )
            raise InputError(
                f"XDP needs one queue for each worker, and {self.interface} has {count}; "
                f"set workers = {count}, or run: ethtool -L {self.interface} {kind}"
            )

    def _map(self, fd: int, size: int, offset: int = 0) -> CData:
        memory = self._binding.enter_context(mmap.mmap(fd, size, offset=offset))
        return self._binding.enter_context(ffi.from_buffer("uint8_t[]", memory))

    def _open_queue(self, index: int, queue: int, chunk: int) -> tuple[socket.socket, CData]:
        memory = self._map(-1, 2 * lib.DP_XDP_CHUNKS * chunk)
        sock = self._binding.enter_context(self._namespace.socket(AF_XDP, socket.SOCK_RAW))
        c = ffi.new(
            "struct dp_xdp *",
            {"memory": memory, "chunk": chunk, "is_veth": self._device.driver() == "veth"},
        )
        where = int(ffi.cast("uintptr_t", memory))
        sock.setsockopt(
            SOL_XDP, XDP_UMEM_REG, struct.pack("2Q4I", where, len(memory), chunk, 0, 0, 0)
        )
        for option, _, _ in _RINGS.values():
            sock.setsockopt(SOL_XDP, option, lib.DP_XDP_CHUNKS)
        offsets = struct.iter_unpack("4Q", sock.getsockopt(SOL_XDP, XDP_MMAP_OFFSETS, 128))
        for (name, (_, at, size)), (producer, consumer, entries, flags) in zip(
            _RINGS.items(), offsets, strict=True
        ):
            ring = self._map(sock.fileno(), entries + lib.DP_XDP_CHUNKS * size, at)
            words = [ffi.cast("uint32_t *", ring + one) for one in (producer, consumer, flags)]
            setattr(c, name, (*words, ring + entries))
        with suppress(OSError):  # since Linux 6.17
            sock.setsockopt(SOL_XDP, XDP_MAX_TX_SKB_BUDGET, lib.DP_BATCH)
        _bind(sock, struct.pack("HHIII", AF_XDP, XDP_USE_NEED_WAKEUP, index, queue, 0))
        return sock, c

    def _redirect(self, index: int, fds: list[int]) -> None:
        programs = self._programs or self._binding.enter_context(plain_xdp(self._settings))
        self._use_selector(programs)
        attach = partial(programs.attach_xdp, self._namespace, index, fds)
        try:
            self._binding.push(attach(bpf.DRIVER_MODE))
        except OSError as error:
            if error.errno != errno.EOPNOTSUPP:
                raise
            if self._programs:
                raise InputError(
                    f'the driver of {self.interface} has no XDP of its own; use ebpf = "tc"'
                ) from None
            self._binding.push(attach(bpf.GENERIC_MODE))
            log.warning(
                "%s has no XDP of its own, so it is slower and loses merged frames; "
                'use driver = "packet", or run: ethtool -K %s gro off lro off',
                self.interface,
                self.interface,
            )

    def _explain_xdp(self, error: OSError) -> str:
        fixes = {
            errno.EPERM: "it needs CAP_NET_RAW, CAP_NET_ADMIN and CAP_BPF of the host; run as root",
            errno.ENOBUFS: "its memory cannot be locked; raise `ulimit -l` or LimitMEMLOCK",
            errno.EBUSY: "another XDP program or socket has it; stop that",
            errno.EEXIST: "another XDP program has it; stop that",
            errno.ERANGE: f"its MTU or its peer's is too high; lower both to {_VETH_MTU}",
            errno.ENOSPC: "its peer sends on more queues than it receives on; even them out",
        }
        fix = fixes.get(error.errno or 0, "it needs Linux 5.9 with AF_XDP, and a driver that fits")
        return f'no XDP on {self.interface} ({error.strerror}): {fix}, or use driver = "packet"'


def _bind(sock: socket.socket, address: bytes) -> None:
    """The kernel takes zero-copy mode where it can. It frees a closed socket's queue late."""
    deadline = time.monotonic() + _SECONDS_TO_BE_RELEASED
    while True:
        try:
            checked(libc.bind(sock.fileno(), address, len(address)))
        except OSError as error:
            if error.errno != errno.EBUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.02)
        else:
            return
