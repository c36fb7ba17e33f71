"""Commands that change a running router."""

import logging
import math
import shlex
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from dataplane import Client, balance
from dataplane.cli.live import Control, print_route
from dataplane.cli.output import Json, print_json
from dataplane.engine.runtime.batch import joined
from dataplane.engine.runtime.reports import Changes
from dataplane.engine.runtime.router import lines_of
from dataplane.files.storage import read_text
from dataplane.inputs import located, parse_address

routes = typer.Typer(help="Look up or change a running router's routes.", no_args_is_help=True)
servers = typer.Typer(help="Change a running balancer's servers.", no_args_is_help=True)
log = logging.getLogger("dataplane")
_POLL_SECONDS = 0.5
_PASTED = {"ignore_unknown_options": True}  # as the -6 of `ip -6 route add`
Line = Annotated[list[str], typer.Argument(metavar="WORDS...", help="What follows `ip route add`.")]
Sid = Annotated[str, typer.Argument(metavar="SERVER", help="Its SID or address.")]
Service = Annotated[
    str | None,
    typer.Option(
        metavar="VIP:PORT", help="Needed if there are several; `all` is each that has the server."
    ),
]
Keep = Annotated[bool, typer.Option("--keep", help="Make it outlast reloads and restarts.")]


def _print(changes: Changes, as_json: bool) -> None:
    lines = [f"{what}: {one}" for what, some in vars(changes).items() for one in some]
    print_json(changes) if as_json else print("\n".join(lines) or "Nothing has changed.")


def _line(words: list[str]) -> str:
    return words[0] if len(words) == 1 else shlex.join(words)


def reload(control: Control, as_json: Json = False) -> None:
    """Have a running router read its file again, and say what differs."""
    _print(Client(control).reload(), as_json)


def batch(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A change on each line; - reads standard input.")
    ],
    control: Control,
    keep: Keep = False,
    as_json: Json = False,
) -> None:
    """Apply many changes to a running router, all of them or none."""
    with located(file):
        text = read_text(Path("/dev/stdin") if str(file) == "-" else file)
        Client(control).apply(text, keep=keep)
    count = sum(map(bool, map(str.strip, joined(lines_of(text)))))
    print_json({"applied": count}) if as_json else print(f"Changes applied: {count}")


def forget(control: Control, as_json: Json = False) -> None:
    """Discard the changes that --keep has saved. The next reload then undoes them."""
    lines = Client(control).forget()
    text = "\n".join(f"no longer kept: {line}" for line in lines) or "No change was kept."
    print_json({"forgotten": lines}) if as_json else print(text)


@routes.command()
def get(
    address: Annotated[str, typer.Argument(metavar="ADDRESS")],
    control: Control,
    table: str = "main",
    as_json: Json = False,
) -> None:
    """Show the route that a packet to an address takes."""
    route = Client(control).get_route(address, table=table)
    if as_json:
        print_json({"address": address, "route": route})
    else:
        print_route(route) if route else print(f"No route leads to {address}.")
    raise typer.Exit(0 if route and any(path["up"] for path in route["paths"]) else 1)


@routes.command(context_settings=_PASTED)
def add(words: Line, control: Control, keep: Keep = False, as_json: Json = False) -> None:
    """Add a route."""
    _print(Client(control).add_route(_line(words), keep=keep), as_json)


@routes.command(context_settings=_PASTED)
def replace(words: Line, control: Control, keep: Keep = False, as_json: Json = False) -> None:
    """Add a route in place of the one with its prefix, table and metric."""
    _print(Client(control).add_route(_line(words), replace=True, keep=keep), as_json)


@routes.command("remove")
def remove_route(
    prefix: Annotated[str, typer.Argument(metavar="PREFIX")],
    control: Control,
    table: str = "main",
    metric: Annotated[int | None, typer.Option(help="Needed if it has several routes.")] = None,
    keep: Keep = False,
    as_json: Json = False,
) -> None:
    """Remove a route."""
    _print(Client(control).remove_route(prefix, table=table, metric=metric, keep=keep), as_json)


@servers.command("set")
def set_server(
    sid: Sid,
    control: Control,
    weight: Annotated[int, typer.Option(help="At 0 it drains.")],
    service: Service = None,
    keep: Keep = False,
    as_json: Json = False,
) -> None:
    """Add a server or change its weight. In a fleet, that is done in etcd."""
    _print(Client(control).set_server(sid, weight, service=service, keep=keep), as_json)


@servers.command()
def drain(
    sid: Sid,
    control: Control,
    wait: Annotated[
        bool, typer.Option("--wait", help="Until its last connection has ended.")
    ] = False,
    timeout: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", min=0, help="Wait at most this long, and then fail."),
    ] = None,
    keep: Keep = False,
    as_json: Json = False,
) -> None:
    """Give a server no new connections, in all its services."""
    client, address = Client(control), str(parse_address(sid))

    def states() -> list[dict[str, Any]]:
        return [one for one in client.command("services.report") if one["sid"] == address]

    weights = {one["service"]: one["weight"] for one in states()}
    client.set_server(address, 0, service="all", keep=keep)
    waits = wait or timeout is not None
    deadline, told = time.monotonic() + (math.inf if timeout is None else timeout), ""
    for service, weight in () if as_json else weights.items():
        before = f", where its weight was {weight}" if weight else " already"
        print(f"{address} is draining in {service}{before}", flush=True)
    served = {one.service for one in balance.servers(client) if one.weight}
    for service in (one for one in weights if one not in served):
        log.warning("%s has no other server, so it refuses new connections", service)
    while (busy := [one for one in states() if not one["drained"]]) and waits:
        if any(one["weight"] for one in busy):
            raise OSError(f"{address} has been given a weight again, so it will not drain")
        if (news := ", ".join(map(_awaited, busy))) != told:
            log.warning("waiting for %s", told := news)
        if time.monotonic() >= deadline:
            break
        time.sleep(_POLL_SECONDS)
    if as_json:
        print_json({"server": address, "former_weights": weights, "drained": not busy})
    elif waits:
        print(f"{address} has not drained." if busy else f"{address} has drained.")
    raise typer.Exit(bool(waits and busy))


def _awaited(server: dict[str, Any]) -> str:
    if server["flows"] is not None:
        return f"{server['flows']} flows in {server['service']}"
    return f"its {'silent ' * (server['health'] == 'silent')}agent in {server['service']}"


@servers.command("remove")
def remove_server(
    sid: Sid, control: Control, service: Service = None, keep: Keep = False, as_json: Json = False
) -> None:
    """Remove a server. That ends its connections, so drain it first."""
    client = Client(control)
    before = balance.servers(client)
    changes = client.remove_server(sid, service=service, keep=keep)
    _print(changes, as_json)
    for one in before:
        if not one.drained and f"{one.sid} in {one.service}" in changes.removed:
            log.warning(
                "%s was not known to have drained, so any connections that it has are lost", one.sid
            )


def _words_command(name: str, example: str) -> Callable[..., None]:
    def command(
        words: Annotated[list[str], typer.Argument(metavar="WORDS...", help=f"Like: {example}")],
        control: Control,
        keep: Keep = False,
        as_json: Json = False,
    ) -> None:
        line = f"{name} {_line(words)}"
        _print(Changes(**Client(control).command("change", line=line, keep=keep)), as_json)

    return command


def _group(noun: str, what: str, **examples: str) -> typer.Typer:
    """Commands that are a line of a batch each."""
    group = typer.Typer(help=f"Add or remove {what} while a router runs.", no_args_is_help=True)
    for verb, example in examples.items():
        group.command(verb, help=f"{verb.title()} {what}.")(
            _words_command(f"{noun} {verb}", example)
        )
    return group


GROUPS = {
    "route": routes,
    "server": servers,
    "service": _group(
        "service", "a service", add="[2001:db8::80]:80 mode 6lb", remove="[2001:db8::80]:80"
    ),
    "port": _group("port", "a port", add="eth2 addresses 2001:db8:c::1/64", remove="eth2"),
    "address": _group(
        "address", "an address", add="192.0.2.1/24 dev eth0", remove="192.0.2.1/24 dev eth0"
    ),
    "neighbour": _group(
        "neighbour",
        "a static neighbour",
        add="192.0.2.2 lladdr 02:00:00:00:00:02 dev eth0",
        remove="192.0.2.2 dev eth0",
    ),
}
