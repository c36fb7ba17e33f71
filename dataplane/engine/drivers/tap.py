"""TAP interfaces, which the router makes."""

import errno
import fcntl
import os
import struct
from collections.abc import Sequence

from dataplane.engine.drivers.base import Driver, made_up_mac
from dataplane.engine.drivers.device import IFF_UP, SIOCGIFFLAGS, SIOCGIFMTU
from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.port import Link, Offloads
from dataplane.engine.workers.steps import Steps

# From Linux's headers.
SIOCSIFFLAGS, SIOCSIFMTU, TUNSETIFF, TUNSETOFFLOAD = 0x8914, 0x8922, 0x400454CA, 0x400454D0
TUNGETIFF = 0x800454D2
IFF_TAP, IFF_MULTI_QUEUE, IFF_NO_PI, IFF_VNET_HDR = 0x2, 0x100, 0x1000, 0x4000
TUN_CHECKSUM_AND_TSO = 0x0F


class TapDriver(Driver):
    """The interface is the kernel's end of the cable, so the router's end has a MAC of its own."""

    def attach(self, ports: Sequence[CData], steps: Steps) -> None:
        self._c = ffi.new("struct dp_driver[]", len(ports))
        for index, port in enumerate(ports):
            steps.call(lib.dp_tap_attach, port, self._c + index, self._fds[index % len(self._fds)])
            if index >= len(self._fds):
                steps.set(self._c + index, receive=ffi.NULL)

    def _open_queue(self, flags: int) -> int:
        fd = self._namespace.open_tun()
        self._resources.callback(os.close, fd)
        os.set_blocking(fd, False)
        flags |= IFF_TAP | IFF_NO_PI | IFF_VNET_HDR
        fcntl.ioctl(fd, TUNSETIFF, struct.pack("16sH22x", self.interface.encode(), flags))
        return fd

    def _open(self) -> None:
        self.mac = made_up_mac(self.interface)
        try:
            flags = IFF_MULTI_QUEUE if self._workers > 1 else 0
            self._fds = [self._open_queue(flags) for _ in range(self._workers)]
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            # It was made beforehand, the other way. With one queue only the first worker reads.
            self._fds = [self._open_queue(flags ^ IFF_MULTI_QUEUE)]
        fcntl.ioctl(
            self._fds[0], TUNSETOFFLOAD, TUN_CHECKSUM_AND_TSO if self._settings.offloads else 0
        )
        # A TAP that root made for this user needs no privilege, as long as it is left as it is.
        if self._settings.mtu not in (None, *self._device.ask(SIOCGIFMTU, "i")):
            self._device.ask(SIOCSIFMTU, "i", self._settings.mtu)
        (state,) = self._device.ask(SIOCGIFFLAGS, "H")
        if not state & IFF_UP:
            self._device.ask(SIOCSIFFLAGS, "H", state | IFF_UP)
        (self._mtu,) = self._device.ask(SIOCGIFMTU, "i")
        if self._programs:
            index = self.index_in(self._namespace)
            self._resources.push(self._programs.attach_tc(self._namespace, index, self.mac))

    def _offloads(self) -> Offloads:
        return self._software_offloads()

    def _link_when_absent(self) -> Link:
        # It may have moved to another namespace, where it still works.
        return Link(self.mac, self._mtu, self._exists(), self._offloads())

    def _exists(self) -> bool:
        """Asks the kernel, because a worker may learn of the deletion later than we do."""
        try:
            fcntl.ioctl(self._fds[0], TUNGETIFF, bytes(40))
        except OSError:
            return False
        return True

    def _explain(self, error: OSError) -> str:
        if isinstance(error, PermissionError):
            return (
                f"making the TAP {self.interface} needs CAP_NET_ADMIN and access to /dev/net/tun; "
                "run as root, or use a veth"
            )
        if isinstance(error, FileNotFoundError):
            return "there is no /dev/net/tun; load the module with `modprobe tun`"
        if error.errno in (errno.EINVAL, errno.EBUSY):
            return f"{self.interface} exists and is in use, or is not a TAP; choose another name"
        return super()._explain(error)
