"""Runs the commands of a lab file."""

import subprocess
import sys
import time
from dataclasses import dataclass
from typing import Any

from dataplane.lab.host import Process
from dataplane.lab.lab import Lab
from dataplane.topology import Command


@dataclass(frozen=True)
class Outcome:
    host: str
    command: list[str]
    ok: bool
    status: int | None  # None while it runs
    stdout: str
    stderr: str


def _await(lab: Lab, command: Command, process: Process) -> bool:
    """Whether the command did in time what it should: end well, or come to listen."""
    if not command.background:
        try:
            return process.wait(command.timeout) == 0
        except subprocess.TimeoutExpired:
            return False
    deadline = time.monotonic() + command.timeout
    while command.wait_for_port and not lab.hosts[command.host].count_listeners(
        command.wait_for_port
    ):
        if process.poll() or time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def run_commands(lab: Lab, commands: tuple[Command, ...], capture: bool) -> list[Outcome]:
    """In order, until one fails. Output that is not captured goes to this process's own."""
    streams: dict[str, Any] = {} if capture else {"stdout": sys.stdout, "stderr": sys.stderr}
    started = []
    for command in commands:
        sys.stdout.flush()
        process = lab.hosts[command.host].start(command.run, **streams)
        started.append((command.host, process, _await(lab, command, process)))
        if not started[-1][2]:
            break
    return [
        Outcome(
            host,
            process.args,
            ok and not process.poll(),
            process.poll(),
            process.stdout,
            process.stderr,
        )
        for host, process, ok in started
    ]
