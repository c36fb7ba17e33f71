"""How `--help` lists commands."""

import inspect
from collections.abc import Iterable
from typing import Any

from typer.core import TyperGroup

TASKS = {
    "Start here": "demo lab",
    "Write a network function": "replay compile bench map counter",
    "Run a router": "check run doctor schema show top trace capture",
    "Change a running router": "reload route port address neighbour batch forget",
    "Balance a service": "agent service server where size",
    "Distribute by multicast": "send receive dissector",
    "Move workloads, and chain services": "migrate dsrp",
    "Run an experiment": "sim plan results",
    "Build for the NetFPGA SUME": "p4",
}


class InFull(TyperGroup):
    """It wraps a long description, where Click would cut it short."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        self._list(formatter, "Commands", self.commands)

    def _list(self, formatter: Any, title: str, names: Iterable[str]) -> None:
        width = max(map(len, self.commands))
        with formatter.section(title):
            formatter.write_dl([(name.ljust(width), self._describe(name)) for name in names])

    def _describe(self, name: str) -> str:
        return " ".join(inspect.cleandoc(self.commands[name].help or "").split("\n\n")[0].split())


class ByTask(InFull):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for task, names in TASKS.items():
            self._list(formatter, task, names.split())
