"""The `dataplane` command. Exit status: 0 success, 1 the job failed, 2 bad input."""

import logging
import sys
from typing import Annotated

import typer

from dataplane.cli import (
    agent,
    balancing,
    bench,
    changes,
    dsrp,
    labs,
    live,
    migrate,
    p4,
    plans,
    results,
    routers,
    scenarios,
    sims,
    state,
    transfers,
)
from dataplane.cli.listing import ByTask, InFull
from dataplane.inputs import InputError

app = typer.Typer(
    cls=ByTask,
    help="A software router for SRv6 and BIER.",
    no_args_is_help=True,
    add_completion=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    scenarios.demo,
    routers.run,
    agent.agent,
    routers.check,
    routers.replay,
    routers.doctor,
    routers.schema,
    live.show,
    live.top,
    live.trace,
    live.capture,
    changes.reload,
    changes.batch,
    changes.forget,
    migrate.migrate,
    transfers.send,
    transfers.receive,
    transfers.dissector,
    balancing.where,
    balancing.size,
    bench.bench,
):
    app.command()(command)
app.command("compile")(routers.print_c)
for name, group in changes.GROUPS.items():
    app.add_typer(group, name=name, cls=InFull)
app.add_typer(state.maps, name="map", cls=InFull)
app.add_typer(state.counters, name="counter", cls=InFull)
app.add_typer(labs.app, name="lab", cls=InFull)
app.add_typer(sims.app, name="sim", cls=InFull)
app.add_typer(results.app, name="results", cls=InFull)
app.add_typer(plans.app, name="plan", cls=InFull)
app.add_typer(dsrp.app, name="dsrp", cls=InFull)
app.add_typer(p4.app, name="p4", cls=InFull)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version("srv6-dataplane"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("dataplane: %(message)s"))
    logging.getLogger("dataplane").handlers = [handler]


def main() -> None:
    try:
        app(prog_name="dataplane")
    except InputError as error:
        print(f"dataplane: {error}", file=sys.stderr)
        sys.exit(2)
    except (OSError, MemoryError) as error:
        print(f"dataplane: {str(error) or 'out of memory'}", file=sys.stderr)
        sys.exit(1)
