"""The benchmark's command."""

import fnmatch
import logging
import shutil
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from dataplane.cli.output import Json, print_json, print_table, quiet_stdout
from dataplane.cli.routers import parse_input
from dataplane.control.config import Config
from dataplane.inputs import InputError, suggest

log = logging.getLogger("dataplane")


def _figure(row: dict[str, Any], key: str, digits: int = 1) -> str:
    low, high = row[f"{key}_range"]
    return f"{row[key]:.{digits}f} ({low:.{digits}f}-{high:.{digits}f})"


def _print(rows: list[dict[str, Any]], resources: list[dict[str, Any]]) -> None:
    heads = ("median (range)", "ports", "peer", "ns a packet", "the peer's", "speedup")
    lines = [
        (row["name"], row["ports"], row.get("peer"), _figure(row, "ns_per_packet"))
        + (
            (_figure(row, "peer_ns_per_packet"), _figure(row, "speedup", 2))
            if "peer" in row
            else (None, None)
        )
        for row in rows
    ]
    if lines:
        print_table(heads, lines, words=3)
    delays = {
        (row["name"], side): [
            row[key].get(load, {}).get(mark)
            for load in ("low", "high")
            for mark in ("median", "p99")
        ]
        for row in rows
        for side, key in (("ours", "latency_us"), (row.get("peer"), "peer_latency_us"))
        if key in row
    }
    if delays:
        print()
        heads = ("latency, us", "of", "low load", "99%", "high load", "99%")
        print_table(heads, ((*key, *marks) for key, marks in delays.items()), words=2)
    if lines and resources:
        print()
    for row in resources:
        facts = (
            f"{key.replace('_', ' ')} {value:,}" for key, value in row.items() if key != "name"
        )
        print(f"{row['name']}: {', '.join(facts)}")


def _time_own(config: Path, inputs: list[str], rounds: int, packets: int, as_json: bool) -> None:
    from dataplane.bench import own

    with quiet_stdout(as_json):
        row = own.run(Config.load(config), [*map(parse_input, inputs)], rounds, packets)
    if row["drops"]:
        reasons = ", ".join(f"{count:,} as {reason}" for reason, count in row["drops"].items())
        if any(reason.startswith("neighbour_") for reason in row["drops"]):
            reasons += "; nobody answers ARP here, so list the next hops in the ports' `neighbours`"
        log.warning("of %s frames the router dropped %s", f"{row['received']:,}", reasons)
    if as_json:
        print_json(
            {
                "rounds": rounds,
                "packets": packets,
                "results": [row],
                "resources": [],
                "left_out": {},
            }
        )
    else:
        print(
            f"{_figure(row, 'ns_per_packet')} ns a packet: the median and range of {rounds} rounds"
        )
        print(f"{row['received']:,} frames were received, and {row['sent']:,} were sent")


def bench(
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Run this row, or those that match like 'end*'."),
    ] = None,
    rounds: Annotated[int, typer.Option(min=1, help="Timed runs of each side.")] = 7,
    packets: Annotated[
        int, typer.Option(min=256, max=10**8, help="Packets in a run on memory ports.")
    ] = 2_000_000,
    seconds: Annotated[float, typer.Option(min=0.02, max=60, help="Of a run between veths.")] = 0.5,
    peers: Annotated[bool, typer.Option(help="Run VPP too, if `vpp` is on PATH.")] = True,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Time this router, with the frames of --in.")
    ] = None,
    inputs: Annotated[
        list[str] | None,
        typer.Option("--in", metavar="PORT=FILE", help="A pcap or pcapng file; repeatable."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Measure speed and memory beside VPP, or time your own router."""
    if config or inputs:
        if not config or not inputs or only:
            raise InputError(
                "to time your own router, give --config FILE and --in PORT=FILE, and no --only"
            )
        _time_own(config, inputs, rounds, packets, as_json)
        return
    from dataplane.bench import balancer, compare, resources, routes, veth
    from dataplane.lab import NamespaceError

    names = [*compare.MATCHES, *veth.ROWS, *resources.MEASURES, *routes.MEASURES, balancer.NAME]
    for pattern in only or ():
        if not fnmatch.filter(names, pattern):
            raise InputError(f"--only: there is no row {pattern!r}; {suggest(pattern, names)}")
    with_vpp = peers and shutil.which("vpp") is not None
    if peers and not with_vpp:
        log.warning("`vpp` is not on PATH, so it is left out")
    rows, measured, left_out = [], [], {}
    for name in (name for name in names if any(fnmatch.fnmatch(name, one) for one in only or "*")):
        print(f"dataplane: measuring {name}", file=sys.stderr)
        try:
            if name in compare.MATCHES:
                try:
                    rows.append(compare.run_match(name, rounds, packets, with_vpp))
                except NamespaceError as error:
                    log.warning("VPP is left out: %s", error)
                    with_vpp = False
                    rows.append(compare.run_match(name, rounds, packets, with_vpp))
            elif name in veth.ROWS:
                rows += veth.run_between_veths(name, rounds, seconds, with_vpp)
            elif name == balancer.NAME:
                measured.append({"name": name} | balancer.cost(rounds))
            elif name in routes.MEASURES:
                measured.append({"name": name} | routes.MEASURES[name](rounds, with_vpp))
            else:
                measured.append({"name": name} | resources.MEASURES[name]())
        except InputError as error:  # this host, or this user, cannot have it
            if name in (only or ()):
                raise InputError(f"{name}: {error}") from None
            log.warning("%s is left out: %s", name, error)
            left_out[name] = str(error)
    if as_json:
        found = {"results": rows, "resources": measured, "left_out": left_out}
        print_json({"rounds": rounds, "packets": packets} | found)
    else:
        _print(rows, measured)
