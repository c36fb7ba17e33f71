"""Loops whose length is known only when a packet comes.

The types of the variables at the loop's head must hold what any round leaves in them. The body is
therefore compiled again, with wider types, until they do.
"""

from collections.abc import Callable
from dataclasses import replace

from dataplane.compiler import numbers
from dataplane.compiler.code import Block, Jump, bare
from dataplane.compiler.emitter import UNSET, Emitter, Path
from dataplane.compiler.values import (
    Int,
    Leaf,
    Mismatch,
    Pointer,
    Stale,
    Value,
    aligned,
    common,
    leaves_of,
    parts_of,
    type_of,
    with_leaves,
)

_BOUNDS = (2**8 - 1, 2**32 - 1, 2**63 - 1, 2**64 - 1, 2**127 - 1)


def _widened(old: Value | None, new: Value) -> Value:
    """A range that grows goes to the next bound at once. Beyond the last, the code checks."""
    if isinstance(new, Int) and isinstance(old, Int) and not new.is_bool:
        high = (
            new.high
            if new.high == old.high
            else next((x for x in _BOUNDS if x >= new.high), max(old.high, _BOUNDS[-1]))
        )
        low = (
            new.low
            if new.low == old.low
            else next((-x for x in _BOUNDS if -x <= new.low), -_BOUNDS[-1])
        )
        return Int(
            "",
            0 if low < 0 <= new.low else low,
            high if low >= 0 or new.low >= 0 else min(high, _BOUNDS[-1]),
        )
    if type(old) is not type(new):
        return new
    changed = {
        name: tuple(map(_widened, getattr(old, name), part))
        if isinstance(part, tuple)
        else _widened(getattr(old, name), part)
        for name, part in parts_of(new).items()
    }
    return replace(new, **changed) if changed else new


def _holding(kind: Value, value: Value, name: str) -> Value:
    try:
        wider = _widened(kind, common(kind, value))
    except Mismatch:
        wider = None
    if not wider or any(isinstance(leaf, Pointer) for leaf in leaves_of(wider)):
        return Stale(
            f"`{name.partition(':')[2]}` changes its type in the loop, or holds bytes; "
            "keep to one number, address or tuple"
        )
    return wider


def _enter(out: Emitter, head: Path, kinds: dict[str, Value]) -> None:
    """Ends the present path with a jump to the head."""
    moves = []
    for name in kinds:
        for variable, own in aligned(head.variables[name], out.path.variables.get(name, UNSET)):
            if isinstance(variable, Int) and isinstance(own, Int):
                if variable.known is not None:
                    continue
                own = numbers.narrow(out, own, variable.low, variable.high)
            if own.c != variable.c:
                moves.append((variable, own.c))
    names = [out.name("next") for _ in moves] if len(moves) > 1 else []
    for name, (variable, c) in zip(names, moves, strict=False):
        out.emit(f"{variable.ctype} {name} = {bare(c)};")
    for index, (variable, c) in enumerate(moves):
        out.emit(f"{variable.c} = {names[index] if names else bare(c)};")
    out.path.block.items.append(Jump(head.block))


def repeat(out: Emitter, one_round: Callable[[], list[Path]], assigned: set[str]) -> None:
    """`one_round` compiles the body from the present path, and gives the paths that go round again.
    It must forget the results of its earlier calls. It may set the variables `assigned`."""
    entry, kinds = out.path, dict[str, Value]()
    for name in assigned - entry.variables.keys():
        entry.variables[name] = Stale(
            f"`{name.partition(':')[2]}` may have no value here; set it before the loop"
        )
    while True:
        head = Path(Block(entry.block, out.name("loop")), dict(entry.variables), {}, entry.unset)
        declarations: list[str] = []

        def declare(name: str, leaf: Leaf, declarations: list[str] = declarations) -> str:
            declarations.append(f"{leaf.ctype} {(new := out.name(name.partition(':')[2]))};")
            return new

        for name, kind in kinds.items():
            head.variables[name] = with_leaves(kind, lambda leaf, name=name: declare(name, leaf))  # type: ignore[misc]
        out.path = head.branch(head.block)
        again, before = one_round(), (dict(kinds), entry.unset)
        for path in again:
            entry.unset |= path.unset
            for name, value in path.variables.items():
                if (name in head.variables or name[0] == "!") and value != head.variables.get(name):
                    kinds[name] = _holding(
                        kinds.get(name) or type_of(entry.variables.get(name, UNSET)), value, name
                    )
        if before == (kinds, entry.unset):
            break
    entry.block.declarations += declarations
    for path in (entry, *again):
        out.along(path, lambda: _enter(out, head, kinds))
    entry.block.items.append(head.block)
