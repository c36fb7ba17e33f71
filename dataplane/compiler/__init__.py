"""Turns a function on Scapy packets into C. docs/architecture.md describes how.

It is imported when a router first needs it, since it loads Scapy.
"""

from typing import Any

from dataplane.engine.plugins.declarations import Choice
from dataplane.engine.rib.builder import COMPILER, Code


def _load(action: Any, builder: Any) -> Code:
    from dataplane.compiler.install import load

    return load(action, builder)


compiler = Choice(COMPILER, _load)
