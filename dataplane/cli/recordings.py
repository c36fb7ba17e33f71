"""What `sim run` and `lab run` share for a file's traffic: its recording and its tables."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dataplane.cli.output import print_table
from dataplane.inputs import InputError

if TYPE_CHECKING:
    from dataplane.balance.latency import Latency
    from dataplane.deploy.experiment import Experiment

Interval = Annotated[
    float | None,
    typer.Option(help="With --out, the seconds between samples; by default a 200th of the run."),
]
_SAMPLES = 200


def make_folder(out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"--out {out}: cannot write there ({error.strerror}); choose another"
        ) from None


def run_recorded(
    network: "Experiment", seconds: float | None, out: Path | None, interval: float | None
) -> None:
    if out is None:
        if interval is not None:
            raise InputError("--interval is for a recording; add --out")
        network.run(seconds)
        return
    make_folder(out)
    length = network.planned_seconds() if seconds is None else seconds
    if interval and interval > length:
        raise InputError(f"--interval is longer than the run, of {length:.3g} s; lower it")
    usual = max(float(f"{length / _SAMPLES:.1g}"), network.shortest_usual_interval)
    network.record(usual if interval is None else interval)
    network.run(seconds)
    series = network.series()
    series.write_csv(out / "series.csv")
    series.plot(out / "series.png")
    series.draw(out / "network.png")


def print_traffic(network: "Experiment", clients: dict[str, "Latency"], out: Path | None) -> None:
    streams = network.plan.topology.streams
    if clients or not streams:
        print_table(
            ("client", "requests", "failed", "mean ms", "p90 ms", "p99 ms"),
            ((name, *vars(one).values()) for name, one in clients.items()),
        )
    if streams:
        print_table(
            ("source", "to", "sent", "receivers", "delivered", "misordered"),
            (
                (given.source, given.to, x.sent, len(x.received), f"{x.ratio:.3%}", x.misordered)
                for given, x in zip(streams, network.streams(), strict=True)
            ),
            words=2,
        )
    if any(one.failed for one in clients.values()):
        print("\nSome requests have failed, so the exit status is 1.")
    if out:
        print(f"\nseries.csv, series.png and network.png are in {out}")
