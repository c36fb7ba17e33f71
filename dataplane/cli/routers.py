"""Commands on one router's file."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from dataplane import Config, InputError, Router
from dataplane.cli.output import Json, print_counters, print_json, quiet_stdout
from dataplane.control import daemon
from dataplane.engine.drivers import OwnNamespace
from dataplane.engine.observe.watching import Trace
from dataplane.engine.rib.settings import Settings, changed
from dataplane.engine.runtime.hosts import Host
from dataplane.engine.runtime.replay import replay as replay_captures
from dataplane.inputs import check_known, parse_address, suggest

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The router's TOML file.")]
ControlSocket = Annotated[
    Path | None, typer.Option(metavar="PATH", help="Take commands on this Unix socket.")
]
Metrics = Annotated[
    str | None,
    typer.Option(metavar="[ADDRESS:]PORT", help="Serve Prometheus; by default on loopback."),
]
log = logging.getLogger("dataplane")


def run(
    config: ConfigFile,
    control: ControlSocket = None,
    state: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save flows and kept changes in this file."),
    ] = None,
    metrics: Metrics = None,
    as_json: Json = False,
) -> None:
    """Run a live router until SIGINT or SIGTERM, then report its counters. SIGHUP reloads it."""
    log.setLevel(logging.INFO)
    with quiet_stdout(as_json):
        router = daemon.run(lambda: Config.load(config), control, state, metrics)
    (print_json if as_json else print_counters)(router.counters())


def doctor(
    config: Annotated[
        Path | None, typer.Argument(metavar="[CONFIG]", help="A router's file.")
    ] = None,
    server: Annotated[
        str | None,
        typer.Option(metavar="INTERFACE", help="Check this host as a server behind a balancer."),
    ] = None,
    vip: Annotated[
        list[str] | None,
        typer.Option(metavar="ADDRESS", help="That server must have it; repeatable."),
    ] = None,
    agent: Annotated[bool, typer.Option("--agent", help="It is behind an agent.")] = False,
    encap: Annotated[
        str, typer.Option(metavar="srv6|ipip|gue", help="How its packets come, without an agent.")
    ] = "srv6",
    as_json: Json = False,
) -> None:
    """Name the settings of this host that would lose packets. It changes nothing."""
    from dataplane.linux.doctor import for_router, for_server

    if not (config or server):
        raise InputError("there is nothing to check; give a router's file, or --server INTERFACE")
    check_known("encapsulation", encap, ("srv6", "ipip", "gue"))
    if (vip or agent) and not server:
        raise InputError("--vip and --agent describe a server; add --server INTERFACE")
    with quiet_stdout(as_json):
        findings = [*for_router(Config.load(config))] if config else []
    findings += for_server(server, [*map(parse_address, vip or ())], agent, encap) if server else ()
    if as_json:
        print_json({"ok": not findings, "findings": findings})
    else:
        print("\n".join(findings) or "No problems were found.")
    raise typer.Exit(1 if findings else 0)


def schema() -> None:
    """Print a JSON Schema of a router's file, for editors."""
    from dataplane.control.schema import config_schema

    print_json(config_schema())


def with_host_addresses(settings: Settings) -> Settings:
    """A service or a tunnel may need an address that only a shared interface has."""
    host, ports = Host(OwnNamespace()), settings.ports.items()
    shared = {name: host.examine(name, one).added_to(one) for name, one in ports if one.shared}
    return changed(settings, ports={**settings.ports, **shared})


def check(config: ConfigFile, as_json: Json = False) -> None:
    """Validate a router's file, without opening any interface."""
    with quiet_stdout(as_json):
        settings = Config.load(config)
        Router(with_host_addresses(settings))
    if as_json:
        summary = {"ports": list(settings.ports), "routes": len(settings.routes)}
        print_json({"valid": True, **summary, "sections": list(settings.sections)})
    else:
        parts = [
            f"ports: {len(settings.ports)}",
            f"routes: {len(settings.routes)}",
            *settings.sections,
        ]
        print(f"{config} is valid ({', '.join(parts)})")


def print_c(
    config: ConfigFile,
    name: Annotated[
        str | None, typer.Argument(metavar="[BEHAVIOUR]", help="Print only this one's.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Print the C code of a router's compiled behaviours."""
    from dataplane.compiler.install import programs_of

    with quiet_stdout(True):
        router = Router(with_host_addresses(Config.load(config)))
    programs = programs_of(router.core.tables)
    if not programs:
        raise InputError(f"{config} uses no compiled behaviour; add compiled=True, and a route")
    if not (chosen := [one for one in programs if name in (None, one.name)]):
        names = [one.name for one in programs]
        raise InputError(f"{config} uses no compiled {name!r}; {suggest(str(name), names)}")
    if as_json:
        print_json({"behaviours": [{"name": one.name, "c": one.text} for one in chosen]})
    else:
        print(*(one.text for one in chosen), sep="\n", end="")


def parse_input(text: str) -> tuple[str, Path]:
    port, _, file = text.partition("=")
    if not port or not file:
        raise InputError(f"--in {text}: write it as PORT=FILE, like --in eth0=traffic.pcap")
    return port, Path(file).expanduser()


def replay(
    config: ConfigFile,
    inputs: Annotated[
        list[str],
        typer.Option(
            "--in",
            metavar="PORT=FILE",
            help="A pcap or pcapng file, which may be gzipped; repeatable.",
        ),
    ],
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="Where to write PORT.pcap.")],
    trace: Annotated[bool, typer.Option("--trace", help="Print each packet's trace.")] = False,
    outgoing: Annotated[
        bool, typer.Option("--outgoing", help="Also replay what `tcpdump -i any` marks as sent.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Run captures through a router in memory. Needs no root and no interfaces."""
    traces: list[tuple[str, ...]] = []

    def report(one: Trace) -> None:
        traces.append(one.steps) if as_json else print(f"{one}\n")

    with quiet_stdout(as_json):
        files = [parse_input(text) for text in inputs]
        settings = Config.load(config)
        counters = replay_captures(settings, files, out, report if trace else None, outgoing)
    if counters.held or "neighbour_unreachable" in counters.drops:
        log.warning(
            "some frames found no MAC address for their next hop; add it to the port's `neighbours`"
        )
    if "other_mac" in counters.drops:
        log.warning(
            "some frames were for another MAC address; remove the port's `mac` to take them"
        )
    if as_json:
        print_json(vars(counters) | ({"traces": traces} if trace else {}))
    else:
        print_counters(counters)
