"""Commands that change a running router."""

import logging
import shlex
from typing import Annotated

import typer

from dataplane import Client, balance
from dataplane.cli.live import Control
from dataplane.cli.output import Json, print_json
from dataplane.control.client import Changes

routes = typer.Typer(help="Change a running router's routes.", no_args_is_help=True)
servers = typer.Typer(help="Change a running balancer's servers.", no_args_is_help=True)
log = logging.getLogger("dataplane")
_PASTED = {"ignore_unknown_options": True}  # as the -6 of `ip -6 route add`
Line = Annotated[list[str], typer.Argument(metavar="WORDS...", help="What follows `ip route add`.")]
Sid = Annotated[str, typer.Argument(metavar="SID", help="The server's.")]
Service = Annotated[
    str | None, typer.Option(metavar="VIP:PORT", help="Needed if there are several.")
]


def _print(changes: Changes, as_json: bool) -> None:
    lines = [f"{what}: {one}" for what, some in vars(changes).items() for one in some]
    print_json(changes) if as_json else print("\n".join(lines) or "Nothing has changed.")


def _line(words: list[str]) -> str:
    return words[0] if len(words) == 1 else shlex.join(words)


def reload(control: Control, as_json: Json = False) -> None:
    """Have a running router read its file again, and say what differs."""
    _print(Client(control).reload(), as_json)


@routes.command(context_settings=_PASTED)
def add(words: Line, control: Control, as_json: Json = False) -> None:
    """Add a route, until the next reload."""
    _print(Client(control).add_route(_line(words)), as_json)


@routes.command(context_settings=_PASTED)
def replace(words: Line, control: Control, as_json: Json = False) -> None:
    """The same, in place of one with that prefix, table and metric."""
    _print(Client(control).add_route(_line(words), replace=True), as_json)


@routes.command("remove")
def remove_route(
    prefix: Annotated[str, typer.Argument(metavar="PREFIX")],
    control: Control,
    table: str = "main",
    metric: Annotated[int | None, typer.Option(help="Needed if it has several routes.")] = None,
    as_json: Json = False,
) -> None:
    """Remove a route, until the next reload."""
    _print(Client(control).remove_route(prefix, table=table, metric=metric), as_json)


@servers.command("set")
def set_server(
    sid: Sid,
    control: Control,
    weight: Annotated[int, typer.Option(help="At 0 it drains.")],
    service: Service = None,
    as_json: Json = False,
) -> None:
    """Add a server or change its weight: in etcd for a fleet, else until the next reload."""
    _print(Client(control).set_server(sid, weight, service=service), as_json)


@servers.command("remove")
def remove_server(
    sid: Sid, control: Control, service: Service = None, as_json: Json = False
) -> None:
    """Remove a server, likewise. That ends its connections, so drain it first."""
    client = Client(control)
    before = balance.servers(client)
    changes = client.remove_server(sid, service=service)
    _print(changes, as_json)
    for one in before:
        if not one.drained and f"{one.sid} in {one.service}" in changes.removed:
            log.warning(
                "%s was not known to have drained, so any connections that it has are lost", one.sid
            )
