"""The command that runs an agent on an ordinary server."""

import logging
import os
from pathlib import Path
from typing import Annotated, Any

import typer

from dataplane import Config, InputError, Router
from dataplane.balance.ports import parse_service
from dataplane.balance.settings import GUE_PORT, Agent
from dataplane.cli.output import Json, print_counters, print_json, quiet_stdout
from dataplane.cli.routers import ControlSocket, Metrics, with_host_addresses
from dataplane.control import daemon
from dataplane.files.storage import read_text
from dataplane.inputs import checked, located, parse_prefix

log = logging.getLogger("dataplane")


def _undo(as_json: bool) -> None:
    from dataplane.balance import server

    with server.alone():
        undone = server.undo()
    text = "\n".join(f"undone: {one}" for one in undone) or "No agent was set up here."
    print_json({"undone": undone}) if as_json else print(text)


def _read_secret(file: Path) -> str:
    with located(file):
        return read_text(file).strip()


def _agent(service: str, keys: dict[str, Any]) -> Agent:
    vip, port, protocol = parse_service(service)
    if protocol not in ("", "tcp"):
        raise InputError(
            f"{service}: agents are for TCP; balance UDP with Maglev, which needs none"
        )
    with located(service):
        return checked(Agent, keys | {"vip": vip, "port": port})


def agent(
    services: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="VIP:PORT...", help="Like 203.0.113.80:80 or [2001:db8::80]:80,443."
        ),
    ] = None,
    peer: Annotated[
        list[str] | None,
        typer.Option(metavar="PREFIX", help="Of the balancers and the other servers; repeatable."),
    ] = None,
    address: Annotated[
        str | None,
        typer.Option(
            metavar="IP",
            help=(
                "As the balancers list this server. By default, its address towards the first peer."
            ),
        ),
    ] = None,
    encap: Annotated[str, typer.Option(metavar="gue|srv6", help="As at the balancers.")] = "gue",
    gue_port: Annotated[int, typer.Option(metavar="PORT", help="As at the balancers.")] = GUE_PORT,
    secret_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Has the service's `secret`.")
    ] = None,
    load: Annotated[
        str, typer.Option(metavar="SIGNAL", help="connections, accept-queue, apache or counter.")
    ] = "connections",
    file: Annotated[
        Path | None,
        typer.Option("--file", metavar="FILE", help="Apache's scoreboard, or the counter."),
    ] = None,
    threshold: Annotated[
        str, typer.Option(metavar="LOAD", help="For services whose policy is the threshold.")
    ] = "dynamic",
    interface: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Leads to clients; repeatable. By default, those of the default routes.",
        ),
    ] = None,
    mtu: Annotated[
        int | None,
        typer.Option(metavar="BYTES", min=576, help="Of the path from the balancers, if lower."),
    ] = None,
    control: ControlSocket = None,
    state: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save connections here, and not in /run/dataplane."),
    ] = None,
    metrics: Metrics = None,
    undo: Annotated[
        bool, typer.Option("--undo", help="Remove all that an agent has set up.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Run an agent for this server's own applications, and set the host up for it."""
    if undo:
        _undo(as_json)
        return
    from dataplane.balance import server

    if not services:
        raise InputError("name the service's VIP and port, like 203.0.113.80:80; or give --undo")
    if not peer:
        raise InputError("add --peer with the prefix of the balancers and the other servers")
    with located("--peer"):
        peers = [parse_prefix(part) for one in peer for part in one.split(",")]
    if (load in ("apache", "counter")) != (file is not None):
        raise InputError("--file goes with --load apache or --load counter; give both, or neither")
    if encap == "srv6" and peers[0].version == 4:
        raise InputError("SRv6 needs IPv6; give an IPv6 --peer, or leave --encap out")
    keys = {
        "address": address or server.address_towards(peers[0]),
        "dev": server.AGENT_END,
        "encap": encap,
        "gue_port": gue_port,
        "peers": peers,
        "secret": secret_file and _read_secret(secret_file),
        "load": load,
        "file": file and file.absolute(),
        "threshold": threshold,
    }
    host = server.examine([_agent(one, keys) for one in dict.fromkeys(services)], interface or ())
    config = Config(**host.router_keys())
    Router(with_host_addresses(config))  # nothing is changed for a faulty one
    log.setLevel(logging.INFO)
    with server.alone(), quiet_stdout(as_json):
        is_new = not server.is_set_up()
        try:
            server.set_up(host, mtu)
            if not state and os.access("/run", os.W_OK):
                (state := server.default_state_file()).parent.mkdir(exist_ok=True)
            log.info("starting the agent at %s for %s", host.agents[0].sid, ", ".join(services))
            router = daemon.run(lambda: config, control, state, metrics)
        except InputError:
            if is_new:
                server.undo()
            raise
    log.info("the VIPs and their routes stay for a restart; `dataplane agent --undo` removes them")
    (print_json if as_json else print_counters)(router.counters())
