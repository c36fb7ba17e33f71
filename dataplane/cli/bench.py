"""The benchmark's command."""

import logging
import shutil
from typing import Annotated, Any

import typer

from dataplane.cli.output import Json, print_json, print_table
from dataplane.inputs import InputError, suggest

log = logging.getLogger("dataplane")


def _figure(row: dict[str, Any], key: str, digits: int = 1) -> str:
    low, high = row[f"{key}_range"]
    return f"{row[key]:.{digits}f} ({low:.{digits}f}-{high:.{digits}f})"


def bench(
    only: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Run this row; repeatable.")
    ] = None,
    rounds: Annotated[int, typer.Option(min=1, help="Timed runs of each side.")] = 7,
    packets: Annotated[int, typer.Option(min=256, max=10**8, help="Packets in a run.")] = 2_000_000,
    peers: Annotated[bool, typer.Option(help="Run VPP too, if `vpp` is on PATH.")] = True,
    as_json: Json = False,
) -> None:
    """Measure nanoseconds a packet on memory ports, beside VPP where it is installed."""
    from dataplane.bench.cases import CASES
    from dataplane.bench.compare import run_case
    from dataplane.lab import NamespaceError

    log.setLevel(logging.INFO)
    cases = {case.name: case for case in CASES}
    for name in only or ():
        if name not in cases:
            raise InputError(f"--only: there is no row {name!r}; {suggest(name, cases)}")
    with_vpp = peers and shutil.which("vpp") is not None
    if peers and not with_vpp:
        log.info("`vpp` is not on PATH, so there is nothing to compare with")
    rows = []
    for name in only or cases:
        log.info("measuring %s", name)
        try:
            rows.append(run_case(cases[name], rounds, packets, with_vpp))
        except NamespaceError as error:
            log.warning("VPP is left out: %s", error)
            with_vpp = False
            rows.append(run_case(cases[name], rounds, packets, with_vpp))
    if as_json:
        print_json({"rounds": rounds, "packets": packets, "results": rows})
        return
    lines = [[row["name"], _figure(row, "ns_per_packet")] for row in rows]
    for line, row in zip(lines, rows, strict=True):
        line += [_figure(row, "peer_ns_per_packet"), _figure(row, "speedup", 2)] if with_vpp else []
    print_table(["median (range)", "ns a packet", *(["VPP", "speedup"] if with_vpp else [])], lines)
