"""Which of a shared interface's frames are the router's, and which the host's.

The router takes the untagged IP packets that are sent to the interface's MAC address, except those
for the host. Three filters in the kernel carry that out: the packet socket's, nftables, and XDP.
"""

import socket
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import ip_network
from typing import NamedTuple

from dataplane.engine.port import Selector
from dataplane.inputs import IPAddress, IPNetwork

ETHERTYPES, ARP = {4: 0x0800, 6: 0x86DD}, 0x0806
DESTINATIONS = {4: 30, 6: 38}  # in the frame
_ALWAYS_THE_HOSTS = ("fe80::/10", "ff00::/8", "169.254.0.0/16", "224.0.0.0/4", "255.255.255.255")
_ICMPV6, _ROUTING, _SRH = socket.IPPROTO_ICMPV6, socket.IPPROTO_ROUTING, 4
_ICMP, _TCP, _UDP = socket.IPPROTO_ICMP, socket.IPPROTO_TCP, socket.IPPROTO_UDP
_UNREACHABLE, _TIME_EXCEEDED, _FRAGMENT_BITS = 3, 11, 0x3FFF
_MLD_QUERY, _MLD_REPORTS = 130, (131, 132, 143)
_SYN, _RST, _ACK = 2, 4, 16


class Test(NamedTuple):
    """Of 1, 2 or 4 bytes of a frame. A `mask` of 0 stands for all their bits."""

    offset: int
    size: int
    value: int
    mask: int = 0
    equal: bool = True


Rule = tuple[Test, ...]  # all must hold


def has_type(ethertype: int) -> Test:
    return Test(12, 2, ethertype)


def leads_to(prefix: IPNetwork) -> Rule:
    words = zip(
        *(struct.iter_unpack("!I", one.packed) for one in (prefix[0], prefix.netmask)), strict=True
    )
    tests = [
        Test(DESTINATIONS[prefix.version] + 4 * index, 4, value, mask % 0xFFFFFFFF)
        for index, ((value,), (mask,)) in enumerate(words)
        if mask
    ]
    return has_type(ETHERTYPES[prefix.version]), *reversed(tests)


def _over_ipv6(protocol: int, *tests: Test) -> Rule:
    return has_type(ETHERTYPES[6]), Test(20, 1, protocol), *tests


def _over_ipv4(protocol: int, *tests: Test) -> Rule:
    """Of a packet without options."""
    return has_type(ETHERTYPES[4]), Test(14, 1, 0x45), Test(23, 1, protocol), *tests


def _selected(selector: Selector) -> Rule:
    protocol, source, destination, port, mask = selector
    address = source or destination
    assert address
    size, tests = len(address.packed), list[Test]()
    for one, shift in ((source, size), (destination, 0)):
        words = leads_to(ip_network(one))[1:] if one else ()
        tests += (word._replace(offset=word.offset - shift) for word in words)
    if protocol == _ROUTING:
        return _over_ipv6(protocol, Test(56, 1, _SRH), *tests)
    tests.insert(0, Test(DESTINATIONS[address.version] + size + 2, 2, port, mask % 0xFFFF))
    if address.version == 6:
        return _over_ipv6(protocol, *tests)
    return _over_ipv4(protocol, Test(20, 2, 0, _FRAGMENT_BITS), *tests)


@dataclass(frozen=True)
class Division:
    addresses: tuple[IPAddress, ...] = ()  # the host's, with those of this interface first
    prefixes: tuple[tuple[IPNetwork, bool], ...] = ()  # with whether each is left to the kernel
    protocols: frozenset[int] = frozenset()  # in which features get packets at those addresses
    ethertypes: frozenset[int] = frozenset()  # that the router has behaviours for
    has_groups: bool = False  # it has a multicast route
    selectors: tuple[Selector, ...] = ()
    is_querier: bool = False

    def longest_first(self) -> list[tuple[IPNetwork, bool]]:
        given = sorted(self.prefixes, key=lambda one: -one[0].prefixlen)
        return [*((ip_network(text), True) for text in _ALWAYS_THE_HOSTS), *given]

    def taken(self) -> Iterator[Rule]:
        """The features' own messages, which the host must not get although they are sent to it."""
        yield from map(_selected, self.selectors)
        for protocol in sorted(self.protocols - {_TCP, _UDP, _ICMP, _ICMPV6}):
            if protocol == _ROUTING:
                yield _over_ipv6(_ROUTING, Test(56, 1, _SRH), Test(60, 2, 0, equal=False))
            else:
                yield _over_ipv6(protocol)
                yield _over_ipv6(_ROUTING, Test(54, 1, protocol))

    def copied(self) -> Iterator[Rule]:
        """What both get."""
        yield from ((has_type(one),) for one in sorted({ARP, *self.ethertypes}))
        yield from (_over_ipv6(_ICMPV6, Test(54, 1, kind)) for kind in (135, 136))
        for kind in (_MLD_QUERY, *_MLD_REPORTS * self.is_querier):
            yield _over_ipv6(0, Test(54, 1, _ICMPV6), Test(62, 1, kind))
        if self.is_querier:
            yield has_type(ETHERTYPES[4]), Test(23, 1, socket.IPPROTO_IGMP)
        if self.protocols & {_ICMP, _ICMPV6}:
            yield _over_ipv6(_ICMPV6, Test(54, 1, 0, 0x80))
        for kind in (_UNREACHABLE, _TIME_EXCEEDED) if _ICMP in self.protocols else ():
            yield _over_ipv4(_ICMP, Test(34, 1, kind))
        # What may answer a health check.
        for flags in (_SYN | _ACK, _RST) if _TCP in self.protocols else ():
            yield _over_ipv6(_TCP, Test(67, 1, flags, flags))
            yield _over_ipv4(_TCP, Test(47, 1, flags, flags))
        if self.has_groups:  # those that reach beyond the link
            yield has_type(ETHERTYPES[6]), Test(38, 1, 0xFF), Test(39, 1, 0, 0x0C, equal=False)
            beyond = Test(30, 4, 0xE0000000, 0xFFFFFF00, equal=False)
            yield has_type(ETHERTYPES[4]), Test(30, 1, 0xE0, 0xF0), beyond
