"""The types of a map's keys and values, and their form in C: see csrc/core/map.h."""

import re
import socket
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum
from ipaddress import IPv4Address, IPv6Address
from typing import Any, NamedTuple, SupportsInt, get_args, get_origin, get_type_hints

from dataplane.engine.native import lib

MAPPED = bytes(10) + b"\xff\xff"
_MAC = re.compile(r"[0-9a-f]{2}(:[0-9a-f]{2}){5}", re.IGNORECASE)
_HOLDS = "a map holds numbers, addresses, tuples and named tuples"


class Scalar(Enum):
    """A number can be widened to a later kind of number."""

    BOOL = "bool"
    INT = "int"
    FLOAT = "float"
    ADDRESS = "IP address"
    MAC = "MAC address"

    def __str__(self) -> str:
        return self.value


NUMBERS = (Scalar.BOOL, Scalar.INT, Scalar.FLOAT)
_DECLARED: dict[object, Scalar] = {bool: Scalar.BOOL, int: Scalar.INT, float: Scalar.FLOAT}
_DECLARED |= dict.fromkeys((IPv4Address, IPv6Address, IPv4Address | IPv6Address), Scalar.ADDRESS)


@dataclass(frozen=True)
class Record:
    items: tuple["Layout", ...]
    kind: Any = tuple  # or a NamedTuple

    def __str__(self) -> str:
        return f"({', '.join(map(str, self.items))})"


Layout = Scalar | Record


class Layouts(NamedTuple):
    """None is not known yet."""

    key: Layout | None = None
    value: Layout | None = None

    def join(self, other: "Layouts") -> "Layouts":
        """Raises TypeError unless one map can hold both."""
        key, value = (join(a, b) if a and b else a or b for a, b in zip(self, other, strict=True))
        if max(len(words_of(key)), len(words_of(value))) > lib.DP_MAP_WORDS:
            raise TypeError(f"a key or a value has at most {lib.DP_MAP_WORDS * 8} bytes")
        return Layouts(key and _as_key(key), value)


def _as_key(layout: Layout) -> Layout:
    if isinstance(layout, Record):
        return Record(tuple(map(_as_key, layout.items)))
    return Scalar.INT if layout is Scalar.BOOL else layout


def join(one: Layout, other: Layout) -> Layout:
    if isinstance(one, Record) and isinstance(other, Record):
        if len(one.items) == len(other.items):
            kind = other.kind if one.kind is tuple else one.kind
            return Record(tuple(map(join, one.items, other.items)), kind)
    elif one in NUMBERS and other in NUMBERS:
        return max(one, other, key=NUMBERS.index)
    elif one is other:
        return one
    raise TypeError(f"it holds {one}, and so cannot hold {other}")


def declared(annotation: Any) -> Layout:
    if get_origin(annotation) is tuple and get_args(annotation):
        return Record(tuple(map(declared, get_args(annotation))))
    if isinstance(annotation, type) and hasattr(annotation, "_fields"):
        return Record(tuple(map(declared, get_type_hints(annotation).values())), annotation)
    if annotation not in _DECLARED:
        raise TypeError(f"{annotation!r} is not such a type; {_HOLDS}")
    return _DECLARED[annotation]


def layout_of(value: object) -> Layout:
    if isinstance(value, tuple | list) and value:
        return Record(
            tuple(map(layout_of, value)), type(value) if hasattr(value, "_make") else tuple
        )
    if isinstance(value, str) and _MAC.fullmatch(value):
        return Scalar.MAC
    if isinstance(value, str | IPv4Address | IPv6Address) and _address(value):
        return Scalar.ADDRESS
    if isinstance(value, bool | float):
        return Scalar.BOOL if isinstance(value, bool) else Scalar.FLOAT
    if hasattr(type(value), "__int__"):  # Scapy's flags are no Python ints
        return Scalar.INT
    raise TypeError(f"{value!r:.100} cannot be stored; {_HOLDS}")


def leaves_of(layout: Layout | None) -> Iterator[Scalar]:
    if isinstance(layout, Record):
        for item in layout.items:
            yield from leaves_of(item)
    elif layout:
        yield layout


def words_of(layout: Layout | None) -> list[Scalar]:
    """What each word belongs to."""
    return [one for one in leaves_of(layout) for _ in range(1 + (one is Scalar.ADDRESS))]


def newest(page: Callable[[int], Any]) -> list[tuple[Any, Any]]:
    """The entries in a map's pages. Of a key that several workers have, it takes the latest."""
    found, cursor = dict[Any, tuple[int, Any]](), 0
    while cursor is not None:
        rows, cursor = page(cursor)
        for key, stamp, value in map(tuples, rows):
            if stamp > found.get(key, (0,))[0]:
                found[key] = stamp, value
    return [(key, value) for key, (_, value) in found.items()]


def tuples(value: Any) -> Any:
    """JSON makes lists of them."""
    return tuple(map(tuples, value)) if isinstance(value, list) else value


def _address(value: object) -> bytes:
    text = str(value)
    try:
        if ":" in text:
            return socket.inet_pton(socket.AF_INET6, text)
        return MAPPED + socket.inet_pton(socket.AF_INET, text)
    except (OSError, ValueError):
        raise TypeError(f"{text!r:.100} is not an address; {_HOLDS}") from None


def encode(layout: Layout, value: Any) -> bytes:
    """The value must fit the layout."""
    if isinstance(layout, Record):
        return b"".join(map(encode, layout.items, value))
    if layout is Scalar.ADDRESS:
        return _address(value)
    if layout is Scalar.FLOAT:
        return struct.pack("d", (value if isinstance(value, float) else int(value)) + 0.0)
    number: SupportsInt = int(value.replace(":", ""), 16) if layout is Scalar.MAC else value
    if not -(2**63) <= int(number) < 2**63:
        raise OverflowError(f"{number} does not fit; a map's integers have 64 bits and a sign")
    return struct.pack("q", int(number))


def decode(layout: Layout, words: Iterator[bytes]) -> Any:
    """Addresses are text, as in Scapy's fields."""
    if isinstance(layout, Record):
        items = [decode(item, words) for item in layout.items]
        return tuple(items) if layout.kind is tuple else layout.kind(*items)
    data = next(words)
    if layout is Scalar.ADDRESS:
        data += next(words)
        if data.startswith(MAPPED):
            return socket.inet_ntop(socket.AF_INET, data[12:])
        return socket.inet_ntop(socket.AF_INET6, data)
    (number,) = struct.unpack("d" if layout is Scalar.FLOAT else "q", data)
    if layout is Scalar.MAC:
        return (number % 2**48).to_bytes(6).hex(":")
    return bool(number) if layout is Scalar.BOOL else number
