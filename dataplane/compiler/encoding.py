"""Converts between a field's bytes and Python's values."""

from collections.abc import Callable

from scapy.fields import ThreeBytesField

from dataplane.compiler import addresses, data, numbers
from dataplane.compiler.context import Context
from dataplane.compiler.emitter import not_
from dataplane.compiler.layers import Field, Kind
from dataplane.compiler.values import (
    Address,
    Bytes,
    Const,
    Flags,
    Int,
    Mac,
    Pointer,
    Refused,
    Value,
    integer,
    is_mac,
    lifted,
    noun_of,
    unsigned,
)

Store = Callable[[int, int, str], None]  # gets an offset, a size of up to 8 bytes, and C for them


def range_of(field: Field) -> tuple[int, int]:
    half = 2 ** (field.size - 1)
    return (-half, half - 1) if field.kind is Kind.SIGNED else (0, 2 * half - 1)


def decode(out: Context, field: Field, header: str) -> Value:
    """For a field of a fixed size. The result reads memory, so bind it."""
    start = f"{header} + {field.span[0]}"
    match field.kind:
        case Kind.UNSIGNED:
            return unsigned(field.load(header), field.size)
        case Kind.SIGNED:
            return Int(f"(int64_t)(int{field.size}_t){field.load(header)}", *range_of(field))
        case Kind.FLAGS:
            return Flags(unsigned(field.load(header), field.size), field.flags)
        case Kind.IPV4:
            return addresses.ipv4(out, unsigned(field.load(header), 32))
        case Kind.MAC:
            return Mac(unsigned(field.load(header), 48))
        case Kind.BYTES:
            return Bytes(Pointer(f"({start})"), integer(field.size // 8), True, True)
    return ipv6_at(start)


def ipv6_at(start: str) -> Address:
    high, low = (unsigned(f"dp_get({start}{more}, 8)", 64) for more in ("", " + 8"))
    return Address(high, low, integer(False))


def number_for(field: Field, value: Value) -> Int:
    """A constant may be the name of a value, or of flags."""
    if isinstance(value, Const) and isinstance(value.value, str):
        try:
            value = Const(int(field.scapy.any2i(None, value.value)))
        except Exception:
            raise Refused(
                f"`{field.name}` has no value {value.value!r:.40}; give a number"
            ) from None
    value = lifted(value)
    if not isinstance(value := value.bits if isinstance(value, Flags) else value, Int):
        raise Refused(f"`{field.name}` takes an integer, and not {noun_of(value)}; use int()")
    return value


def is_buildable(field: Field, value: Int) -> Int:
    """Whether Scapy would put it into the field, if need be without its high bits."""
    if not field.wraps:
        return numbers.within(value, *range_of(field))
    is_packed = isinstance(field.scapy, ThreeBytesField)
    return numbers.within(value, 0, 2**32 - 1) if is_packed else integer(True)


def encode_number(field: Field, value: Int, header: str, store: Store) -> None:
    (first, count, behind), mask = field.span, 2**field.size - 1
    c = f"(uint64_t){value.c}"
    c = c if value.low >= 0 and value.high <= mask else f"({c} & {mask:#x}u)"
    if field.little_endian:
        c = f"__builtin_bswap64({c}) >> {64 - field.size}"
    if field.size < 8 * count:
        others = 2 ** (8 * count) - 1 - (mask << behind)
        c = f"(dp_get({header} + {first}, {count}) & {others:#x}u) | {c} << {behind}"
    store(first, count, c)


def encode_address(out: Context, kind: Kind, offset: int, value: Value, store: Store) -> None:
    if kind is Kind.MAC:
        if isinstance(value, Const) and is_mac(value.value):
            value = lifted(Const(value.value.lower()))
        if not isinstance(value, Mac):
            raise Refused(f"{noun_of(value)} is not a MAC address; give one")
        store(offset, 6, value.bits.c)
        return
    own = addresses.assignable(value)
    out.check(own.is_ipv4 if kind is Kind.IPV4 else not_(own.is_ipv4), "the other IP version")
    if kind is Kind.IPV4:
        store(offset, 4, f"(uint32_t){own.low.c}")
    else:
        store(offset, 8, own.high.c)
        store(offset + 8, 8, own.low.c)


def encode_bytes(out: Context, field: Field, value: Value, store: Store) -> None:
    own, (first, count, _) = data.as_bytes(value), field.span
    if own.length.known != count:
        raise Refused(f"`{field.name}` has {count} bytes; give exactly so many")
    own = data.concatenate(out, [own]) if own.in_frame else own
    for at in range(0, count, 8):
        store(first + at, min(8, count - at), f"dp_get({own.start.c} + {at}, {min(8, count - at)})")
