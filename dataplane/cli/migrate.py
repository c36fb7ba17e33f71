"""The command that moves a workload."""

import signal
import sys
from collections.abc import Callable
from pathlib import Path
from shutil import which
from typing import Annotated

import typer

from dataplane import Client, InputError, mobility
from dataplane.cli.output import Json, print_json, quiet_stdout
from dataplane.engine.processes import run_hook
from dataplane.inputs import located, split_words


def _hook(option: str, line: str | None, variables: dict[str, str]) -> Callable[[], None] | None:
    if line is None:
        return None
    with located(option):
        words = split_words(line)
        if not words or not which(words[0]):
            raise InputError(f"there is no program {''.join(words[:1])!r}; check its name")

    return lambda: run_hook(words, variables)


def migrate(
    workload: Annotated[str, typer.Argument(metavar="ADDRESS", help="The workload's address.")],
    control: Annotated[
        list[Path], typer.Option(metavar="PATH", help="A gateway's control socket; repeatable.")
    ],
    to: Annotated[str | None, typer.Option(metavar="HOST", help="Move it to this host.")] = None,
    hook: Annotated[
        str | None, typer.Option(metavar="COMMAND", help="What moves it. No shell reads this.")
    ] = None,
    undo: Annotated[
        str | None, typer.Option(metavar="COMMAND", help="What to run if the hook fails.")
    ] = None,
    timeout: Annotated[float, typer.Option(help="Seconds for it to come up after the hook.")] = 30,
    finish: Annotated[
        bool, typer.Option("--finish", help="End a move at its destination.")
    ] = False,
    abort: Annotated[bool, typer.Option("--abort", help="End a move at its origin.")] = False,
    as_json: Json = False,
) -> None:
    """Move a workload to another host and lose no packet; or show where it is."""
    if (to is not None) + finish + abort > 1:
        raise InputError("--to, --finish and --abort exclude each other; give one")
    if to is None and (hook is not None or undo is not None):
        raise InputError("a hook belongs to a move; add --to HOST")
    gateways = [Client(path) for path in dict.fromkeys(control)]
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    failure = None
    try:
        with quiet_stdout(as_json):
            if to is not None:
                origin = mobility.locate(gateways, workload)
                variables = {
                    "DATAPLANE_WORKLOAD": origin.workload,
                    "DATAPLANE_FROM": origin.host,
                    "DATAPLANE_TO": to,
                }
                act, revert = _hook("--hook", hook, variables), _hook("--undo", undo, variables)
                mobility.move(gateways, workload, to, act, undo=revert, timeout=timeout)
            elif finish or abort:
                (mobility.finish if finish else mobility.abort)(gateways, workload)
    except mobility.MoveError as error:
        failure = str(error)
    except KeyboardInterrupt as interrupt:
        failure = "; ".join(["interrupted", *getattr(interrupt, "__notes__", ())])
    try:
        location = mobility.locate(gateways, workload)
    except (mobility.MoveError, InputError) as error:
        if isinstance(error, InputError) and not failure:
            raise
        failure, location = failure or str(error), None
    if failure:
        print(f"dataplane: {failure}", file=sys.stderr)
    if as_json:
        print_json({"ok": not failure, "error": failure, **(vars(location) if location else {})})
    elif location and location.to:
        print(f"{location.workload} is migrating from {location.host} to {location.to}")
    elif location:
        print(f"{location.workload} is running on {location.host}")
    raise typer.Exit(1 if failure else 0)
