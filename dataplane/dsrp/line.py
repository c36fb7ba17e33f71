"""How nodes and clients reach their controller."""

import socket
from collections.abc import Callable
from typing import Literal

from dataplane.dsrp.channel import Channel
from dataplane.dsrp.messages import Message

Sockets = Callable[[int], socket.socket]  # makes a TCP socket of that family


class Line:
    """A channel to a controller, over a blocking socket that it connects."""

    def __init__(
        self,
        wire: socket.socket,
        address: tuple[object, int],
        role: Literal["node", "client"],
        name: str,
        secret: str,
    ) -> None:
        self._wire = wire
        self._channel = Channel(
            role, name, True, lambda other: secret if other.role == "controller" else None
        )
        wire.settimeout(3)
        wire.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        wire.connect((str(address[0]), address[1]))
        for _ in range(100):
            self.receive(0.05)
            if self._channel.is_trusted:
                return
        raise TimeoutError("it does not answer")

    def send(self, message: Message) -> None:
        self._channel.send(message)
        self._flush()

    def receive(self, seconds: float) -> list[Message]:
        self._flush()
        self._wire.settimeout(seconds)
        try:
            data = self._wire.recv(1 << 20)
        except TimeoutError:
            return []
        if not data:
            fix = "" if self._channel.is_trusted else "; give both ends the same secret"
            raise ConnectionError(f"it has closed the connection{fix}")
        messages = [*self._channel.feed(data)]
        self._flush()
        return messages

    def _flush(self) -> None:
        self._wire.settimeout(5)
        self._wire.sendall(self._channel.take())
