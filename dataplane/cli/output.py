"""How commands report."""

import ctypes
import dataclasses
import json
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from dataplane.engine.observe.counters import Counters

if TYPE_CHECKING:
    from dataplane.balance.latency import Latency

_CLEAR_GAIN = 1.3
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document instead.")]


@contextmanager
def quiet_stdout(as_json: bool) -> Iterator[None]:
    """With --json, whatever plugins and libraries print goes to standard error."""
    if not as_json:
        yield
        return
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)


def print_json(document: object) -> None:
    def plain(value: object) -> object:
        is_record = dataclasses.is_dataclass(value) and not isinstance(value, type)
        return vars(value) if is_record else str(value)

    print(json.dumps(document, indent=2, default=plain))


def _cell(value: object) -> str:
    return "-" if value is None else ("no", "yes")[value] if isinstance(value, bool) else str(value)


def print_table(heads: Sequence[str], rows: Iterable[Sequence[object]], words: int = 1) -> None:
    """The first `words` columns hold text, and the others numbers."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, head in enumerate(heads):
        table.add_column(head, justify="left" if index < words else "right", overflow="fold")
    for row in rows:
        table.add_row(*(_cell(one) for one in row))
    Console(
        markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 200
    ).print(table)


def print_counters(counters: Counters) -> None:
    rows = ((name, port.received, port.sent, port.missed) for name, port in counters.ports.items())
    print_table(("port", "received", "sent", "missed"), rows)
    if counters.drops:
        print()
        print_table(("dropped as", "frames"), counters.drops.items())


def print_latencies(
    modes: Mapping[str, "Latency"], as_json: bool, gaining: Iterable[str] = (), **facts: object
) -> bool:
    """Each with its gain over the first. Returns whether no request has failed, and each of the
    modes `gaining` is clearly quicker than the first."""
    first = next(iter(modes.values()))
    ok = not any(one.failed for one in modes.values())
    for name in (one for one in gaining if (modes[one].gain_over(first) or 0) < _CLEAR_GAIN):
        print(
            f"dataplane: {name} should be {_CLEAR_GAIN} times quicker, and is not", file=sys.stderr
        )
        ok = False
    rows = {name: vars(one) | {"gain": one.gain_over(first)} for name, one in modes.items()}
    if as_json:
        print_json({"ok": ok, **facts, **rows})
    else:
        print(
            ", ".join(f"{name.replace('_', ' ')} {value}" for name, value in facts.items()) + "\n"
        )
        heads = ("mode", "requests", "failed", "mean ms", "p90 ms", "p99 ms", "gain")
        print_table(heads, ((name, *row.values()) for name, row in rows.items()))
    return ok
