"""`dataplane results`: the papers' headline results, beside ours."""

import inspect
import sys
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from dataplane.cli.output import Json, print_json, print_table, quiet_stdout
from dataplane.cli.recordings import make_folder
from dataplane.experiments.catalogue import EXPERIMENTS, function_of
from dataplane.experiments.figure import Figure
from dataplane.experiments.results import Judgement, all_results, judge
from dataplane.inputs import InputError, suggest

app = typer.Typer(help="Reproduce the papers' results.", no_args_is_help=True)


@dataclass(frozen=True)
class Report:
    figure: Figure
    judgements: list[Judgement]
    seed: int
    plot: Path

    @property
    def ok(self) -> bool:
        return all(one.ok for one in self.judgements)

    def as_json(self) -> dict[str, object]:
        results = [one.as_json() for one in self.judgements]
        return {
            "ok": self.ok,
            "seed": self.seed,
            "plot": self.plot,
            **vars(self.figure),
            "results": results,
        }

    def print(self) -> None:
        print(f"{self.figure.title}\n")
        print_table(("finding", "value"), self.figure.findings.items())
        print(f"\n{textwrap.fill(self.figure.remark, 88)}\n")
        for one in self.judgements:
            result = one.result
            text = (
                f"{result.name}, {one.verdict}. {result.measure}: {result.format(one.ours)}. "
                f"The paper: {result.stated}. {one.as_json()['why']}"
            )
            print(textwrap.fill(text, 88, subsequent_indent="  ").rstrip())
        print(f"\nThe plot is in {self.plot}")


def run_experiment(name: str, seed: int, out: Path, arguments: Mapping[str, object]) -> Report:
    from dataplane.experiments.plots import plot

    with quiet_stdout(True):  # HiGHS prints now and then
        figure = function_of(name)(seed, **arguments)
    report = Report(figure, judge(name, figure), seed, out / f"{name}.png")
    plot(figure, report.judgements, report.plot)
    return report


@app.command("list")
def list_results(as_json: Json = False) -> None:
    """List the headline results, each with the experiment that measures it."""
    results = all_results().values()
    if as_json:
        keys = ("measure", "stated", "value", "experiment", "why")
        print_json({one.name: {key: getattr(one, key) for key in keys} for one in results})
        return
    rows = ((one.name, one.experiment or "none", f"{one.measure}: {one.stated}") for one in results)
    print_table(("result", "experiment", "what the paper says"), rows, words=3)


def _experiment_of(name: str) -> str:
    results = all_results()
    if name in EXPERIMENTS:
        return name
    if name not in results:
        raise InputError(
            f"there is no result or experiment {name!r}; see `dataplane results list`, "
            f"or {suggest(name, [*results, *EXPERIMENTS])}"
        )
    if not (experiment := results[name].experiment):
        raise InputError(f"{name} has no experiment. {results[name].why}")
    return experiment


def _networks(name: str, zoo: Path | None) -> dict[str, object]:
    if not (files := [f"{one}.graphml" for one in EXPERIMENTS[name].networks]):
        return {}
    if not zoo or not all((zoo / one).is_file() for one in files):
        raise InputError(
            f"{name} runs on the Internet Topology Zoo; "
            f"give --zoo a folder with its {', '.join(files)}"
        )
    takes_one = "topology" in inspect.signature(function_of(name)).parameters
    return {"topology": zoo / files[0]} if takes_one else {"zoo": zoo}


@app.command()
def run(
    names: Annotated[
        list[str], typer.Argument(metavar="NAME...", help="Results or experiments, or all.")
    ],
    short: Annotated[
        bool, typer.Option("--short", help="A quick, small run, whose figures are rough.")
    ] = False,
    zoo: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The Internet Topology Zoo's GraphML files.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Of whatever is drawn.")] = 1,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the plots go.")] = Path(),
    as_json: Json = False,
) -> None:
    """Run experiments, plot them, and hold their findings against the papers."""
    everything = [one.experiment for one in all_results().values() if one.experiment]
    asked = [_experiment_of(one) for one in names if one != "all"]
    arguments = {name: _networks(name, zoo) for name in asked}
    make_folder(out)
    reports, left_out = {}, {}
    for name in dict.fromkeys(asked + everything * ("all" in names)):
        print(f"dataplane: {name}: {EXPERIMENTS[name].text}", file=sys.stderr)
        try:
            given = arguments.get(name) or _networks(name, zoo)
            reports[name] = run_experiment(
                name, seed, out, {**given, **(EXPERIMENTS[name].short if short else {})}
            )
        except InputError as error:
            if name in asked:
                raise
            left_out[name] = str(error)
            print(f"dataplane: it is left out: {error}", file=sys.stderr)
            continue
        if not as_json:
            reports[name].print()
            print()
    ok = all(one.ok for one in reports.values())
    if as_json:
        documents = {name: one.as_json() for name, one in reports.items()}
        print_json({"ok": ok, "short": short, "experiments": documents, "left_out": left_out})
    raise typer.Exit(0 if ok else 1)
