"""Finds the settings of the host that would lose or double a port's packets."""

import socket
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from ipaddress import ip_address

from dataplane.engine.drivers import Namespace
from dataplane.engine.settings import Port
from dataplane.inputs import IPAddress

# From Linux's headers.
RTM_GETLINK, RTM_GETADDR, NLM_F_REQUEST_DUMP, NLMSG_MIN_TYPE = 18, 22, 0x301, 16
IFLA_ADDRESS, IFLA_IFNAME, IFLA_LINK, IFLA_LINKINFO, IFLA_LINK_NETNSID = 1, 3, 5, 18, 37
IFLA_INFO_KIND, IFLA_INFO_SLAVE_KIND, IFA_ADDRESS, IFA_LOCAL = 1, 4, 1, 2
IFLA_MTU, IFLA_OPERSTATE, _RUNNING = 4, 16, (b"\x00", b"\x06")  # unknown, and up
_MESSAGE, _ATTRIBUTE = struct.Struct("IH10x"), struct.Struct("HH")
_LINK, _ADDRESS = struct.Struct("4xi8x"), struct.Struct("4xi")  # each gives an interface's index


@dataclass(frozen=True)
class _Interface:
    mac: str
    mtu: int
    running: bool
    is_bridge: bool
    in_bridge: bool
    peer: int | None  # the index of a veth's other end, if it is in this namespace
    addresses: list[IPAddress]


def find_hazards(ports: Mapping[str, Port], namespace: Namespace) -> list[str]:
    """A line for each, with its mend. It changes nothing, and passes over what it cannot see."""
    try:
        names, interfaces = _interfaces(namespace)
    except OSError:
        return []
    return [
        f"port {name}: {hazard}"
        for name, port in ports.items()
        if (dev := port.interface or name) in names
        for hazard in _hazards(port, dev, interfaces[names[dev]], interfaces, namespace)
    ]


def find_obstacles(ports: Mapping[str, Port], namespace: Namespace) -> Iterator[str]:
    """What a router would find out by itself, once it is started."""
    names, interfaces = _interfaces(namespace)
    for name, port in ports.items():
        dev = port.interface or name
        if dev not in names:
            if port.driver != "tap" and not port.hotplug:
                yield f"port {name}: there is no interface {dev}; create it, or set `interface`"
            continue
        own = interfaces[names[dev]]
        if not own.running and port.driver != "tap":
            yield f"port {name}: {dev} is down; run `ip link set {dev} up`, and check its far end"
        if (port.mtu or 0) > own.mtu and port.driver != "tap":
            yield f"port {name}: the MTU of {dev} is lower; run: ip link set {dev} mtu {port.mtu}"


def _hazards(
    port: Port, dev: str, own: _Interface, others: Mapping[int, _Interface], namespace: Namespace
) -> Iterator[str]:
    def is_on(setting: str) -> bool:
        try:
            return namespace.read(f"/proc/sys/net/{setting}").strip() != "0"
        except OSError:
            return False

    for address in port.addresses:
        if address.ip in own.addresses:
            yield (
                f"the kernel has {address.ip} too, and answers in the router's place; "
                "remove it with `ip address del`, or give the port another"
            )
    far_end = own if port.driver == "tap" else others.get(own.peer or 0)
    bridged = own.is_bridge or (far_end and far_end.in_bridge)
    if bridged and port.offloads and is_on("bridge/bridge-nf-call-ip6tables"):
        yield (
            f"the bridge behind {dev} loses GSO frames with an SRH; set offloads = false, "
            "or run: sysctl net.bridge.bridge-nf-call-ip6tables=0"
        )
    if port.driver == "tap" or own.in_bridge or port.vlan or port.mac not in (None, own.mac):
        return  # the kernel does not route the router's frames on this interface
    doubled = f"the kernel forwards on {dev} too, which doubles packets or refuses them; run:"
    if is_on(f"ipv4/conf/{dev}/forwarding"):
        yield f"{doubled} sysctl net/ipv4/conf/{dev}/forwarding=0"
    if is_on("ipv6/conf/all/forwarding") and not is_on(f"ipv6/conf/{dev}/disable_ipv6"):
        yield f"{doubled} sysctl net/ipv6/conf/{dev}/disable_ipv6=1"


def _interfaces(namespace: Namespace) -> tuple[dict[str, int], dict[int, _Interface]]:
    """Their indices by name, and the interfaces by index."""
    names, interfaces = {}, {}
    for index, link in _dump(namespace, RTM_GETLINK, _LINK):
        kinds = dict(_records(link.get(IFLA_LINKINFO, b""), _ATTRIBUTE))
        has_peer = kinds.get(IFLA_INFO_KIND) == b"veth\0" and IFLA_LINK_NETNSID not in link
        names[link[IFLA_IFNAME][:-1].decode(errors="replace")] = index
        interfaces[index] = _Interface(
            mac=link.get(IFLA_ADDRESS, b"").hex(":"),
            mtu=struct.unpack("I", link[IFLA_MTU])[0],
            running=link.get(IFLA_OPERSTATE) in _RUNNING,
            is_bridge=kinds.get(IFLA_INFO_KIND) == b"bridge\0",
            in_bridge=kinds.get(IFLA_INFO_SLAVE_KIND) == b"bridge\0",
            peer=struct.unpack("i", link[IFLA_LINK])[0] if has_peer and IFLA_LINK in link else None,
            addresses=[],
        )
    for index, fields in _dump(namespace, RTM_GETADDR, _ADDRESS):
        packed = fields.get(IFA_LOCAL) or fields.get(IFA_ADDRESS, b"")
        if index in interfaces and len(packed) in (4, 16):
            interfaces[index].addresses.append(ip_address(packed))
    return names, interfaces


def _dump(
    namespace: Namespace, request: int, header: struct.Struct
) -> Iterator[tuple[int, dict[int, bytes]]]:
    """Without pyroute2, whose import would slow every router's start."""
    with namespace.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as sock:
        size = _MESSAGE.size + header.size
        sock.send(struct.pack("IHH", size, request, NLM_F_REQUEST_DUMP).ljust(size, b"\0"))
        while True:
            for kind, body in _records(sock.recv(1 << 16), _MESSAGE):
                if kind < NLMSG_MIN_TYPE:  # the end, or an error
                    return
                yield header.unpack_from(body)[0], dict(_records(body[header.size :], _ATTRIBUTE))


def _records(data: bytes, header: struct.Struct) -> Iterator[tuple[int, bytes]]:
    start = 0
    while start < len(data):
        length, kind = header.unpack_from(data, start)
        yield kind & 0x3FFF, data[start + header.size : start + length]
        start += (length + 3) & ~3
