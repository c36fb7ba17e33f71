"""Commands that run networks in namespaces."""

import shlex
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from dataplane.cli.output import Json, print_json, print_table, quiet_stdout
from dataplane.cli.recordings import Interval, print_traffic, run_recorded
from dataplane.cli.scenarios import BUILT_IN
from dataplane.inputs import InputError, suggest

app = typer.Typer(help="Run a network in namespaces.", no_args_is_help=True)
LabName = Annotated[
    str, typer.Argument(metavar="NAME|FILE", help="A built-in lab, or a TOML file.")
]


def _file(name: str) -> Path:
    from dataplane import experiments

    if name in BUILT_IN:
        return next(Path(experiments.__file__).parent.rglob(f"{name}.toml"))
    if not Path(name).exists():
        raise InputError(
            f"{name}: there is no such file or built-in lab; "
            f"check the path, or {suggest(name, BUILT_IN)}"
        )
    return Path(name)


@app.command("list")
def list_labs(as_json: Json = False) -> None:
    """List the built-in labs."""
    labs = {name: str(command.__doc__) for name, command in BUILT_IN.items()}
    print_json(labs) if as_json else print_table(("lab", "what it does"), labs.items(), words=2)


@app.command()
def show(name: LabName, as_json: Json = False) -> None:
    """Validate a lab and show its addresses; with --json, each router's configuration too."""
    from dataplane import Router
    from dataplane.deploy.plan import Plan
    from dataplane.topology import Topology

    with quiet_stdout(as_json):
        plan = Plan(Topology.load(_file(name)))
        for router in plan.keys:
            Router(plan.config(router))
        plan = Plan(plan.topology, live=True) if plan.topology.routing else plan
    addressing = plan.addressing
    heads = ("node", "interface", "peer", "ipv6", "ipv4", "sid")
    rows: list[tuple[object, ...]] = [
        (node, end.name, addressing.peer(end).node, end.ipv6, end.ipv4, addressing.sid(node))
        for node, ends in addressing.attachments.items()
        for end in ends
    ]
    rows += [
        (name, "eth0", " or ".join(workload.routers), f"{addressing.address(name)}/128", "", "")
        for name, workload in plan.topology.workloads.items()
    ]
    if as_json:
        print_json(
            {
                "interfaces": [dict(zip(heads, row, strict=True)) for row in rows],
                "routers": plan.keys,
            }
            | (
                {"daemons": {one: plan.daemon_config(one) for one in plan.keys}}
                if plan.is_dynamic
                else {}
            )
        )
    else:
        print_table(heads, rows, words=len(heads))


@app.command()
def run(
    name: LabName,
    host: Annotated[
        str | None, typer.Option(help="After the lab's own commands, run --command in this host.")
    ] = None,
    command: Annotated[str, typer.Option(help="Runs on this terminal, and ends the lab.")] = "bash",
    control: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Give each router a control socket there, by its name."),
    ] = None,
    seconds: Annotated[
        float | None, typer.Option(help="After the commands, send the file's traffic for so long.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Send that traffic, and write its series and plots there."
        ),
    ] = None,
    interval: Interval = None,
    as_json: Json = False,
) -> None:
    """Build a lab, run its commands or its traffic, and take it down."""
    sends = seconds is not None or out is not None or interval is not None
    if sends and (host or name in BUILT_IN):
        raise InputError("--seconds, --out and --interval are for a file's traffic, without --host")
    if name in BUILT_IN and host is None:
        if control:
            raise InputError("--control: a built-in lab drives its own routers; add --host")
        BUILT_IN[name](as_json)
        return
    from dataplane.balance.latency import Latency
    from dataplane.deploy.experiment import check_seconds
    from dataplane.lab import Lab, Topology
    from dataplane.lab.commands import run_commands
    from dataplane.lab.control import control_sockets
    from dataplane.lab.terminal import attend

    topology = Topology.load(file := _file(name))
    hosts = [*topology.hosts, *topology.workloads]
    if host is not None and host not in hosts:
        raise InputError(f"--host: there is no host {host!r}; {suggest(host, hosts)}")
    if host is None and command != "bash":
        raise InputError("--command needs a host to run in; add --host")
    check_seconds(seconds or 0)
    sends |= bool(topology.streams or topology.requests) and not (topology.commands or host)
    clients = {}
    with (
        quiet_stdout(as_json),
        Lab(topology) as lab,
        lab.following_events() if topology.events and not sends else nullcontext(),
        control_sockets(lab, file, control) if control else nullcontext(),
    ):
        outcomes = run_commands(lab, topology.commands, capture=as_json)
        failures = [outcome for outcome in outcomes if not outcome.ok]
        ok = not failures and (host is None or attend(lab.hosts[host], command) == 0)
        if sends and ok:
            run_recorded(lab, seconds, out, interval)
            for client in (one.client for one in topology.requests):
                clients[client] = Latency.of(lab.ended_requests(client))
            ok = not any(one.failed for one in clients.values())
    for failure in failures:
        what = "timed out" if failure.status is None else f"ended with status {failure.status}"
        print(f"dataplane: {failure.host}: {shlex.join(failure.command)} {what}", file=sys.stderr)
    if as_json:
        routers = {name: router.counters() for name, router in lab.routers.items()}
        traffic = {"clients": clients, "streams": lab.streams()} if sends else {}
        print_json({"ok": ok, "commands": outcomes, "routers": routers} | traffic)
    elif sends and not failures:
        print_traffic(lab, clients, out)
    elif not outcomes and host is None:
        print("The lab came up, but has no [[commands]]. Try --host NAME for a shell in it.")
    raise typer.Exit(0 if ok else 1)
