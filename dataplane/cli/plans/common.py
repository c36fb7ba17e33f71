"""What the planners' commands share."""

import logging
import signal
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from dataplane.cli.output import print_table, quiet_stdout
from dataplane.inputs import InputError, check_known, checked, explained, located, suggest

if TYPE_CHECKING:
    from dataplane.topology import Topology

T = TypeVar("T")


def file_option(text: str) -> Any:
    return typer.Option(metavar="FILE", help=text)


Network = Annotated[
    str,
    typer.Option(
        metavar="FILE|SHAPE",
        help="A graph file (GraphML, GML, node-link JSON, SteinLib, SNDlib, REPETITA) or a lab's "
        "file. Or europe, or a shape with its number of nodes, like waxman:500, and its mean "
        "degree, like random:500:30. The shapes are grid, random, scale-free and waxman.",
    ),
]
Labels = Annotated[
    bool, typer.Option("--labels", help="Name a graph file's nodes by their labels, where unique.")
]
Seed = Annotated[int, typer.Option(min=0, help="Of whatever is generated.")]
Drawing = Annotated[Path | None, file_option("Draw the result: .png, .svg or .pdf.")]
Compare = Annotated[str, typer.Option(metavar="NAMES", help="More algorithms, with commas.")]
TimeLimit = Annotated[
    float, typer.Option(metavar="SECONDS", help="For each algorithm that may take long.")
]
LabFile = Annotated[Path | None, file_option("Write a lab that carries the plan.")]
SavedWorkload = Annotated[Path | None, file_option("Write the workload, such as a drawn one.")]


class _Once(logging.Filter):
    """Each algorithm of a comparison finds the same faults in the topology."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        is_new = record.getMessage() not in self._said
        self._said.add(record.getMessage())
        return is_new


def load_topology(
    name: str, seed: int, labels: bool, check: Callable[[int], None] = lambda _: None
) -> "Topology":
    """`check` may refuse the number of routers, which spares the making of a large shape."""
    from dataplane.topology import Topology
    from dataplane.topology.generators import SIZED
    from dataplane.topology.shapes import Shape

    for handler in logging.getLogger("dataplane").handlers:
        handler.addFilter(_Once())
    if Path(name).exists():
        topology = Topology.load(name, labels=labels)
        check(len(topology.routers))
        return topology
    shape, nodes, degree = (*name.split(":", 2), "", "")[:3]
    with located(f"--topology {name}"):
        if shape not in (*SIZED, "europe"):
            known = ["europe", *(f"{one}:100" for one in SIZED)]
            raise InputError(
                f"there is no such file or shape; check the path, or {suggest(name, known)}"
            )
        if shape in SIZED and not nodes:
            raise InputError(f"it needs a number of nodes; write it like {shape}:100")
        keys = {"name": shape, "nodes": nodes or None, "degree": degree or 4, "seed": seed}
        with explained("shape"):
            made = Shape.model_validate(keys)
        check(made.nodes or 0)
        return checked(Topology, {"shape": keys})


def check_outputs(
    inputs: Iterable[str | Path | None], drawing: Path | None, *others: Path | None
) -> None:
    """Before any long work."""
    taken = {Path(one).resolve() for one in inputs if one}
    for path in filter(None, (drawing, *others)):
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{path}: cannot write a file there; name one in a folder that exists")
        if path.resolve() in taken:
            raise InputError(f"{path}: this command reads or writes that already; choose another")
        taken.add(path.resolve())
    if drawing:
        from dataplane.topology.drawing import check_format

        check_format(drawing)


def tracked(items: Sequence[T], what: str) -> Iterator[T]:
    """Shows a progress bar, on a terminal. Ctrl-C ends the process at once, even inside HiGHS."""
    from rich.console import Console
    from rich.progress import track

    before = signal.getsignal(signal.SIGINT)
    console = Console(stderr=True)
    console.show_cursor = lambda show=True: False  # type: ignore[method-assign]
    if before is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        with quiet_stdout(True):  # HiGHS prints now and then
            yield from track(
                items, what, console=console, transient=True, disable=not sys.stderr.isatty()
            )
    finally:
        signal.signal(signal.SIGINT, before)


def algorithms(first: str, others: str, known: Collection[str]) -> list[str]:
    names = [*dict.fromkeys(name.lower() for name in [first, *others.replace(",", " ").split()])]
    for name in names:
        check_known("algorithm", name, known)
    return names


def print_some(
    heads: Sequence[str], rows: Sequence[Sequence[object]], most: int, words: int
) -> None:
    print_table(heads, rows[:most], words=words)
    if len(rows) > most:
        print(f"... and {len(rows) - most} more; see --json")


def rounded(value: float | None) -> str | None:
    return None if value is None else f"{value:.2f}".rstrip("0").rstrip(".")
