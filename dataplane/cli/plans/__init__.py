"""Commands that plan."""

import typer

from dataplane.cli.plans import multicast, online

app = typer.Typer(help="Plan multicast trees on a network.", no_args_is_help=True)
for command in (multicast.multicast, online.online, multicast.check):
    app.command()(command)
