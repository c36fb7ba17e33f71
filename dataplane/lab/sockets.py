"""Sockets in a lab's hosts, for either IP version."""

import socket
import struct
from contextlib import ExitStack

from dataplane.inputs import IPAddress
from dataplane.lab.host import Host

_JOIN_GROUP, _JOIN_SOURCE_GROUP, _HOPS, _BUFFER = 42, 46, 64, 4 << 20
_LEVELS = {4: socket.IPPROTO_IP, 6: socket.IPPROTO_IPV6}


def open_socket(
    host: Host, peer: IPAddress, port: int = 0, kind: int = socket.SOCK_DGRAM
) -> socket.socket:
    """One that does not block, of the IP version of `peer`. With a `port` it is bound: to `peer`
    for TCP, and else to all addresses."""
    is_ipv6 = peer.version == 6
    with ExitStack() as resources:
        sock = resources.enter_context(
            host.socket(socket.AF_INET6 if is_ipv6 else socket.AF_INET, kind)
        )
        sock.setblocking(False)
        if kind == socket.SOCK_DGRAM:
            hops = socket.IPV6_MULTICAST_HOPS if is_ipv6 else socket.IP_MULTICAST_TTL
            sock.setsockopt(_LEVELS[peer.version], hops, _HOPS)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        if port:
            sock.bind((str(peer) if kind == socket.SOCK_STREAM else "", port))
        resources.pop_all()
    return sock


def _sockaddr(address: IPAddress) -> bytes:
    if address.version == 6:
        return struct.pack("H6x120s", socket.AF_INET6, address.packed)
    return struct.pack("H2x124s", socket.AF_INET, address.packed)


def join_group(sock: socket.socket, group: IPAddress, source: IPAddress | None = None) -> None:
    """For as long as the socket is open."""
    request = bytes(8) + _sockaddr(group) + (_sockaddr(source) if source else b"")
    sock.setsockopt(_LEVELS[group.version], _JOIN_SOURCE_GROUP if source else _JOIN_GROUP, request)
