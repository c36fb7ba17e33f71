"""Drivers of an interface that is there already, and that may go and come again."""

import errno
import logging
import socket
import struct
import threading
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace

from dataplane.engine.drivers.base import Driver, made_up_mac
from dataplane.engine.drivers.device import SIOCGIFINDEX, SIOCGIFMTU
from dataplane.engine.native import CData, ffi, lib, mac_bytes
from dataplane.engine.port import Link
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError

# From Linux's headers.
SOL_PACKET, PACKET_ADD_MEMBERSHIP, PACKET_DROP_MEMBERSHIP = 263, 1, 2
PACKET_MR_PROMISC, PACKET_MR_ALLMULTI, PACKET_MR_UNICAST = 1, 2, 3
SIOCGIFHWADDR, ARPHRD_ETHER = 0x8927, 1

log = logging.getLogger("dataplane")


class ExistingDriver(Driver):
    """What `_binding` holds is made anew for each interface of that name."""

    _member: socket.socket  # a packet socket, for which the interface passes its frames up
    _promiscuous = False
    _mac_is_listed = False  # in the interface's filter, as a second address

    def attach(self, ports: Sequence[CData], steps: Steps) -> None:
        self._ports = ports
        self._attach_sockets(steps)

    def missed(self) -> int:
        with self._reading, suppress(OSError):  # once closed, the count stands
            self._missed += self._read_missed()
        return self._missed

    def link(self) -> Link:
        link = super().link()
        return link if self._is_bound() else replace(link, up=False)

    def follow(self, run: Callable[[Steps], object]) -> None:
        if self._is_bound():
            with suppress(OSError):
                self._follow_mac()
            return
        self._detach(run)
        try:
            self._bind()
        except OSError:  # it is not there, or has gone again
            pass
        except InputError as error:
            log.warning("%s", error)
        self._attach_sockets(steps := Steps())
        run(steps)

    def set_promiscuous(self, wanted: bool) -> None:
        if wanted != self._promiscuous and self._is_bound():
            option = PACKET_ADD_MEMBERSHIP if wanted else PACKET_DROP_MEMBERSHIP
            with suppress(OSError):
                self._join(PACKET_MR_PROMISC, option=option)
        self._promiscuous = wanted

    @abstractmethod
    def _bind_sockets(self, index: int, mtu: int) -> None:
        """It binds the member last. If it fails, they must still be fit to be attached."""

    @abstractmethod
    def _attach_sockets(self, steps: Steps) -> None: ...

    @abstractmethod
    def _read_missed(self) -> int:
        """Since the last call."""

    def _open(self) -> None:
        self.mac = self._settings.mac or made_up_mac(self.interface)
        self._missed: int = 0
        self._reading = threading.Lock()
        self._unbound: CData = ffi.new("struct dp_driver *")  # stands in while there is no socket
        self._binding = self._resources.enter_context(ExitStack())
        self._open_member()
        try:
            self._bind()
        except OSError as error:
            if not self._settings.hotplug or error.errno != errno.ENODEV:
                raise

    def _detach(self, run: Callable[[Steps], object]) -> None:
        """Lets the sockets be closed."""
        self.missed()
        steps = Steps()
        for port in self._ports:
            steps.call(lib.dp_packet_attach, port, self._unbound, -1, 0)
        run(steps)

    def _open_member(self) -> None:
        self._member = self._packet_socket(self._resources)

    def _is_bound(self) -> bool:
        return bool(self._member.getsockname()[0] == self.interface)

    def _interface_mac(self) -> str:
        kind, *hardware = self._device.ask(SIOCGIFHWADDR, "H6B")
        if kind != ARPHRD_ETHER:
            raise InputError(
                f"{self.interface} is not an Ethernet interface; use a veth, TAP or NIC"
            )
        return bytes(hardware).hex(":")

    def _follow_mac(self) -> None:
        """The router has the interface's MAC address, or else asks the filter to pass its own."""
        own = self._interface_mac()
        if not (self._settings.mac or self._settings.hotplug):
            self.mac = own
        elif self.mac != own and not self._mac_is_listed:
            self._join(PACKET_MR_UNICAST, mac_bytes(self.mac))
            self._mac_is_listed = True

    def _bind(self) -> None:
        self._mac_is_listed = False
        self._follow_mac()
        (mtu,), (index,) = self._device.ask(SIOCGIFMTU, "i"), self._device.ask(SIOCGIFINDEX, "i")
        if (self._settings.mtu or 0) > mtu:
            raise InputError(
                f"mtu {self._settings.mtu} is above the {mtu} of {self.interface}; lower it, "
                f"or run: ip link set {self.interface} mtu {self._settings.mtu}"
            )
        self._join(PACKET_MR_ALLMULTI)
        if self._promiscuous:
            self._join(PACKET_MR_PROMISC)
        self._bind_sockets(index, mtu)

    def _packet_socket(self, resources: ExitStack) -> socket.socket:
        """With protocol 0 it receives nothing."""
        return resources.enter_context(self._namespace.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))

    def _join(self, kind: int, mac: bytes = b"", option: int = PACKET_ADD_MEMBERSHIP) -> None:
        (index,) = self._device.ask(SIOCGIFINDEX, "i")
        request = struct.pack("iHH8s", index, kind, len(mac), mac)
        self._member.setsockopt(SOL_PACKET, option, request)

    def _explain(self, error: OSError) -> str:
        if error.errno == errno.ENODEV:
            return (
                f"there is no interface {self.interface}; create it, set `interface` to one that "
                '`ip link` lists, use driver = "tap", or set hotplug = true to wait for it'
            )
        if isinstance(error, PermissionError):
            return (
                f"opening {self.interface} needs CAP_NET_RAW; run as root, or try it without "
                "privilege in `dataplane lab` or `dataplane replay`"
            )
        return super()._explain(error)
