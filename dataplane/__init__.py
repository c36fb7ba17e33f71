"""A software router for SRv6 and BIER. Features live in packages of their own, such as `srv6`."""

from dataplane.control.client import Client
from dataplane.control.config import Config
from dataplane.engine.cfunction import CFunction
from dataplane.engine.live import LiveRouter
from dataplane.engine.memory import Router
from dataplane.engine.plugins import Action, Drop, Send, behaviour, section
from dataplane.engine.routes import NextHop, Route
from dataplane.engine.settings import Port
from dataplane.engine.setup import Setup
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
