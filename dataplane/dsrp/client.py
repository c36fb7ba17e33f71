"""Asks a controller for connections."""

import socket
import time
from collections.abc import Iterable
from dataclasses import dataclass

from dataplane.dsrp import messages as m
from dataplane.dsrp.channel import ProtocolError
from dataplane.dsrp.line import Line, Sockets
from dataplane.inputs import InputError, explained, parse_endpoint, parse_prefix

_SECONDS = 15


class RefusedError(OSError):
    """The controller could not do it, for the reason that is given."""


@dataclass(frozen=True)
class Connection:
    """`cost` is in seconds. One that is not `up` has a `reason`, and is being set up again."""

    source: str
    destination: str
    prefix: str
    chain: tuple[str, ...]
    up: bool
    reason: str
    cost: float | None
    path: tuple[str, ...]
    places: tuple[str, ...]
    segments: tuple[str, ...]


def connection_of(state: m.State) -> Connection:
    route = state.route
    return Connection(
        **dict(state.spec),
        up=bool(route and not state.reason),
        reason=state.reason,
        cost=route.cost if route else None,
        path=route.path if route else (),
        places=state.places,
        segments=route.segments if route else (),
    )


class Client:
    """`controller` is like `[2001:db8::1]:7400`. `sockets` may be a lab's `hosts[name].socket`."""

    def __init__(self, controller: str, secret: str, sockets: Sockets = socket.socket) -> None:
        self._name, self._address = controller, parse_endpoint(controller)
        self._secret, self._sockets = secret, sockets

    def connect(
        self, source: str, destination: str, prefix: str, chain: Iterable[str] = ()
    ) -> Connection:
        """Has what enters at the node `source` for an IPv6 prefix pass those services, and leave at
        `destination`. It returns once the route is in place."""
        names = (chain,) if isinstance(chain, str) else tuple(chain)
        with explained():
            spec = m.Spec(
                source=source, destination=destination, prefix=_prefix(prefix), chain=names
            )
        return connection_of(self.ask(m.Connect(spec=spec)).connections[0])

    def disconnect(self, source: str, prefix: str) -> None:
        """Ends the connection that carries `prefix` from the node `source`."""
        with explained():
            request = m.Disconnect(source=source, prefix=_prefix(prefix))
        self.ask(request)

    def connections(self) -> list[Connection]:
        """Those that start in the controller's system."""
        return [*map(connection_of, self.ask(m.Query()).connections)]

    def ask(self, request: m.Message) -> m.Answer:
        family = socket.AF_INET6 if self._address[0].version == 6 else socket.AF_INET
        deadline, answers = time.monotonic() + _SECONDS, list[m.Answer]()
        try:
            with self._sockets(family) as wire:
                line = Line(wire, self._address, "client", "client", self._secret)
                line.send(request)
                while not (
                    answers := [one for one in line.receive(0.5) if isinstance(one, m.Answer)]
                ):
                    if time.monotonic() > deadline:
                        raise TimeoutError("it does not answer")
                    line.send(m.Keepalive())
        except (OSError, ProtocolError) as error:
            why = getattr(error, "strerror", None) or error
            raise ConnectionError(f"the controller at {self._name}: {why}") from None
        if answers[0].error:
            raise RefusedError(answers[0].error)
        return answers[0]


def _prefix(text: str) -> str:
    prefix = parse_prefix(text)
    if prefix.version != 6 or prefix.is_multicast or prefix.is_link_local or prefix.is_loopback:
        raise InputError(f"{prefix}: connections carry routed IPv6 unicast; give such a prefix")
    return str(prefix)
