"""Attributes, items and iteration, for all types."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from ipaddress import IPv4Network, IPv6Network
from typing import Any

from dataplane.compiler import (
    addresses,
    data,
    fields,
    headers,
    maps,
    numbers,
    operators,
    packets,
    srh,
    tcp_options,
)
from dataplane.compiler.context import Context
from dataplane.compiler.operators import as_int, fold, items_of, map_in
from dataplane.compiler.values import (
    NONE,
    ONE,
    Address,
    Bytes,
    Chain,
    Choice,
    Const,
    Encoded,
    Flags,
    Float,
    Header,
    Int,
    Layer,
    Maybe,
    Method,
    OptionList,
    OptionValue,
    Port,
    Refused,
    Series,
    SrhList,
    Tlv,
    Tuple,
    Value,
    integer,
    lifted,
    noun_of,
)
from dataplane.engine.state.declarations import Counter, Map

_METHODS: dict[type, tuple[str, ...]] = {
    Layer: ("haslayer", "getlayer", "remove_payload"),
    SrhList: srh.METHODS,
    Bytes: ("startswith", "endswith"),
    Int: ("to_bytes", "bit_length", "bit_count"),
    **dict.fromkeys((tuple, list), ("index",)),
    Tuple: ("_replace", "index"),
    OptionList: ("get",),
    Map: maps.METHODS,
    Counter: ("add",),
}


def attribute(out: Context, owner: Value, name: str) -> Value:
    owner = out.usable(owner)
    known = owner.value if isinstance(owner, Const) else owner
    if name in _METHODS.get(type(known), ()) or (isinstance(known, Mapping) and name == "get"):
        return Method(owner, name)
    if isinstance(known, Counter) and name == "value":
        return maps.value_of(out, known)
    found: Value | None = None
    match owner:
        case Const() if hasattr(known, name) and (
            not isinstance(known, Map) or name in vars(known)
        ):
            found = Const(getattr(known, name))
        case Layer() if name == "payload":
            found = fields.payload_of(out, owner)
        case Layer() if name in ("time", "sniffed_on"):
            if owner.index.known != 0:
                raise Refused(f"only the packet itself has `{name}`; read it there")
            port = Port(Int("(int64_t)p->frame->port", 0, 65535))
            found = out.bind(Float("p->time") if name == "time" else port, name)
        case Layer() if name == "options":
            found = tcp_options.list_of(out, owner)
        case Layer() | Tlv():
            found = fields.read(out, owner, name)
        case Tuple() if name in (names := getattr(owner.kind, "_fields", ())):
            found = owner.items[names.index(name)]
        case Flags() if name == "value":
            found = owner.bits
        case Flags():
            wanted = as_int(operators.flag_bits(owner, Const(name)))
            found = numbers.compare(
                out, "==", numbers.integral(out, "&", owner.bits, wanted), wanted
            )
        case Address(is_text=False) if name == "packed":
            found = _packed(out, owner)
        case Address():
            found = addresses.attribute(out, owner, name)
        case Chain():
            header = owner.headers[_header_with(out, owner, name)]
            found = dict(zip(header.names, header.values, strict=True)).get(name)
            if not isinstance(found, Int | Address) and not (
                found and isinstance(lifted(found), Int | Address)
            ):
                raise Refused(f"a new layer's `{name}` cannot be read back; keep it in a variable")
    if found is None:
        raise Refused(
            f"compiled code has no `{name}` of {noun_of(owner)}; "
            "see docs/reference/compiler.md for what it has"
        )
    return found


def _packed(out: Context, address: Address) -> Value:
    whole = data.concatenate(
        out, [data.to_bytes(out, x, 8, False) for x in (address.high, address.low)]
    )
    return data.cut(
        out, whole, out.either(address.is_ipv4, lambda: Const(12), lambda: Const(0)), NONE
    )


def _header_with(out: Context, chain: Chain, name: str) -> int:
    for index, header in enumerate(chain.headers):
        if name in out.catalogue.model(header.cls).variants[0].fields:
            return index
    raise Refused(f"no new layer has `{name}`; use the received packet's before you add layers")


def set_attribute(out: Context, owner: Value, name: str, value: Value | None) -> None:
    """None deletes it."""
    owner, value = out.usable(owner), value and out.usable(value)
    if isinstance(owner, Layer) and name == "payload":
        packets.set_payload(out, owner, value)
    elif isinstance(owner, Layer) and name == "options":
        raise Refused(tcp_options.ONE_FOR_ONE)
    elif isinstance(owner, Layer) and name in ("addresses", "tlv_objects") and value:
        listed = fields.read(out, owner, name)
        assert isinstance(listed, SrhList)
        srh.assign(out, listed, value)
    elif isinstance(owner, Layer | Tlv):
        fields.write(out, owner, name, value)
    elif (
        isinstance(owner, Chain)
        and value
        and (holders := [k for k, one in out.path.variables.items() if one is owner])
    ):
        changed: list[Header] = [*owner.headers]
        index = _header_with(out, owner, name)
        changed[index] = headers.with_field(out, changed[index], name, value)
        out.path.variables |= dict.fromkeys(holders, replace(owner, headers=tuple(changed)))
    else:
        raise Refused(
            f"compiled code cannot set `{name}` of {noun_of(owner)}; keep state in a Map, "
            "and give a field a whole new value"
        )


def find_layer(out: Context, owner: Layer, which: Value, number: Value = ONE) -> tuple[Int, Layer]:
    if (count := getattr(lifted(number), "known", 0)) not in range(1, 32):
        raise Refused("which of these layers it is must be a constant; give one from 1 on")
    return fields.find(out, owner, [fields.layer_class(out, which)], count)


def indexable(out: Context, value: Value) -> Value:
    if isinstance(value, Maybe):
        out.check(value.present, "a value is None")
        value = value.value
    return (
        tcp_options.timestamps(out, value) if isinstance(value, OptionValue) else out.usable(value)
    )


def get_item(out: Context, owner: Value, key: Value) -> Value:
    owner = indexable(out, owner)
    known = owner.value if isinstance(owner, Const) else None
    if isinstance(known, Map):
        return maps.get_item(out, known, key)
    if isinstance(owner, Layer):
        return get_slice(out, owner, key, Const(1))
    if isinstance(owner, Const) and isinstance(key, Const):
        return fold(out, operator.getitem, known, key.value)
    if isinstance(known, Mapping):
        return look_up(out, known, key, partial(out.fail, "no such key"))
    if isinstance(known, IPv4Network | IPv6Network) and isinstance(index := out.usable(key), Int):
        return addresses.host_of(out, known, index)
    if data.is_bytes(owner):
        return data.item(out, data.as_bytes(owner), key)
    if isinstance(owner, SrhList | Encoded):
        return srh.item(out, owner, data.position(out, key, srh.count(out, owner)))
    if isinstance(owner, OptionList) and owner.is_dict:
        return tcp_options.get(out, owner, key, None)
    if isinstance(owner, OptionList):
        return tcp_options.item(out, owner, data.position(out, key, tcp_options.count(out, owner)))
    if not isinstance(listed := lifted(owner), Tuple):
        raise Refused(f"compiled code cannot index {noun_of(owner)}; use a tuple or a Map")
    at = data.position(out, key, integer(len(listed.items)))
    return _pick(out, listed.items, at, at.low, at.high)


def _pick(out: Context, items: tuple[Value, ...], index: Int, low: int, high: int) -> Value:
    if low == high:
        return items[low]
    if all(
        isinstance(one, Const) and type(one.value) is str and lifted(one) is one for one in items
    ):
        return Choice(numbers.narrow(out, index, low, high), tuple(one.value for one in items))  # type: ignore[attr-defined]
    middle = (low + high) // 2
    halves = (
        partial(_pick, out, items, index, *ends) for ends in ((low, middle), (middle + 1, high))
    )
    return out.either(numbers.compare(out, "<=", index, integer(middle)), *halves)


def position_of(out: Context, item: Value, items: list[Value], checked: bool = False) -> Int:
    """Of the first that equals it. If none does it is -1, or with `checked` the packet raises."""
    tests = [operators.equal(out, item, one) for one in items]
    number = "".join(f"{test.c} ? {index} : " for index, test in enumerate(tests))
    index = out.bind(Int(f"(int64_t)({number}-1)", -1, max(len(items) - 1, 0)), "index")
    return numbers.narrow(out, index, 0, index.high, "it is not in the list") if checked else index


def look_up(
    out: Context, table: Mapping[Any, Any], key: Value, missing: Callable[[], Value]
) -> Value:
    """In a constant dict."""
    keys, key = items_of(Const(table)) or [], out.bind(key, "key")
    if not keys:
        return missing()
    index = position_of(out, key, keys)
    values = tuple(map(Const, table.values()))
    found = numbers.compare(out, ">=", index, integer(0))
    return out.either(found, partial(_pick, out, values, index, 0, len(keys) - 1), missing)


def get_slice(out: Context, owner: Value, lower: Value, upper: Value) -> Value:
    if isinstance(owner := out.usable(owner), Layer):
        found, layer = find_layer(out, owner, lower, upper)
        out.check(found, "no such layer")
        return layer
    if isinstance(lower, Const) and isinstance(upper, Const):
        if isinstance(owner, Const):
            return fold(out, operator.getitem, owner.value, slice(lower.value, upper.value))
        if isinstance(owner, Tuple):
            return Tuple(
                owner.items[lower.value : upper.value], list if owner.kind is list else tuple
            )
    if isinstance(owner, SrhList | Encoded):
        return srh.cut(out, owner, lower, upper)
    if data.is_bytes(owner):
        return data.cut(out, data.as_bytes(owner), lower, upper)
    raise Refused(f"compiled code cannot slice {noun_of(owner)} so; give constant bounds")


def set_item(out: Context, owner: Value, key: Value, value: Value | None) -> None:
    """None deletes it."""
    if (table := map_in(owner := out.usable(owner))) is not None:
        maps.set_item(out, table, key, value)
    elif isinstance(owner, OptionList):
        tcp_options.set_item(out, owner, key, value)
    elif isinstance(owner, SrhList):
        srh.set_item(out, owner, key, value and out.usable(value))
    else:
        raise Refused(
            f"compiled code cannot change the items of {noun_of(owner)}; keep state in a Map"
        )


@dataclass
class Sequence:
    """Items whose number is known only when a packet comes."""

    count: Int
    item: Callable[[Int], Value]


def sequence(out: Context, value: Value) -> Sequence | list[Value]:
    value = out.usable(value)
    if isinstance(value, Const) and isinstance(known := value.value, range) and known[8:]:
        value = Series(range, (Const(known.start), Const(known.stop), Const(known.step)))
    if (items := items_of(value)) is not None:
        return items
    if isinstance(value, SrhList | Encoded):
        return Sequence(srh.count(out, value), partial(srh.item, out, value))
    if isinstance(value, OptionList) and not value.is_dict:
        return Sequence(tcp_options.count(out, value), partial(tcp_options.item, out, value))
    if isinstance(value, Bytes):
        return Sequence(value.length, partial(data.item, out, value))
    if not isinstance(value, Series):
        raise Refused(f"compiled code cannot loop over {noun_of(value)}; use range() or a tuple")
    if value.kind is range:
        return _range(out, *map(as_int, value.arguments))
    inner = [sequence(out, one) for one in value.arguments]
    if all(isinstance(one, list) for one in inner):
        made = value.kind(*inner)
        return (
            [*made]
            if value.kind is reversed
            else [
                Tuple(tuple(x if isinstance(x, Value) else Const(x) for x in one)) for one in made
            ]
        )
    if value.kind is zip or not isinstance(first := inner[0], Sequence):
        raise Refused("zip() takes tuples only; use range() and indexes")
    if value.kind is enumerate:
        return Sequence(first.count, lambda index: Tuple((index, first.item(index))))
    last = numbers.integral(out, "-", first.count, integer(1))
    return Sequence(
        first.count,
        lambda index: first.item(
            numbers.narrow(out, numbers.integral(out, "-", last, index), 0, first.count.high)
        ),
    )


def _range(out: Context, start: Int, stop: Int, step: Int) -> Sequence:
    if not step.known:
        raise Refused("the step of a range() is a constant other than 0; give one")
    span = numbers.integral(out, "-", *((stop, start) if step.low > 0 else (start, stop)))
    size = integer(abs(step.low))
    rounded = numbers.integral(
        out, "//", numbers.integral(out, "+", span, integer(size.low - 1)), size
    )
    count = out.bind(as_int(numbers.extreme(out, ">", integer(0), rounded)), "count")
    return Sequence(
        count,
        lambda index: numbers.integral(out, "+", start, numbers.integral(out, "*", index, step)),
    )
