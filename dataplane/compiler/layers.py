"""Reads the layout of a Scapy layer from its `fields_desc`.

Scapy's conditions and lengths are functions. They are learned by calling them with each value of
the fields that they read.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

from scapy import fields as scapy
from scapy.layers.inet import TCP
from scapy.layers.inet6 import IPv6ExtHdrSegmentRouting
from scapy.packet import Packet

_MOST_COMBINATIONS = 4096
_WITHOUT_BYTES = ("_PhantomAutoPadField", "_ICMPExtensionPadField", "_ICMPExtensionField")
_DISSECTING = ("pre_dissect", "do_dissect", "post_dissect", "dissect")


class Kind(Enum):
    UNSIGNED = "number"
    SIGNED = "signed number"
    FLAGS = "flags"
    IPV4 = "IPv4 address"
    IPV6 = "IPv6 address"
    MAC = "MAC address"
    BYTES = "bytes"
    REST = "bytes to the layer's end"
    ABSENT = "conditional field that is None"
    SRH_LIST = "list of an SRH"
    OTHER = "field that compiled code cannot read"


NUMBERS = (Kind.UNSIGNED, Kind.SIGNED, Kind.FLAGS)
_ADDRESSES = ((scapy.IPField, Kind.IPV4), (scapy.IP6Field, Kind.IPV6), (scapy.MACField, Kind.MAC))


@dataclass(frozen=True)
class Field:
    """`offset` and `size` are in bits. Fields that are equal are read and written alike."""

    name: str
    kind: Kind
    offset: int = 0
    size: int = 0
    little_endian: bool = False
    wraps: bool = False  # Scapy cuts off what does not fit, and does not raise
    lacks: int | None = None  # its value where the layer ends early
    flags: Any = None  # their names
    scapy: Any = field(default=None, compare=False)

    @property
    def span(self) -> tuple[int, int, int]:
        """The offset and number of the bytes that hold it, and the bits behind it in them."""
        first, end = self.offset // 8, -(-(self.offset + self.size) // 8)
        return first, end - first, 8 * end - self.offset - self.size

    def load(self, header: str) -> str:
        """As an unsigned number, in C."""
        first, count, behind = self.span
        c = f"dp_get({header} + {first}, {count})".replace(" + 0,", ",")
        if self.little_endian:
            c = f"(__builtin_bswap64({c}) >> {64 - self.size})"
        if self.size < 8 * count:
            c = f"({c} >> {behind} & {2**self.size - 1:#x})".replace(" >> 0 ", " ")
        return c


@dataclass(eq=False)
class Variant:
    """One layout of a class. A class has several if it has conditional fields."""

    cls: Any
    fields: dict[str, Field]
    size: int = 0  # of the fields that are fixed, in bytes
    may_end: int | None = None  # or it may have this many
    rest: str | None = None  # C for the length of what follows those, given the header `h`
    is_whole: bool = True  # if not, it takes the rest of the packet
    number: int = 0


@dataclass(eq=False)
class Model:
    variants: list[Variant]
    controls: list[Field]  # the fields that select the variant
    table: list[int]  # its number, by the bits of those

    def select(self, values: dict[str, int]) -> Variant:
        index = 0
        for one in self.controls:
            index = index << one.size | values[one.name] % 2**one.size
        return self.variants[self.table[index]]


class _Needs(BaseException):
    pass


class _Probe:
    """Stands for a packet that has only these fields."""

    def __init__(self, values: dict[Field, int]) -> None:
        self._values = {one.name: one.scapy.m2i(None, value) for one, value in values.items()}

    def __getattr__(self, name: str) -> Any:
        if name not in self._values:
            raise _Needs(name)
        return self._values[name]


def overrides(cls: type, *methods: str) -> bool:
    return any(getattr(cls, name, None) is not getattr(Packet, name, None) for name in methods)


def is_built_in(cls: type) -> bool:
    return cls.__module__.startswith(("scapy.", "dataplane."))


def model_of(cls: Any) -> Model:
    return _cached(cls) if is_built_in(cls) else _model(cls)


def _model(cls: Any) -> Model:
    controls: list[Field] = []
    while True:
        variants, table = dict[object, Variant](), list[int]()
        try:
            for values in itertools.product(*(range(2**one.size) for one in controls)):
                chosen = tuple(_choose(cls, _Probe(dict(zip(controls, values, strict=True)))))
                key = tuple(map(id, chosen))
                if key not in variants:
                    variants[key] = replace(_variant(cls, chosen), number=len(variants))
                table.append(variants[key].number)
            return Model([*variants.values()], controls, table)
        except _Needs as need:
            front = _variant(cls, [*itertools.takewhile(_is_unconditional, cls.fields_desc)])
            wanted = front.fields.get(need.args[0])
            bits = sum(one.size for one in controls) + (wanted.size if wanted else 0)
            if not wanted or wanted.kind not in NUMBERS or 2**bits > _MOST_COMBINATIONS:
                return Model([_cut_short(front)], [], [0])
            controls.append(wanted)


_cached = functools.cache(_model)


def _is_unconditional(one: Any) -> bool:
    return not isinstance(one, scapy.ConditionalField | scapy.MultipleTypeField)


def _choose(cls: Any, probe: Any) -> Iterator[Any]:
    """Each field that the packet has, or None."""
    for one in cls.fields_desc:
        try:
            if isinstance(one, scapy.ConditionalField):
                one = one.fld if one.cond(probe) else None
            if isinstance(one, scapy.MultipleTypeField):
                one = next((own for own, test in one.flds if test(probe)), one.dflt)
        except Exception:
            raise _Needs("") from None
        yield one


def _cut_short(variant: Variant) -> Variant:
    unread = {one.name: Field(one.name, Kind.OTHER) for one in variant.cls.fields_desc}
    return replace(variant, fields=unread | variant.fields, rest=None, is_whole=False)


def _variant(cls: Any, chosen: Any) -> Variant:
    variant, offset = Variant(cls, {}), 0
    if overrides(cls, *_DISSECTING):
        return _cut_short(variant)
    for declared, one in zip(cls.fields_desc, chosen, strict=False):
        name, may_end = declared.name, isinstance(one, scapy.MayEnd)
        while isinstance(one, scapy.Emph | scapy.MayEnd):
            one = one.fld
        if one is None or type(one).__name__ in _WITHOUT_BYTES:
            variant.fields.setdefault(name, Field(name, Kind.OTHER if one else Kind.ABSENT))
        elif cls is IPv6ExtHdrSegmentRouting and name in ("addresses", "tlv_objects"):
            variant.fields[name] = Field(name, Kind.SRH_LIST)
        elif variant.rest:
            return _cut_short(variant)
        elif fixed := _fixed(name, one, offset):
            lacks = None if variant.may_end is None else int(one.default or 0)
            variant.fields[name], offset = replace(fixed, lacks=lacks), offset + fixed.size
            variant.size = offset // 8
            variant.may_end = variant.size if may_end else variant.may_end
        elif offset % 8 == 0 and (rest := _length(variant, one)):
            is_plain = isinstance(one, scapy.StrField) and _keeps(one, [b"\0a\0"])
            variant.fields[name] = Field(
                name, Kind.REST if is_plain else Kind.OTHER, offset, scapy=one
            )
            variant.rest = rest
        else:
            return _cut_short(variant)
    return _cut_short(variant) if offset % 8 else variant


def _keeps(one: Any, samples: list[Any]) -> bool:
    """Whether Python sees its values as they are on the wire."""
    with suppress(Exception):
        return not one.islist and all(
            one.i2h(None, one.m2i(None, x)) == x == one.i2m(None, one.any2i(None, x))
            for x in samples
        )
    return False


def _fixed(name: str, one: Any, offset: int) -> Field | None:
    reader, made = type(one).getfield, functools.partial(Field, name, offset=offset, scapy=one)
    if reader is scapy.BitField.getfield and not one.rev:
        if isinstance(one, scapy.FlagsField):
            names = one.names if isinstance(one.names, str) else tuple(one.names)
            return made(Kind.FLAGS, size=one.size, wraps=True, flags=names)
        is_plain = offset % 8 + one.size <= 64 and _keeps(one, [0, 1, 2**one.size - 1])
        return made(Kind.UNSIGNED if is_plain else Kind.OTHER, size=one.size, wraps=True)
    if offset % 8:
        return None
    if reader is scapy.ThreeBytesField.getfield:
        return made(Kind.UNSIGNED if _keeps(one, [0, 77]) else Kind.OTHER, size=24, wraps=True)
    if reader is scapy.StrFixedLenField.getfield:
        with suppress(_Needs):
            size = one.length_from(_Probe({}))
            return made(Kind.BYTES if _keeps(one, [b"\0" * size]) else Kind.OTHER, size=8 * size)
    if reader is not scapy.Field.getfield:
        return None
    size, letter = 8 * one.struct.size, one.fmt[-1]
    for kind_of_field, kind in _ADDRESSES:
        if isinstance(one, kind_of_field):
            return made(kind, size=size)
    if letter not in "BHIQLbhiql" or len(one.fmt) > 2 or not _keeps(one, [0, 1, 127]):
        return made(Kind.OTHER, size=size)
    kind = Kind.SIGNED if letter.islower() else Kind.UNSIGNED
    return made(kind, size=size, little_endian=one.fmt[0] == "<" and size > 8)


def _length(variant: Variant, one: Any) -> str | None:
    """As in a Python slice, a negative length counts from the end."""
    if issubclass(variant.cls, TCP):
        words = variant.fields["dataofs"].load("h")
        return f"({words} > 5 ? {words} * 4 - 20 : 0)"
    if type(one).getfield is scapy.StrField.getfield and not one.remain:
        return "INT32_MAX"
    if not (function := getattr(one, "length_from", None)) or getattr(one, "count_from", None):
        return None
    try:
        return str(int(function(_Probe({}))))
    except _Needs as need:
        source = variant.fields.get(need.args[0])
    except Exception:
        return None
    return _formula(function, source) if source and source.kind is Kind.UNSIGNED else None


def _formula(function: Callable[[Any], int], source: Field) -> str | None:
    step, load = math.ceil(2**source.size / 256), source.load("h")
    inputs = [*range(min(256, 2**source.size)), *range(0, 2**source.size, step)]
    try:
        results = {x: int(function(_Probe({source: x}))) for x in inputs}
    except (_Needs, Exception):
        return None
    slope = results[1] - results[0]
    if source.size <= 32 and all(y == results[0] + slope * x for x, y in results.items()):
        return f"((int64_t){load} * {slope} + {results[0]})"
    table = ", ".join(str(min(y, 2**31 - 1)) for y in results.values())
    return f"(const int32_t[]){{{table}}}[{load}]" if step == 1 else None
