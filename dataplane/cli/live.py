"""Commands that look at a running router."""

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from dataplane import Client, InputError
from dataplane.cli.output import Json, print_json, print_table
from dataplane.engine.observe.counters import Counters

Control = Annotated[
    Path,
    typer.Option(metavar="PATH", envvar="DATAPLANE_CONTROL", help="The router's control socket."),
]
Filter = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="FILTER",
        help="Any of: dev PORT, host ADDRESS, net PREFIX, tcp|udp|icmp, port N.",
    ),
]


def _route_lines(route: dict[str, Any]) -> Iterator[str]:
    head = ("* " if route["active"] else "  ") + route["prefix"]
    head += "" if route["table"] == "main" else f" table {route['table']}"
    head += "" if route["metric"] is None else f" metric {route['metric']}"
    tail = f" [{route['origin']}]"
    if "unsupported" in route:
        tail += " left to the kernel" if route["left_to_kernel"] else " dropped"
    if route["packets"] is not None:
        tail += f" {route['packets']} packets, {route['bytes']} bytes"
    paths = [(one["path"], one["weight"], "" if one["up"] else " (down)") for one in route["paths"]]
    if len(paths) == 1:
        yield f"{head} {paths[0][0]}{paths[0][2]}{tail}"
        return
    yield head + tail
    yield from (f"      nexthop {path} weight {weight}{state}" for path, weight, state in paths)


def print_route(route: dict[str, Any]) -> None:
    print(*_route_lines(route), sep="\n")


def show(
    subject: Annotated[
        str,
        typer.Argument(
            metavar="WHAT",
            help="ports, routes, sids, neighbours, services, flows, groups, members, bift, "
            "maps, counters, drops, features or changes.",
        ),
    ],
    control: Control,
    as_json: Json = False,
) -> None:
    """Show a running router's ports, routes, services, drops or other state."""
    client = Client(control)
    if subject == "routes":
        if as_json:
            print_json({"routes": client.routes(), "table": [*client.table()]})
        for route in () if as_json else client.table():
            print_route(route)
        return
    report = client.command("show", topic="neighbours" if subject == "neighbors" else subject)
    if as_json:
        print_json(report["document"])
        return
    if report["heading"]:
        print(report["heading"])
    for number, rows in enumerate(filter(None, report["tables"])):
        print(end="\n" * bool(number))
        heads = [key.replace("_", " ") for key in rows[0]]
        print_table(heads, ([*one.values()] for one in rows), report["words"])


def _rates(
    before: Counters, after: Counters, seconds: float
) -> dict[str, dict[str, dict[str, float]]]:
    def rate(old: int, new: int) -> float:
        return round((new - old) / seconds, 1)

    ports = {
        name: {
            key: rate(getattr(before.ports.get(name), key, 0), count)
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
    count: Annotated[int, typer.Option(min=1, help="How many packets to trace.")] = 1,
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
        print(
            f"dataplane: no packet has matched in {seconds:g} s; --seconds waits longer",
            file=sys.stderr,
        )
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
    client.command("filter", filter=text)  # before a file is made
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
