"""A software router for SRv6 and BIER. Features live in packages of their own, such as `srv6`."""

from typing import TYPE_CHECKING

from dataplane.control.client import Client
from dataplane.control.config import Config
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, Drop, Hold, Send, behaviour, section
from dataplane.engine.port import Port
from dataplane.engine.rib.routes import NextHop, Route
from dataplane.engine.rib.setup import Setup
from dataplane.engine.runtime.live import LiveRouter
from dataplane.engine.runtime.memory import Router
from dataplane.engine.state.declarations import Counter, Map
from dataplane.inputs import InputError

if TYPE_CHECKING:
    from dataplane.engine.plugins.batch import Batch

__all__ = [
    "Action",
    "Batch",
    "CFunction",
    "Client",
    "Config",
    "Counter",
    "Drop",
    "Hold",
    "InputError",
    "LiveRouter",
    "Map",
    "NextHop",
    "Port",
    "Route",
    "Router",
    "Send",
    "Setup",
    "behaviour",
    "section",
]


def __getattr__(name: str) -> object:
    """`Batch` needs NumPy, which most routers never load."""
    if name != "Batch":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from dataplane.engine.plugins.batch import Batch

    return Batch
