"""The drivers of an interface that stays Linux's."""

import errno
import os
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress

from dataplane.engine.drivers import bpf
from dataplane.engine.drivers.division import Division
from dataplane.engine.drivers.existing import ExistingDriver
from dataplane.engine.drivers.netlink import read_links
from dataplane.engine.drivers.nftables import IngressTable
from dataplane.engine.drivers.packet import ETH_P_ALL, PacketDriver, Queue, open_queue, read_missed
from dataplane.engine.drivers.socket_filter import set_filter
from dataplane.engine.drivers.xdp import XdpDriver
from dataplane.engine.native import ffi, lib
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError


class SharedDriver(ExistingDriver):
    """It takes nothing until `divide` is called. The kernel stops getting a frame before the router
    starts to, and the other way round, so that none is forwarded twice."""

    _division: Division | None = None
    _divided: object = None  # what is in force
    _is_released = False

    def divide(self, division: Division) -> None:
        with self._dividing:
            self._division = division
            if self._is_released or not self._is_bound() or self._divided == (division, self.mac):
                return
            self._table.set(division)
            self._take(division)
            self._divided = division, self.mac

    def release(self) -> None:
        """Gives all frames back to the kernel, for good. Any thread may call it."""
        with self._dividing, suppress(OSError):  # the interface may have gone
            self._is_released = True
            self._take(None)
            self._table.set(None)

    def follow(self, run: Callable[[Steps], object]) -> None:
        super().follow(run)
        if self._division:
            self.divide(self._division)

    def _take(self, division: Division | None) -> None:
        raise NotImplementedError

    def _open(self) -> None:
        self._dividing = threading.Lock()
        try:
            self._table = IngressTable(self._namespace, self.interface)
        except OSError as error:
            raise InputError(self._explain_table(error)) from None
        self._resources.callback(self._table.close)
        super()._open()

    def _bind(self) -> None:
        links = read_links(self._namespace)
        own = next((one for one in links.values() if one.name == self.interface), None)
        if own and own.master and (master := links[own.master]).kind != "vrf":
            raise InputError(f"{own.name} is a part of {master.name}; share {master.name} instead")
        self._divided = None
        super()._bind()
        try:
            self._table.attach()
        except OSError as error:
            raise InputError(self._explain_table(error)) from None

    def _explain_table(self, error: OSError) -> str:
        fix = (
            "it needs CAP_NET_ADMIN, and no other router may share the interface; run as root"
            if error.errno in (errno.EPERM, errno.EEXIST)
            else "it needs Linux 5.13 or later with nftables"
        )
        return f"cannot share {self.interface} ({os.strerror(error.errno or 0)}): {fix}"

    def _silent_queue(self, resources: ExitStack) -> Queue:
        queue = open_queue(self._packet_socket(resources), resources)
        set_filter([queue.socket], None)
        return queue


class SharedPacketDriver(SharedDriver, PacketDriver):
    def _open_queue(self, resources: ExitStack) -> Queue:
        return self._silent_queue(resources)

    def _take(self, division: Division | None) -> None:
        set_filter([one.socket for one in self._queues], division)


class SharedXdpDriver(SharedDriver, XdpDriver):
    """XDP cannot copy a frame. So it takes only plain transit traffic, and passes the rest on to a
    packet socket with the usual filter, which the first worker reads."""

    def _open_member(self) -> None:
        self._side = self._silent_queue(self._resources)
        self._side_c = ffi.new("struct dp_driver *")
        self._member = self._side.socket

    def _bind_member(self) -> None:
        self._member.bind((self.interface, ETH_P_ALL))

    def _choose_frames(self) -> int:
        self._selector = bpf.Selector()
        self._binding.callback(self._selector.close)
        return self._selector.fd

    def _keep_tags(self) -> None:
        """A change of the offloads would outlast a crash, so `find_hazards` asks for it instead."""

    def _attach_sockets(self, steps: Steps) -> None:
        super()._attach_sockets(steps)
        if self._queues:
            side = self._side
            steps.call(
                lib.dp_packet_add, self._ports[0], self._side_c, side.socket.fileno(), side.ring
            )

    def _read_missed(self) -> int:
        return super()._read_missed() + read_missed(self._side)

    def _take(self, division: Division | None) -> None:
        self._selector.set(division, self.mac)
        set_filter([self._side.socket], division)
