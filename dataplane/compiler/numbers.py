"""Integers and floats with Python's results.

Each integer has a range, and so a C type that cannot overflow. Beyond 128 bits the code checks.
"""

import operator
from collections.abc import Callable
from dataclasses import replace

from dataplane.compiler.emitter import Emitter, all_of, not_
from dataplane.compiler.values import (
    C_INTEGERS,
    EXACT,
    Float,
    Int,
    Refused,
    boolean,
    ctype_for,
    integer,
    real,
)

Number = Int | Float
OUTGROWN = "an integer has outgrown what was compiled"
SIGNED = C_INTEGERS["int128_t"]
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_BUILT_IN = {"+": "add", "-": "sub", "*": "mul"}
_BITWISE = {"&": operator.and_, "|": operator.or_, "^": operator.xor}
_ORDERS: dict[str, Callable[[int, int], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def cast(value: Int, ctype: str) -> str:
    is_literal = value.known is not None and abs(value.known) < 2**31
    return value.c if value.ctype == ctype and not is_literal else f"({ctype}){value.c}"


def _infix(a: Int, sign: str, b: Int, ctype: str) -> str:
    """A literal needs no cast, since the other has the type."""
    first, second = (
        x.c if x.known is not None and abs(x.known) < 2**31 else cast(x, ctype) for x in (a, b)
    )
    return f"({first} {sign} {second})"


def ranged(c: str, ctype: str, low: int, high: int) -> Int:
    """`c` has that type, and a value in that range."""
    own = ctype_for(low, high)
    return integer(low) if low == high else Int(c if own == ctype else f"({own}){c}", low, high)


def within(value: Int, low: int, high: int) -> Int:
    if value.high < low or value.low > high:
        return integer(False)
    tests = [(value.low < low, ">=", low), (value.high > high, "<=", high)]
    return all_of([compare(None, sign, value, integer(x)) for needed, sign, x in tests if needed])


def narrow(out: Emitter, value: Int, low: int, high: int, cause: str = OUTGROWN) -> Int:
    """The packet raises if it lies outside."""
    if low <= value.low and value.high <= high:
        return value
    value = out.bind(value, "checked")
    out.check(within(value, low, high), cause)
    return ranged(value.c, value.ctype, max(low, value.low), min(high, value.high))


def _type_for(*values: Int | int) -> str | None:
    ends = [end for x in values for end in ((x.low, x.high) if isinstance(x, Int) else (x,))]
    return ctype_for(min(ends), max(ends))


def _compatible(out: Emitter, a: Int, b: Int) -> tuple[Int, Int]:
    return (a, b) if _type_for(a, b) else (narrow(out, a, *SIGNED), narrow(out, b, *SIGNED))


def _arithmetic(out: Emitter, sign: str, a: Int, b: Int) -> Int:
    ends = [_ARITHMETIC[sign](x, y) for x in (a.low, a.high) for y in (b.low, b.high)]
    low, high = min(ends), max(ends)
    if ctype := _type_for(a, b, low, high):
        return ranged(_infix(a, sign, b, ctype), ctype, low, high)
    ctype = "uint128_t" if max(a.high, b.high) > SIGNED[1] else "int128_t"
    least, most = C_INTEGERS[ctype]
    if high < least or low > most:
        out.fail(OUTGROWN)
    out.emit(f"{ctype} {(name := out.name('wide'))};")
    x, y = (as_integer(out, one).c for one in (a, b))
    out.check(boolean(f"!__builtin_{_BUILT_IN[sign]}_overflow({x}, {y}, &{name})"), OUTGROWN)
    if least and low < least:
        out.check(boolean(f"({name} >= {integer(least).c})"), OUTGROWN)
    return ranged(name, ctype, max(low, least), min(high, most))


def _divide(out: Emitter, sign: str, a: Int, b: Int) -> Int:
    a, b = (out.bind(one, "operand") for one in _compatible(out, a, b))
    out.check(truth(b), "division by zero")
    size = max(-a.low, a.high)
    if a.low >= 0 and b.low >= 0:
        ctype, divisor = _type_for(a, b), max(b.low, 1)
        low, high = (0, min(a.high, b.high - 1)) if sign == "%" else (0, a.high // divisor)
        c = _infix(a, sign[0], b, str(ctype))
    else:
        ctype = _type_for(a, b, -size, size)
        low, high = (min(0, b.low + 1), max(0, b.high - 1)) if sign == "%" else (-size, size)
        macro = "DP_MODULO" if sign == "%" else "DP_FLOOR_DIVIDE"
        c = f"{macro}({cast(a, str(ctype))}, {cast(b, str(ctype))})"
    return out.bind(ranged(c, str(ctype), low, high), "result")


def _bitwise(out: Emitter, sign: str, a: Int, b: Int) -> Int:
    if a.is_bool and b.is_bool:
        return boolean(f"({a.c} {sign} {b.c})")
    if sign == "&" and max(a.low, b.low) >= 0:
        high = min(one.high for one in (a, b) if one.low >= 0)
        low, ctype = 0, ctype_for(0, high)  # the other loses only bits that do not count
        return ranged(f"({cast(a, str(ctype))} & {cast(b, str(ctype))})", str(ctype), low, high)
    a, b = _compatible(out, a, b)
    bits = max(max(one.high, -1 - one.low).bit_length() for one in (a, b))
    low, high = -(2**bits) * (min(a.low, b.low) < 0), 2**bits - 1
    ctype = ctype_for(low, high) or "int128_t"
    c = _infix(a, sign, b, ctype)
    if low < SIGNED[0]:
        c, low = out.bind(Int(c, *SIGNED), "wide").c, SIGNED[0]
        out.check(boolean(f"({c} >= {integer(low).c})"), OUTGROWN)
    return ranged(c, ctype, low, high)


def _shift(out: Emitter, sign: str, a: Int, b: Int) -> Int:
    b = out.bind(narrow(out, b, 0, max(b.high, 0), "a negative shift"), "shift")
    if sign == "<<":
        b = narrow(out, b, 0, 127)
        if a.low >= 0 and (ctype := ctype_for(0, a.high << b.high)):
            return ranged(f"({cast(a, ctype)} << {b.c})", ctype, a.low << b.low, a.high << b.high)
        return _arithmetic(out, "*", a, _shift(out, sign, integer(1), b))
    ctype = "int64_t" if a.is_bool else a.ctype
    a, width = out.bind(a, "shifted"), 128 if "128" in ctype else 64
    ends = [x >> min(y, 128) for x in (a.low, a.high) for y in (b.low, b.high)]
    c = f"({cast(a, ctype)} >> {b.c})"
    if b.high >= width:
        rest = f"-({ctype})({a.c} < 0)" if a.low < 0 else "0"
        c = f"({b.c} < {width} ? {c} : {rest})"
    return ranged(c, ctype, min(ends), max(ends))


def _power(out: Emitter, a: Number, b: Number) -> Number:
    if isinstance(a, Int) and a.known == 2 and isinstance(b, Int) and b.low >= 0:
        return _shift(out, "<<", integer(1), b)
    if not isinstance(a, Int) or not isinstance(b, Int) or b.known not in range(9):
        raise Refused("`**` takes 2 as its base, or an integer and a constant up to 8; multiply")
    result, a = integer(1), out.bind(a, "base")
    for _ in range(b.low):
        result = _arithmetic(out, "*", result, a)
    return result


def as_float(value: Number) -> Float:
    if isinstance(value, Float):
        return value
    return Float(f"(double){value.c}") if value.known is None else real(float(value.known))


def exactly(out: Emitter, value: Number) -> Number:
    """An integer that no float would round."""
    return narrow(out, value, -EXACT, EXACT) if isinstance(value, Int) else value


def _floating(out: Emitter, sign: str, a: Number, b: Number) -> Float:
    may_be_int = all(isinstance(one, Int) or one.may_be_int for one in (a, b))
    if may_be_int:  # then Python may compute it exactly
        a, b = exactly(out, a), exactly(out, b)
    if sign not in _ARITHMETIC:
        out.check(truth(b := out.bind(b, "divisor")), "division by zero")
    x, y = as_float(a).c, as_float(b).c
    function = {"//": "dp_float_floor_divide", "%": "dp_float_modulo"}.get(sign)
    result = Float(
        f"{function}({x}, {y})" if function else f"({x} {sign} {y})", may_be_int and sign != "/"
    )
    if result.may_be_int and sign in _ARITHMETIC:
        result = out.bind(result, "result")
        out.check(boolean(f"!(fabs({result.c}) >= {EXACT}.0)"), OUTGROWN)
    return result


def binary(out: Emitter, sign: str, a: Number, b: Number) -> Number:
    if sign == "**":
        return _power(out, a, b)
    if isinstance(a, Int) and isinstance(b, Int) and sign != "/":
        return integral(out, sign, a, b)
    if sign in (*_ARITHMETIC, "/", "//", "%"):
        return _floating(out, sign, a, b)
    raise Refused(f"`{sign}` needs integers, and this may be a float; use int()")


def integral(out: Emitter, sign: str, a: Int, b: Int) -> Int:
    if sign in _BITWISE and a.known is not None and b.known is not None:
        return replace(integer(_BITWISE[sign](a.known, b.known)), is_bool=a.is_bool and b.is_bool)
    if sign in _ARITHMETIC:
        return _arithmetic(out, sign, a, b)
    function = _divide if sign in ("//", "%") else _bitwise if sign in _BITWISE else _shift
    return function(out, sign, a, b)


def wrapping(sign: str, a: Int, b: Int) -> Int:
    """The low 64 bits of a sum, difference, product or XOR."""
    return Int(f"({cast(a, 'uint64_t')} {sign} {cast(b, 'uint64_t')})", *C_INTEGERS["uint64_t"])


def truth(value: Number) -> Int:
    if isinstance(value, Float):
        return boolean(f"({value.c} != 0)")
    if value.known is not None or not value.low <= 0 <= value.high:
        return integer(value.known != 0)
    return value if value.is_bool else boolean(f"({value.c} != 0)")


def compare(out: Emitter | None, sign: str, a: Number, b: Number) -> Int:
    """It needs no `out` for two integers."""
    if sign == "!=":
        return not_(compare(out, "==", a, b))
    if isinstance(a, Float) or isinstance(b, Float):
        assert out
        return boolean(f"({as_float(exactly(out, a)).c} {sign} {as_float(exactly(out, b)).c})")
    if sign == "==":
        if a.high < b.low or b.high < a.low or (a.known is not None and a.known == b.known):
            return integer(a.known is not None and a.known == b.known)
    elif len(results := {_ORDERS[sign](a.low, b.high), _ORDERS[sign](a.high, b.low)}) == 1:
        return integer(results.pop())
    if ctype := _type_for(a, b):
        return boolean(_infix(a, sign, b, ctype))
    signed, result = (a, sign[0] == "<") if a.low < 0 else (b, sign[0] == ">")
    unsigned = f"{cast(a, 'uint128_t')} {sign} {cast(b, 'uint128_t')}"
    return boolean(f"({signed.c} < 0 ? {int(result)} : {unsigned})")


def extreme(out: Emitter, sign: str, a: Number, b: Number) -> Number:
    """min with "<", and max with ">". As in Python, the first wins a tie."""
    if isinstance(a, Int) and isinstance(b, Int):
        a, b = (out.bind(one, "operand") for one in _compatible(out, a, b))
        pick, ctype = min if sign == "<" else max, str(_type_for(a, b))
        c = f"({compare(out, sign, b, a).c} ? {cast(b, ctype)} : {cast(a, ctype)})"
        return ranged(c, ctype, pick(a.low, b.low), pick(a.high, b.high))
    may_be_int = any(isinstance(one, Int) or one.may_be_int for one in (a, b))
    x, y = (out.bind(as_float(exactly(out, one)), "operand").c for one in (a, b))
    return Float(f"({y} {sign} {x} ? {y} : {x})", may_be_int)


def negative(out: Emitter, value: Number) -> Number:
    if isinstance(value, Float):
        return replace(value, c=f"(-{value.c})")
    return _arithmetic(out, "-", integer(0), value)


def absolute(out: Emitter, value: Number) -> Number:
    if isinstance(value, Float):
        return replace(value, c=f"fabs({value.c})")
    if value.low >= 0:
        return replace(value, c=cast(value, "int64_t"), is_bool=False) if value.is_bool else value
    value = out.bind(value, "operand")
    result = extreme(out, ">", value, negative(out, value))
    assert isinstance(result, Int)
    return ranged(result.c, result.ctype, max(0, result.low), result.high)


def as_integer(out: Emitter, value: Number, rounding: str = "") -> Int:
    """`rounding` is a function of C's."""
    if isinstance(value, Int):
        return (
            ranged(cast(value, "int64_t"), "int64_t", value.low, value.high)
            if value.is_bool
            else value
        )
    whole = out.bind(Float(f"{rounding}({value.c})"), "whole")
    out.check(boolean(f"(fabs({whole.c}) < 0x1p63)"), OUTGROWN)
    return Int(f"(int64_t){whole.c}", *C_INTEGERS["int64_t"])
