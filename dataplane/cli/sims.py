"""Commands that run networks in virtual time."""

import importlib
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from dataplane.cli.output import Json, print_json, print_latencies, print_table, quiet_stdout
from dataplane.inputs import InputError, suggest

app = typer.Typer(help="Run a network in virtual time.", no_args_is_help=True)
BUILT_IN = {
    "balance": "Each mode, with 48 servers and 80,000 requests at 87% load.",
    "figure-7.5": "Flows that lose their server when others are removed.",
    "figure-7.13": "Response time against load, for each threshold.",
    "figure-8.6": "SHELL's resets after changes of the server list.",
    "figure-9.7": "The servers that a chain runs over a day.",
}
_FIGURES = {
    "figure-7.5": "hashing",
    "figure-7.13": "balancing",
    "figure-8.6": "hashing",
    "figure-9.7": "scaling",
}


@app.command("list")
def list_simulations(as_json: Json = False) -> None:
    """List the built-in simulations."""
    print_json(BUILT_IN) if as_json else print_table(
        ("name", "what it shows"), BUILT_IN.items(), words=2
    )


def _balance(seed: int, as_json: bool) -> bool:
    from dataplane.sim.figures import balancing

    modes = {
        name: balancing.measure(balancing.LOAD, seed, **keys)
        for name, keys in balancing.MODES.items()
    }
    return print_latencies(
        modes, as_json, seed=seed, servers=balancing.SERVERS, load=balancing.LOAD
    )


def _figure(name: str, seed: int, out: Path, as_json: bool) -> bool:
    path = out / f"{name}.png"
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"--out {out}: cannot write there ({error.strerror}); choose another"
        ) from None
    module = importlib.import_module(f"dataplane.sim.figures.{_FIGURES[name]}")
    figure = getattr(module, name.replace("-", "_").replace(".", "_"))(seed)
    figure.plot(path)
    if as_json:
        print_json({"ok": True, "seed": seed, "plot": path, **vars(figure)})
    else:
        print(f"{figure.title}\n")
        print_table(("finding", "value"), figure.findings.items())
        print(f"\n{textwrap.fill(figure.remark, 88)}\n\nThe plot is in {path}")
    return True


def _file(name: str, seed: int, seconds: float | None, as_json: bool) -> bool:
    from dataplane.balance.latency import Latency
    from dataplane.sim import Simulation
    from dataplane.topology import Topology

    if not Path(name).exists():
        raise InputError(
            f"{name}: there is no such file or simulation; "
            f"check the path, or {suggest(name, BUILT_IN)}"
        )
    topology = Topology.load(name)
    if seconds is None and not topology.requests:
        raise InputError(f"{name}: it has no [[requests]]; add some, or give --seconds")
    with quiet_stdout(as_json):
        simulation = Simulation(topology, seed)
        simulation.run(seconds)
    clients = {}
    for stream in topology.requests:
        client = simulation._clients[stream.client]
        clients[stream.client] = Latency.of(client.response_times()[client.ended()])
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
                "routers": routers,
            }
        )
    else:
        print_table(
            ("client", "requests", "failed", "mean ms", "p90 ms", "p99 ms"),
            ((name, *vars(one).values()) for name, one in clients.items()),
        )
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
        float | None, typer.Option(help="For a file: stop then, and leave open requests out.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For a figure: where its plot goes.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Simulate a network, or compute a figure of the thesis."""
    if name in BUILT_IN and seconds is not None:
        raise InputError(f"--seconds is for files; {name} has its own length")
    if out and name not in _FIGURES:
        raise InputError(f"--out is for figures; {name} has no plot")
    if name in _FIGURES:
        ok = _figure(name, seed, out or Path(), as_json)
    else:
        ok = _balance(seed, as_json) if name == "balance" else _file(name, seed, seconds, as_json)
    raise typer.Exit(0 if ok else 1)
