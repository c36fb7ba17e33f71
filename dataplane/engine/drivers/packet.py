"""AF_PACKET, on any Ethernet interface."""

import errno
import mmap
import socket
import struct
from contextlib import ExitStack
from dataclasses import dataclass

from dataplane.engine.drivers.base import KERNEL
from dataplane.engine.drivers.device import IFF_UP, SIOCGIFFLAGS
from dataplane.engine.drivers.existing import SOL_PACKET, ExistingDriver
from dataplane.engine.drivers.spread import ignore_outgoing, join_fanout
from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.port import Offloads
from dataplane.engine.workers.steps import Steps

# From Linux's headers.
PACKET_RX_RING, PACKET_STATISTICS, PACKET_COPY_THRESH, PACKET_VERSION = 5, 6, 7, 10
PACKET_VNET_HDR, PACKET_QDISC_BYPASS, PACKET_IGNORE_OUTGOING = 15, 20, 23
TPACKET_V2, ETH_P_ALL, ETHTOOL_GTSO, SO_SNDBUFFORCE, SO_RCVBUFFORCE = 1, 3, 0x1E, 32, 33

SOCKET_BUFFER = 8 << 20


@dataclass(frozen=True)
class Queue:
    socket: socket.socket
    ring: CData


class PacketDriver(ExistingDriver):
    """With several workers each has a socket, among which the kernel spreads the flows. Such
    sockets are slow to make and cannot be bound again, so a hotplug port keeps to one."""

    _c: CData = None

    @property
    def _spreads(self) -> bool:
        return self._workers > 1 and not self._settings.hotplug

    def _offloads(self) -> Offloads:
        if self._settings.vlan and KERNEL < (5, 19):  # it drops GSO frames that have a tag
            return Offloads.NONE
        if self._settings.hotplug and not self._device.ethtool(ETHTOOL_GTSO, words=2)[1]:
            return Offloads.NONE
        return self._software_offloads() if self.is_virtual() else Offloads.HARDWARE

    def _guesses_gso_size(self) -> bool:
        return "rx-lro" in self._device.features()

    def _open_member(self) -> None:
        self._queues = [] if self._spreads else [self._open_queue(self._resources)]
        self._member = (
            self._packet_socket(self._resources) if self._spreads else self._queues[0].socket
        )

    def _bind_sockets(self, index: int, mtu: int) -> None:
        self._queues = [] if self._spreads else self._queues
        self._binding.close()
        if self._programs:  # before the filter, which leaves frames to it
            mac = self._settings.mac or self.mac
            self._binding.push(self._programs.attach_tc(self._namespace, index, mac))
        if self._spreads:
            self._bind_queues()
        else:
            self._queues[0].socket.bind((self.interface, ETH_P_ALL))
            self._bind_member()

    def _bind_member(self) -> None:
        if self._spreads:
            self._member.bind((self.interface, 0))

    def _bind_queues(self) -> None:
        queues, group = [self._open_queue(self._binding) for _ in range(self._workers)], None
        for queue in queues:
            queue.socket.bind((self.interface, ETH_P_ALL))
            try:
                group = join_fanout(queue.socket, group)
            except OSError as error:  # older kernels want the interface up; that will be noticed
                if error.errno != errno.EINVAL or self._device.ask(SIOCGIFFLAGS, "H")[0] & IFF_UP:
                    raise
                return
        self._bind_member()
        self._queues = queues

    def _attach_sockets(self, steps: Steps) -> None:
        # A socket that is bound again goes on where it was in its ring.
        slot = self._c[0].slot if self._c and not self._spreads else 0
        self._c = ffi.new("struct dp_driver[]", len(self._ports))
        for index, port in enumerate(self._ports):
            queue = self._queues[index % len(self._queues)] if self._queues else None
            fd, ring = (queue.socket.fileno(), queue.ring) if queue else (-1, ffi.NULL)
            steps.call(lib.dp_packet_attach, port, self._c + index, fd, ring)
            steps.set(self._c + index, bypasses_qdisc=self._settings.hotplug, slot=slot)
            if index >= len(self._queues):
                steps.set(self._c + index, receive=ffi.NULL)

    def _read_missed(self) -> int:
        return sum(map(read_missed, self._queues))

    def _open_queue(self, resources: ExitStack) -> Queue:
        queue = open_queue(self._packet_socket(resources), resources, self._settings.hotplug)
        if self._programs:
            self._programs.attach_filter(queue.socket)
        elif self._spreads:
            ignore_outgoing(queue.socket)
        return queue


def read_missed(queue: Queue) -> int:
    return int(struct.unpack("II", queue.socket.getsockopt(SOL_PACKET, PACKET_STATISTICS, 8))[1])


def open_queue(sock: socket.socket, resources: ExitStack, bypasses_qdisc: bool = False) -> Queue:
    sock.setsockopt(SOL_PACKET, PACKET_VERSION, TPACKET_V2)
    for option in (PACKET_VNET_HDR, PACKET_COPY_THRESH, PACKET_IGNORE_OUTGOING):
        sock.setsockopt(SOL_PACKET, option, 1)
    for forced, plain in (
        (SO_RCVBUFFORCE, socket.SO_RCVBUF),
        (SO_SNDBUFFORCE, socket.SO_SNDBUF),
    ):
        try:
            sock.setsockopt(socket.SOL_SOCKET, forced, SOCKET_BUFFER)
        except PermissionError:
            sock.setsockopt(socket.SOL_SOCKET, plain, SOCKET_BUFFER)
    # Without a carrier the kernel's queue swallows frames and reports success.
    sock.setsockopt(SOL_PACKET, PACKET_QDISC_BYPASS, bypasses_qdisc)
    size = lib.DP_RING_SLOT * lib.DP_RING_SLOTS
    shape = (lib.DP_RING_BLOCK, size // lib.DP_RING_BLOCK, lib.DP_RING_SLOT, lib.DP_RING_SLOTS)
    sock.setsockopt(SOL_PACKET, PACKET_RX_RING, struct.pack("4I", *shape))
    memory = resources.enter_context(mmap.mmap(sock.fileno(), size))
    return Queue(sock, resources.enter_context(ffi.from_buffer("uint8_t[]", memory)))
