"""Commands that make and build P4 projects."""

import logging
import shlex
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from dataplane import Config, InputError
from dataplane.cli.output import Json, print_json, print_table, quiet_stdout
from dataplane.cli.routers import ConfigFile
from dataplane.inputs import located
from dataplane.p4.targets import DATA_OFFSETS, TARGETS, ProgramName

app = typer.Typer(
    help="Run a router's work in P4, on a NetFPGA SUME or bmv2.", no_args_is_help=True
)
log = logging.getLogger("dataplane")


class _Target(StrEnum):
    sume = "sume"
    bmv2 = "bmv2"


class _Program(StrEnum):
    shell = "shell"
    srv6 = "srv6"
    bier = "bier"


@app.command()
def export(
    config: ConfigFile,
    target: Annotated[_Target, typer.Option(case_sensitive=False, help="Where it is to run.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder.")],
    program: Annotated[
        _Program | None,
        typer.Option(case_sensitive=False, help="Needed if the file has work for several."),
    ] = None,
    since: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Write only the entries that differ from this project or update."
        ),
    ] = None,
    data_offset_limit: Annotated[
        int | None,
        typer.Option(
            metavar="8|11|13|15", help="The longest TCP header that shell reads, in words."
        ),
    ] = None,
    leave_to_host: Annotated[
        bool, typer.Option("--leave-to-host", help="Do not refuse what only the host can do.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Write a router's file as a P4 project: sources, table entries and test data."""
    from dataplane.p4 import project
    from dataplane.p4.board import Board
    from dataplane.p4.compiler import compile_design
    from dataplane.p4.design import Design

    if data_offset_limit not in (None, *DATA_OFFSETS):
        raise InputError(f"--data-offset-limit {data_offset_limit}: use 8, 11, 13 or 15")
    project.check_folder(out)
    former = Design.load(since) if since else None
    with quiet_stdout(as_json):
        settings = Config.load(config)
        board = Board(settings, TARGETS[target.value], leave_to_host)
        with located(config):
            wanted: ProgramName | None = program.value if program else None
            design = compile_design(board, wanted, data_offset_limit, former)
        files = (
            project.update_files(former, design) if former else project.project_files(design, board)
        )
    project.write(out, files)
    changes = str(files.get("update.txt", ""))
    for note in board.notes:
        log.warning("%s", note)
    ports = {
        name: {
            "number": number,
            "wire": design.target.wire(number),
            "host": design.target.host(number),
        }
        for name, number in design.ports.items()
    }
    tables = {
        one.name: {
            "entries": len(design.entries[one.name]),
            "size": design.settings[one.size_setting],
        }
        for one in design.tables
    }
    if as_json:
        summary = {
            "program": design.program,
            "target": target.value,
            "ports": ports,
            "tables": tables,
        }
        extra = {"changes": changes.count("\n")} if former else {}
        print_json(summary | extra | {"notes": board.notes, "files": sorted(files)})
    elif former:
        print(f"{out / 'update.txt'} has {changes.count(chr(10))} commands")
    else:
        print(f"Exported the program {design.program} for {design.target.title} to {out}\n")
        if target.value == "sume":
            print_table(
                ("port", "board"), ((name, f"nf{n}") for name, n in design.ports.items()), 2
            )
        else:
            print_table(
                ("port", "wire", "host"),
                ((name, one["wire"], one["host"]) for name, one in ports.items()),
            )
        print()
        print_table(
            ("table", "entries", "size"), ((name, *one.values()) for name, one in tables.items())
        )
        print(f"\nNext: dataplane p4 build {shlex.quote(str(out))}")


@app.command()
def build(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A project.")] = Path(),
    as_json: Json = False,
) -> None:
    """Build a project with the tool chain that is installed, or say what is missing."""
    from dataplane.p4.build import build as build_project

    report = build_project(folder)
    for name, fix in report.missing.items():
        log.error("%s is missing; %s", name, fix)
    if not report.ok and not report.missing:
        log.error("`%s` has failed, or has made nothing; see its output above", report.ran[-1])
    if as_json:
        print_json(report)
    elif report.ok:
        print("built", *report.outputs)
    raise typer.Exit(0 if report.ok else 1)
