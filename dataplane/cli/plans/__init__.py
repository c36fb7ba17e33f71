"""Commands that plan."""

import typer

from dataplane.cli.plans import aggregate, multicast, online, place, services

app = typer.Typer(help="Plan trees, routes and placements on a network.", no_args_is_help=True)
for command in (
    multicast.multicast,
    online.online,
    multicast.check,
    services.services,
    aggregate.aggregate,
    place.place,
):
    app.command()(command)
