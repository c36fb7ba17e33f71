"""Commands that run networks in virtual time."""

import inspect
from pathlib import Path
from typing import Annotated

import typer

from dataplane.cli.output import Json, print_json, print_latencies, print_table, quiet_stdout
from dataplane.cli.recordings import Interval, make_folder, print_traffic, run_recorded
from dataplane.cli.results import run_experiment
from dataplane.experiments.catalogue import EXPERIMENTS, function_of
from dataplane.inputs import InputError

app = typer.Typer(help="Run a network in virtual time.", no_args_is_help=True)
_FIGURE_SECONDS = 0.01, 3600
_FIGURES = {
    name: one
    for name, one in EXPERIMENTS.items()
    if one.is_simulated and (name.startswith("figure-") or not one.networks)
}
BUILT_IN = {"balance": "Each mode, with 48 servers and 80,000 requests at 87% load."} | {
    name: one.text for name, one in _FIGURES.items()
}


@app.command("list")
def list_simulations(as_json: Json = False) -> None:
    """List the built-in simulations."""
    print_json(BUILT_IN) if as_json else print_table(
        ("name", "what it shows"), BUILT_IN.items(), words=2
    )


def _balance(seed: int, as_json: bool) -> bool:
    from dataplane.experiments.balancing import response_times

    modes = {
        name: response_times.measure(response_times.Run(response_times.LOAD, seed, service=keys))
        for name, keys in response_times.MODES.items()
    }
    return print_latencies(
        modes,
        as_json,
        [*modes][1:],
        seed=seed,
        servers=response_times.SERVERS,
        load=response_times.LOAD,
    )


def _figure(
    name: str, seed: int, out: Path, seconds: float | None, topology: Path | None, as_json: bool
) -> bool:
    if seconds is not None and not _FIGURE_SECONDS[0] <= seconds <= _FIGURE_SECONDS[1]:
        raise InputError("--seconds: figures take {} to {}; keep to that".format(*_FIGURE_SECONDS))
    options = {"seconds": seconds, "topology": topology}
    compute = function_of(name)
    given = {key: value for key, value in options.items() if value is not None}
    taken = inspect.signature(compute).parameters
    for key in given.keys() - taken.keys():
        raise InputError(f"{name} has its own {key}; leave --{key} out")
    if "topology" in taken and "topology" not in given:
        raise InputError(
            f"{name} runs on BT Europe; give --topology BtEurope.graphml, "
            "from the Internet Topology Zoo"
        )
    make_folder(out)
    report = run_experiment(name, seed, out, given)
    print_json(report.as_json()) if as_json else report.print()
    return report.ok


def _file(
    name: str,
    seed: int,
    seconds: float | None,
    out: Path | None,
    interval: float | None,
    as_json: bool,
) -> bool:
    from dataplane.balance.latency import Latency
    from dataplane.deploy.experiment import check_seconds
    from dataplane.sim.simulation import Simulation
    from dataplane.topology import Topology

    if not Path(name).exists():
        raise InputError(
            f"{name}: there is no such file or simulation; "
            f"check the path, or see `dataplane sim list`"
        )
    check_seconds(seconds or 0)
    topology = Topology.load(name)
    if seconds is None and not (topology.requests or topology.streams or topology.events):
        raise InputError(
            f"{name}: it has no [[requests]] or [[streams]]; add some, or give --seconds"
        )
    with quiet_stdout(as_json):
        simulation = Simulation(topology, seed)
        run_recorded(simulation, seconds, out, interval)
    clients = {name: Latency.of(simulation.ended_requests(name)) for name in simulation.clients}
    ok = not any(one.failed for one in clients.values())
    if as_json:
        routers = {name: router.counters() for name, router in simulation.routers.items()}
        print_json(
            {
                "ok": ok,
                "seed": seed,
                "seconds": simulation.time,
                "lost": simulation.lost,
                "clients": clients,
                "streams": simulation.streams(),
                "routers": routers,
                "hosts": {name: host.counters() for name, host in simulation.hosts.items()},
            }
        )
    else:
        print_traffic(simulation, clients, out)
        nodes = {**simulation.routers, **simulation.hosts}
        drops = [(name, *row) for name in nodes for row in nodes[name].counters().drops.items()]
        if drops and not ok:
            print()
            print_table(("node", "dropped as", "frames"), drops, words=2)
    return ok


@app.command()
def run(
    name: Annotated[
        str, typer.Argument(metavar="NAME|FILE", help="A built-in one, or a lab's file.")
    ],
    seed: Annotated[int, typer.Option(min=0, help="One seed gives one result.")] = 1,
    seconds: Annotated[
        float | None, typer.Option(help="When a file's run stops, or a multicast figure's streams.")
    ] = None,
    topology: Annotated[
        Path | None, typer.Option(metavar="FILE", help="For a figure of an ISP: its GraphML file.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where the plots go, and a file's time series."),
    ] = None,
    interval: Interval = None,
    as_json: Json = False,
) -> None:
    """Simulate a network, or compute a figure of the papers."""
    if name == "balance" and seconds is not None:
        raise InputError(f"{name} has its own seconds; leave --seconds out")
    if topology and name not in _FIGURES:
        raise InputError(f"--topology is for figures, and {name} is none; leave it out")
    if (out and name == "balance") or (interval is not None and name in BUILT_IN):
        raise InputError(
            f"{name} has no time series; leave {'--out' if interval is None else '--interval'} out"
        )
    if name in _FIGURES:
        ok = _figure(name, seed, out or Path(), seconds, topology, as_json)
    else:
        ok = (
            _balance(seed, as_json)
            if name == "balance"
            else _file(name, seed, seconds, out, interval, as_json)
        )
    raise typer.Exit(0 if ok else 1)
