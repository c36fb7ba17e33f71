"""Opens Linux interfaces for the engine."""

import array
import errno
import fcntl
import hashlib
import logging
import mmap
import os
import socket
import struct
from abc import ABC, abstractmethod
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from dataplane.engine.native import CData, ffi, lib, mac_bytes
from dataplane.engine.settings import Port
from dataplane.engine.worker import Link
from dataplane.inputs import InputError

# From Linux's headers; the same on x86-64 and Arm.
SOL_PACKET = 263
PACKET_ADD_MEMBERSHIP, PACKET_RX_RING, PACKET_STATISTICS, PACKET_COPY_THRESH = 1, 5, 6, 7
PACKET_VERSION, PACKET_VNET_HDR, PACKET_IGNORE_OUTGOING = 10, 15, 23
PACKET_MR_ALLMULTI, PACKET_MR_UNICAST, TPACKET_V2, ETH_P_ALL = 2, 3, 1, 3
PACKET_DROP_MEMBERSHIP, PACKET_QDISC_BYPASS, PACKET_MR_PROMISC = 2, 20, 1
SIOCETHTOOL, ETHTOOL_GTSO = 0x8946, 0x1E
SO_SNDBUFFORCE, SO_RCVBUFFORCE = 32, 33
SIOCGIFFLAGS, SIOCSIFFLAGS, SIOCGIFMTU, SIOCSIFMTU = 0x8913, 0x8914, 0x8921, 0x8922
SIOCGIFHWADDR, SIOCGIFINDEX = 0x8927, 0x8933
IFF_UP, IFF_RUNNING, IFF_TAP, IFF_NO_PI, IFF_VNET_HDR = 0x1, 0x40, 0x2, 0x1000, 0x4000
TUNSETIFF, TUNSETOFFLOAD = 0x400454CA, 0x400454D0
TUN_CHECKSUM_AND_TSO = 0x0F
ARPHRD_ETHER, RTMGRP_LINK = 1, 1

SOCKET_BUFFER = 8 << 20
log = logging.getLogger("dataplane")


class Namespace(Protocol):
    """The network namespace that an interface is in."""

    def socket(self, family: int, type: int, proto: int = 0) -> socket.socket: ...
    def open_tun(self) -> int: ...
    def read(self, path: str) -> str: ...


class OwnNamespace:
    def socket(self, family: int, type: int, proto: int = 0) -> socket.socket:
        return socket.socket(family, type, proto)

    def open_tun(self) -> int:
        return os.open("/dev/net/tun", os.O_RDWR)

    def read(self, path: str) -> str:
        return Path(path).read_text()


def watch_links(namespace: Namespace) -> socket.socket:
    """A socket that becomes readable whenever an interface changes."""
    watcher = namespace.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
    watcher.bind((0, RTMGRP_LINK))
    watcher.setblocking(False)
    return watcher


def _made_up_mac(interface: str) -> str:
    return (b"\x02" + hashlib.sha256(interface.encode()).digest()[:5]).hex(":")


class Driver(ABC):
    """An open interface. `resources` closes it."""

    mac: str

    def __init__(self, name: str, port: Port, namespace: Namespace, resources: ExitStack) -> None:
        self.interface = port.interface or name
        self._settings = port
        self._namespace = namespace
        self._resources = resources
        self._control = resources.enter_context(namespace.socket(socket.AF_INET, socket.SOCK_DGRAM))
        self._c = ffi.new("struct dp_driver *")
        try:
            self._open()
        except OSError as error:
            raise InputError(self._explain(error)) from None

    def link(self) -> Link:
        try:
            (flags,) = self._ask(SIOCGIFFLAGS, "H")
            (mtu,) = self._ask(SIOCGIFMTU, "i")
        except OSError:
            return self._link_when_absent()
        return Link(self.mac, mtu, bool(flags & IFF_UP and flags & IFF_RUNNING), offloads=True)

    def follow(self) -> None:  # noqa: B027
        """Takes up an interface that has come, or come back."""

    def set_promiscuous(self, wanted: bool) -> None:  # noqa: B027
        """Asks for the frames to other MAC addresses too."""

    @abstractmethod
    def attach(self, port: CData) -> None: ...

    def missed(self) -> int:
        return 0

    @abstractmethod
    def _open(self) -> None: ...

    def _link_when_absent(self) -> Link:
        return Link(self.mac, up=False)

    def _explain(self, error: OSError) -> str:
        return f"cannot open {self.interface}: {error.strerror}"

    def _ask(self, request: int, layout: str, *values: object) -> tuple[int, ...]:
        """One ioctl on a `struct ifreq`."""
        given = struct.pack(layout, *values) if values else b""
        question = struct.pack("16s24s", self.interface.encode(), given)
        return struct.unpack_from(layout, fcntl.ioctl(self._control, request, question), 16)


class PacketDriver(Driver):
    _promiscuous = False

    def attach(self, port: CData) -> None:
        lib.dp_packet_attach(port, self._c, self._socket.fileno(), self._ring)

    def missed(self) -> int:
        with suppress(OSError):  # once closed, the count stands
            _, drops = struct.unpack(
                "II", self._socket.getsockopt(SOL_PACKET, PACKET_STATISTICS, 8)
            )
            self._missed += drops
        return self._missed

    def link(self) -> Link:
        link = super().link()
        if not self._is_bound():
            return replace(link, up=False)
        return replace(link, offloads=self._segments_tcp()) if self._settings.hotplug else link

    def follow(self) -> None:
        if not self._is_bound():
            try:
                self._bind()
            except OSError:  # it is not there, or has gone again
                pass
            except InputError as error:
                log.warning("%s", error)

    def set_promiscuous(self, wanted: bool) -> None:
        if wanted != self._promiscuous and self._is_bound():
            option = PACKET_ADD_MEMBERSHIP if wanted else PACKET_DROP_MEMBERSHIP
            with suppress(OSError):
                self._join(PACKET_MR_PROMISC, option=option)
        self._promiscuous = wanted

    def _is_bound(self) -> bool:
        return bool(self._socket.getsockname()[0] == self.interface)

    def _segments_tcp(self) -> bool:
        answer = array.array("I", [ETHTOOL_GTSO, 0])
        with suppress(OSError):
            self._ask(SIOCETHTOOL, "P", answer.buffer_info()[0])
        return bool(answer[1])

    def _interface_mac(self) -> str:
        kind, *hardware = self._ask(SIOCGIFHWADDR, "H6B")
        if kind != ARPHRD_ETHER:
            raise InputError(
                f"{self.interface} is not an Ethernet interface; use a veth, TAP or NIC"
            )
        return bytes(hardware).hex(":")

    def _bind(self) -> None:
        own = self._interface_mac()
        (mtu,) = self._ask(SIOCGIFMTU, "i")
        if (self._settings.mtu or 0) > mtu:
            raise InputError(
                f"mtu {self._settings.mtu} is above the {mtu} of {self.interface}; lower it, "
                f"or run: ip link set {self.interface} mtu {self._settings.mtu}"
            )
        self._join(PACKET_MR_ALLMULTI)
        if self.mac != own:
            self._join(PACKET_MR_UNICAST, mac_bytes(self.mac))
        if self._promiscuous:
            self._join(PACKET_MR_PROMISC)
        self._socket.bind((self.interface, ETH_P_ALL))

    def _open(self) -> None:
        hotplug = self._settings.hotplug
        own = _made_up_mac(self.interface) if hotplug else self._interface_mac()
        self.mac = self._settings.mac or own
        # Protocol 0 receives nothing until the socket is bound.
        sock = self._socket = self._namespace.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        self._resources.enter_context(sock)
        self._missed: int = 0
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
        self._map_ring()
        # Without a carrier the kernel's queue swallows frames and reports success.
        sock.setsockopt(SOL_PACKET, PACKET_QDISC_BYPASS, hotplug)
        try:
            self._bind()
        except OSError as error:
            if not hotplug or error.errno != errno.ENODEV:
                raise

    def _map_ring(self) -> None:
        size = lib.DP_RING_SLOT * lib.DP_RING_SLOTS
        shape = (lib.DP_RING_BLOCK, size // lib.DP_RING_BLOCK, lib.DP_RING_SLOT, lib.DP_RING_SLOTS)
        self._socket.setsockopt(SOL_PACKET, PACKET_RX_RING, struct.pack("4I", *shape))
        memory = self._resources.enter_context(mmap.mmap(self._socket.fileno(), size))
        self._ring = self._resources.enter_context(ffi.from_buffer("uint8_t[]", memory))

    def _join(self, kind: int, mac: bytes = b"", option: int = PACKET_ADD_MEMBERSHIP) -> None:
        (index,) = self._ask(SIOCGIFINDEX, "i")
        request = struct.pack("iHH8s", index, kind, len(mac), mac)
        self._socket.setsockopt(SOL_PACKET, option, request)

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


class TapDriver(Driver):
    """The interface is the kernel's end of the cable, so the router's end has a MAC of its own."""

    def attach(self, port: CData) -> None:
        lib.dp_tap_attach(port, self._c, self._fd)

    def _open(self) -> None:
        self.mac = _made_up_mac(self.interface)
        self._fd = self._namespace.open_tun()
        self._resources.callback(os.close, self._fd)
        os.set_blocking(self._fd, False)
        flags = IFF_TAP | IFF_NO_PI | IFF_VNET_HDR
        fcntl.ioctl(self._fd, TUNSETIFF, struct.pack("16sH22x", self.interface.encode(), flags))
        fcntl.ioctl(self._fd, TUNSETOFFLOAD, TUN_CHECKSUM_AND_TSO if self._settings.offloads else 0)
        # A TAP that root made for this user needs no privilege, as long as it is left as it is.
        if self._settings.mtu not in (None, *self._ask(SIOCGIFMTU, "i")):
            self._ask(SIOCSIFMTU, "i", self._settings.mtu)
        (state,) = self._ask(SIOCGIFFLAGS, "H")
        if not state & IFF_UP:
            self._ask(SIOCSIFFLAGS, "H", state | IFF_UP)
        self._mtu = self.link().mtu

    def _link_when_absent(self) -> Link:
        # It may have moved to another namespace, where it still works.
        return Link(self.mac, self._mtu, up=self._c.fd >= 0, offloads=True)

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


DRIVERS: dict[str, type[Driver]] = {"packet": PacketDriver, "tap": TapDriver}
