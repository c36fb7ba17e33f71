"""The benchmark's command."""

import fnmatch
import logging
import shutil
import sys
from typing import Annotated, Any

import typer

from dataplane.cli.output import Json, print_json, print_table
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
    as_json: Json = False,
) -> None:
    """Measure speed and memory, beside VPP where it is installed."""
    from dataplane.bench import compare, resources, routes, veth
    from dataplane.lab import NamespaceError

    names = [*compare.MATCHES, *veth.NAMES, *resources.MEASURES, *routes.MEASURES]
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
            elif name in veth.NAMES:
                rows += veth.run_between_veths(name, rounds, seconds, with_vpp)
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
