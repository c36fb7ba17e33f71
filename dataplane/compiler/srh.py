"""An SRH's `addresses` and `tlv_objects`, as lists that can be read and changed."""

from dataplane.compiler import data, encoding, fields, headers, numbers
from dataplane.compiler.context import Context
from dataplane.compiler.emitter import all_of, not_
from dataplane.compiler.layers import Kind
from dataplane.compiler.values import (
    NONE,
    Address,
    Bytes,
    Const,
    Encoded,
    Int,
    Refused,
    SrhList,
    Stale,
    Tlv,
    Value,
    boolean,
    integer,
    lifted,
)
from dataplane.engine.plugins.rebuild import Role

METHODS = ("append", "insert", "extend", "pop", "clear")
_TAKEN = Stale("a TLV that was taken out cannot be read; read it first")


def count(out: Context, listed: SrhList | Encoded) -> Int:
    if isinstance(listed, Encoded):
        if listed.name != "addresses":
            raise Refused("a new list of TLVs can only be assigned; look at the SRH's own")
        return numbers.integral(out, "//", listed.data.length, integer(16))
    if listed.name == "addresses":
        return out.bind(
            data.length(f"p->segments[{listed.layer.c}]", headers.MOST_SEGMENTS), "count"
        )
    return numbers.narrow(
        out, out.bind(data.length(f"tlv_count(p, {listed.layer.c})"), "count"), 0, 256
    )


def _offset(out: Context, listed: SrhList, index: Int | None) -> Int:
    layer = listed.layer.c
    if listed.name == "addresses":
        c = f"8 + 16 * {index.c if index else f'p->segments[{layer}]'}"
    else:
        c = f"tlv_offset(p, {layer}, {index.c})" if index else f"dp_size(p, {layer})"
    return out.bind(data.length(c), "offset")


def item(out: Context, listed: SrhList | Encoded, index: Int) -> Value:
    """`index` lies inside it."""
    if isinstance(listed, Encoded):
        return out.bind(encoding.ipv6_at(f"{listed.data.start.c} + 16 * {index.c}"), "segment")
    offset = _offset(out, listed, index)
    if listed.name != "addresses":
        return Tlv(listed.layer, offset)
    return out.bind(encoding.ipv6_at(f"dp_header(p, {listed.layer.c}) + {offset.c}"), "segment")


def cut(out: Context, listed: SrhList | Encoded, lower: Value, upper: Value) -> Encoded:
    if listed.name != "addresses":
        raise Refused("a list of TLVs cannot be sliced; use pop() or `del`")
    whole = headers.encoded(out, listed, listed.name).data
    return Encoded(data.cut(out, whole, lower, upper, 16), listed.name)


def concatenate(out: Context, one: Value, other: Value) -> Encoded:
    name = next(x.name for x in (one, other) if isinstance(x, SrhList | Encoded))
    pieces = [headers.encoded(out, x, name).data for x in (one, other)]
    return Encoded(data.concatenate(out, pieces), name)


def _replace(out: Context, listed: SrhList, first: Int | None, end: Int | None, new: Bytes) -> None:
    """None is the index behind the last item."""
    start, stop = _offset(out, listed, first), _offset(out, listed, end)
    fields.will_resize(out, in_srh=True)
    fields.replace_bytes(out, listed.layer, start.c, f"{stop.c} - {start.c}", new)
    if listed.name == "addresses":
        fields.note_pseudo(out, Role.SRH, listed.name)
        segments = f"p->segments[{listed.layer.c}]"
        out.emit(f"{segments} += ({new.length.c} - ({stop.c} - {start.c})) / 16;")
        fits = out.bind(boolean(f"({segments} <= {headers.MOST_SEGMENTS})"), "fits")
        out.check(fits, "an SRH has too many segments")


def assign(out: Context, listed: SrhList, value: Value) -> None:
    new = headers.encoded(out, value, listed.name).data
    out.needs.tlvs |= listed.name != "addresses"
    _replace(out, listed, integer(0), None, new)
    out.spoil(
        lambda one: isinstance(one, SrhList) and one.name == listed.name,
        "the SRH may have another list now; read the field again",
    )


def set_item(out: Context, listed: SrhList, index: Value, value: Value | None) -> None:
    """None deletes it."""
    at = data.position(out, index, count(out, listed))
    if value is not None and listed.name == "addresses":
        offset = _offset(out, listed, at)
        fields.will_write(out)
        store = fields.storing(
            out, listed.layer, offset.c, "0", fields.note_pseudo(out, Role.SRH, listed.name)
        )
        encoding.encode_address(out, Kind.IPV6, 0, value, store)
        return
    new = headers.item_bytes(out, value, listed.name) if value else data.as_bytes(Const(b""))
    _replace(out, listed, at, numbers.integral(out, "+", at, integer(1)), new)


def call(out: Context, listed: SrhList, name: str, arguments: list[Value]) -> Value:
    match name, arguments:
        case "append", [new]:
            _replace(out, listed, None, None, headers.item_bytes(out, new, listed.name))
        case "insert", [index, new]:
            at = data.bound(out, index, end := count(out, listed), end)
            _replace(out, listed, at, at, headers.item_bytes(out, new, listed.name))
        case "extend", [new]:
            _replace(out, listed, None, None, headers.encoded(out, new, listed.name).data)
        case "clear", []:
            _replace(out, listed, integer(0), None, data.as_bytes(Const(b"")))
        case "pop", [] | [_]:
            at = data.position(out, arguments[0] if arguments else Const(-1), count(out, listed))
            result = item(out, listed, at) if listed.name == "addresses" else _TAKEN
            set_item(out, listed, at, None)
            return result
        case _:
            raise Refused(f"these are not the arguments of `{name}`; fix them")
    return NONE


def contains(out: Context, listed: SrhList, value: Value) -> Int:
    if not isinstance(own := lifted(out.usable(value)), Address) or not own.is_text:
        raise Refused("an SRH's addresses are text; look for one as Scapy spells it")
    arguments = f"p, {listed.layer.c}, {own.high.c}, {own.low.c}"
    return out.bind(all_of([not_(own.is_ipv4), boolean(f"dp_has_segment({arguments})")]), "found")
