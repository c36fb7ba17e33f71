"""TCP's `options`: a list of names and values, whose numbers can be changed in place."""

import ast
import copy
from functools import partial

from scapy.layers.inet import TCP, TCPOptions

from dataplane.compiler import data, fields, numbers
from dataplane.compiler.context import Context
from dataplane.compiler.emitter import all_of, any_of, not_
from dataplane.compiler.values import (
    NONE,
    Choice,
    Const,
    Int,
    Layer,
    OptionList,
    OptionValue,
    Refused,
    Tuple,
    Value,
    boolean,
    integer,
    lifted,
    noun_of,
    unsigned,
)
from dataplane.engine.plugins.rebuild import Role

_NAMES = tuple(TCPOptions[0].get(kind, [kind])[0] for kind in range(256))
_REPLACED = "a TCP option can only get another number"
ONE_FOR_ONE = f"{_REPLACED}; write tcp.options = [... for name, value in tcp.options]"


def list_of(out: Context, layer: Layer) -> OptionList:
    if layer.classes != frozenset([TCP]):
        raise Refused("compiled code has only TCP's options; write packet[TCP].options")
    return OptionList(layer.index)


def _ask(out: Context, what: str, listed: OptionList, *more: Int, most: int = 60) -> Int:
    arguments = ", ".join(one.c for one in (listed.layer, *more))
    return out.bind(data.length(f"dp_option_{what}(p, {arguments})", most), what)


def count(out: Context, listed: OptionList) -> Int:
    return _ask(out, "count", listed, most=40)


def _kind_at(out: Context, listed: OptionList, at: Int) -> Int:
    return out.bind(unsigned(f"dp_header(p, {listed.layer.c})[{at.c}]", 8), "kind")


def _value_at(out: Context, listed: OptionList, at: Int) -> OptionValue:
    bits = unsigned(f"dp_option_value(p, {listed.layer.c}, {at.c})", 64)
    place = numbers.integral(out, "+", numbers.integral(out, "*", listed.layer, integer(64)), at)
    return out.bind(OptionValue(bits, _ask(out, "width", listed, at, most=8), place), "option")


def item(out: Context, listed: OptionList, index: Int) -> Value:
    """`index` lies inside it."""
    at = _ask(out, "at", listed, index)
    return Tuple((Choice(_kind_at(out, listed, at), _NAMES), _value_at(out, listed, at)))


def _find(out: Context, listed: OptionList, name: Value) -> Int:
    if not isinstance(name, Const) or name.value not in _NAMES:
        known = ", ".join(repr(one) for one in _NAMES[:9] if isinstance(one, str))
        raise Refused(f"{noun_of(name)} does not name a TCP option; use one like {known}")
    return _ask(out, "find", listed, integer(_NAMES.index(name.value)))


def has(out: Context, listed: OptionList, name: Value) -> Int:
    return numbers.truth(_find(out, listed, name))


def get(out: Context, listed: OptionList, name: Value, default: Value | None = NONE) -> Value:
    """In a dict of them. Without a default, a missing one raises."""
    at = _find(out, listed, name)
    return out.either(
        numbers.truth(at),
        lambda: _value_at(out, listed, at),
        lambda: default or out.fail("no such key"),
    )


def timestamps(out: Context, value: OptionValue) -> Tuple:
    out.check(numbers.compare(out, "==", value.width, integer(8)), "the TCP option is no pair")
    halves = (f"({value.bits.c} >> 32)", f"(uint32_t){value.bits.c}")
    return Tuple(tuple(unsigned(one, 32) for one in halves))


def set_item(out: Context, listed: OptionList, index: Value, new: Value | None) -> None:
    pair = new and lifted(out.usable(new))
    if not isinstance(pair, Tuple) or len(pair.items) != 2 or listed.is_dict:
        raise Refused(f'{_REPLACED}; write options[index] = ("MSS", 1300)')
    (name, value), at = (
        pair.items,
        _ask(out, "at", listed, data.position(out, index, count(out, listed))),
    )
    if isinstance(name, Const) and name.value in _NAMES:
        name = Choice(integer(_NAMES.index(name.value)), _NAMES)
    if not isinstance(name, Choice) or name.options != _NAMES:
        raise Refused(f"{_REPLACED}; keep its name")
    out.check(numbers.compare(out, "==", name.index, _kind_at(out, listed, at)), _REPLACED)
    old, is_kept = _value_at(out, listed, at), integer(False)
    if isinstance(value, OptionValue):
        parts = ((value.place, old.place), (value.bits, old.bits))
        is_kept = all_of([numbers.compare(out, "==", *one) for one in parts])
    out.either(is_kept, lambda: NONE, lambda: _write(out, listed, at, old.width, value))


def _write(out: Context, listed: OptionList, at: Int, width: Int, value: Value) -> Value:
    if not isinstance(number := lifted(out.usable(value)), Int):
        raise Refused(f"{_REPLACED}, and not {noun_of(number)}; give an integer")
    is_byte, is_short = (numbers.compare(out, "==", width, integer(size)) for size in (1, 2))
    is_sound = boolean(f"dp_options_are_sound(p, {listed.layer.c}, {at.c})")
    out.check(out.bind(all_of([any_of([is_byte, is_short]), is_sound]), "sound"), _REPLACED)
    number = numbers.narrow(out, out.bind(number, "number"), 0, 65535)
    out.check(any_of([not_(is_byte), numbers.within(number, 0, 255)]), numbers.OUTGROWN)
    fields.will_write(out)
    store = fields.storing(
        out, listed.layer, at.c, "0", fields.note_pseudo(out, Role.TCP, "options")
    )

    def put(size: int) -> Value:
        store(2, size, number.c)
        return NONE

    return out.either(is_byte, partial(put, 1), partial(put, 2))


def as_loop(new: ast.ListComp) -> tuple[ast.For, set[str]]:
    """`tcp.options = [... for ... in tcp.options]` replaces each option in its place. This is
    that loop, over the variables "options " and "pairs ", with the names that it assigns."""
    part, *others = new.generators
    if others or part.ifs or any(getattr(x, "attr", "") == "options" for x in ast.walk(new.elt)):
        raise Refused(ONE_FOR_ONE)
    names = {one.id for one in ast.walk(part.target) if isinstance(one, ast.Name)}
    item, element = copy.deepcopy((part.target, new.elt))
    for one in (*ast.walk(item), *ast.walk(element)):
        if isinstance(one, ast.Name) and one.id in names:
            one.id += "  "  # they hide the function's own variables
    place = ast.Subscript(ast.Name("options ", ast.Load()), ast.Name("index ", ast.Load()))
    target = ast.Tuple([ast.Name("index ", ast.Store()), item])
    loop = ast.For(target, ast.Name("pairs ", ast.Load()), [ast.Assign([place], element)], [])
    return ast.fix_missing_locations(ast.copy_location(loop, new)), {
        "index ",
        *(f"{x}  " for x in names),
    }
