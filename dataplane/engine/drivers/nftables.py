"""Keeps the router's frames from the kernel's stack, with an nftables table on one interface.

A packet socket gets its frames before that hook. The table belongs to its netlink socket, so the
kernel removes it however the process ends, and `nft flush ruleset` leaves it alone.
"""

import os
import socket
import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from dataplane.engine.drivers import netlink
from dataplane.engine.drivers.division import (
    DESTINATIONS,
    ETHERTYPES,
    Division,
    Rule,
    has_type,
    leads_to,
)
from dataplane.engine.drivers.namespace import Namespace
from dataplane.engine.drivers.netlink import attribute

# From Linux's headers.
NETLINK_NETFILTER, SOL_NETLINK, NETLINK_CAP_ACK = 12, 270, 10
_SUBSYSTEM, _BATCH_BEGIN, _BATCH_END, _ERROR = 10, 16, 17, 2
_NEW_TABLE, _DELETE_TABLE, _NEW_CHAIN, _GET_CHAIN, _NEW_RULE, _DELETE_RULE = 0, 2, 3, 4, 6, 8
_NEW_SET, _NEW_ELEMENTS, _DELETE_ELEMENTS = 9, 12, 14
_REQUEST, _EXCLUSIVE, _CREATE, _APPEND, _NESTED = 1, 0x200, 0x400, 0x800, 0x8000
_NETDEV, _OWNED, _DROP, _ACCEPT, _FORWARD, _POSTROUTING = 5, 2, 0, 1, 2, 4
_PROTOCOL, _PACKET_TYPE = 1, 19
_IP_FAMILIES, _ADDRESS_TYPES = (1, 2, 10), {4: 7, 6: 8}
_PRIORITY = 1000  # behind the host's own ingress chains
_Request = tuple[int, int, bytes]  # a type, flags, and attributes


def _number(kind: int, value: int) -> bytes:
    return attribute(kind, struct.pack("!I", value))


def _text(kind: int, text: str) -> bytes:
    return attribute(kind, text.encode() + b"\0")


def _nest(kind: int, *parts: bytes) -> bytes:
    return attribute(kind | _NESTED, b"".join(parts))


def _data(kind: int, value: bytes) -> bytes:
    return _nest(kind, attribute(1, value))


def _expression(name: str, *parts: bytes) -> bytes:
    return _nest(1, _text(1, name), _nest(2, *parts))


def _load(offset: int, size: int) -> bytes:
    """Offsets count from their own header, so that `nft` prints a table that it can read again."""
    base, offset = (1, offset - 14) if offset >= 14 else (0, offset)
    return _expression(
        "payload", _number(1, 1), _number(2, base), _number(3, offset), _number(4, size)
    )


def _meta(key: int) -> bytes:
    return _expression("meta", _number(2, key), _number(1, 1))


def _compare(value: bytes, equal: bool) -> bytes:
    return _expression("cmp", _number(1, 1), _number(2, not equal), _data(3, value))


def _matching(rule: Rule) -> Iterator[bytes]:
    for offset, size, value, mask, equal in rule:
        yield _load(offset, size)
        if mask:
            sizes = _number(1, 1), _number(2, 1), _number(3, size)
            yield _expression(
                "bitwise", *sizes, _data(4, mask.to_bytes(size)), _data(5, bytes(size))
            )
        yield _compare(value.to_bytes(size), equal)


def _rules(division: Division) -> Iterator[tuple[Iterable[bytes], int]]:
    """A frame with a VLAN tag shows that as its ethertype, and so matches none that drops."""
    yield [_meta(_PACKET_TYPE), _compare(bytes([socket.PACKET_HOST]), equal=False)], _ACCEPT
    yield from ((_matching(rule), _DROP) for rule in division.taken())
    for version, ethertype in ETHERTYPES.items():
        address = _load(DESTINATIONS[version], 4 if version == 4 else 16)
        is_listed = _expression("lookup", _text(1, f"host{version}"), _number(2, 1))
        # Only after this test does `nft` print the address with the type that its set has.
        protocol = _meta(_PROTOCOL), _compare(ethertype.to_bytes(2), equal=True)
        yield [*protocol, address, is_listed], _ACCEPT
    for prefix, is_left in division.longest_first():
        yield _matching(leads_to(prefix)), _ACCEPT if is_left else _DROP
    yield from ((_matching((has_type(one),)), _DROP) for one in ETHERTYPES.values())


def table_name(dev: str) -> str:
    return f"dataplane-{dev}"


class IngressTable:
    """It passes everything until `set` is called."""

    def __init__(self, namespace: Namespace, dev: str) -> None:
        self._dev, self._table = dev, _text(1, table_name(dev))
        self._socket = namespace.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_NETFILTER)
        self._socket.setsockopt(SOL_NETLINK, NETLINK_CAP_ACK, 1)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 22)
        self._is_made = False

    def close(self) -> None:
        self._socket.close()

    def attach(self) -> None:
        """To the interface that has the name now."""
        hook = _nest(4, _number(1, 0), _number(2, _PRIORITY), _text(3, self._dev))
        requests = [(_DELETE_TABLE, 0, b"")] * self._is_made
        requests += [(_NEW_TABLE, _CREATE | _EXCLUSIVE, _number(2, _OWNED))]
        requests += [(_NEW_CHAIN, _CREATE, _text(3, "ingress") + hook + _text(7, "filter"))]
        for version, kind in _ADDRESS_TYPES.items():
            shape = _number(4, kind) + _number(5, 4 if version == 4 else 16) + _number(10, version)
            requests.append((_NEW_SET, _CREATE, _text(2, f"host{version}") + shape))
        self._commit(requests)
        self._is_made = True

    def set(self, division: Division | None) -> None:
        chain = _text(2, "ingress")
        requests, addresses = [(_DELETE_RULE, 0, chain)], division.addresses if division else ()
        for version in ETHERTYPES:
            name = _text(2, f"host{version}")
            keys = [_nest(1, _data(1, one.packed)) for one in addresses if one.version == version]
            requests.append((_DELETE_ELEMENTS, 0, name))
            for start in range(0, len(keys), 1000):
                requests.append(
                    (_NEW_ELEMENTS, _CREATE, name + _nest(3, *keys[start : start + 1000]))
                )
        for matches, verdict in _rules(division) if division else ():
            last = _expression("immediate", _number(1, 0), _nest(2, _nest(2, _number(1, verdict))))
            requests.append((_NEW_RULE, _CREATE | _APPEND, chain + _nest(4, *matches, last)))
        self._commit(requests)

    def _commit(self, requests: Iterable[_Request]) -> None:
        """The kernel applies all or none before `send` returns, and answers only with errors."""

        def message(kind: int, flags: int, family: int, body: bytes) -> bytes:
            head = struct.pack("IHH8x", 20 + len(body), kind, _REQUEST | flags)
            return head + struct.pack("!BxH", family, _SUBSYSTEM) + body

        inner = (
            message(_SUBSYSTEM << 8 | kind, flags, _NETDEV, self._table + body)
            for kind, flags, body in requests
        )
        self._socket.send(
            message(_BATCH_BEGIN, 0, 0, b"") + b"".join(inner) + message(_BATCH_END, 0, 0, b"")
        )
        if errors := [*self._errors()]:
            raise OSError(errors[0], os.strerror(errors[0]))

    def _errors(self) -> Iterator[int]:
        while True:
            try:
                answer = self._socket.recv(1 << 16, socket.MSG_DONTWAIT)
            except BlockingIOError:
                return
            kind, code = struct.unpack_from("4xH10xi", answer)
            yield from [-code] * (kind == _ERROR and code != 0)


class Chain(NamedTuple):
    table: str
    sees_transit: bool  # it filters or translates what the kernel forwards


def chains(namespace: Namespace) -> Iterator[Chain]:
    request = _SUBSYSTEM << 8 | _GET_CHAIN
    for body in netlink.ask(namespace, request, bytes(4), netlink.NLM_F_DUMP, NETLINK_NETFILTER):
        fields = netlink.attributes(body[4:])
        hook = netlink.attributes(fields.get(4, b"")).get(1)
        number, is_nat = hook and int.from_bytes(hook), fields.get(7) == b"nat\0"
        sees_transit = number == _FORWARD or (is_nat and number == _POSTROUTING)
        yield Chain(
            fields[1][:-1].decode(errors="replace"), body[0] in _IP_FAMILIES and sees_transit
        )
