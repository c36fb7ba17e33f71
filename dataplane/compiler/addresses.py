"""Addresses and prefixes: Scapy's text, and the objects of `ipaddress`."""

from dataclasses import replace
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Any

from scapy.base_classes import Net

from dataplane.compiler import numbers
from dataplane.compiler.emitter import Emitter, all_of, any_of, not_
from dataplane.compiler.values import (
    MAPPED,
    Address,
    Const,
    Int,
    Refused,
    Value,
    address,
    address_text,
    integer,
    lifted,
    noun_of,
    packed_address,
)

Prefix = IPv4Network | IPv6Network | Net
_SPECIAL = {
    "is_multicast": ("224.0.0.0/4", "ff00::/8"),
    "is_link_local": ("169.254.0.0/16", "fe80::/10"),
    "is_loopback": ("127.0.0.0/8", "::1/128"),
    "is_unspecified": ("0.0.0.0/32", "::/128"),
}


def _is(a: Int, b: Int) -> Int:
    return numbers.compare(None, "==", a, b)


def ipv4(out: Emitter, bits: Int) -> Address:
    low = numbers.integral(out, "+", integer(MAPPED), bits)
    return Address(integer(0), low, integer(True))


def ipv4_bits(out: Emitter, value: Address) -> Int:
    return numbers.integral(out, "&", value.low, integer(2**32 - 1))


def assignable(value: Value) -> Address:
    """Scapy takes any spelling, and objects too."""
    if isinstance(value, Const) and (packed := packed_address(value.value)):
        return address(packed)
    if not isinstance(value := lifted(value), Address):
        raise Refused(f"{noun_of(value)} is not an IP address; give one")
    return value


def equal(a: Address, other: Value) -> Int:
    if isinstance(other, Const) and a.is_text and (packed := packed_address(other.value)):
        raise Refused(f"Scapy never spells an address so; write {address_text(packed)!r}")
    if not isinstance(other, Address):
        return integer(False)
    if a.is_text != other.is_text:
        raise Refused("text never equals an `ipaddress` object; use ip_address() or str() on one")
    return all_of([_is(a.is_ipv4, other.is_ipv4), _is(a.high, other.high), _is(a.low, other.low)])


def order(out: Emitter, sign: str, a: Address, b: Address) -> Int:
    if a.is_text or b.is_text:
        raise Refused("addresses that are text have no useful order; compare their ip_address()")
    out.check(_is(a.is_ipv4, b.is_ipv4), "the addresses are of two families")
    later = all_of([_is(a.high, b.high), numbers.compare(out, sign, a.low, b.low)])
    return any_of([numbers.compare(out, sign[0], a.high, b.high), later])


def is_in(out: Emitter, value: Address, prefix: Any) -> Int:
    """Scapy's `Net` takes text, and the networks of `ipaddress` take objects."""
    if isinstance(prefix, Net):
        is_ipv4, first, last = prefix.family == 4, prefix.start, prefix.stop
        if not value.is_text:
            raise Refused("Scapy's Net holds addresses that are text; use str()")
    elif value.is_text:
        raise Refused("a field's address is text; write ip_address(packet.src) in network")
    else:
        is_ipv4, first, last = prefix.version == 4, int(prefix[0]), int(prefix[-1])
    first, last = (one | MAPPED * is_ipv4 for one in (first, last))
    if first >> 64 == last >> 64:
        tests = [_is(value.high, integer(first >> 64))]
        tests.append(numbers.within(value.low, first % 2**64, last % 2**64))
    elif first % 2**64 == 0 == (last + 1) % 2**64:
        tests = [numbers.within(value.high, first >> 64, last >> 64)]
    else:
        tests = [numbers.within(_joined(out, value), first, last)]
    return all_of([value.is_ipv4 if is_ipv4 else not_(value.is_ipv4), *tests])


def _joined(out: Emitter, value: Address) -> Int:
    high = numbers.integral(out, "<<", value.high, integer(64))
    return numbers.integral(out, "|", high, value.low)


def as_integer(out: Emitter, value: Address) -> Value:
    if value.is_text:
        raise Refused("a field's address is text; write int(ip_address(packet.src))")
    return out.either(value.is_ipv4, lambda: ipv4_bits(out, value), lambda: _joined(out, value))


def from_integer(out: Emitter, number: Int, is_ipv4: Int) -> Value:
    def build(bits: int) -> Address:
        own = out.bind(numbers.narrow(out, number, 0, 2**bits - 1, "not an address"), "number")
        if bits == 32:
            return replace(ipv4(out, own), is_text=False)
        high = numbers.integral(out, ">>", own, integer(64))
        return Address(
            high, numbers.integral(out, "&", own, integer(2**64 - 1)), integer(False), False
        )

    return out.either(is_ipv4, lambda: build(32), lambda: build(128))


def as_object(out: Emitter, value: Value, version: int | None) -> Value:
    """`ip_address`, or with a version `IPv4Address` or `IPv6Address`."""
    if isinstance(value, Int):
        is_small = numbers.within(value := out.bind(value, "number"), 0, 2**32 - 1)
        return from_integer(out, value, integer(version == 4) if version else is_small)
    if not isinstance(value, Address):
        raise Refused(f"{noun_of(value)} is not an IP address or an integer; give one")
    if version:
        out.check(value.is_ipv4 if version == 4 else not_(value.is_ipv4), "the other IP version")
    return replace(
        value, is_text=False, is_ipv4=integer(version == 4) if version else value.is_ipv4
    )


def host_of(out: Emitter, network: IPv4Network | IPv6Network, index: Int) -> Value:
    count = network.num_addresses
    index = out.bind(numbers.narrow(out, index, -count, count - 1, "not in the network"), "index")
    offset = numbers.integral(out, "&", index, integer(count - 1))
    number = numbers.integral(out, "|", integer(int(network[0])), offset)
    return from_integer(out, number, integer(network.version == 4))


def attribute(out: Emitter, value: Address, name: str) -> Value | None:
    if value.is_text:
        return None
    if name == "version":
        return out.either(value.is_ipv4, lambda: Const(4), lambda: Const(6))
    tests = [is_in(out, value, ip_network(one)) for one in _SPECIAL.get(name, ())]
    return any_of(tests) if tests else None
