"""Layers that a function makes, like `IPv6(dst=...)`, and their bytes."""

from typing import Any

from scapy.fields import FieldLenField
from scapy.packet import Packet, Raw

from dataplane.compiler import data, encoding, numbers
from dataplane.compiler.catalogue import SRH, TLV
from dataplane.compiler.context import Context
from dataplane.compiler.fields import COMPUTED
from dataplane.compiler.layers import NUMBERS, Field, Kind, Variant, is_built_in, overrides
from dataplane.compiler.values import (
    NONE,
    Bytes,
    Chain,
    Const,
    Encoded,
    Header,
    Int,
    Pointer,
    Refused,
    SrhList,
    Tuple,
    Value,
    integer,
    lifted,
    noun_of,
)
from dataplane.engine.plugins.rebuild import Role, role_of
from dataplane.inputs import suggest

_STAND_INS = {Kind.IPV4: "0.0.0.0", Kind.IPV6: "::", Kind.MAC: "00:00:00:00:00:00"}
MOST_SEGMENTS, MOST_LIST_BYTES = 256, 4096


def make(out: Context, cls: Any, given: dict[str, Value]) -> Chain:
    if not issubclass(cls, TLV):
        out.catalogue.add(cls)
    first = out.catalogue.model(cls).variants[0]
    if not first.is_whole or (not is_built_in(cls) and overrides(cls, "post_build", "self_build")):
        raise Refused(
            f"compiled code cannot build {cls.__name__}; give it only fields of fixed size and bit "
            "fields, and no post_build"
        )
    header = Header(cls, (), ())
    for name, value in given.items():
        header = with_field(out, header, name, value)
    return Chain((header,))


def with_field(out: Context, header: Header, name: str, value: Value) -> Header:
    fields = out.catalogue.model(header.cls).variants[0].fields
    if name not in fields:
        raise Refused(f"{header.cls.__name__} has no field `{name}`; {suggest(name, fields)}")
    if fields[name].kind is Kind.SRH_LIST:
        value = encoded(out, value, name)
    given = dict(zip(header.names, header.values, strict=True)) | {name: out.bind(value, name)}
    return Header(header.cls, tuple(sorted(given)), tuple(given[key] for key in sorted(given)))


def of_constant(out: Context, packet: Packet) -> Chain:
    """A packet that was made outside the function."""
    headers = list[Header]()
    for layer in packet.iterpayloads():
        headers += make(
            out, type(layer), {key: Const(one) for key, one in layer.fields.items()}
        ).headers
    return Chain(tuple(headers))


def as_chain(out: Context, value: Value) -> Chain | None:
    if isinstance(value, Const) and isinstance(value.value, Packet):
        return of_constant(out, value.value)
    if data.is_bytes(value) or (isinstance(value, Const) and isinstance(value.value, str)):
        return make(out, Raw, {"load": value})
    return value if isinstance(value, Chain) else None


def view(out: Context, listed: SrhList) -> Bytes:
    layer, segments = listed.layer.c, f"16 * p->segments[{listed.layer.c}]"
    if listed.name == "addresses":
        start, size = "8", data.length(segments, 16 * MOST_SEGMENTS)
    else:
        start, size = f"8 + {segments}", data.length(f"dp_size(p, {layer}) - 8 - {segments}")
        size = numbers.narrow(out, out.bind(size, "size"), 0, MOST_LIST_BYTES)
    return out.bind(
        Bytes(Pointer(f"(dp_header(p, {layer}) + {start})"), size, True, True), listed.name
    )


def encoded(out: Context, value: Value, name: str) -> Encoded:
    """A copy of a list of addresses, or of TLVs."""
    if isinstance(value, SrhList | Encoded) and value.name == name:
        return (
            value
            if isinstance(value, Encoded)
            else Encoded(data.concatenate(out, [view(out, value)]), name)
        )
    if not isinstance(value := lifted(value), Tuple) or value.kind is not list:
        raise Refused(f"`{name}` is a list, and not {noun_of(value)}; put it in [ ]")
    return Encoded(data.concatenate(out, [item_bytes(out, one, name) for one in value.items]), name)


def item_bytes(out: Context, item: Value, name: str) -> Bytes:
    item = out.usable(item)
    if name == "addresses":
        encoding.encode_address(out, Kind.IPV6, 0, item, _storing(out, buffer := out.buffer(16)))
        return Bytes(Pointer(buffer), integer(16))
    chain = as_chain(out, item)
    if not chain or len(chain.headers) != 1 or not issubclass(chain.headers[0].cls, TLV):
        raise Refused(f"{noun_of(item)} is not a new TLV; make one")
    return data.concatenate(out, Rendering(out, chain.headers[0], {}).pieces)


def _storing(out: Context, buffer: str) -> encoding.Store:
    return lambda offset, size, c: out.emit(f"dp_put({buffer} + {offset}, {size}, {c});")


class Rendering:
    """Writes the code for a header's bytes, which are its `pieces`. `bound` has the values that
    the next layer asks for, by `bind_layers`."""

    def __init__(self, out: Context, header: Header, bound: dict[str, Value]) -> None:
        self._out, self._cls, self.role = out, header.cls, role_of(header.cls)
        given = dict(zip(header.names, header.values, strict=True))
        known = out.catalogue.model(header.cls).variants[0].fields
        self._values = {name: one for name, one in bound.items() if name in known} | given
        self.variant = self._select()
        self.unset: list[str] = []
        self.segments = integer(0)
        self._template: dict[str, Any] = {}
        self._later: list[tuple[Field, Value]] = []
        self.pieces: list[Bytes] = []
        for field in self.variant.fields.values():
            self._take(field, self._values.get(field.name))
        self._build()

    def _select(self) -> Variant:
        model, chosen = self._out.catalogue.model(self._cls), {}
        for one in model.controls:
            value = self._values.get(one.name, Const(int(getattr(self._cls(), one.name))))
            if (number := encoding.number_for(one, value).known) is None:
                raise Refused(f"`{one.name}` decides which fields it has; give a constant")
            chosen[one.name] = number
        return model.select(chosen)

    def _take(self, field: Field, value: Value | None) -> None:
        out, name = self._out, field.name
        if field.kind is Kind.ABSENT:
            return
        if mask := COMPUTED.get((self.role, name)):
            if value in (None, NONE):
                self.unset.append(mask)
                self._template[name] = 0
                return
            if name not in ("segleft", "lastentry") and (self.role, value) != (Role.UDP, Const(0)):
                raise Refused(f"the router computes `{name}`; leave it out")
        if field.kind is Kind.SRH_LIST:
            listed = encoded(out, value or Const(getattr(SRH(), name)), name).data
            self._template[name] = []
            self.pieces.append(listed)
            if name == "addresses":
                self.segments = numbers.integral(out, "//", listed.length, integer(16))
        elif value is None or value == NONE:
            self._check_default(field)
        elif isinstance(value, Const) and (
            field.kind in (Kind.OTHER, Kind.REST) or name in ("ihl", "dataofs")
        ):
            self._template[name] = value.value
        elif field.kind is Kind.OTHER:
            raise Refused(f"compiled code cannot compute `{name}`; give a constant")
        elif field.kind is Kind.REST:
            self.pieces.append(rest := data.as_bytes(out.usable(value)))
            self._template[name] = bytes(rest.length.known or 0)
        else:
            self._template[name] = _STAND_INS.get(
                field.kind, b"" if field.kind is Kind.BYTES else 0
            )
            if self.variant is self._select() and field in out.catalogue.model(self._cls).controls:
                self._template[name] = encoding.number_for(field, value).known
            self._later.append((field, out.usable(value)))

    def _check_default(self, field: Field) -> None:
        if (
            field.kind is Kind.OTHER
            or field.name in ("ihl", "dataofs")
            or field.scapy.default is not None
        ):
            return
        lengths = (x.length.known for x in self._values.values() if isinstance(x, Bytes))
        if (isinstance(field.scapy, FieldLenField) or field.name == "bsl") and None not in lengths:
            return
        raise Refused(
            f"`{field.name}` of {self._cls.__name__} has no fixed default; give its value"
        )

    def _build(self) -> None:
        out, size = self._out, self.variant.size
        try:
            layer = self._cls(**self._template)
            built = layer.self_build()
            if self.role in (Role.NONE, Role.IP, Role.TCP):
                built = layer.post_build(built, b"")
        except Exception as error:
            raise Refused(
                f"Scapy cannot build this {self._cls.__name__} ({error}); fix it"
            ) from None
        fixed = data.concatenate(
            out, [data.as_bytes(Const(built[:size] if self.pieces else built))]
        )
        self.pieces.insert(0, fixed)
        store = _storing(out, fixed.start.c)
        for field, value in self._later:
            if field.kind in NUMBERS:
                number: Int = out.bind(encoding.number_for(field, value), field.name)
                out.check(encoding.is_buildable(field, number), "a number does not fit its field")
                encoding.encode_number(field, number, fixed.start.c, store)
            elif field.kind is Kind.BYTES:
                encoding.encode_bytes(out, field, value, store)
            else:
                encoding.encode_address(out, field.kind, field.span[0], value, store)
