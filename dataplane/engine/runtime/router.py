"""What routers have in common, whether their ports are in memory or on interfaces."""

import weakref
from collections.abc import Iterable
from typing import Any

from dataplane.engine.native import lib
from dataplane.engine.observe.counters import Counters
from dataplane.engine.observe.watching import Trace, read_traces, start_trace
from dataplane.engine.rib.feature import Context
from dataplane.engine.rib.settings import Settings
from dataplane.engine.runtime.core import Core
from dataplane.engine.runtime.ports import Opener
from dataplane.engine.state.views import HasState


def lines_of(changes: str | Iterable[str]) -> list[str]:
    if isinstance(changes, str):
        return changes.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return changes if isinstance(changes, list) else [*changes]


class BaseRouter(HasState):
    """`core` and `command` serve the other packages of dataplane, and are not public."""

    def __init__(self, context: Context, opener: Opener) -> None:
        # A weak reference, so that a router's memory goes as soon as its user lets go of it.
        self.core = Core(context, opener, weakref.proxy(self))

    @property
    def time(self) -> float:
        """The router's clock, in seconds."""
        return self.core.workers.now / 1e9

    def counters(self) -> Counters:
        """The counters of ports, drops, behaviours and features."""
        return self.core.counters()

    def trace(self, count: int = 1, filter: str = "") -> None:
        """Forgets earlier traces, and records the next `count` frames that pass the filter."""
        start_trace(self.core.workers, count, filter)

    def traces(self) -> list[Trace]:
        """The traces that `trace` has asked for, as far as their frames have come."""
        return read_traces(self.core.workers)

    def send(self, packet: Any, port: str | None = None) -> None:
        """Sends a packet of the router's own: an IP packet by its route, or a frame on `port`."""
        workers = self.core.workers
        index = lib.DP_NO_PORT if port is None else workers.port_index(port)
        if isinstance(packet, bytes):
            frames = [packet]
        else:
            from dataplane.engine.plugins.packets import BROADCAST, frame_bytes

            frames = frame_bytes(packet, workers.macs[port] if port else BROADCAST, BROADCAST)
            frames = frames if port else [frame[14:] for frame in frames]
        for data in frames if not workers.first.replaying or workers.first.dispatching else ():
            workers.call(lib.dp_python_emit, workers.first, 0, data, len(data), index)

    def reconfigure(self, config: Settings) -> None:
        """Changes to another configuration, whole or not at all.

        Flows, neighbours, counters and waiting packets carry over. Changes that `apply` has made
        are undone, unless they were kept.
        """
        self.core.load(config)

    def apply(self, changes: str | Iterable[str], *, keep: bool = False) -> None:
        """Applies lines like `route add fd00::/8 via 2001:db8::2`, all of them or none.

        With `keep` they outlast `reconfigure`, and a restart from the same state file.
        """
        self.core.apply(lines_of(changes), keep)

    def command(self, name: str, **arguments: Any) -> Any:
        return self.core.command(name, arguments)
