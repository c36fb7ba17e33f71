"""Truth, comparisons, `in` and the binary operators, for all types."""

import ast
import operator
from collections.abc import Callable, Mapping
from typing import Any

from scapy.fields import FlagValue
from scapy.packet import Packet

from dataplane.compiler import addresses, data, fields, maps, numbers, packets, srh, tcp_options
from dataplane.compiler.context import Context
from dataplane.compiler.emitter import all_of, any_of, not_
from dataplane.compiler.values import (
    NONE,
    Address,
    Bytes,
    Chain,
    Choice,
    Const,
    Encoded,
    Flags,
    Float,
    Int,
    Layer,
    Mac,
    Maybe,
    OptionList,
    OptionValue,
    Port,
    Refused,
    SrhList,
    Tlv,
    Tuple,
    Value,
    boolean,
    integer,
    is_mac,
    lifted,
    noun_of,
)
from dataplane.engine.state.declarations import Map

SIGNS: dict[type, tuple[str, Callable[[Any, Any], Any]]] = {
    ast.Add: ("+", operator.add),
    ast.Sub: ("-", operator.sub),
    ast.Mult: ("*", operator.mul),
    ast.Div: ("/", operator.truediv),
    ast.FloorDiv: ("//", operator.floordiv),
    ast.Mod: ("%", operator.mod),
    ast.Pow: ("**", operator.pow),
    ast.LShift: ("<<", operator.lshift),
    ast.RShift: (">>", operator.rshift),
    ast.BitAnd: ("&", operator.and_),
    ast.BitOr: ("|", operator.or_),
    ast.BitXor: ("^", operator.xor),
    ast.MatMult: ("@", operator.matmul),
    ast.Eq: ("==", operator.eq),
    ast.NotEq: ("!=", operator.ne),
    ast.Lt: ("<", operator.lt),
    ast.LtE: ("<=", operator.le),
    ast.Gt: (">", operator.gt),
    ast.GtE: (">=", operator.ge),
}
MOST_ITEMS = 1024


def fold(out: Context, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Const:
    """Computes it now. If that raises, so does the packet."""
    try:
        return Const(function(*arguments, **keywords))
    except Exception as error:
        out.fail(type(error).__name__ if type(error).__module__ == "builtins" else "an exception")


def map_in(value: Value) -> Map | None:
    return value.value if isinstance(value, Const) and isinstance(value.value, Map) else None


def truth(out: Context, value: Value) -> Int:
    value = out.usable(value, none=True)
    if (table := map_in(value)) is not None:
        return numbers.truth(maps.length(out, table))
    match value:
        case Const():
            return integer(bool(fold(out, bool, value.value).value))
        case Maybe():
            inner = value.value
            return as_int(
                out.either(value.present, lambda: truth(out, inner), lambda: integer(False))
            )
        case Int() | Float():
            return numbers.truth(value)
        case Flags():
            return numbers.truth(value.bits)
        case Bytes():
            return numbers.truth(value.length)
        case SrhList() | Encoded():
            return numbers.truth(srh.count(out, value))
        case OptionList():
            return numbers.truth(tcp_options.count(out, value))
        case OptionValue():
            return truth(out, out.usable(value))
        case Layer(classes=None):
            return out.bind(boolean(f"({value.index.c} < p->count)"), "exists")
        case Port():
            return boolean(f"({value.index.c} != DP_NO_PORT)")
        case Tuple():
            return integer(bool(value.items))
        case Layer() | Tlv() | Chain() | Address() | Mac():
            return integer(True)
    raise Refused(f"{noun_of(value)} is neither true nor false here; compare it")


def as_int(value: Value) -> Int:
    value = lifted(value)
    assert isinstance(value, Int)
    return value


def is_none(out: Context, value: Value) -> Int:
    if isinstance(value := out.usable(value, none=True), Port):
        return not_(truth(out, value))
    if isinstance(value, OptionValue):  # that of a NOP is None
        out.check(numbers.truth(value.width), "the TCP option is no number")
    if isinstance(value, Maybe) and isinstance(inner := value.value, OptionValue):
        return as_int(out.either(value.present, lambda: is_none(out, inner), lambda: integer(True)))
    return not_(value.present) if isinstance(value, Maybe) else integer(value == NONE)


def identical(out: Context, a: Value, b: Value) -> Int:
    if NONE in (a, b):
        return is_none(out, b if a == NONE else a)
    if isinstance(a, Const) and isinstance(b, Const):
        return integer(a.value is b.value)
    raise Refused("`is` compares only with None; use `==`")


def flag_bits(flags: Flags, other: Value) -> Value:
    """Text names flags."""
    if not isinstance(other, Const) or not isinstance(other.value, str):
        return other.bits if isinstance(other, Flags) else lifted(other)
    if flags.names is None:
        raise Refused("several layers have such flags; name one, as in packet[TCP].flags")
    try:
        names = flags.names if isinstance(flags.names, str) else list(flags.names)
        return integer(int(FlagValue(other.value, names)))
    except ValueError:
        raise Refused(
            f"these flags have no {other.value!r:.40}; use some of {flags.names}"
        ) from None


def equal(out: Context, a: Value, b: Value) -> Int:
    a, b = out.usable(a, none=True), out.usable(b, none=True)
    if isinstance(a, Const) and isinstance(b, Const):
        return truth(out, fold(out, operator.eq, a.value, b.value))
    if (isinstance(b, Maybe | Flags | Port) and not isinstance(a, Maybe)) or isinstance(a, Const):
        a, b = b, a
    if isinstance(a, Maybe):
        inner = a.value
        return as_int(
            out.either(a.present, lambda: equal(out, inner, b), lambda: equal(out, NONE, b))
        )
    if OptionValue in (type(a), type(b)):
        return equal(out, *(out.usable(x, none=not isinstance(x, OptionValue)) for x in (a, b)))
    if isinstance(a, Choice) or isinstance(b, Choice):
        own, other = (a, b) if isinstance(a, Choice) else (b, a)
        assert isinstance(own, Choice)
        tests = [(n, equal(out, Const(one), other)) for n, one in enumerate(own.options)]
        return any_of(
            [
                all_of([numbers.compare(out, "==", own.index, integer(n)), test])
                for n, test in tests
                if test.known != 0
            ]
        )
    if isinstance(a, Port) and isinstance(b, Const):
        if b == NONE:
            return is_none(out, a)
        b = packets.named_port(out, b.value) if isinstance(b.value, str) else b
    if isinstance(a, Flags):
        b = integer(0) if b == NONE else flag_bits(a, b)
        a = a.bits
    match a, lifted(b):
        case Int() | Float(), Int() | Float() as number:
            return numbers.compare(out, "==", a, number)
        case Int(), Const(str(text)) if text.isdecimal():
            raise Refused(f"a number never equals text; write {text} without quotes")
        case Address() as own, other:
            return addresses.equal(own, other)
        case (Mac(x), Mac(y)) | (Port(x), Port(y)):
            return numbers.compare(out, "==", x, y)
        case Mac(), Const(text) if is_mac(text):
            raise Refused(f"Scapy never spells an address so; write {text.lower()!r}")
        case Tuple(xs, kind), Tuple(ys, other_kind):
            if len(xs) != len(ys) or (kind is list) != (other_kind is list):
                return integer(False)
            return all_of([equal(out, x, y) for x, y in zip(xs, ys, strict=True)])
        case Bytes() as own, other if data.is_bytes(other):
            return data.has_at(out, own, data.as_bytes(other), "0", "==")
    plain = Const | Int | Float | Address | Mac | Port | Tuple | Bytes
    if (isinstance(a, plain) and isinstance(b, plain)) or b == NONE:
        return integer(False)
    raise Refused(
        f"compiled code cannot compare {noun_of(a)} with {noun_of(b)}; compare their parts"
    )


def compare(out: Context, kind: type, a: Value, b: Value) -> Int:
    if kind in (ast.Is, ast.IsNot, ast.In, ast.NotIn, ast.Eq, ast.NotEq):
        test = (
            identical
            if kind in (ast.Is, ast.IsNot)
            else is_in
            if kind in (ast.In, ast.NotIn)
            else equal
        )
        result = test(out, a, b)
        return not_(result) if kind in (ast.IsNot, ast.NotIn, ast.NotEq) else result
    (sign, function), a, b = SIGNS[kind], out.usable(a), out.usable(b)
    if isinstance(a, Const) and isinstance(b, Const):
        return truth(out, fold(out, function, a.value, b.value))
    x, y = (one.bits if isinstance(one, Flags) else lifted(one) for one in (a, b))
    if isinstance(x, Int | Float) and isinstance(y, Int | Float):
        return numbers.compare(out, sign, x, y)
    if isinstance(x, Address) and isinstance(y, Address):
        return addresses.order(out, sign, x, y)
    if isinstance(x, Tuple) and isinstance(y, Tuple) and x.kind is y.kind:
        return _order_tuples(out, kind, x.items, y.items)
    raise Refused(f"`{sign}` cannot compare {noun_of(a)} with {noun_of(b)}; compare numbers")


def _order_tuples(out: Context, kind: type, xs: tuple[Value, ...], ys: tuple[Value, ...]) -> Int:
    if not xs or not ys:
        return integer(SIGNS[kind][1](len(xs), len(ys)))
    same = equal(out, xs[0], ys[0])
    rest = out.either(
        same,
        lambda: _order_tuples(out, kind, xs[1:], ys[1:]),
        lambda: compare(out, kind, xs[0], ys[0]),
    )
    return as_int(rest)


def items_of(value: Value) -> list[Value] | None:
    """Of a collection whose size is known now."""
    if isinstance(value, Tuple):
        return [*value.items]
    kinds = (
        tuple
        | list
        | set
        | frozenset
        | range
        | bytes
        | Mapping
        | type({}.items())
        | type({}.values())
        | type({}.keys())
    )
    if (
        not isinstance(value, Const)
        or not isinstance(value.value, kinds)
        or map_in(value) is not None
    ):
        return None
    if len(value.value) > MOST_ITEMS:
        raise Refused(f"a constant collection has at most {MOST_ITEMS} items; use a Map")
    return [*map(Const, value.value)]


def is_in(out: Context, item: Value, whole: Value) -> Int:
    whole, item = out.usable(whole), out.usable(item, none=True)
    known = whole.value if isinstance(whole, Const) else None
    if isinstance(known, Map):
        return maps.contains(out, known, item)
    if isinstance(whole, Layer):
        return fields.find(out, whole, [fields.layer_class(out, item)])[0]
    if isinstance(whole, Const) and isinstance(item, Const):
        return truth(out, fold(out, operator.contains, known, item.value))
    if isinstance(known, addresses.Prefix) and isinstance(own := out.usable(item), Address):
        return addresses.is_in(out, own, known)
    if isinstance(known, range) and isinstance(item, Int):
        ends, item = sorted([known[0], known[-1]] if known else [1, 0]), out.bind(item, "item")
        rest = numbers.integral(
            out, "%", numbers.integral(out, "-", item, integer(ends[0])), integer(abs(known.step))
        )
        return all_of(
            [integer(bool(known)), numbers.within(item, *ends), not_(numbers.truth(rest))]
        )
    if (
        isinstance(whole, Flags)
        and isinstance(item, Const)
        and item.value in list(whole.names or ())
    ):
        return numbers.truth(numbers.integral(out, "&", whole.bits, as_int(flag_bits(whole, item))))
    if data.is_bytes(whole) and data.is_bytes(item):
        return data.contains(out, data.as_bytes(whole), data.as_bytes(item))
    if isinstance(whole, OptionList) and whole.is_dict:
        return tcp_options.has(out, whole, item)
    if isinstance(whole, SrhList) and whole.name == "addresses":
        return srh.contains(out, whole, item)
    if (items := items_of(whole)) is None:
        raise Refused(
            f"compiled code cannot look for {noun_of(item)} in {noun_of(whole)}; "
            "use a tuple or a Map"
        )
    item = out.bind(item, "item")
    return any_of([equal(out, item, one) for one in items])


def binary(out: Context, kind: type, a: Value, b: Value) -> Value:
    (sign, function), a, b = SIGNS[kind], out.usable(a), out.usable(b)
    if sign == "/" and (isinstance(a, Layer | Chain) or isinstance(getattr(a, "value", 0), Packet)):
        return packets.stack(out, a, b)
    if isinstance(a, Const) and isinstance(b, Const):
        if (
            sign in ("**", "<<", "*")
            and isinstance(b.value, int)
            and b.value > 2**17
            and (sign != "*" or not isinstance(a.value, int | float))
        ):
            raise Refused("this constant is too large; use a smaller one")
        return fold(out, function, a.value, b.value)
    if isinstance(a, Flags) or isinstance(b, Flags):
        return _flags(out, sign, a, b)
    x, y = lifted(a), lifted(b)
    if isinstance(x, Int | Float) and isinstance(y, Int | Float):
        return numbers.binary(out, sign, x, y)
    if sign in "+-" and isinstance(x, Address) and not x.is_text and isinstance(y, Int):
        moved = numbers.integral(out, sign, as_int(addresses.as_integer(out, x)), y)
        return addresses.from_integer(out, moved, x.is_ipv4)
    if sign == "+":
        if isinstance(x, SrhList | Encoded) or isinstance(y, SrhList | Encoded):
            return srh.concatenate(out, x, y)
        if isinstance(x, Tuple) and isinstance(y, Tuple) and (x.kind is list) == (y.kind is list):
            return Tuple(x.items + y.items, list if x.kind is list else tuple)
        if data.is_bytes(x) and data.is_bytes(y):
            return data.concatenate(out, [data.as_bytes(one) for one in (x, y)])
    raise Refused(f"compiled code has no `{sign}` for {noun_of(a)} and {noun_of(b)}; use numbers")


def _flags(out: Context, sign: str, a: Value, b: Value) -> Value:
    if sign in "&|" and not isinstance(a, Flags):
        a, b = b, a
    if isinstance(a, Flags) and isinstance(bits := flag_bits(a, b), Int):
        if sign in ("&", "|", "^", "<<", ">>"):
            result = numbers.integral(out, sign, a.bits, bits)
            return Flags(result, a.names) if len(sign) == 1 else result
        if sign == "-" and a.names:
            others = numbers.integral(out, "-", integer(2 ** len(a.names) - 1), bits)
            return Flags(numbers.integral(out, "&", a.bits, others), a.names)
    raise Refused(f"Scapy's flags have no such `{sign}`; use int() on them")
