"""Compiles expressions."""

import ast
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from types import FunctionType
from typing import Any

from dataplane.compiler import calls, members, numbers, operators
from dataplane.compiler.code import identifier
from dataplane.compiler.context import Context
from dataplane.compiler.emitter import Outcome, not_
from dataplane.compiler.operators import as_int
from dataplane.compiler.source import Source
from dataplane.compiler.values import (
    NONE,
    Const,
    Float,
    Int,
    Maybe,
    Refused,
    Tuple,
    Value,
    integer,
    lifted,
    noun_of,
)

_WRAPPING = (ast.Add, ast.Sub, ast.Mult, ast.BitXor)
_ADVICE = {
    ast.JoinedStr: "compiled code has no text to format; use constants",
    ast.Lambda: "compiled code has no lambda; write a function outside this one",
    ast.Starred: "compiled code has no `*` before an argument; write the items out",
    ast.Dict: "a dict cannot be made for each packet; make it outside the function, or use a Map",
}


class Expressions:
    """Those of one call of one function. Its variables' names begin with `prefix`."""

    def __init__(self, out: Context, source: Source, prefix: str) -> None:
        self.out, self.source, self.prefix = out, source, prefix

    def inline(self, function: FunctionType, given: dict[str, Value]) -> list[Outcome]:
        raise NotImplementedError

    def reduce(self, function: Any, node: ast.GeneratorExp | ast.ListComp) -> Value:
        raise NotImplementedError

    def assign(self, target: ast.expr, value: Value) -> None:
        raise NotImplementedError

    @contextmanager
    def at(self, node: ast.stmt | ast.expr) -> Iterator[None]:
        out, before = self.out, (self.out.line, self.out.place)
        text = self.source.lines[node.lineno - 1].strip()
        out.line = f"{identifier(self.source.function.__name__)}(), line {node.lineno}"
        out.place = f"{self.source.file}, line {node.lineno} {text!r:.100}"
        try:
            yield
        except Refused as refusal:
            refusal.place = refusal.place or out.place
            raise
        finally:
            out.line, out.place = before

    def outcomes(self, node: ast.expr) -> list[Outcome]:
        """For a statement's whole expression, whose paths may have values of different types."""
        out = self.out
        if isinstance(node, ast.Call) and not node.keywords and _is_simple(node.func):
            for index, argument in enumerate(node.args):
                if isinstance(argument, ast.IfExp) and all(map(_is_simple, node.args[:index])):
                    arms = (
                        _with_argument(node, index, one) for one in (argument.body, argument.orelse)
                    )
                    node = ast.copy_location(ast.IfExp(argument.test, *arms), node)
                    break
        if isinstance(node, ast.IfExp):
            forks = out.along(out.path, lambda: out.fork(self.test(node.test)))
            arms_of = zip(forks[0][1], (node.body, node.orelse), strict=True) if forks else ()
            return [
                one
                for path, arm in arms_of
                for _, some in out.along(path, partial(self.outcomes, arm))
                for one in some
            ]
        if isinstance(node, ast.Call):
            with self.at(node):
                return [
                    one
                    for _, some in out.along(out.path, partial(self._call, node))
                    for one in some
                ]
        return out.along(out.path, partial(self.value, node))

    def value(self, node: ast.expr) -> Value:
        with self.at(node):
            self.out.depth += 1
            try:
                return self._value(node)
            finally:
                self.out.depth -= 1

    def test(self, node: ast.expr) -> Int:
        """Only the truth of `a and b` counts here, so the two may have different types."""
        if isinstance(node, ast.BoolOp):
            return as_int(self._short_circuit(isinstance(node.op, ast.And), node.values, self.test))
        with self.at(node):
            return operators.truth(self.out, self.value(node))

    def _value(self, node: ast.expr) -> Value:
        out = self.out
        match node:
            case ast.Constant(value):
                return Const(value)
            case ast.Name(name):
                return self._variable(name)
            case ast.Tuple(items) | ast.List(items) | ast.Set(items):
                return self._collection(node, [self.value(one) for one in items])
            case ast.Attribute(owner, name):
                return members.attribute(out, self.value(owner), name)
            case ast.Subscript(owner, ast.Slice(lower, upper, None)):
                ends = (self.value(one) if one else NONE for one in (owner, lower, upper))
                return members.get_slice(out, *ends)
            case ast.Subscript(owner, key):
                return members.get_item(out, self.value(owner), self.value(key))
            case ast.BinOp(left, sign, right):
                return self._binary(left, type(sign), right)
            case ast.UnaryOp(ast.Not(), operand):
                return not_(self.test(operand))
            case ast.UnaryOp(sign, operand):
                return _unary(out, sign, out.usable(self.value(operand)))
            case ast.BoolOp(sign, values):
                return self._short_circuit(isinstance(sign, ast.And), values, self.value)
            case ast.Compare(left, signs, others):
                return self._compare(self.value(left), signs, others)
            case ast.IfExp(test, body, otherwise):
                return out.either(
                    self.test(test), partial(self.value, body), partial(self.value, otherwise)
                )
            case ast.NamedExpr(target, inner):
                self.assign(target, self.value(inner))
                return self._variable(target.id)
            case ast.Call():
                return out.unite(self._call(node))
            case ast.ListComp():
                return self.reduce(list, node)
        raise Refused(
            _ADVICE.get(
                type(node),
                "compiled code has no such expression; "
                "see docs/reference/compiler.md for what it has",
            )
        )

    def _variable(self, name: str) -> Value:
        if value := self.out.path.variables.get(self.prefix + name):
            return self.out.usable(value, none=True)
        if name in self.source.locals:
            self.out.fail("a variable has no value")
        return self.source.outer(name)

    @staticmethod
    def _collection(node: ast.expr, items: list[Value]) -> Value:
        kind = {ast.Tuple: tuple, ast.List: list, ast.Set: frozenset}[type(node)]
        if all(isinstance(one, Const) and not isinstance(one.value, list) for one in items):
            return Const(kind(one.value for one in items))  # type: ignore[attr-defined]
        if kind is frozenset:
            raise Refused("a set holds only constants; use a tuple")
        return Tuple(tuple(items), kind)

    def _short_circuit(
        self, is_and: bool, nodes: Sequence[ast.expr], evaluate: Callable[[ast.expr], Value]
    ) -> Value:
        first = evaluate(nodes[0])
        if not nodes[1:]:
            return first
        out, rest = self.out, partial(self._short_circuit, is_and, nodes[1:], evaluate)
        is_bool = isinstance(first, Int) and first.is_bool
        own = integer(not is_and) if is_bool else out.bind(first, "first")
        condition = operators.truth(out, first if is_bool else own)
        if is_and:
            return out.either(condition, rest, lambda: own)
        return out.either(condition, lambda: own.value if isinstance(own, Maybe) else own, rest)

    def _compare(
        self, left: Value, signs: Sequence[ast.cmpop], others: Sequence[ast.expr]
    ) -> Value:
        right = self.value(others[0])
        right = self.out.bind(right, "middle") if others[1:] else right
        result = operators.compare(self.out, type(signs[0]), left, right)
        if not others[1:]:
            return result
        return self.out.either(
            result, partial(self._compare, right, signs[1:], others[1:]), lambda: integer(False)
        )

    def _binary(self, left: ast.expr, sign: type, right: ast.expr) -> Value:
        """A hash like `(a * b + c) & MASK` needs only the low bits of its product."""
        if sign is ast.BitAnd and isinstance(left, ast.BinOp) and _is_constant(right, self):
            mask = lifted(self.value(right))
            if isinstance(mask, Int) and mask.low >= 0 and mask.high < 2**64:
                return operators.binary(self.out, sign, self._low_bits(left), mask)
        return operators.binary(self.out, sign, self.value(left), self.value(right))

    def _low_bits(self, node: ast.expr) -> Value:
        if not isinstance(node, ast.BinOp) or not isinstance(node.op, _WRAPPING):
            return self.value(node)
        sides = [self._low_bits(one) for one in (node.left, node.right)]
        a, b = map(lifted, sides)
        if (
            isinstance(a, Int)
            and isinstance(b, Int)
            and max(-a.low, a.high) * max(-b.low, b.high) >= 2**63
        ):
            return numbers.wrapping(operators.SIGNS[type(node.op)][0], a, b)
        with self.at(node):
            return operators.binary(self.out, type(node.op), *sides)

    def _call(self, node: ast.Call) -> list[Outcome]:
        out, callee = self.out, self.out.usable(self.value(node.func))
        function = callee.value if isinstance(callee, Const) else None
        if len(node.args) == 1 and not node.keywords and isinstance(node.args[0], ast.GeneratorExp):
            result = self.reduce(function, node.args[0])
            return [(out.path, result)]
        if any(one.arg is None for one in node.keywords):
            raise Refused("compiled code has no `**` before an argument; write the items out")
        arguments = [self.value(one) for one in node.args]
        keywords = {str(one.arg): self.value(one.value) for one in node.keywords}
        if isinstance(function, FunctionType) and not calls.is_known(function):
            return self.inline(function, calls.bound(function, arguments, keywords))
        result = calls.call(out, callee, arguments, keywords)
        return [(out.path, result)]


def _is_simple(node: ast.expr) -> bool:
    """Evaluating it has no effect."""
    return isinstance(node, ast.Name | ast.Constant)


def _is_constant(node: ast.expr, scope: Expressions) -> bool:
    names = (one for one in ast.walk(node) if isinstance(one, ast.Name))
    is_plain = all(
        isinstance(one, ast.Name | ast.Constant | ast.BinOp | ast.operator | ast.Load)
        for one in ast.walk(node)
    )
    return is_plain and not any(one.id in scope.source.locals for one in names)


def _with_argument(node: ast.Call, index: int, argument: ast.expr) -> ast.Call:
    arguments = [*node.args[:index], argument, *node.args[index + 1 :]]
    return ast.copy_location(ast.Call(node.func, arguments, []), node)


def _unary(out: Context, sign: ast.unaryop, value: Value) -> Value:
    if isinstance(value, Const):
        method = {ast.USub: "__neg__", ast.UAdd: "__pos__", ast.Invert: "__invert__"}[type(sign)]
        return operators.fold(out, lambda: getattr(value.value, method)())
    if isinstance(value, Int) and not isinstance(sign, ast.USub):
        is_inverse = isinstance(sign, ast.Invert)
        return (
            numbers.integral(out, "-", integer(-1), value)
            if is_inverse
            else numbers.as_integer(out, value)
        )
    if not isinstance(value, Int | Float) or isinstance(sign, ast.Invert):
        raise Refused(f"this sign takes a number, and not {noun_of(value)}; use int()")
    return numbers.negative(out, value) if isinstance(sign, ast.USub) else value
