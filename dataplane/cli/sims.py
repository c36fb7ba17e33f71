"""Commands that run networks in virtual time."""

import importlib
import inspect
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from dataplane.cli.output import Json, print_json, print_latencies, print_table, quiet_stdout
from dataplane.inputs import InputError, suggest

app = typer.Typer(help="Run a network in virtual time.", no_args_is_help=True)
_FIGURE_SECONDS = 0.01, 3600
# By name: its module in dataplane.experiments, and what it shows.
_FIGURES = {
    "figure-5.4": (
        "multicast.repair",
        "Repair by BIER, unicast and multicast, with one rack congested.",
    ),
    "figure-5.5": ("multicast.repair", "The same with two racks congested."),
    "figure-5.6": ("multicast.repair", "The same against bursty loss on every link."),
    "figure-5.7": (
        "multicast.repair",
        "The source's link against the time for which NACKs are gathered.",
    ),
    "figure-5.8": (
        "multicast.repair",
        "The three kinds of repair in a congested ISP; needs --topology.",
    ),
    "figure-5.14": ("multicast.repair", "Traffic at low loss, against Theorem 5.1."),
    "figure-6.11": ("multicast.peers", "Repair from random and from clustered peers."),
    "figure-6.12": ("multicast.peers", "One peerstring against two."),
    "figure-6.13": (
        "multicast.peers",
        "The epsilon-greedy policy, with one ideal peer in each rack.",
    ),
    "figure-6.14": ("multicast.peers", "Repair from peers in an ISP; needs --topology."),
    "figure-7.5": ("balancing.hashing", "Flows that lose their server when others are removed."),
    "figure-7.13": ("balancing.response_times", "Response time against load, for each threshold."),
    "figure-8.6": ("balancing.hashing", "SHELL's resets after changes of the server list."),
    "figure-9.7": ("balancing.scaling", "The servers that a chain runs over a day."),
    "multicast-scale": (
        "multicast.peers",
        "What simulating 1,024 receivers costs, beside 40; takes 5 GB.",
    ),
}
BUILT_IN = {"balance": "Each mode, with 48 servers and 80,000 requests at 87% load."} | {
    name: text for name, (_, text) in _FIGURES.items()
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
        name: response_times.measure(response_times.LOAD, seed, **keys)
        for name, keys in response_times.MODES.items()
    }
    return print_latencies(
        modes, as_json, seed=seed, servers=response_times.SERVERS, load=response_times.LOAD
    )


def _figure(
    name: str, seed: int, out: Path, seconds: float | None, topology: Path | None, as_json: bool
) -> bool:
    if seconds is not None and not _FIGURE_SECONDS[0] <= seconds <= _FIGURE_SECONDS[1]:
        raise InputError("--seconds: figures take {} to {}; keep to that".format(*_FIGURE_SECONDS))
    options = {"seconds": seconds, "topology": topology}
    module = importlib.import_module(f"dataplane.experiments.{_FIGURES[name][0]}")
    compute = getattr(module, name.replace("-", "_").replace(".", "_"))
    given = {key: value for key, value in options.items() if value is not None}
    taken = inspect.signature(compute).parameters
    for key in given.keys() - taken.keys():
        raise InputError(f"{name} has its own {key}; leave --{key} out")
    if "topology" in taken and "topology" not in given:
        raise InputError(
            f"{name} runs on BT Europe; give --topology BtEurope.graphml, "
            "from the Internet Topology Zoo"
        )
    path = out / f"{name}.png"
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"--out {out}: cannot write there ({error.strerror}); choose another"
        ) from None
    figure = compute(seed, **given)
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
    from dataplane.sim.simulation import Simulation, check_seconds
    from dataplane.topology import Topology

    if not Path(name).exists():
        raise InputError(
            f"{name}: there is no such file or simulation; "
            f"check the path, or {suggest(name, BUILT_IN)}"
        )
    check_seconds(seconds or 0)
    topology = Topology.load(name)
    if seconds is None and not (topology.requests or topology.streams):
        raise InputError(
            f"{name}: it has no [[requests]] or [[streams]]; add some, or give --seconds"
        )
    with quiet_stdout(as_json):
        simulation = Simulation(topology, seed)
        simulation.run(seconds)
    clients = {}
    for stream in topology.requests:
        client = simulation.clients[stream.client]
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
                "streams": simulation.streams(),
                "routers": routers,
                "hosts": {name: host.counters() for name, host in simulation.hosts.items()},
            }
        )
    else:
        if clients or not topology.streams:
            print_table(
                ("client", "requests", "failed", "mean ms", "p90 ms", "p99 ms"),
                ((name, *vars(one).values()) for name, one in clients.items()),
            )
        if topology.streams:
            print_table(
                ("source", "to", "sent", "receivers", "delivered", "misordered"),
                (
                    (
                        given.source,
                        given.to,
                        one.sent,
                        len(one.received),
                        f"{one.ratio:.3%}",
                        one.misordered,
                    )
                    for given, one in zip(topology.streams, simulation.streams(), strict=True)
                ),
                words=2,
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
        float | None, typer.Option(help="When a file's run stops, or a multicast figure's streams.")
    ] = None,
    topology: Annotated[
        Path | None, typer.Option(metavar="FILE", help="For a figure of an ISP: its GraphML file.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For a figure: where its plot goes.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Simulate a network, or compute a figure of the thesis."""
    if name == "balance" and seconds is not None:
        raise InputError(f"{name} has its own seconds; leave --seconds out")
    if (out or topology) and name not in _FIGURES:
        raise InputError(f"--out and --topology are for figures; {name} is none")
    if name in _FIGURES:
        ok = _figure(name, seed, out or Path(), seconds, topology, as_json)
    else:
        ok = _balance(seed, as_json) if name == "balance" else _file(name, seed, seconds, as_json)
    raise typer.Exit(0 if ok else 1)
