"""A software router for SRv6 and BIER. Features live in packages of their own, such as `srv6`."""

from dataplane.control.client import Client
from dataplane.control.config import Config
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, Drop, Send, behaviour, section
from dataplane.engine.port import Port
from dataplane.engine.rib.routes import NextHop, Route
from dataplane.engine.rib.setup import Setup
from dataplane.engine.runtime.live import LiveRouter
from dataplane.engine.runtime.memory import Router
from dataplane.inputs import InputError

__all__ = [
    "Action",
    "CFunction",
    "Client",
    "Config",
    "Drop",
    "InputError",
    "LiveRouter",
    "NextHop",
    "Port",
    "Route",
    "Router",
    "Send",
    "Setup",
    "behaviour",
    "section",
]
