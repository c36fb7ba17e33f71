"""What the compiler knows of a Python value: its type, and the C expressions that hold its parts.

The expressions have no effects and read no memory that may change, so they can be used anywhere.
"""

import socket
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from ipaddress import IPv4Address, IPv6Address
from typing import Any, ClassVar

from dataplane.engine.state.layouts import Scalar, layout_of

C_INTEGERS = {
    "int64_t": (-(2**63), 2**63 - 1),
    "uint64_t": (0, 2**64 - 1),
    "int128_t": (1 - 2**127, 2**127 - 1),
    "uint128_t": (0, 2**128 - 1),
}
EXACT = 2**53  # a float holds all integers up to this
MAPPED = 0xFFFF << 32
MAX_LENGTH = 65600  # of a frame


class Refused(Exception):
    """The code is outside the subset. The message ends with a way to write it."""

    place = ""


class Mismatch(Exception):
    """No one type holds two values."""


@dataclass(frozen=True)
class Value:
    noun: ClassVar[str] = "this value"


@dataclass(frozen=True, eq=False)
class Const(Value):
    value: Any

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Const):
            return False
        plain = type(self.value) in (int, bool, float, str, bytes, tuple)
        return self.value is other.value or (plain and repr(self.value) == repr(other.value))

    def __hash__(self) -> int:
        return hash(type(self.value))


NONE, ONE, BIG = Const(None), Const(1), Const("big")


@dataclass(frozen=True)
class Int(Value):
    """`c` has the first of C_INTEGERS that holds its range, unless it is a literal or a bool."""

    noun = "an integer"
    c: str
    low: int
    high: int
    is_bool: bool = False

    @property
    def ctype(self) -> str:
        return "bool" if self.is_bool else ctype_for(self.low, self.high) or ""

    @property
    def known(self) -> int | None:
        return self.low if self.low == self.high else None


@dataclass(frozen=True)
class Float(Value):
    noun, ctype = "a float", "double"
    c: str
    may_be_int: bool = False  # in Python, on some paths


@dataclass(frozen=True)
class Pointer(Value):
    ctype = "const uint8_t *"
    c: str


Leaf = Int | Float | Pointer


@dataclass(frozen=True)
class Flags(Value):
    noun = "a field of flags"
    bits: Int
    names: Any  # None if they depend on the packet


@dataclass(frozen=True)
class Address(Value):
    """IPv4 is held as ::ffff:a.b.c.d. Scapy's fields are text, and `ipaddress` makes objects."""

    noun = "an address"
    high: Int
    low: Int
    is_ipv4: Int
    is_text: bool = True


@dataclass(frozen=True)
class Mac(Value):
    noun = "a MAC address"
    bits: Int


@dataclass(frozen=True)
class Port(Value):
    noun = "a port's name"
    index: Int


@dataclass(frozen=True)
class Choice(Value):
    noun = "one of several texts"
    index: Int
    options: tuple[Any, ...]


@dataclass(frozen=True)
class Tuple(Value):
    noun = "a tuple or list"
    items: tuple[Value, ...]
    kind: Any = tuple  # or list, or a NamedTuple


@dataclass(frozen=True)
class Maybe(Value):
    noun = "a value that may be None"
    present: Int
    value: Value


@dataclass(frozen=True)
class Bytes(Value):
    noun = "bytes"
    start: Pointer
    length: Int
    in_frame: bool = False
    has_headers: bool = False  # of the frame, so that writing a field may change it


@dataclass(frozen=True)
class Layer(Value):
    """A layer of the frame, with all that follows it."""

    noun = "a packet"
    index: Int
    classes: frozenset[type] | None = None  # it has one of these


@dataclass(frozen=True)
class Tlv(Value):
    noun = "a TLV"
    layer: Int
    offset: Int


@dataclass(frozen=True)
class SrhList(Value):
    """An SRH's `addresses` or `tlv_objects`."""

    noun = "an SRH's list"
    layer: Int
    name: str


@dataclass(frozen=True)
class OptionList(Value):
    """With `is_dict` it is a dict of them, which no longer follows the packet."""

    noun = "TCP's options"
    layer: Int
    is_dict: bool = False


@dataclass(frozen=True)
class OptionValue(Value):
    """`width` is 1 or 2 for a number, 8 for a Timestamp, and 0 for anything else. `place` says
    which option it was read from. An integer that may stand in its place has 0 there."""

    noun = "a TCP option's value"
    bits: Int
    width: Int
    place: Int


@dataclass(frozen=True)
class Encoded(Value):
    """A new list for that field of an SRH."""

    noun = "a list for an SRH"
    data: Bytes
    name: str


@dataclass(frozen=True)
class Header(Value):
    """A layer that the function has made. It exists only once it is put into the frame."""

    noun = "a new layer"
    cls: Any
    names: tuple[str, ...]
    values: tuple[Value, ...]


@dataclass(frozen=True)
class Chain(Value):
    noun = "a new packet"
    headers: tuple[Header, ...]
    tail: Value = NONE  # or a Layer


@dataclass(frozen=True)
class Sending(Value):
    noun = "a Send"
    frame: Value
    port: Value


@dataclass(frozen=True)
class Series(Value):
    """A `range`, or `enumerate` or `reversed` of something."""

    noun = "an iterator"
    kind: Any
    arguments: tuple[Value, ...]


@dataclass(frozen=True)
class Method(Value):
    noun = "a method"
    owner: Value
    name: str


@dataclass(frozen=True)
class Stale(Value):
    """A variable that compiled code can no longer use."""

    why: str


@dataclass(frozen=True)
class Unknown(Value):
    """A map's value, until a later pass knows its type."""

    name: str


def noun_of(value: Value) -> str:
    if isinstance(value, Const) and isinstance(value.value, type):
        return f"the class {value.value.__name__}"
    return f"{value.value!r:.40}" if isinstance(value, Const) else value.noun


def ctype_for(low: int, high: int) -> str | None:
    return next((name for name, (a, b) in C_INTEGERS.items() if a <= low and high <= b), None)


def integer(number: int) -> Int:
    if not (ctype := ctype_for(number, number)):
        raise Refused("compiled integers have at most 128 bits; use a smaller one")
    if -(2**31) < number < 2**31:
        c = f"({number:d})" if number < 0 else f"{number:d}"
    elif 0 < number < 2**64:
        c = f"{ctype[:-2].upper()}_C({number:#x})"
    else:
        high, low = divmod(number % 2**128, 2**64)
        c = f"(({ctype})((uint128_t){high:#x}u << 64 | {low:#x}u))"
    return Int(c, int(number), int(number), isinstance(number, bool))


def boolean(c: str) -> Int:
    return Int(c, 0, 1, is_bool=True)


def unsigned(c: str, bits: int) -> Int:
    """`c` may have any unsigned type."""
    return Int(f"({ctype_for(0, 2**bits - 1)}){c}", 0, 2**bits - 1)


def real(number: float) -> Float:
    special = {"inf": "INFINITY", "-inf": "(-INFINITY)", "nan": "NAN"}
    return Float(
        special.get(repr(number), f"({number!r})" if repr(number)[0] == "-" else repr(number))
    )


def packed_address(text: object) -> bytes | None:
    for family in (socket.AF_INET, socket.AF_INET6) if isinstance(text, str) else ():
        with suppress(OSError, ValueError):
            return socket.inet_pton(family, str(text))
    return None


def address_text(packed: bytes) -> str:
    return socket.inet_ntop(socket.AF_INET if len(packed) == 4 else socket.AF_INET6, packed)


def address(packed: bytes, is_text: bool = True) -> Address:
    high, low = divmod(int.from_bytes(packed) | MAPPED * (len(packed) == 4), 2**64)
    return Address(integer(high), integer(low), integer(len(packed) == 4), is_text)


def is_mac(text: object) -> bool:
    with suppress(TypeError):
        return isinstance(text, str) and layout_of(text) is Scalar.MAC
    return False


def lifted(value: Value) -> Value:
    """A constant as a value of its type, if compiled code has that type. Text is an address only
    if Scapy would write it so."""
    if not isinstance(value, Const):
        return value
    one = value.value
    if isinstance(one, int | float):
        return integer(one) if isinstance(one, int) else real(one)
    if isinstance(one, IPv4Address | IPv6Address):
        return address(one.packed, is_text=False)
    if (packed := packed_address(one)) and address_text(packed) == one:
        return address(packed)
    if is_mac(one) and one == one.lower():
        return Mac(integer(int(one.replace(":", ""), 16)))
    if type(one) is bytes and len(one) <= MAX_LENGTH:
        text = "".join(f"\\{byte:o}" for byte in one)
        return Bytes(Pointer(f'((const uint8_t *)"{text}")'), integer(len(one)))
    if isinstance(one, tuple | list):
        return Tuple(tuple(map(Const, one)), type(one))
    return value


def parts_of(value: Value) -> dict[str, Any]:
    """Its fields that hold values, or tuples of them."""
    found = (
        {} if isinstance(value, Const) else {f.name: getattr(value, f.name) for f in fields(value)}
    )
    return {
        name: one
        for name, one in found.items()
        if isinstance(one, Value) or (isinstance(one, tuple) and one and isinstance(one[0], Value))
    }


def walk(value: Value) -> Iterator[Value]:
    yield value
    for part in parts_of(value).values():
        for one in part if isinstance(part, tuple) else [part]:
            yield from walk(one)


def leaves_of(value: Value) -> list[Leaf]:
    return [one for one in walk(value) if isinstance(one, Leaf)]


def with_leaves(value: Value, expression: Callable[[Any], str]) -> Any:
    """The same type with other expressions. A known integer keeps its literal."""
    if isinstance(value, Int) and value.known is not None:
        return replace(integer(value.known), is_bool=value.is_bool)
    if isinstance(value, Leaf):
        return replace(value, c=expression(value))
    changed: dict[str, Any] = {
        name: tuple(with_leaves(one, expression) for one in part)
        if isinstance(part, tuple)
        else with_leaves(part, expression)
        for name, part in parts_of(value).items()
    }
    return replace(value, **changed) if changed else value


def type_of(value: Value) -> Value:
    return with_leaves(value, lambda _: "")  # type: ignore[no-any-return]


def common(one: Value, other: Value) -> Value:
    """The type that holds both."""
    for a, b in ((one, other), (other, one)):
        if isinstance(a, Stale) or isinstance(b, Unknown):
            return type_of(a)
    if one == other:
        return type_of(one)
    if NONE in (one, other) or Maybe in (type(one), type(other)):
        inner = [x.value if isinstance(x, Maybe) else x for x in (one, other) if x != NONE]
        return Maybe(boolean(""), common(inner[0], inner[-1]))
    return _common_kind(lifted(one), lifted(other))


def _as_option(value: Value) -> Value:
    is_plain = isinstance(value, Int) and not value.is_bool
    return OptionValue(value, integer(2), integer(0)) if is_plain else value  # type: ignore[arg-type]


def _common_kind(one: Value, other: Value) -> Value:
    if OptionValue in (type(one), type(other)):
        one, other = _as_option(one), _as_option(other)
    if isinstance(one, Int) and isinstance(other, Int):
        if ctype_for(low := min(one.low, other.low), high := max(one.high, other.high)):
            return type_of(Int("", low, high, one.is_bool and other.is_bool))
    elif isinstance(one, Int | Float) and isinstance(other, Int | Float):
        if all(max(-x.low, x.high) <= EXACT for x in (one, other) if isinstance(x, Int)):
            return Float("", any(isinstance(x, Int) or x.may_be_int for x in (one, other)))
    elif isinstance(one, Flags | Int) and isinstance(other, Flags | Int):
        bits = common(*(x.bits if isinstance(x, Flags) else x for x in (one, other)))
        names = [getattr(x, "names", None) for x in (one, other)]
        assert isinstance(bits, Int)
        return Flags(bits, names[0] if names[0] == names[1] else None)
    elif type(one) is type(other) and not isinstance(one, Const):
        parts = [field.name for field in fields(one)]
        return type(one)(*(_common_part(n, getattr(one, n), getattr(other, n)) for n in parts))
    raise Mismatch


def _common_part(name: str, one: Any, other: Any) -> Any:
    if isinstance(one, Value):
        return common(one, other)
    if isinstance(one, tuple) and one and isinstance(one[0], Value) and len(one) == len(other):
        return tuple(map(common, one, other))
    if name == "classes":
        return one and other and one | other
    if name in ("in_frame", "has_headers"):
        return one or other
    if name != "c" and one != other:
        raise Mismatch
    return "" if name == "c" else one


def aligned(kind: Value, value: Value) -> Iterator[tuple[Leaf, Leaf]]:
    """Each leaf of a type that holds `value`, with the part of `value` that goes there."""
    if isinstance(kind, Const | Stale):
        return
    if isinstance(kind, Maybe) and not isinstance(value, Maybe):
        value = Maybe(integer(value != NONE), value)
    if isinstance(kind, Flags) and not isinstance(value, Flags):
        value = Flags(value, None)  # type: ignore[arg-type]
    if value == NONE or isinstance(value, Unknown):
        yield from ((leaf, integer(0)) for leaf in leaves_of(kind))
    elif isinstance(kind, Leaf):
        yield kind, lifted(value)  # type: ignore[misc]
    else:
        value = _as_option(lifted(value)) if isinstance(kind, OptionValue) else lifted(value)
        for name, part in parts_of(kind).items():
            own = getattr(value, name)
            for pair in zip(part, own, strict=True) if isinstance(part, tuple) else [(part, own)]:
                yield from aligned(*pair)
