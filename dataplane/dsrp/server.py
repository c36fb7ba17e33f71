"""Runs a controller on TCP."""

import asyncio
import logging
import signal
import time

from dataplane.dsrp.channel import KEEPALIVE_SECONDS, MAX_BYTES, Channel, ProtocolError
from dataplane.dsrp.controller import Controller, Party
from dataplane.dsrp.messages import Keepalive, Message, Open
from dataplane.dsrp.settings import ControllerSettings
from dataplane.inputs import InputError

TICK_SECONDS, _REDIAL_SECONDS = 0.02, 0.5
_MAX_STRANGERS = 64  # connections that have yet to prove themselves
log = logging.getLogger("dataplane")


class _Session(asyncio.Protocol):
    """`peer` is the system that it has dialled, if it has."""

    def __init__(self, server: "_Server", peer: str = "") -> None:
        self._server, self._peer = server, peer
        self._party: Party | None = None
        self._channel = Channel("controller", server.settings.system, bool(peer), self._secret_for)
        self._heard = self._spoke = time.monotonic()
        self.ended = asyncio.Event()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport, strangers = transport, self._server.strangers
        self._server.sessions.add(self)
        strangers[self] = None
        if len(strangers) > _MAX_STRANGERS:
            next(iter(strangers)).close("too many others are connecting")
        transport.write(self._channel.take())

    def data_received(self, data: bytes) -> None:
        controller = self._server.controller
        try:
            for message in self._channel.feed(data):
                if self._transport.is_closing():
                    return
                self._heard = time.monotonic()
                if not self._party:
                    self._trust()
                assert self._party
                controller.receive(self._party, message)
            self._transport.write(self._channel.take())
        except ProtocolError as error:
            self.close(str(error))

    def connection_lost(self, _: Exception | None) -> None:
        self._server.sessions.discard(self)
        self._server.strangers.pop(self, None)
        if self._party:
            self._server.controller.closed(self._party)
            self._note("has gone")
        self.ended.set()

    def close(self, reason: str) -> None:
        self._server.strangers.pop(self, None)
        if not self._transport.is_closing():
            self._server.complain(f"closing the connection with {self._who()}: {reason}")
            self._transport.abort()

    def tick(self, now: float) -> None:
        if now - self._heard > self._server.settings.hold:
            self.close("it is silent")
        elif self._party and now - self._spoke > KEEPALIVE_SECONDS:
            self._send(Keepalive())

    def _trust(self) -> None:
        assert self._channel.other
        party = Party(self._channel.other.role, self._channel.other.name, self._send)
        self._server.controller.opened(party)
        self._party = party
        del self._server.strangers[self]
        self._note("is connected")

    def _send(self, message: Message) -> None:
        if not self._transport.is_closing():
            self._channel.send(message)
            self._transport.write(self._channel.take())
            self._spoke = time.monotonic()
            if self._transport.get_write_buffer_size() > 2 * MAX_BYTES:
                self.close("it does not read")

    def _secret_for(self, other: Open) -> str | None:
        settings = self._server.settings
        if self._peer and (other.role, other.name) != ("controller", self._peer):
            return None
        if other.role != "controller":
            return settings.secret
        return settings.peers[other.name].secret if other.name in settings.peers else None

    def _who(self) -> str:
        if self._party:
            return f"the {self._party.role} {self._party.name}"
        return str((self._transport.get_extra_info("peername") or ["a stranger"])[0])

    def _note(self, what: str) -> None:
        if self._party and self._party.role != "client":
            log.info("%s %s", self._who(), what)


class _Server:
    def __init__(self, settings: ControllerSettings) -> None:
        self.settings, self.controller = settings, Controller()
        self.sessions: set[_Session] = set()
        self.strangers: dict[_Session, None] = {}  # the oldest first
        self._complaints: list[float] = []

    def complain(self, text: str) -> None:
        """At most ten times in ten seconds."""
        now = time.monotonic()
        self._complaints = [then for then in self._complaints if now - then < 10]
        if len(self._complaints) < 10:
            self._complaints.append(now)
            log.warning("%s", text)

    async def run(self) -> None:
        loop, stop, (host, port) = asyncio.get_running_loop(), asyncio.Event(), self.settings.listen
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, stop.set)
        try:
            listener = await loop.create_server(lambda: _Session(self), str(host), port)
        except OSError as error:
            raise InputError(f"listen: {error.strerror}; fix the address") from None
        log.info("controlling %s", self.settings.system)
        # Of two peers, the one whose name sorts first dials.
        dialled = (name for name in self.settings.peers if self.settings.system < name)
        tasks = [asyncio.create_task(self._dial(name)) for name in dialled]
        while not stop.is_set():
            now = time.monotonic()
            self.controller.tick(now)
            for session in [*self.sessions]:
                session.tick(now)
            await asyncio.sleep(TICK_SECONDS)
        listener.close()
        for task in tasks:
            task.cancel()

    async def _dial(self, peer: str) -> None:
        loop, (host, port) = asyncio.get_running_loop(), self.settings.peers[peer].address
        while True:
            try:
                async with asyncio.timeout(self.settings.hold):
                    _, session = await loop.create_connection(
                        lambda: _Session(self, peer), str(host), port
                    )
                await session.ended.wait()
            except OSError:
                pass
            await asyncio.sleep(_REDIAL_SECONDS)


def serve(settings: ControllerSettings) -> None:
    """Until SIGINT or SIGTERM."""
    asyncio.run(_Server(settings).run())
