"""Compiles statements. A call of another function is compiled in its place."""

import ast
import importlib
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from types import FunctionType
from typing import Any

from dataplane.compiler import calls, loops, members, numbers, operators, packets, srh, tcp_options
from dataplane.compiler.code import comment
from dataplane.compiler.context import Context
from dataplane.compiler.emitter import Outcome, Path
from dataplane.compiler.expressions import Expressions
from dataplane.compiler.source import Position, Source, end_of
from dataplane.compiler.values import (
    NONE,
    Const,
    Encoded,
    Int,
    OptionList,
    Refused,
    Series,
    SrhList,
    Tuple,
    Value,
    integer,
    lifted,
    noun_of,
)

MOST_ROUNDS = 70_000  # of loops inside each other, together
_STATE = "compiled code cannot change a variable outside it; keep state in a Map or a Counter"
_ADVICE = {
    ast.While: "a `while` loop might never end; write `for _ in range(N)` with a `break`",
    ast.Try: "compiled code has no `try`; test first, with `in`, `get` or `hasattr`",
    ast.Global: _STATE,
    ast.Nonlocal: _STATE,
    ast.Match: "compiled code has no `match`; use `if` and `elif`",
    ast.FunctionDef: "compiled code has no inner functions; move it out",
}
# What `any`, `all` and `sum` of a generator start with, and do for each item.
_REDUCTIONS = {
    any: (False, "if item:\n result = True\n break"),
    all: (True, "if not item:\n result = False\n break"),
    sum: (0, "result = result + item"),
}


@dataclass
class _Loop:
    breaks: list[Path] = field(default_factory=list)
    continues: list[Path] = field(default_factory=list)


class Statements(Expressions):
    def __init__(
        self,
        out: Context,
        source: Source,
        sources: Callable[[FunctionType], Source],
        callers: tuple[Source, ...] = (),
    ) -> None:
        super().__init__(out, source, f"{len(callers)}:")
        self._sources, self._callers = sources, callers
        self._returns: list[Outcome] = []
        self._loops: list[_Loop] = []
        self._depth = out.depth

    def run(self, given: dict[str, Value]) -> list[Outcome]:
        """Gives what a called function returns. The behaviour itself gives its verdicts."""
        for name, value in given.items():
            self.out.path.variables[self.prefix + name] = self.out.bind(value, name)
        for path in self._block(self.source.body, [self.out.path]):
            self._return(path, NONE)
        for path, _ in self._returns:
            path.variables = {
                k: one for k, one in path.variables.items() if not k.startswith(self.prefix)
            }
        return self._returns

    def inline(self, function: FunctionType, given: dict[str, Value]) -> list[Outcome]:
        package, callers = str(function.__module__).partition(".")[0], (*self._callers, self.source)
        is_other_file = function.__code__.co_filename != self.source.file
        if is_other_file and package in ("scapy", "numpy", *sys.stdlib_module_names):
            raise Refused(
                f"compiled code cannot call {package}'s {function.__name__}; "
                "see docs/reference/compiler.md for what it can"
            )
        if any(one.function is function for one in callers):
            raise Refused("a function that calls itself might never end; use a `for` loop")
        return Statements(self.out, self._sources(function), self._sources, callers).run(given)

    def _return(self, path: Path, value: Value) -> None:
        if self._callers:
            self._returns.append((path, value))
        else:
            self.out.along(path, partial(packets.give_verdict, self.out, value))

    def _join(self, paths: list[Path], position: Position) -> list[Path]:
        def is_needed(name: str) -> bool:
            own = name.removeprefix(self.prefix)
            is_users = own != name and own.isidentifier() and self.out.depth == self._depth
            return not is_users or self.source.last_use.get(own, (0, 0)) > position

        return self.out.join(paths, is_needed) if paths[1:] else paths

    def _block(self, statements: list[ast.stmt], paths: list[Path]) -> list[Path]:
        for node in statements:
            with self.at(node):
                results = [self.out.along(path, partial(self._statement, node)) for path in paths]
                paths = self._join(
                    [one for result in results for _, some in result for one in some], end_of(node)
                )
        return paths

    def _statement(self, node: ast.stmt) -> list[Path]:
        """Gives the paths that go on behind it."""
        out = self.out
        if not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
            out.emit(comment(f"{node.lineno}: {self.source.lines[node.lineno - 1].strip()}"))
        match node:
            case ast.Expr(value):
                return [path for path, _ in self.outcomes(value)]
            case ast.Assign([ast.Attribute(attr="options") as target], ast.ListComp() as value):
                return self._rewrite_options(target, value)
            case ast.Assign(targets, value):
                return self._assign_each(targets, value)
            case ast.AnnAssign(target, value=ast.expr() as value):
                return self._assign_each([target], value)
            case ast.AugAssign():
                self._augment(node)
            case ast.If(test, body, otherwise):
                arms = zip(out.fork(self.test(test)), (body, otherwise), strict=True)
                return [one for path, arm in arms if path for one in self._block(arm, [path])]
            case ast.For():
                return self._for(node)
            case ast.Return(value):
                for outcome in self.outcomes(value) if value else [(out.path, NONE)]:
                    self._return(*outcome)
                return []
            case ast.Break() | ast.Continue():
                loop = self._loops[-1]
                (loop.breaks if isinstance(node, ast.Break) else loop.continues).append(out.path)
                return []
            case ast.Delete(targets):
                for deleted in targets:
                    self._store(deleted, None)
            case ast.Assert(test):
                out.check(self.test(test), "an assertion has failed")
            case ast.Raise():
                out.fail("raise")
            case ast.ImportFrom(str(module), names, 0):
                for one in names:
                    found = operators.fold(
                        out, lambda name=one.name: getattr(importlib.import_module(module), name)
                    )
                    out.path.variables[self.prefix + (one.asname or one.name)] = found
            case ast.Pass() | ast.AnnAssign():
                pass
            case _:
                raise Refused(
                    _ADVICE.get(
                        type(node),
                        "compiled code has no such statement; "
                        "see docs/reference/compiler.md for what it has",
                    )
                )
        return [out.path]

    def _rewrite_options(self, target: ast.Attribute, new: ast.ListComp) -> list[Path]:
        out, (loop, names) = self.out, tcp_options.as_loop(new)
        own = members.attribute(out, self.value(target.value), "options")
        source = self.value(new.generators[0].iter)
        read = (self.prefix + one.id for one in ast.walk(new.elt) if isinstance(one, ast.Name))
        is_read = any(isinstance(out.path.variables.get(name), OptionList) for name in read)
        if is_read or not isinstance(own, OptionList) or source != own:
            raise Refused(tcp_options.ONE_FOR_ONE)
        given = {"options ": own, "pairs ": Series(enumerate, (own,))}
        out.path.variables |= {self.prefix + name: one for name, one in given.items()}
        paths = self._for(loop)
        for path in paths:
            out.path = path
            for name in (*given, *names):
                path.variables.pop(self.prefix + name, None)
            out.spoil(lambda one: isinstance(one, OptionList), "TCP has a new list; read it again")
        return paths

    def _assign_each(self, targets: list[ast.expr], node: ast.expr) -> list[Path]:
        def assign(value: Value) -> Value:
            value = self.out.bind(value, getattr(targets[0], "id", "value"))
            for target in targets:
                self.assign(target, value)
            return value

        return [
            path
            for start, value in self.outcomes(node)
            for path, _ in self.out.along(start, partial(assign, value))
        ]

    def assign(self, target: ast.expr, value: Value) -> None:
        if not isinstance(target, ast.Tuple | ast.List):
            self._store(target, value)
            return
        if not isinstance(listed := lifted(members.indexable(self.out, value)), Tuple):
            raise Refused(f"{noun_of(listed)} cannot be unpacked; index it")
        if any(isinstance(one, ast.Starred) for one in target.elts):
            raise Refused("compiled code has no `*` in an assignment; use a slice")
        if len(listed.items) != len(target.elts):
            self.out.fail("the wrong number of values to unpack")
        held = self.out.name("unpacked")  # in a variable, which an earlier target may spoil
        self.out.path.variables[f"{self.prefix}{held} "] = listed
        for index, inner in enumerate(target.elts):
            self.assign(
                inner,
                members.get_item(
                    self.out, self.out.path.variables[f"{self.prefix}{held} "], Const(index)
                ),
            )
        del self.out.path.variables[f"{self.prefix}{held} "]

    def _store(self, target: ast.expr, value: Value | None) -> None:
        """None deletes it."""
        out = self.out
        match target:
            case ast.Name(name) if value:
                out.path.variables[self.prefix + name] = out.bind(value, name)
            case ast.Name(name):
                self.value(ast.copy_location(ast.Name(name, ast.Load()), target))
                del out.path.variables[self.prefix + name]
            case ast.Attribute(owner, name):
                members.set_attribute(out, self.value(owner), name, value)
            case ast.Subscript(owner, key) if not isinstance(key, ast.Slice):
                members.set_item(out, self.value(owner), self.value(key), value)
            case _:
                raise Refused("compiled code cannot assign to a slice; assign the whole list")

    def _augment(self, node: ast.AugAssign) -> None:
        out, target = self.out, node.target
        if isinstance(target, ast.Name):
            old, store = (
                self.value(ast.copy_location(ast.Name(target.id, ast.Load()), target)),
                partial(self._store, target),
            )
        elif isinstance(target, ast.Attribute):
            owner = self.value(target.value)
            old, store = (
                members.attribute(out, owner, target.attr),
                partial(members.set_attribute, out, owner, target.attr),
            )
        else:
            owner, key = self.value(target.value), out.bind(self.value(target.slice), "key")
            old, store = (
                members.get_item(out, owner, key),
                partial(members.set_item, out, owner, key),
            )
        if isinstance(old, SrhList) and isinstance(node.op, ast.Add):
            srh.call(out, old, "extend", [self.value(node.value)])
        elif isinstance(old, Encoded) or getattr(lifted(old), "kind", None) is list:
            raise Refused("a list cannot grow in place; write `items = items + [...]`")
        else:
            store(
                out.bind(operators.binary(out, type(node.op), old, self.value(node.value)), "value")
            )

    def _for(self, node: ast.For) -> list[Path]:
        out, iterable = self.out, self.value(node.iter)
        items = members.sequence(out, iterable := out.bind(iterable, "items"))
        self._loops.append(loop := _Loop())
        try:
            ended = (
                self._unroll(node, items, loop)
                if isinstance(items, list)
                else self._repeat(node, iterable, items.count, loop)
            )
        finally:
            self._loops.pop()
        return self._block(node.orelse, self._join(ended, end_of(node.body[-1]))) + loop.breaks

    def _round(
        self, node: ast.For, item: Callable[[], Value], path: Path | None, loop: _Loop
    ) -> list[Path]:
        started = self.out.along(path, lambda: self.assign(node.target, item()))
        paths, loop.continues = (
            self._block(node.body, [one for one, _ in started]) + loop.continues,
            [],
        )
        return paths

    def _unroll(self, node: ast.For, items: list[Value], loop: _Loop) -> list[Path]:
        paths, key = [self.out.path], f"{self.prefix}items {len(self._loops)}"
        self.out.path.variables[key] = Tuple(tuple(items))
        for index in range(len(items)):

            def item(index: int = index) -> Value:
                return members.get_item(self.out, self.out.path.variables[key], Const(index))

            paths = self._join(
                [one for path in paths for one in self._round(node, item, path, loop)],
                end_of(node.iter),
            )
        return _without(key, paths, loop.breaks)

    def _repeat(self, node: ast.For, iterable: Value, count: Int, loop: _Loop) -> list[Path]:
        out, ended, returned = self.out, list[Path](), len(self._returns)
        if out.rounds * count.high > MOST_ROUNDS:
            raise Refused(
                f"this loop might run more than {MOST_ROUNDS:,} times; bound it, "
                "as in range(min(n, 100))"
            )
        key, index = (
            f"{self.prefix}items {len(self._loops)}",
            f"{self.prefix}index {len(self._loops)}",
        )
        out.path.variables |= {key: iterable, index: integer(0)}

        def one_round() -> list[Path]:
            del self._returns[returned:], loop.breaks[:], ended[:]
            items, at = members.sequence(out, out.path.variables[key]), out.path.variables[index]
            assert isinstance(items, members.Sequence) and isinstance(at, Int)
            inside, outside = out.fork(numbers.compare(out, "<", at, items.count))
            ended.extend(filter(None, [outside]))

            def item() -> Value:  # a list may grow while it is looped over
                own = numbers.narrow(out, at, 0, max(count.high - 1, 0))
                out.path.variables[index] = numbers.integral(out, "+", own, integer(1))
                return items.item(own)

            return self._round(node, item, inside, loop)

        names = (one for part in (node.target, *node.body) for one in ast.walk(part))
        assigned = {
            self.prefix + one.id
            for one in names
            if isinstance(one, ast.Name) and isinstance(one.ctx, ast.Store)
        }
        out.rounds *= (factor := max(count.high, 1))
        loops.repeat(out, one_round, assigned)
        out.rounds //= factor
        return _without(index, _without(key, ended, loop.breaks), loop.breaks)

    def reduce(self, function: Any, node: ast.GeneratorExp | ast.ListComp) -> Value:
        """Of a comprehension, whose variable hides the function's own meanwhile."""
        out, (part, *others) = self.out, node.generators
        names = [self.prefix + one.id for one in ast.walk(part.target) if isinstance(one, ast.Name)]
        if others:
            raise Refused("a comprehension has one `for`; write loops")
        iterable = self.value(part.iter)
        hidden = {
            name: f"{name} {len(self._loops)} {out.depth}"
            for name in names
            if name in out.path.variables
        }
        out.path.variables |= {saved: out.path.variables[name] for name, saved in hidden.items()}
        out.depth += 1
        result = (
            self._reduce(function, node, iterable)
            if function in _REDUCTIONS
            else self._collect(function, node, iterable)
        )
        out.depth -= 1
        for name in names:
            out.path.variables.pop(name, None)
        out.path.variables |= {
            name: out.path.variables.pop(saved) for name, saved in hidden.items()
        }
        return result

    def _collect(
        self, function: Any, node: ast.GeneratorExp | ast.ListComp, iterable: Value
    ) -> Value:
        items, results, (part,) = members.sequence(self.out, iterable), [], node.generators
        if part.ifs or not isinstance(items, list):
            raise Refused("this list's length is not a constant; use any(), all(), sum() or a loop")
        for item in items:
            self.assign(part.target, item)
            results.append(self.out.bind(self.value(node.elt), "item"))
        return calls.call(self.out, Const(function), [Tuple(tuple(results), list)], {})

    def _reduce(
        self, function: Any, node: ast.GeneratorExp | ast.ListComp, iterable: Value
    ) -> Value:
        out, (part,), (start, text) = self.out, node.generators, _REDUCTIONS[function]
        own = {name: f"{name} {out.depth}" for name in ("result", "items")}

        class Filler(ast.NodeTransformer):
            def visit_Name(self, name: ast.Name) -> ast.expr:
                return node.elt if name.id == "item" else ast.Name(own[name.id], name.ctx)

        body: list[ast.stmt] = Filler().visit(_unplaced(ast.parse(text))).body
        for test in reversed(part.ifs):
            body = [ast.If(test, body, [])]
        loop = ast.For(part.target, ast.Name(own["items"], ast.Load()), body, [])
        out.path.variables |= {
            self.prefix + own["result"]: Const(start),
            self.prefix + own["items"]: iterable,
        }
        paths = self._for(ast.fix_missing_locations(ast.copy_location(loop, node)))
        for path in paths:
            for name in (
                own["items"],
                *(one.id for one in ast.walk(part.target) if isinstance(one, ast.Name)),
            ):
                path.variables.pop(self.prefix + name, None)
        return out.unite(
            [(path, path.variables.pop(self.prefix + own["result"])) for path in paths]
        )


def _unplaced(tree: ast.Module) -> ast.Module:
    for node in ast.walk(tree):
        for name in ("lineno", "col_offset", "end_lineno", "end_col_offset"):
            vars(node).pop(name, None)
    return tree


def _without(name: str, paths: list[Path], others: list[Path]) -> list[Path]:
    for path in (*paths, *others):
        path.variables.pop(name, None)
    return paths
