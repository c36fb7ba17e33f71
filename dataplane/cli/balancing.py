"""Commands that answer questions about balancing."""

from pathlib import Path
from typing import Annotated

import typer

from dataplane import Client, Config, InputError, Router, balance
from dataplane.cli.output import Json, print_json, print_table, quiet_stdout


def where(
    client: Annotated[str, typer.Argument(metavar="CLIENT", help="Like [2001:db8::2]:40000.")],
    service: Annotated[
        str, typer.Argument(metavar="SERVICE", help="The VIP and its port, likewise.")
    ],
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Ask a configuration, with every server up.")
    ] = None,
    control: Annotated[
        Path | None,
        typer.Option(metavar="PATH", envvar="DATAPLANE_CONTROL", help="Else ask a running router."),
    ] = None,
    udp: Annotated[bool, typer.Option("--udp", help="The flow is UDP.")] = False,
    as_json: Json = False,
) -> None:
    """Show where a flow would go."""
    if not (config or control):
        raise InputError("it needs a router to ask; give --config FILE or --control PATH")
    with quiet_stdout(as_json):
        router = Router(Config.load(config)) if config else Client(str(control))
        found = balance.where(router, client, service, "udp" if udp else "tcp")
    if as_json:
        print_json(found)
        return
    print(f"{found.service}, {found.mode}, bucket {found.bucket}")
    if found.server:
        print(f"the flow is on:      {found.server}")
    print(f"a new one goes to:   {', '.join(found.candidates) or 'no server'}")
    if found.history:
        print(f"older ones also to:  {', '.join(found.history)}")


def size(
    rate: Annotated[float, typer.Option(help="Requests a second.")],
    service_time: Annotated[
        float, typer.Option(help="Seconds that one keeps a server busy, on average.")
    ],
    p90: Annotated[
        float | None, typer.Option(help="Seconds within which 90% are to be answered.")
    ] = None,
    p99: Annotated[float | None, typer.Option(help="Or 99%.")] = None,
    mean: Annotated[float | None, typer.Option(help="Or the mean response time.")] = None,
    as_json: Json = False,
) -> None:
    """Compute how many servers a load needs in each mode."""
    from dataplane.balance import models

    targets = [pair for pair in ((p90, 90), (p99, 99), (mean, None)) if pair[0] is not None]
    if len(targets) != 1:
        raise InputError("it needs one target; give --p90, --p99 or --mean, in seconds")
    sizes = models.size(rate, service_time, targets[0][0] or 0, targets[0][1])
    if as_json:
        print_json(sizes)
        return
    rows = (
        (mode, one.servers, one.threshold or "", f"{one.seconds:.4g}")
        for mode, one in sizes.items()
        if one
    )
    print_table(("mode", "servers", "threshold", "seconds"), rows)
    if not sizes["chain"]:
        print("\nA chain for this load is too long for its model; use `dataplane sim run`.")
