"""The few questions that a router asks over netlink. Importing pyroute2 would slow its start."""

import socket
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from ipaddress import IPv4Interface, IPv6Interface, ip_interface

from dataplane.engine.drivers.namespace import Namespace

# From Linux's headers.
RTM_GETLINK, RTM_GETADDR, RTM_GETNSID, RTMGRP_LINK = 18, 22, 90, 1
NLM_F_REQUEST, NLM_F_DUMP, NLMSG_MIN_TYPE, NETNSA_NSID, NETNSA_FD = 1, 0x300, 16, 1, 3
IFLA_ADDRESS, IFLA_IFNAME, IFLA_MTU, IFLA_LINK, IFLA_MASTER = 1, 3, 4, 5, 10
IFLA_OPERSTATE, IFLA_LINKINFO, IFLA_LINK_NETNSID = 16, 18, 37
IFLA_INFO_KIND, IFLA_INFO_DATA, IFLA_INFO_SLAVE_KIND, IFA_ADDRESS, IFA_LOCAL = 1, 2, 4, 1, 2
IFLA_MACVLAN_MODE, MACVLAN_MODE_PASSTHRU = 1, 8
_RUNNING = (b"\x00", b"\x06")  # unknown, and up
_MESSAGE, _ATTRIBUTE = struct.Struct("IH10x"), struct.Struct("HH")
_LINK = struct.Struct("4xi8x")  # an interface's index
_ADDRESS = struct.Struct("xB2xi")  # a prefix length, and the same


@dataclass(frozen=True)
class LinkInfo:
    """An interface, as `ip -d link` shows it."""

    name: str
    kind: str  # empty for a NIC
    mac: str
    mtu: int
    running: bool
    takes_other_macs: bool
    bridge: int | None  # the index of the bridge that it is in
    peer: int | None  # the index of a veth's other end
    peer_namespace: int | None  # the id of that end's namespace, unless it is this one
    addresses: list[IPv4Interface | IPv6Interface] = field(default_factory=list)


def watch_links(namespace: Namespace) -> socket.socket:
    """A socket that becomes readable whenever an interface changes."""
    watcher = namespace.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
    watcher.bind((0, RTMGRP_LINK))
    watcher.setblocking(False)
    return watcher


def read_links(namespace: Namespace) -> dict[int, LinkInfo]:
    """By index."""
    links = {
        _LINK.unpack_from(body)[0]: _link(_attributes(body[_LINK.size :]))
        for body in _ask(namespace, RTM_GETLINK, bytes(_LINK.size), NLM_F_DUMP)
    }
    for body in _ask(namespace, RTM_GETADDR, bytes(_ADDRESS.size), NLM_F_DUMP):
        length, index = _ADDRESS.unpack_from(body)
        fields = _attributes(body[_ADDRESS.size :])
        packed = fields.get(IFA_LOCAL) or fields.get(IFA_ADDRESS, b"")
        if index in links and len(packed) in (4, 16):
            links[index].addresses.append(ip_interface((packed, length)))
    return links


def namespace_id(namespace: Namespace, other_fd: int) -> int | None:
    """The id by which `namespace` knows another."""
    question = bytes(4) + struct.pack("HHI", 8, NETNSA_FD, other_fd)
    for body in _ask(namespace, RTM_GETNSID, question):
        return _number(_attributes(body[4:]), NETNSA_NSID)
    return None


def _link(fields: dict[int, bytes]) -> LinkInfo:
    details = _attributes(fields.get(IFLA_LINKINFO, b""))
    kind = details.get(IFLA_INFO_KIND, b"")[:-1].decode()
    takes_other_macs = kind not in ("ipvlan", "ipvtap")
    if kind in ("macvlan", "macvtap"):
        mode = _number(_attributes(details.get(IFLA_INFO_DATA, b"")), IFLA_MACVLAN_MODE)
        takes_other_macs = mode == MACVLAN_MODE_PASSTHRU
    in_bridge = details.get(IFLA_INFO_SLAVE_KIND) == b"bridge\0"
    return LinkInfo(
        name=fields[IFLA_IFNAME][:-1].decode(errors="replace"),
        kind=kind,
        mac=fields.get(IFLA_ADDRESS, b"").hex(":"),
        mtu=_number(fields, IFLA_MTU) or 0,
        running=fields.get(IFLA_OPERSTATE) in _RUNNING,
        takes_other_macs=takes_other_macs,
        bridge=_number(fields, IFLA_MASTER) if in_bridge else None,
        peer=_number(fields, IFLA_LINK) if kind == "veth" else None,
        peer_namespace=_number(fields, IFLA_LINK_NETNSID),
    )


def _ask(namespace: Namespace, request: int, body: bytes, flags: int = 0) -> Iterator[bytes]:
    with namespace.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as sock:
        size = _MESSAGE.size + len(body)
        sock.send(struct.pack("IHH8x", size, request, NLM_F_REQUEST | flags) + body)
        while True:
            for kind, answer in _records(sock.recv(1 << 16), _MESSAGE):
                if kind < NLMSG_MIN_TYPE:  # the end, or an error
                    return
                yield answer
            if not flags & NLM_F_DUMP:
                return


def _number(fields: dict[int, bytes], kind: int) -> int | None:
    return struct.unpack("i", fields[kind])[0] if kind in fields else None


def _attributes(data: bytes) -> dict[int, bytes]:
    return dict(_records(data, _ATTRIBUTE))


def _records(data: bytes, header: struct.Struct) -> Iterator[tuple[int, bytes]]:
    start = 0
    while start < len(data):
        length, kind = header.unpack_from(data, start)
        yield kind & 0x3FFF, data[start + header.size : start + length]
        start += (length + 3) & ~3
