"""Commands that look at a running router."""

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from dataplane import Client, InputError, balance
from dataplane.cli.output import Json, print_json, print_table
from dataplane.engine.reports import Counters

Control = Annotated[
    Path,
    typer.Option(metavar="PATH", envvar="DATAPLANE_CONTROL", help="The router's control socket."),
]
Filter = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[FILTER]...",
        help="Any of: dev PORT, host ADDRESS, net PREFIX, tcp|udp|icmp, port N.",
    ),
]


class _Subject(StrEnum):
    ports = "ports"
    routes = "routes"
    services = "services"
    flows = "flows"
    drops = "drops"


def _records(client: Client, subject: _Subject) -> list[dict[str, object]]:
    counters = client.counters()
    if subject == "ports":
        return [{"port": name, **vars(one)} for name, one in counters.ports.items()]
    if subject == "drops":
        return [{"reason": name, "frames": count} for name, count in counters.drops.items()]
    if subject == "services":
        return [*map(vars, balance.servers(client))] if "flows" in counters.features else []
    return [*map(vars, balance.agents(client))] if "agent_flows" in counters.features else []


def show(
    subject: Annotated[
        _Subject, typer.Argument(metavar="WHAT", help="ports, routes, services, flows or drops.")
    ],
    control: Control,
    as_json: Json = False,
) -> None:
    """Show what a running router has."""
    client = Client(control)
    if subject == "routes":
        print_json({"routes": client.routes()}) if as_json else print(*client.routes(), sep="\n")
        return
    records, features = _records(client, subject), client.counters().features
    totals = {
        key: features.get(key, 0)
        for key in ("flows", "flows_untracked", "agent_flows")
        if subject == "flows"
    }
    if as_json:
        print_json(totals | {"agents" if totals else subject.value: records})
        return
    if totals:
        print(
            "This router has {flows} balanced flows, and {agent_flows} at its own agents; "
            "{flows_untracked} packets found no room".format(**totals)
        )
    if records:
        heads = [key.replace("_", " ") for key in records[0]]
        print_table(
            heads, ([*one.values()] for one in records), 1 if subject in ("ports", "drops") else 2
        )
    elif not totals:
        print("No service has a server." if subject == "services" else f"There are no {subject}.")


def _rates(
    before: Counters, after: Counters, seconds: float
) -> dict[str, dict[str, dict[str, float]]]:
    def rate(old: int, new: int) -> float:
        return round((new - old) / seconds, 1)

    ports = {
        name: {
            key: rate(getattr(before.ports[name], key), count)
            for key, count in vars(one).items()
            if key != "up"
        }
        for name, one in after.ports.items()
    }
    frames = {
        kind: {
            name: one
            for name, count in getattr(after, kind).items()
            if (one := rate(getattr(before, kind).get(name, 0), count))
        }
        for kind in ("behaviours", "drops")
    }
    return {"ports": ports, "frames": frames}


def _port_rows(ports: dict[str, dict[str, float]]) -> Iterator[Sequence[str]]:
    for name, one in ports.items():
        ways = (
            (f"{one[way]:,.0f}", f"{one[way + '_bytes'] * 8e-6:,.2f}")
            for way in ("received", "sent")
        )
        yield name, *(cell for way in ways for cell in way), f"{one['missed']:,.0f}"


def top(
    control: Control,
    interval: Annotated[float, typer.Option(min=0.05, max=3600, help="In seconds.")] = 1,
    count: Annotated[int | None, typer.Option(min=1, help="End after so many intervals.")] = None,
    as_json: Json = False,
) -> None:
    """Show a running router's rates until Ctrl-C. With --json, those of one interval."""
    client, left = Client(control), 1 if as_json else count or -1
    before, then = client.counters(), time.monotonic()
    with suppress(KeyboardInterrupt):
        while left:
            time.sleep(interval)
            after, now = client.counters(), time.monotonic()
            rates, before, then, left = _rates(before, after, now - then), after, now, left - 1
            if as_json:
                print_json({"ports": rates["ports"], **rates["frames"]})
                return
            print("\x1b[H\x1b[2J" if sys.stdout.isatty() else "", end="")
            print_table(
                ("port", "frames in/s", "Mbit/s in", "frames out/s", "Mbit/s out", "missed/s"),
                _port_rows(rates["ports"]),
            )
            for head, frames in zip(
                ("behaviour", "dropped as"), rates["frames"].values(), strict=True
            ):
                print()
                rows = sorted(frames.items(), key=lambda row: -row[1])
                print_table((head, "frames/s"), ((name, f"{one:,.0f}") for name, one in rows))
            print(flush=True)


def trace(
    control: Control,
    words: Filter = None,
    count: Annotated[int, typer.Option(min=1, help="Of frames.")] = 1,
    seconds: Annotated[float, typer.Option(help="How long to wait for them.")] = 10,
    as_json: Json = False,
) -> None:
    """Trace the next frames that a running router receives."""
    traces = Client(control).trace(count, " ".join(words or ()), seconds)
    if as_json:
        print_json({"traces": traces})
    elif traces:
        print(*traces, sep="\n\n")
    if not traces:
        print("dataplane: no such frame has come", file=sys.stderr)
        raise typer.Exit(1)


def capture(
    control: Control,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="A new file, or - for standard output.")
    ],
    words: Filter = None,
    count: Annotated[int | None, typer.Option(min=1, help="End after so many frames.")] = None,
    seconds: Annotated[float | None, typer.Option(help="End after so long.")] = None,
) -> None:
    """Write pcapng of what a running router receives and sends, until Ctrl-C."""
    client, text, to_pipe = Client(control), " ".join(words or ()), str(out) == "-"
    if to_pipe and sys.stdout.isatty():
        raise InputError("--out -: that is a terminal; pipe it into `wireshark -k -i -`")
    client._command("filter", filter=text)  # before a file is made
    try:
        file = (
            nullcontext(sys.stdout.buffer) if to_pipe else out.open("wb" if out.is_fifo() else "xb")
        )
    except OSError as error:
        raise InputError(
            f"--out {out}: cannot make it ({error.strerror}); choose another"
        ) from None
    with suppress(BrokenPipeError), file as stream:
        counts = client.capture(stream, text, count=count, seconds=seconds)
        print(
            f"dataplane: {counts.frames} frames captured, {counts.missed} missed", file=sys.stderr
        )
