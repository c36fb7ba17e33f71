"""Values of the type `bytes`."""

from dataclasses import replace

from dataplane.compiler import numbers
from dataplane.compiler.context import Context
from dataplane.compiler.emitter import all_of
from dataplane.compiler.values import (
    MAX_LENGTH,
    NONE,
    Bytes,
    Const,
    Int,
    Pointer,
    Refused,
    Value,
    boolean,
    integer,
    lifted,
    noun_of,
    unsigned,
)


def length(c: str, most: int = MAX_LENGTH) -> Int:
    return Int(f"(int64_t)({c})", 0, most)


def is_bytes(value: Value) -> bool:
    return isinstance(value, Bytes) or (isinstance(value, Const) and type(value.value) is bytes)


def as_bytes(value: Value) -> Bytes:
    """Scapy's fields take text too."""
    if isinstance(value, Bytes):
        return value
    if not isinstance(value, Const) or not isinstance(data := value.value, bytes | str):
        raise Refused(f"{noun_of(value)} is not bytes; use to_bytes() for an integer")
    if not isinstance(
        value := lifted(Const(data.encode() if isinstance(data, str) else data)), Bytes
    ):
        raise Refused(f"a packet has at most {MAX_LENGTH} bytes; use fewer")
    return value


def concatenate(out: Context, pieces: list[Bytes]) -> Bytes:
    name, size = out.buffer(sum(one.length.high for one in pieces)), integer(0)
    for one in pieces:
        out.emit(f"memcpy({name} + {size.c}, {one.start.c}, {one.length.c});")
        size = out.bind(numbers.integral(out, "+", size, one.length), "size")
    return Bytes(Pointer(name), size)


def position(out: Context, index: Value, count: Int) -> Int:
    """Of an item of a sequence."""
    if not isinstance(index := lifted(out.usable(index)), Int):
        raise Refused(f"an index is an integer, and not {noun_of(index)}; use int()")
    index = out.bind(
        numbers.narrow(out, index, -count.high, max(count.high - 1, 0), "no such index"), "index"
    )
    own = out.either(
        numbers.compare(out, "<", index, integer(0)),
        lambda: numbers.integral(out, "+", index, count),
        lambda: index,
    )
    own = out.bind(own, "index")
    assert isinstance(own, Int)
    inside = [numbers.compare(out, ">=", own, integer(0)), numbers.compare(out, "<", own, count)]
    out.check(all_of(inside), "no such index")
    return numbers.ranged(
        numbers.cast(own, "int64_t"), "int64_t", max(own.low, 0), min(own.high, count.high - 1)
    )


def bound(out: Context, index: Value, count: Int, default: Int) -> Int:
    """One end of a slice."""
    if index == NONE:
        return default
    if not isinstance(index := lifted(out.usable(index)), Int):
        raise Refused(f"a slice has integers, and not {noun_of(index)}; use int()")
    index = numbers.narrow(out, index, -(2**62), 2**62)
    low, high = (
        (min(index.low, count.low), min(index.high, count.high))
        if index.low >= 0
        else (0, count.high)
    )
    if index.known is not None and index.known < 0:
        low, high = (max(0, one + index.known) for one in (count.low, count.high))
    return out.bind(numbers.ranged(f"dp_slice({index.c}, {count.c})", "int64_t", low, high), "end")


def cut(out: Context, value: Bytes, lower: Value, upper: Value, unit: int = 1) -> Bytes:
    count = numbers.integral(out, "//", value.length, integer(unit))
    start, end = bound(out, lower, count, integer(0)), bound(out, upper, count, count)
    size = numbers.extreme(out, ">", integer(0), numbers.integral(out, "-", end, start))
    assert isinstance(size, Int)
    first, last = (x.value if isinstance(x, Const) else ... for x in (lower, upper))
    if isinstance(first, int) and (first < 0 or (isinstance(last, int) and last >= 0)):
        most = -first if first < 0 else max(0, last - first)  # type: ignore[operator]
        size = numbers.ranged(size.c, "int64_t", min(size.low, most), min(size.high, most))
    size = numbers.integral(out, "*", size, integer(unit))
    pointer = Pointer(f"({value.start.c} + {start.c} * {unit})")
    return out.bind(replace(value, start=pointer, length=size), "slice")


def item(out: Context, value: Bytes, index: Value) -> Int:
    return out.bind(unsigned(f"{value.start.c}[{position(out, index, value.length).c}]", 8), "byte")


def has_at(out: Context, value: Bytes, part: Bytes, offset: str, sign: str) -> Int:
    """`sign` compares the two lengths."""
    same = boolean(f"!memcmp({value.start.c} + {offset}, {part.start.c}, {part.length.c})")
    return out.bind(all_of([numbers.compare(out, sign, value.length, part.length), same]), "same")


def contains(out: Context, value: Bytes, part: Bytes) -> Int:
    arguments = f"{value.start.c}, {value.length.c}, {part.start.c}, {part.length.c}"
    return out.bind(boolean(f"(memmem({arguments}) != NULL)"), "found")


def from_bytes(out: Context, value: Bytes, is_little: bool) -> Int:
    size = numbers.narrow(out, value.length, 0, 16)
    bits, name = 8 * size.high, out.name("number")
    at = f"{size.c} - 1 - i" if is_little else "i"
    out.emit(f"{'uint128_t' if bits > 64 else 'uint64_t'} {name} = 0;")
    out.emit(f"for (int64_t i = 0; i < {size.c}; i++)")
    out.emit(f"    {name} = {name} << 8 | {value.start.c}[{at}];")
    return unsigned(name, bits) if bits else integer(0)


def to_bytes(out: Context, value: Int, size: int, is_little: bool) -> Bytes:
    value = out.bind(
        numbers.narrow(out, value, 0, 256**size - 1, "it is too big for its bytes"), "number"
    )
    name = out.buffer(size)
    if size <= 8 and not is_little:
        out.emit(f"dp_put({name}, {size}, (uint64_t){value.c});")
        return Bytes(Pointer(name), integer(size))
    out.emit(f"for (int i = 0; i < {size}; i++)")
    at = "i" if is_little else f"{size - 1} - i"
    out.emit(f"    {name}[{at}] = i < 16 ? (uint8_t)((uint128_t){value.c} >> 8 * i) : 0;")
    return Bytes(Pointer(name), integer(size))
