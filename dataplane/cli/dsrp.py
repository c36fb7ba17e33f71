"""Commands of the Distributed Service Routing Protocol."""

import logging
import signal
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dataplane import Config, InputError, LiveRouter
from dataplane.cli.output import Json, print_counters, print_json, print_table, quiet_stdout
from dataplane.inputs import located

if TYPE_CHECKING:
    from dataplane.dsrp import Client, Connection

app = typer.Typer(help="Route through services, across autonomous systems.", no_args_is_help=True)
ControllerFile = Annotated[Path, typer.Argument(metavar="FILE", help="The controller's TOML file.")]
Source = Annotated[str, typer.Option("--from", metavar="NODE", help="In the controller's system.")]
Prefix = Annotated[str, typer.Option(help="The IPv6 destinations whose packets it carries.")]


def _client(file: Path) -> "Client":
    from dataplane.dsrp import Client, ControllerSettings

    settings = ControllerSettings.load(file)
    host, port = settings.listen
    if host.is_unspecified:
        return Client(
            f"[::1]:{port}" if host.version == 6 else f"127.0.0.1:{port}", settings.secret
        )
    return Client(f"[{host}]:{port}", settings.secret)


def _print(connections: list["Connection"]) -> None:
    print_table(
        ("from", "prefix", "services", "path", "state", "ms"),
        (
            (
                one.source,
                one.prefix,
                " ".join(map("@".join, zip(one.chain, one.places, strict=False))) or None,
                " ".join(one.path) or None,
                "up" if one.up else one.reason or "being set up",
                None if one.cost is None else f"{one.cost * 1000:.1f}",
            )
            for one in connections
        ),
        words=5,
    )


@app.command()
def controller(file: ControllerFile) -> None:
    """Run an autonomous system's controller, until SIGINT or SIGTERM."""
    from dataplane.dsrp import ControllerSettings
    from dataplane.dsrp.server import serve

    logging.getLogger("dataplane").setLevel(logging.INFO)
    settings = ControllerSettings.load(file)
    with located(file):
        serve(settings)


@app.command()
def node(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The node's TOML file.")],
    as_json: Json = False,
) -> None:
    """Run a router as a node, until SIGINT or SIGTERM."""
    from dataplane.dsrp import Node, NodeSettings

    logging.getLogger("dataplane").setLevel(logging.INFO)
    settings = NodeSettings.load(file)
    if not settings.router:
        raise InputError(f"{file}: router: this key is required; name the router's file")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        quiet_stdout(as_json),
        LiveRouter(Config.load(settings.beside(settings.router))) as router,
        Node(settings, router),
        suppress(KeyboardInterrupt),
    ):
        logging.getLogger("dataplane").info("forwarding as the node %s", settings.name)
        while not (fault := router.find_fault()):
            time.sleep(1)
        raise OSError(f"the router has stopped forwarding: {fault}")
    (print_json if as_json else print_counters)(router.counters())


@app.command()
def connect(
    file: ControllerFile,
    source: Source,
    to: Annotated[str, typer.Option(metavar="NODE", help="Where its packets leave.")],
    prefix: Prefix,
    chain: Annotated[
        str, typer.Option(metavar="NAMES", help="Services, in order, with commas.")
    ] = "",
    as_json: Json = False,
) -> None:
    """Set a connection up. It lasts until `disconnect`."""
    connection = _client(file).connect(source, to, prefix, chain.replace(",", " ").split())
    print_json(connection) if as_json else _print([connection])


@app.command()
def disconnect(file: ControllerFile, source: Source, prefix: Prefix) -> None:
    """Tear a connection down."""
    _client(file).disconnect(source, prefix)


@app.command()
def show(file: ControllerFile, as_json: Json = False) -> None:
    """Show a controller's nodes, its connected peers, and the connections that start there."""
    from dataplane.dsrp.client import connection_of
    from dataplane.dsrp.messages import Query

    status = _client(file).ask(Query())
    connections = [*map(connection_of, status.connections)]
    nodes = {
        name: {
            key: {what: offer.cost for what, offer in getattr(one, key).items()}
            for key in ("links", "services")
        }
        for name, one in status.nodes.items()
    }
    if as_json:
        print_json(
            {"nodes": nodes, "peers": status.peers, "legs": status.legs, "connections": connections}
        )
        return
    rows = (
        (
            name,
            *(
                ", ".join(f"{what} {cost * 1000:.1f}" for what, cost in some.items()) or None
                for some in one.values()
            ),
        )
        for name, one in nodes.items()
    )
    print_table(("node", "links (ms)", "services (ms)"), rows, words=3)
    print(f"\npeers: {', '.join(status.peers) or 'none'}; legs of connections: {status.legs}\n")
    _print(connections)
