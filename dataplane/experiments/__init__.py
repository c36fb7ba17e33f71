"""The built-in labs and the papers' figures, by paper."""

import json
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dataplane.lab.host import Process

PROGRAM = [sys.executable, "-I", "-S", str(Path(__file__).with_name("programs.py"))]
WEB = [*PROGRAM[:-1], str(Path(__file__).with_name("web.py"))]
SERVICES = [*PROGRAM[:-1], str(Path(__file__).with_name("services.py"))]


def report(program: "Process") -> Any:
    """Ends one of those programs, and gives what it prints."""
    program.send_signal(signal.SIGTERM)
    if status := program.wait(60):
        raise OSError(f"`{program.args[len(PROGRAM)]}` has ended with {status}: {program.stderr}")
    return json.loads(program.stdout)
