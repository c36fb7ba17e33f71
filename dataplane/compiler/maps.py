"""Maps and counters. A map's types follow from all its uses, which may take several passes."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from dataplane.compiler import numbers
from dataplane.compiler.context import Context
from dataplane.compiler.values import (
    C_INTEGERS,
    NONE,
    Address,
    Const,
    Flags,
    Float,
    Int,
    Mac,
    Port,
    Refused,
    Tuple,
    Unknown,
    Value,
    address,
    boolean,
    is_mac,
    lifted,
    noun_of,
    packed_address,
    unsigned,
)
from dataplane.engine.state.declarations import Counter, Map, identity_of
from dataplane.engine.state.layouts import Layout, Layouts, Record, Scalar
from dataplane.engine.state.stores import MAX_AMOUNT

METHODS = ("get", "pop", "setdefault")


def _storable(out: Context, value: Value) -> Value:
    value = out.usable(value)
    if isinstance(value, Const) and (packed := packed_address(value.value)):
        return address(packed)
    value = lifted(
        Const(value.value.lower()) if isinstance(value, Const) and is_mac(value.value) else value
    )
    if isinstance(value, Tuple) and value.items:
        return replace(value, items=tuple(_storable(out, one) for one in value.items))
    if not isinstance(
        value := value.bits if isinstance(value, Flags) else value, Int | Float | Address | Mac
    ):
        raise Refused(
            f"a map cannot hold {noun_of(value)}; use numbers, addresses and tuples"
            + ", such as PORTS.index(packet.sniffed_on)" * isinstance(value, Port)
        )
    return value


def _layout(value: Value) -> Layout:
    if isinstance(value, Tuple):
        return Record(tuple(map(_layout, value.items)), tuple if value.kind is list else value.kind)
    if isinstance(value, Int):
        return Scalar.BOOL if value.is_bool else Scalar.INT
    return {Float: Scalar.FLOAT, Address: Scalar.ADDRESS, Mac: Scalar.MAC}[type(value)]


def _widen(out: Context, table: Map, more: Layouts) -> Layouts:
    try:
        out.layouts[table] = layouts_of(out, table).join(more)
    except TypeError as error:
        raise Refused(f"the map {identity_of(table).name}: {error}; use two maps") from None
    return out.layouts[table]


def layouts_of(out: Context, table: Map) -> Layouts:
    if table not in out.layouts:
        out.layouts[table] = out.known_layouts(table)
    return out.layouts[table]


def _words(out: Context, layout: Layout | None, value: Value) -> Iterator[str]:
    if isinstance(layout, Record) and isinstance(value, Tuple):
        for pair in zip(layout.items, value.items, strict=True):
            yield from _words(out, *pair)
    elif isinstance(value, Address):
        yield from (f"htobe64({half.c})" for half in (value.high, value.low))
    elif layout is Scalar.FLOAT and isinstance(value, Int | Float):
        yield f"dp_word_of({numbers.as_float(value).c})"
    else:
        number = value.bits if isinstance(value, Mac) else value
        assert isinstance(number, Int)
        yield f"(uint64_t){numbers.narrow(out, number, *C_INTEGERS['int64_t']).c}"


def _value(out: Context, layout: Layout, words: Iterator[str]) -> Value:
    if isinstance(layout, Record):
        return Tuple(tuple(_value(out, one, words) for one in layout.items), layout.kind)
    word = next(words)
    if layout is Scalar.ADDRESS:
        high, low = (unsigned(f"be64toh({one})", 64) for one in (word, next(words)))
        return Address(high, low, boolean(f"(!{high.c} && {low.c} >> 32 == 0xffff)"))
    return {
        Scalar.BOOL: boolean(f"({word} != 0)"),
        Scalar.INT: Int(f"(int64_t){word}", *C_INTEGERS["int64_t"]),
        Scalar.FLOAT: Float(f"dp_float_of({word})"),
        Scalar.MAC: Mac(unsigned(f"({word} & 0xffffffffffff)", 48)),
    }[layout]


def _shard(out: Context, table: Map) -> str:
    return f"dp_shard_of(p->worker, {out.argument('state', table)})"


class _Entry:
    """A key's place in a map. Looking a key up again costs nothing until the map changes."""

    def __init__(self, out: Context, table: Map, key: Value) -> None:
        self._out, self._table, key = out, table, _storable(out, key)
        words = tuple(_words(out, _widen(out, table, Layouts(_layout(key))).key, key))
        self._size, self._memory = len(words), ("map", table, words)
        if self._memory not in out.path.known:
            shard, name, entry = out.name("shard"), out.name("key"), out.name("entry")
            out.emit(f"struct dp_shard *{shard} = {_shard(out, table)};")
            out.emit(f"const uint64_t {name}[] = {{{', '.join(words)}}};")
            if out.is_peeking:
                out.end(f"dp_peek(peek, {shard}, {name}, {self._size})")
            out.emit(f"uint64_t *{entry} = dp_shard_probe({shard}, {name}, {self._size});")
            out.path.known[self._memory] = shard, name, entry
        self._shard, self._key, self._c = out.path.known[self._memory]

    def exists(self) -> Int:
        return self._out.bind(
            boolean(f"dp_is_live({self._shard}, {self._c}, p->worker->now)"), "found"
        )

    def read(self) -> Value:
        if not (layout := layouts_of(self._out, self._table).value):
            return Unknown(identity_of(self._table).name)
        words = (f"{self._c}[{1 + self._size + n}]" for n in range(99))
        return self._out.bind(_value(self._out, layout, words), "value")

    def write(self, value: Value) -> Value:
        out, own = self._out, _storable(self._out, value)
        words = [*_words(out, _widen(out, self._table, Layouts(value=_layout(own))).value, own)]
        _will_change(out, self._table)
        arguments = f"{self._shard}, {self._c}, {self._key}, {self._size}, p->worker->now"
        out.emit(f"uint64_t *{(entry := out.name('entry'))} = dp_shard_write({arguments});")
        out.check(boolean(entry), "the map is full")
        for index, word in enumerate(words, 1 + self._size):
            out.emit(f"{entry}[{index}] = {word};")
        out.path.known[self._memory] = self._shard, self._key, entry
        return value

    def take(self) -> Value:
        value = self.read()
        _will_change(self._out, self._table)
        self._out.emit(f"dp_shard_remove({self._shard}, {self._c});")
        return value


def _will_change(out: Context, table: Map) -> None:
    out.before_effect()
    out.needs.written_maps.add(table)
    known = out.path.known.items()
    out.path.known = {
        key: one for key, one in known if not isinstance(key, tuple) or key[:2] != ("map", table)
    }


def contains(out: Context, table: Map, key: Value) -> Int:
    return _Entry(out, table, key).exists()


def get_item(out: Context, table: Map, key: Value) -> Value:
    out.check((entry := _Entry(out, table, key)).exists(), "no such key")
    return entry.read()


def set_item(out: Context, table: Map, key: Value, value: Value | None) -> None:
    """None deletes it."""
    entry = _Entry(out, table, key)
    if value is None:
        out.check(entry.exists(), "no such key")
        entry.take()
    else:
        entry.write(value)


def length(out: Context, table: Map) -> Int:
    if table.per_flow:
        raise Refused("each worker has only its part of a per_flow map; count with a Counter")
    layouts_of(out, table)
    _will_change(out, table)  # it removes what has expired
    return out.bind(
        Int(f"(int64_t)dp_shard_count({_shard(out, table)}, p->worker->now)", 0, table.capacity),
        "length",
    )


def call(out: Context, table: Map, name: str, arguments: list[Value]) -> Value:
    if not 1 + (name == "setdefault") <= len(arguments) <= 2:
        raise Refused(f"`{name}` takes a key and a default; give those")
    entry, default = _Entry(out, table, arguments[0]), [*arguments, NONE][1]
    if isinstance(default, Const):
        with suppress(Refused):
            out.hints.setdefault(table, _layout(_storable(out, default)))
    if name == "pop" and len(arguments) == 1:
        out.check(entry.exists(), "no such key")
        return entry.take()
    missing = (lambda: entry.write(default)) if name == "setdefault" else (lambda: default)
    return out.either(entry.exists(), entry.take if name == "pop" else entry.read, missing)


def add(out: Context, counter: Counter, amount: Value) -> Value:
    if not isinstance(amount := lifted(out.usable(amount)), Int):
        raise Refused(f"a counter adds an integer, and not {noun_of(amount)}; use int()")
    amount = numbers.narrow(out, amount, 0, MAX_AMOUNT - 1)
    if not out.is_peeking:
        out.emit(
            f"dp_counter_add(p->worker, {out.argument('state', counter)}.pointer, {amount.c});"
        )
    return NONE


def value_of(out: Context, counter: Counter) -> Int:
    out.needs.reads_counters = True
    return out.bind(
        unsigned(f"dp_counter_value({out.argument('state', counter)}.pointer)", 64), "count"
    )
