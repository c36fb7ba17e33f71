"""Finds a node's neighbours, and measures the delay to each."""

import statistics
import struct
import time
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from pydantic import TypeAdapter

from dataplane.dsrp.channel import VERSION
from dataplane.dsrp.messages import Word
from dataplane.engine.plugins.declarations import behaviour

ETHERTYPE = 0x88B6  # IEEE 802's second for local experiments
INTERVAL, _DEAD_SECONDS = 0.2, 1.5
# The version, whether it is an echo, the asker's clock, and the sender's name.
_HELLO = struct.Struct("!B?Q32s")
_ETHERNET = 14
_WORDS = TypeAdapter[str](Word)


@dataclass
class Neighbour:
    name: str
    mac: str
    heard: float = 0
    delays: deque[float] = field(default_factory=lambda: deque(maxlen=9))


class Hellos:
    """`neighbours` are by port. The router's thread writes them."""

    def __init__(self, name: str, ports: Iterable[str], router: Any) -> None:
        self._name, self._ports, self._router = name.encode(), tuple(ports), router
        self._neighbours: dict[str, Neighbour] = {}

        @behaviour("dsrp-hello", batch=True)
        def hear(batch: Any) -> None:
            self._hear(batch)

        self.action = hear()

    def greet(self) -> None:
        for port in self._ports:
            self._send(port, b"\xff" * 6, False, time.monotonic_ns())

    def link_changed(self, port: str, _: bool) -> None:
        self._neighbours.pop(port, None)

    def alive(self) -> dict[str, tuple[Neighbour, float]]:
        """By port: the neighbour, and half of the median round trip."""
        now = time.monotonic()
        return {
            port: (one, statistics.median(delays))
            for port, one in [*self._neighbours.items()]
            if now - one.heard < _DEAD_SECONDS and len(delays := [*one.delays]) >= 3
        }

    def _send(self, port: str, to: bytes, is_echo: bool, clock: int) -> None:
        header = (
            to
            + bytes.fromhex(self._router.core.workers.macs[port].replace(":", ""))
            + ETHERTYPE.to_bytes(2)
        )
        self._router.send(
            (header + _HELLO.pack(VERSION, is_echo, clock, self._name)).ljust(60, b"\0"), port
        )

    def _hear(self, batch: Any) -> None:
        frames = [bytes(one) for one in batch]
        for port in self._ports:
            for frame, is_there in zip(frames, batch.came_from(port), strict=True):
                if is_there and len(frame) >= _ETHERNET + _HELLO.size:
                    self._take(port, frame)
        batch.drop(batch.lengths >= 0, "dsrp_hello")

    def _take(self, port: str, frame: bytes) -> None:
        version, is_echo, clock, name = _HELLO.unpack_from(frame, _ETHERNET)
        mac, delay = frame[6:12], (time.monotonic_ns() - clock) / 2e9
        if version != VERSION or mac[0] & 1:
            return
        if not is_echo:
            self._send(port, mac, True, clock)
            return
        try:
            found = Neighbour(_WORDS.validate_python(name.rstrip(b"\0").decode()), mac.hex(":"))
        except ValueError:
            return
        known = self._neighbours.get(port)
        one = known if known and (known.name, known.mac) == (found.name, found.mac) else found
        if 0 <= delay < _DEAD_SECONDS:
            one.heard = time.monotonic()
            one.delays.append(delay)
            self._neighbours[port] = one
