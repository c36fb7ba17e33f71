"""The drivers of an interface that stays Linux's."""

import errno
import os
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress

from dataplane.engine.drivers.division import Division
from dataplane.engine.drivers.existing import ExistingDriver
from dataplane.engine.drivers.netlink import LinkInfo, read_links
from dataplane.engine.drivers.nftables import IngressTable, chains, table_name
from dataplane.engine.drivers.packet import ETH_P_ALL, PacketDriver, Queue, open_queue, read_missed
from dataplane.engine.drivers.programs import PortPrograms
from dataplane.engine.drivers.selector import Selector
from dataplane.engine.drivers.socket_filter import set_filter
from dataplane.engine.drivers.xdp import XdpDriver
from dataplane.engine.native import ffi, lib
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError


def sharing_obstacle(dev: str, links: Mapping[int, LinkInfo]) -> str | None:
    own = next((one for one in links.values() if one.name == dev), None)
    if own and own.master and (master := links[own.master]).kind != "vrf":
        return f"{dev} is a member of {master.name}; share {master.name} instead"
    return None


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
            self._give_back()

    def _give_back(self) -> None:
        self._divided = None
        self._take(None)
        self._table.set(None)

    def follow(self, run: Callable[[Steps], object]) -> None:
        super().follow(run)
        if not self._is_bound():  # if it was only renamed, the sockets and XDP still have it
            with self._dividing, suppress(OSError):
                self._give_back()
        elif self._division:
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
        if obstacle := sharing_obstacle(self.interface, read_links(self._namespace)):
            raise InputError(obstacle)
        self._divided = None
        super()._bind()
        try:
            self._table.attach()
        except OSError as error:
            raise InputError(self._explain_table(error)) from None

    def _explain(self, error: OSError) -> str:
        if error.errno == errno.ENODEV:
            return f"there is no interface {self.interface}; create it, or fix the port's name"
        return super()._explain(error)

    def _explain_table(self, error: OSError) -> str:
        if self._table_exists():
            return f"another router shares {self.interface} already; stop that one"
        fix = (
            "it needs CAP_NET_ADMIN; run as root"
            if error.errno == errno.EPERM
            else "it needs Linux 5.13 or later with nftables"
        )
        return f"cannot share {self.interface} ({os.strerror(error.errno or 0)}): {fix}"

    def _table_exists(self) -> bool:
        with suppress(OSError):
            return any(one.table == table_name(self.interface) for one in chains(self._namespace))
        return False

    def _silent_queue(self, resources: ExitStack) -> Queue:
        queue = open_queue(self._packet_socket(resources), resources)
        set_filter([queue.socket], None)
        return queue


class SharedPacketDriver(SharedDriver, PacketDriver):
    def _open_queue(self, resources: ExitStack) -> Queue:
        return self._silent_queue(resources)

    def _take(self, division: Division | None) -> None:
        set_filter([one.socket for one in self._queues], division)


class SelectingDriver(SharedDriver):
    """A program takes only plain transit traffic, by a trie. A second packet socket, which the
    first worker reads, has the usual filter for the rest."""

    _selector: Selector | None = None

    def _open_side(self) -> None:
        self._side = self._silent_queue(self._resources)
        self._side_c = ffi.new("struct dp_driver *")
        self._member = self._side.socket

    def _bind_member(self) -> None:
        self._member.bind((self.interface, ETH_P_ALL))

    def _attach_side(self, steps: Steps) -> None:
        side = self._side
        steps.call(lib.dp_packet_add, self._ports[0], self._side_c, side.socket.fileno(), side.ring)

    def _take(self, division: Division | None) -> None:
        if self._selector:
            self._selector.set(division, self.mac)
        # XDP takes its frames away, but a socket's filter does not.
        set_filter([self._side.socket], division, with_transit=self._settings.driver == "xdp")


class SharedTcDriver(SelectingDriver, PacketDriver):
    def _open_member(self) -> None:
        assert self._programs
        super()._open_member()
        self._selector = self._programs.selector
        self._open_side()

    def _attach_sockets(self, steps: Steps) -> None:
        super()._attach_sockets(steps)
        self._attach_side(steps)

    def _read_missed(self) -> int:
        return super()._read_missed() + read_missed(self._side)


class SharedXdpDriver(SelectingDriver, XdpDriver):
    def _open_member(self) -> None:
        self._open_side()

    def _use_selector(self, programs: PortPrograms) -> None:
        self._selector = programs.selector

    def _keep_tags(self) -> None:
        """A change of the offloads would outlast a crash, so `find_hazards` asks for it instead."""

    def _attach_sockets(self, steps: Steps) -> None:
        super()._attach_sockets(steps)
        if self._queues:
            self._attach_side(steps)

    def _read_missed(self) -> int:
        return super()._read_missed() + read_missed(self._side)
