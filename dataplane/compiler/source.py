"""A function's syntax tree, and the names that it can see."""

import ast
import builtins
import functools
from collections.abc import Iterator
from types import FunctionType

from dataplane.compiler.values import Const, Refused

Position = tuple[int, int]
_LOOPS = (ast.For, ast.GeneratorExp, ast.ListComp)


@functools.lru_cache(8)
def _parsed(text: str) -> ast.Module:
    return ast.parse(text)


def end_of(node: ast.AST) -> Position:
    return getattr(node, "end_lineno", 0), getattr(node, "end_col_offset", 0)


def _uses(node: ast.AST, until: Position) -> Iterator[tuple[str, Position]]:
    """A name that is read in a loop is needed up to the loop's end."""
    line, column = end_of(node)
    until = max(until, (line, column + 1)) if isinstance(node, _LOOPS) else until
    if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Store):
        yield node.id, max(until, end_of(node))
    if isinstance(node, ast.AugAssign) and isinstance(node.target, ast.Name):
        yield node.target.id, max(until, end_of(node))
    for child in ast.iter_child_nodes(node):
        yield from _uses(child, until)


class Source:
    def __init__(self, function: FunctionType, text: str) -> None:
        """`text` is that of its whole file."""
        code = function.__code__
        self.function, self.file, self.lines = function, code.co_filename, text.split("\n")
        found = [
            node
            for node in ast.walk(_parsed(text))
            if isinstance(node, ast.FunctionDef | ast.Lambda)
            and getattr(node, "name", "<lambda>") == code.co_name
            and min(one.lineno for one in (node, *getattr(node, "decorator_list", ())))
            == code.co_firstlineno
        ]
        if len(found) != 1:
            raise Refused(
                f"the source of {code.co_name} cannot be found; write it with `def`, in a file"
            )
        (self.node,) = found
        if self.node.args.vararg or self.node.args.kwarg:
            raise Refused(f"{code.co_name} takes *args or **kwargs; name its parameters")
        body = self.node.body
        self.body: list[ast.stmt] = (
            body if isinstance(body, list) else [ast.copy_location(ast.Return(body), body)]
        )
        self.locals = {*code.co_varnames, *code.co_cellvars}
        self.last_use = dict(sorted(_uses(self.node, (0, 0)), key=lambda use: use[1]))

    def outer(self, name: str) -> Const:
        """A variable of its module or of a function around it. It is read now."""
        function, free = self.function, self.function.__code__.co_freevars
        try:
            if name in free:
                return Const((function.__closure__ or ())[free.index(name)].cell_contents)
            return Const(
                function.__globals__[name] if name in function.__globals__ else vars(builtins)[name]
            )
        except (KeyError, ValueError):
            raise Refused(f"the name `{name}` is not defined; define or import it") from None
