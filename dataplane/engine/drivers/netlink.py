"""The few questions that a router asks over netlink. Importing pyroute2 would slow its start."""

import select
import socket
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from ipaddress import IPv4Interface, IPv6Interface, ip_address, ip_interface
from typing import NamedTuple

from dataplane.engine.drivers.namespace import Namespace
from dataplane.inputs import IPAddress

# From Linux's headers.
RTM_NEWLINK, RTM_DELLINK, RTM_GETLINK, RTM_DELADDR, RTM_GETADDR = 16, 17, 18, 21, 22
RTM_NEWNEIGH, RTM_GETNEIGH, RTM_GETRULE, RTM_GETNSID = 28, 30, 34, 90
RTMGRP_LINK, RTMGRP_NEIGH, RTMGRP_IPV4_IFADDR, RTMGRP_IPV6_IFADDR = 1, 4, 0x10, 0x100
NDA_DST, NDA_LLADDR, NUD_REACHABLE, NUD_STALE, NUD_STATIC, IFLA_VRF_TABLE = 1, 2, 2, 4, 0xC0, 1
NUD_FAILED, IFA_F_DADFAILED, FRA_PRIORITY, FRA_L3MDEV = 0x20, 8, 6, 19
NLM_F_REQUEST, NLM_F_DUMP, NLMSG_MIN_TYPE, NETNSA_NSID, NETNSA_FD = 1, 0x300, 16, 1, 3
IFLA_ADDRESS, IFLA_IFNAME, IFLA_MTU, IFLA_LINK, IFLA_MASTER = 1, 3, 4, 5, 10
IFLA_OPERSTATE, IFLA_LINKINFO, IFLA_LINK_NETNSID = 16, 18, 37
IFLA_INFO_KIND, IFLA_INFO_DATA, IFLA_INFO_SLAVE_KIND, IFA_ADDRESS, IFA_LOCAL = 1, 2, 4, 1, 2
IFLA_MACVLAN_MODE, MACVLAN_MODE_PASSTHRU = 1, 8
_RUNNING = (b"\x00", b"\x06")  # unknown, and up
MESSAGE, _ATTRIBUTE = struct.Struct("IH10x"), struct.Struct("HH")
_LINK = struct.Struct("4xiI4x")  # an interface's index and flags
_ADDRESS = struct.Struct("xBBxi")  # a prefix length, flags, and an interface's index
_NEIGHBOUR = struct.Struct("B3xiH2x")  # its family, its interface and its state


@dataclass(frozen=True)
class LinkInfo:
    """An interface, as `ip -d link` shows it."""

    name: str
    kind: str  # empty for a NIC
    mac: str
    mtu: int
    is_up: bool
    running: bool
    takes_other_macs: bool
    bridge: int | None  # the index of the bridge that it is in
    master: int | None  # the same, or that of its bond or VRF
    table: int | None  # of a VRF
    lower: int | None  # the index of the interface that it is on top of
    peer: int | None  # the index of a veth's other end
    peer_namespace: int | None  # the id of that end's namespace, unless it is this one
    addresses: list[IPv4Interface | IPv6Interface] = field(default_factory=list)


def watch(namespace: Namespace, groups: int) -> socket.socket:
    """A socket that gets the notices of those groups."""
    watcher = namespace.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
    watcher.bind((0, groups))
    watcher.setblocking(False)
    return watcher


def watch_links(namespace: Namespace) -> socket.socket:
    """It becomes readable whenever an interface or one of its addresses changes."""
    return watch(namespace, RTMGRP_LINK | RTMGRP_IPV4_IFADDR | RTMGRP_IPV6_IFADDR)


def is_readable(sock: socket.socket) -> bool:
    (poll := select.poll()).register(sock, select.POLLIN)
    return bool(poll.poll(0))


def drain(watcher: socket.socket) -> None:
    while True:
        try:
            watcher.recv(1)
        except BlockingIOError:
            return
        except OSError:  # notices were lost, which the caller does not need
            pass


def parse_link(body: bytes) -> tuple[int, LinkInfo]:
    return _LINK.unpack_from(body)[0], _link(
        attributes(body[_LINK.size :]), bool(_LINK.unpack_from(body)[1] & 1)
    )


def read_links(namespace: Namespace) -> dict[int, LinkInfo]:
    """By index."""
    links = dict(map(parse_link, ask(namespace, RTM_GETLINK, bytes(_LINK.size), NLM_F_DUMP)))
    for body in ask(namespace, RTM_GETADDR, bytes(_ADDRESS.size), NLM_F_DUMP):
        length, flags, index = _ADDRESS.unpack_from(body)
        fields = attributes(body[_ADDRESS.size :])
        packed = fields.get(IFA_LOCAL) or fields.get(IFA_ADDRESS, b"")
        if index in links and len(packed) in (4, 16) and not flags & IFA_F_DADFAILED:
            has_peer = fields.get(IFA_ADDRESS, packed) != packed  # whose prefix length that is
            links[index].addresses.append(
                ip_interface((packed, 8 * len(packed) if has_peer else length))
            )
    return links


class Neighbour(NamedTuple):
    dev: int  # its interface's index
    address: IPAddress
    mac: str | None  # unless the kernel has doubts
    is_static: bool
    is_confirmed: bool
    is_gone: bool


def _neighbours(messages: Iterable[tuple[int, bytes]]) -> Iterator[Neighbour]:
    for kind, body in messages:
        (family, index, state), fields = (
            _NEIGHBOUR.unpack_from(body),
            attributes(body[_NEIGHBOUR.size :]),
        )
        if family not in (socket.AF_INET, socket.AF_INET6) or NDA_DST not in fields:
            continue
        mac, address = fields.get(NDA_LLADDR, b""), ip_address(fields[NDA_DST])
        if mac and (len(mac) != 6 or mac[0] & 1):  # the kernel has entries for groups too
            continue
        is_known = kind == RTM_NEWNEIGH and mac and state & (NUD_REACHABLE | NUD_STALE | NUD_STATIC)
        states = (
            bool(state & NUD_STATIC),
            bool(state & NUD_REACHABLE),
            kind != RTM_NEWNEIGH or bool(state & NUD_FAILED),
        )
        yield Neighbour(index, address, mac.hex(":") if is_known else None, *states)


def read_neighbours(namespace: Namespace) -> Iterator[Neighbour]:
    bodies = ask(namespace, RTM_GETNEIGH, bytes(_NEIGHBOUR.size), NLM_F_DUMP)
    return _neighbours((RTM_NEWNEIGH, body) for body in bodies)


def neighbour_news(watcher: socket.socket) -> Iterator[Neighbour | None]:
    """Some of what a socket has received. None stands for notices that were lost."""
    for _ in range(1000):
        try:
            yield from _neighbours(records(watcher.recv(1 << 16), MESSAGE))
        except BlockingIOError:
            return
        except OSError:
            yield None


def has_policy_rules(namespace: Namespace) -> bool:
    """Whether `ip rule` has any but the kernel's own."""
    for family in (socket.AF_INET, socket.AF_INET6):
        for body in ask(namespace, RTM_GETRULE, bytes([family]) + bytes(11), NLM_F_DUMP):
            fields, is_selective = attributes(body[12:]), any(body[1:4])
            is_usual = (
                number(fields, FRA_PRIORITY) in (None, 32765, 32766, 32767) and body[4] >= 253
            )
            if is_selective or not (is_usual or FRA_L3MDEV in fields):
                return True
    return False


def namespace_id(namespace: Namespace, other_fd: int) -> int | None:
    """The id by which `namespace` knows another."""
    which = bytes(4) + attribute(NETNSA_FD, struct.pack("I", other_fd))
    for body in ask(namespace, RTM_GETNSID, which):
        return number(attributes(body[4:]), NETNSA_NSID)
    return None


def _link(fields: dict[int, bytes], is_up: bool) -> LinkInfo:
    details = attributes(fields.get(IFLA_LINKINFO, b""))
    kind = details.get(IFLA_INFO_KIND, b"")[:-1].decode()
    data = (
        attributes(details.get(IFLA_INFO_DATA, b""))
        if kind in ("macvlan", "macvtap", "vrf")
        else {}
    )
    takes_other_macs = kind not in ("ipvlan", "ipvtap")
    if kind in ("macvlan", "macvtap"):
        mode = number(data, IFLA_MACVLAN_MODE)
        takes_other_macs = mode == MACVLAN_MODE_PASSTHRU
    in_bridge = details.get(IFLA_INFO_SLAVE_KIND) == b"bridge\0"
    return LinkInfo(
        name=fields[IFLA_IFNAME][:-1].decode(errors="replace"),
        kind=kind,
        mac=fields.get(IFLA_ADDRESS, b"").hex(":"),
        mtu=number(fields, IFLA_MTU) or 0,
        is_up=is_up,
        running=fields.get(IFLA_OPERSTATE) in _RUNNING,
        takes_other_macs=takes_other_macs,
        bridge=number(fields, IFLA_MASTER) if in_bridge else None,
        master=number(fields, IFLA_MASTER),
        table=number(data, IFLA_VRF_TABLE, "I") if kind == "vrf" else None,
        lower=number(fields, IFLA_LINK),
        peer=number(fields, IFLA_LINK) if kind == "veth" else None,
        peer_namespace=number(fields, IFLA_LINK_NETNSID),
    )


def question(request: int, body: bytes, flags: int) -> bytes:
    return struct.pack("IHH8x", MESSAGE.size + len(body), request, NLM_F_REQUEST | flags) + body


def attribute(kind: int, data: bytes) -> bytes:
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(data), kind) + data + bytes(-len(data) % 4)


def ask(
    namespace: Namespace,
    request: int,
    body: bytes,
    flags: int = 0,
    protocol: int = socket.NETLINK_ROUTE,
) -> Iterator[bytes]:
    with namespace.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol) as sock:
        sock.send(question(request, body, flags))
        while True:
            for kind, answer in records(sock.recv(1 << 16), MESSAGE):
                if kind < NLMSG_MIN_TYPE:  # the end, or an error
                    return
                yield answer
            if not flags & NLM_F_DUMP:
                return


def number(fields: dict[int, bytes], kind: int, code: str = "i") -> int | None:
    return struct.unpack(code, fields[kind])[0] if kind in fields else None


def attributes(data: bytes) -> dict[int, bytes]:
    return dict(records(data, _ATTRIBUTE))


def records(data: bytes, header: struct.Struct) -> Iterator[tuple[int, bytes]]:
    start = 0
    while start < len(data):
        length, kind = header.unpack_from(data, start)
        yield kind & 0x3FFF, data[start + header.size : start + length]
        start += (length + 3) & ~3
