"""The built-in labs."""

import sys
from pathlib import Path

PROGRAM = [sys.executable, "-I", "-S", str(Path(__file__).with_name("programs.py"))]
WEB = [*PROGRAM[:-1], str(Path(__file__).with_name("web.py"))]
