"""Calls of Python's built-in functions, of methods, and of classes."""

import ast
import dataclasses
import enum
import inspect
import ipaddress
import math
import time
from collections.abc import Callable, Mapping
from functools import partial, reduce
from logging import Logger
from random import Random
from typing import Any

from scapy.base_classes import Net
from scapy.compat import raw
from scapy.packet import Packet, Raw

from dataplane.compiler import (
    addresses,
    data,
    fields,
    headers,
    maps,
    members,
    numbers,
    operators,
    packets,
    srh,
    tcp_options,
)
from dataplane.compiler.context import Context
from dataplane.compiler.operators import as_int, fold, items_of, map_in
from dataplane.compiler.values import (
    BIG,
    NONE,
    ONE,
    Address,
    Bytes,
    Const,
    Encoded,
    Flags,
    Float,
    Int,
    Layer,
    Mac,
    Maybe,
    Method,
    OptionList,
    Pointer,
    Refused,
    Sending,
    Series,
    SrhList,
    Tlv,
    Tuple,
    Value,
    boolean,
    lifted,
    noun_of,
)
from dataplane.engine.plugins.declarations import Drop, Hold, Send, is_declared
from dataplane.engine.state.declarations import Map

_PURE: set[Any] = {
    len,
    min,
    max,
    abs,
    sum,
    any,
    all,
    int,
    float,
    bool,
    str,
    bytes,
    round,
    divmod,
    pow,
}
_PURE |= {range, tuple, list, frozenset, sorted, ord, chr, isinstance, Drop, Net}
_IMMUTABLE = (
    str,
    bytes,
    int,
    float,
    tuple,
    frozenset,
    ipaddress.IPv4Address,
    ipaddress.IPv6Address,
)
_ADVICE: dict[object, str] = {
    print: "count with a Counter, or use `dataplane trace`",
    time: "use packet.time",
    Random: "its two forms could not agree; mix the packet's fields, or count in a Map",
    Logger: "count with a Counter, or use `dataplane trace`",
    **dict.fromkeys((list, dict, set), "keep state in a Map"),
    Hold: "leave out compiled=True",
    hash: "its result differs between processes; multiply and mask instead",
}


def _number(out: Context, value: Value) -> Int | Float:
    if not isinstance(value := lifted(out.usable(value)), Int | Float):
        raise Refused(f"this takes a number, and not {noun_of(value)}; use int()")
    return value


def _integer(out: Context, value: Value) -> Int:
    if not isinstance(number := _number(out, value), Int):
        raise Refused("this takes an integer, and may get a float; use int()")
    return out.bind(number, "number")


def _constant(value: Value, kind: Any) -> Any:
    if not isinstance(value, Const) or not isinstance(value.value, kind):
        raise Refused(f"this takes a constant, and not {noun_of(value)}; give one")
    return value.value


def _layer_bytes(out: Context, layer: Layer, unset: bool) -> Bytes:
    if unset:
        raise Refused("Scapy would compute the fields that are None here; do this earlier")
    fields.check_buildable(out, layer.index)
    out.needs.segments = True
    start, size = f"dp_header(p, {layer.index.c})", f"dp_length(p, {layer.index.c})"
    return Bytes(Pointer(start), data.length(size), True, True)


def _len(out: Context, value: Value) -> Value:
    if (table := map_in(value := out.usable(value))) is not None:
        return maps.length(out, table)
    match value:
        case OptionList(is_dict=False):
            return tcp_options.count(out, value)
        case Layer():
            return out.bind(
                _layer_bytes(out, value, "lastentry" in out.path.unset).length, "length"
            )
        case Bytes():
            return value.length
        case SrhList() | Encoded():
            return srh.count(out, value)
        case Tuple():
            return Const(len(value.items))
    raise Refused(f"compiled code has no len() of {noun_of(value)}; use the received packet's")


def _bytes(out: Context, value: Value) -> Value:
    if isinstance(value := out.usable(value), Layer):
        return out.bind(_layer_bytes(out, value, bool(out.path.unset)), "bytes")
    if isinstance(value, Tuple):
        return data.concatenate(
            out, [data.to_bytes(out, _integer(out, x), 1, False) for x in value.items]
        )
    if not isinstance(value, Bytes):
        raise Refused(f"compiled code has no bytes() of {noun_of(value)}; use to_bytes()")
    return value


def _extreme(sign: str, out: Context, first: Value, *others: Value) -> Value:
    items = [first, *others] if others else items_of(out.usable(first))
    if not items:
        raise Refused("this takes several values, or a tuple; give those")
    values = [lifted(out.usable(one)) for one in items]
    if all(isinstance(one, Int | Float) for one in values):
        return reduce(partial(numbers.extreme, out, sign), values)

    def better(a: Value, b: Value) -> Value:
        wins = operators.compare(out, ast.Lt if sign == "<" else ast.Gt, b, a)
        return out.bind(out.either(wins, lambda: b, lambda: a), "best")

    return reduce(better, values)


def _int(out: Context, value: Value, *, rounding: str = "") -> Value:
    if isinstance(value := out.usable(value), Address) and not rounding:
        return addresses.as_integer(out, value)
    return (
        value.bits
        if isinstance(value, Flags) and not rounding
        else numbers.as_integer(out, _number(out, value), rounding)
    )


def _rounded(rounding: str) -> Callable[..., Value]:
    return lambda out, value: _int(out, value, rounding=rounding)


def _math(name: str, out: Context, value: Value) -> Value:
    """Python raises where C gives a NaN or an infinity for a finite number."""
    own = out.bind(numbers.as_float(_number(out, value)), "operand")
    result = out.bind(Float(f"{name}({own.c})"), name)
    is_fine = f"(isfinite({result.c}) || isnan({own.c}) || (isinf({own.c}) && !isnan({result.c})))"
    out.check(boolean(is_fine), "a math domain or range error")
    return result


def _str(out: Context, value: Value) -> Value:
    if not isinstance(value := out.usable(value), Address | Mac):
        raise Refused("compiled code has text only for addresses; compare numbers")
    return dataclasses.replace(value, is_text=True) if isinstance(value, Address) else value


def _range(out: Context, first: Value, stop: Value | None = None, step: Value = ONE) -> Value:
    ends = (first, stop) if stop else (Const(0), first)
    return Series(range, tuple(_integer(out, one) for one in (*ends, step)))


def _isinstance(out: Context, value: Value, kinds: Value) -> Value:
    classes = tuple(_constant(one, type) for one in items_of(kinds) or [kinds])
    if isinstance(value := out.usable(value, none=True), Maybe):
        return out.either(
            value.present, partial(_isinstance, out, value.value, kinds), lambda: Const(False)
        )
    if not isinstance(value, Layer | Tlv):
        raise Refused("isinstance() tells layers and TLVs apart; compare other values")
    for cls in classes if isinstance(value, Layer) else ():
        fields.layer_class(out, Const(cls))
    return fields.is_instance(out, value, classes)


def _getattr(out: Context, owner: Value, name: Value, default: Value | None = None) -> Value:
    read = partial(members.attribute, out, owner, _constant(name, str))
    if default is None or not isinstance(owner, Layer | Tlv):
        return read()
    return out.either(_hasattr(out, owner, name), read, lambda: default)


def _hasattr(out: Context, owner: Value, name: Value) -> Int:
    if not isinstance(owner := out.usable(owner), Layer | Tlv):
        raise Refused("hasattr() asks for a packet's fields; give it a packet")
    return fields.locate(out, owner, _constant(name, str))[0]


def _setattr(out: Context, owner: Value, name: Value, value: Value) -> Value:
    members.set_attribute(out, owner, _constant(name, str), value)
    return NONE


def _listed(kind: type, out: Context, value: Value) -> Value:
    if isinstance(value := out.usable(value), SrhList | Encoded) and kind is list:
        return headers.encoded(out, value, value.name)
    if not isinstance(items := members.sequence(out, value), list):
        raise Refused("a tuple's length must be a constant; loop over the items")
    return Tuple(tuple(items), kind)


def _is_little(order: Value) -> bool:
    return bool(_constant(order, str) == "little")


def _from_bytes(out: Context, bytes: Value, byteorder: Value = BIG) -> Value:
    return data.from_bytes(out, data.as_bytes(out.usable(bytes)), _is_little(byteorder))


def _divmod(out: Context, a: Value, b: Value) -> Value:
    a, b = out.bind(a, "dividend"), out.bind(b, "divisor")
    return Tuple(tuple(operators.binary(out, kind, a, b) for kind in (ast.FloorDiv, ast.Mod)))


def _object(version: int | None) -> Callable[..., Value]:
    return lambda out, address: addresses.as_object(out, out.usable(address), version)


def _dict(out: Context, pairs: Value) -> Value:
    if not isinstance(pairs := out.usable(pairs), OptionList):
        raise Refused("dict() takes only TCP's options; make others outside the function")
    return OptionList(pairs.layer, is_dict=True)


_FUNCTIONS: dict[Any, Callable[..., Value]] = {
    len: _len,
    min: partial(_extreme, "<"),
    max: partial(_extreme, ">"),
    abs: lambda out, x: numbers.absolute(out, _number(out, x)),
    int: lambda out, x: _int(out, x),
    float: lambda out, x: Float(numbers.as_float(_number(out, x)).c),
    bool: operators.truth,
    str: _str,
    bytes: _bytes,
    raw: _bytes,
    round: _rounded("nearbyint"),
    divmod: _divmod,
    range: _range,
    dict: _dict,
    tuple: partial(_listed, tuple),
    list: partial(_listed, list),
    enumerate: lambda _, items: Series(enumerate, (items,)),
    reversed: lambda _, items: Series(reversed, (items,)),
    zip: lambda _, *items: Series(zip, items),
    isinstance: _isinstance,
    getattr: _getattr,
    hasattr: _hasattr,
    setattr: _setattr,
    int.from_bytes: _from_bytes,
    math.floor: _rounded("floor"),
    math.ceil: _rounded("ceil"),
    **{getattr(math, name): partial(_math, name) for name in ("sqrt", "exp", "log", "log2")},
    ipaddress.ip_address: _object(None),
    ipaddress.IPv4Address: _object(4),
    ipaddress.IPv6Address: _object(6),
    Send: lambda _, frame, port: Sending(frame, port),
}


def is_known(function: Any) -> bool:
    return any(function == one for one in _FUNCTIONS) or _is_pure(function)


def _is_pure(function: Any) -> bool:
    owner = getattr(function, "__self__", None)
    is_view = isinstance(owner, dict) and function.__name__ in ("keys", "values", "items")
    is_class = isinstance(function, type) and issubclass(function, enum.Enum | Net)
    in_module = getattr(function, "__module__", None) in ("math", "ipaddress")
    is_method = isinstance(owner, _IMMUTABLE) or owner in (bytes, int)
    return any(function is one for one in _PURE) or is_view or is_class or in_module or is_method


def call(out: Context, callee: Value, arguments: list[Value], keywords: dict[str, Value]) -> Value:
    if isinstance(callee, Method):
        return _with(partial(_METHODS[callee.name], callee), out, arguments, keywords)
    function = callee.value if isinstance(callee, Const) else None
    given = [*arguments, *keywords.values()]
    if _is_pure(function) and all(
        isinstance(x, Const) and not isinstance(x.value, Map | Packet) for x in given
    ):
        plain = {name: one.value for name, one in keywords.items()}  # type: ignore[attr-defined]
        return fold(out, function, *(one.value for one in arguments), **plain)  # type: ignore[attr-defined, arg-type]
    if isinstance(function, type) and issubclass(function, Packet):
        if function is Raw and len(arguments) == 1:
            arguments, keywords = [], keywords | {"load": arguments[0]}
        if arguments:
            raise Refused("compiled code makes a layer from its fields; give them by name")
        return headers.make(out, function, keywords)
    if isinstance(function, type) and hasattr(function, "_fields"):
        return _record(function, arguments, keywords)
    if handler := next((one for key, one in _FUNCTIONS.items() if key == function), None):
        return _with(handler, out, arguments, keywords)
    name = getattr(function, "__qualname__", noun_of(callee))
    if function is Drop:
        raise Refused("a drop reason is a constant; choose between several with `if`")
    raise Refused(f"compiled code cannot call {name}; {_advice(function)}")


def _advice(function: object) -> str:
    if dataclasses.is_dataclass(function):
        return "make the record a NamedTuple"
    if is_declared(function):
        return "move what two behaviours share into a plain function"
    owner = getattr(function, "__self__", None)
    known = (one for key, one in _ADVICE.items() if key in (function, type(owner)) or key is owner)
    return next(known, "see docs/reference/compiler.md for what it can")


def _with(
    handler: Callable[..., Value], out: Context, arguments: list[Value], keywords: dict[str, Value]
) -> Value:
    try:
        inspect.signature(handler).bind(out, *arguments, **keywords)
    except TypeError as error:
        raise Refused(f"compiled code has no such call ({error}); use the plain form") from None
    return handler(out, *arguments, **keywords)


def bound(function: Any, arguments: list[Value], keywords: dict[str, Value]) -> dict[str, Value]:
    """The value of each parameter."""
    try:
        given = inspect.signature(function).bind(*arguments, **keywords)
    except TypeError as error:
        raise Refused(f"{error}; fix the call") from None
    given.apply_defaults()
    return {
        name: one if isinstance(one, Value) else Const(one) for name, one in given.arguments.items()
    }


def _record(kind: Any, arguments: list[Value], keywords: dict[str, Value]) -> Value:
    return Tuple(tuple(bound(kind, arguments, keywords).values()), kind)


def _haslayer(method: Any, out: Context, cls: Value) -> Value:
    return members.find_layer(out, method.owner, cls)[0]


def _getlayer(method: Any, out: Context, cls: Value, nb: Value = ONE) -> Value:
    found, layer = members.find_layer(out, method.owner, cls, nb)
    return out.either(found, lambda: layer, lambda: NONE)


def _remove_payload(method: Any, out: Context) -> Value:
    packets.set_payload(out, method.owner, None)
    return NONE


def _of_collection(method: Any, out: Context, *arguments: Value) -> Value:
    if isinstance(owner := method.owner, SrhList):
        return srh.call(out, owner, method.name, [*arguments])
    if isinstance(owner, OptionList) and not owner.is_dict:
        raise Refused("a list has no get(); write dict(options).get(...)")
    if isinstance(owner, OptionList):
        return _with(
            lambda out, name, default=NONE: tcp_options.get(out, owner, name, default),
            out,
            [*arguments],
            {},
        )
    if isinstance(owner.value, Map):
        return maps.call(out, owner.value, method.name, [*arguments])
    assert isinstance(owner.value, Mapping)
    return _with(partial(_get, owner.value), out, [*arguments], {})


def _get(table: Mapping[Any, Any], out: Context, key: Value, default: Value = NONE) -> Value:
    if isinstance(key, Const):
        return Const(table[key.value]) if operators.is_in(out, key, Const(table)).known else default
    return members.look_up(out, table, key, lambda: default)


def _index(method: Any, out: Context, item: Value) -> Value:
    if isinstance(method.owner, Const) and isinstance(item, Const):
        return fold(out, method.owner.value.index, item.value)
    items, item = operators.items_of(method.owner) or [], out.bind(item, "item")
    return members.position_of(out, item, items, checked=True)


def _has_end(method: Any, out: Context, part: Value) -> Value:
    whole, own = method.owner, data.as_bytes(out.usable(part))
    offset = "0" if method.name == "startswith" else f"{whole.length.c} - {own.length.c}"
    return data.has_at(out, whole, own, offset, ">=")


def _to_bytes(method: Any, out: Context, length: Value = ONE, byteorder: Value = BIG) -> Value:
    return data.to_bytes(
        out, method.owner, min(max(_constant(length, int), 0), 9999), _is_little(byteorder)
    )


def _count_bits(method: Any, out: Context) -> Value:
    own = as_int(numbers.absolute(out, method.owner))
    function = "dp_bit_length" if method.name == "bit_length" else "dp_count_ones"
    return Int(f"{function}({own.c})", 0, max(1, own.high.bit_length()))


def _replace(method: Any, out: Context, /, **changes: Value) -> Value:
    own = dict(zip(getattr(method.owner.kind, "_fields", ()), method.owner.items, strict=False))
    return _record(method.owner.kind, [], own | changes)


def _add(method: Any, out: Context, amount: Value = ONE) -> Value:
    return maps.add(out, method.owner.value, amount)


_METHODS: dict[str, Callable[..., Value]] = {
    "haslayer": _haslayer,
    "getlayer": _getlayer,
    "remove_payload": _remove_payload,
    **dict.fromkeys((*srh.METHODS, *maps.METHODS), _of_collection),
    **dict.fromkeys(("startswith", "endswith"), _has_end),
    **dict.fromkeys(("bit_length", "bit_count"), _count_bits),
    "index": _index,
    "to_bytes": _to_bytes,
    "_replace": _replace,
    "add": _add,
}
