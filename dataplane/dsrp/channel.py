"""Frames messages for TCP, and authenticates them with a shared secret. It does no I/O."""

import hmac
import secrets
import struct
from collections.abc import Callable, Iterator
from typing import Literal

from pydantic import ValidationError

from dataplane.dsrp.messages import MESSAGES, Keepalive, Message, Open

VERSION = 1
MAX_BYTES, _MAX_STRANGERS_BYTES = 16 << 20, 512
KEEPALIVE_SECONDS = 0.5
_HEADER, _MAC_SIZE = struct.Struct("!BI"), 32


class ProtocolError(ValueError):
    """The connection must be closed."""


def _body(message: Message) -> bytes:
    return message.model_dump_json(exclude_none=True).encode()


def wire_size(message: Message) -> int:
    return _HEADER.size + len(_body(message)) + _MAC_SIZE


class Channel:
    """Each end sends an Open. Each later frame has a MAC over both of those, its direction and its
    number, so it cannot be replayed, reflected or moved. The first is a Keepalive, as proof.

    `secret_for` gives the secret that goes with the other end's Open, or None.
    """

    def __init__(
        self,
        role: Literal["controller", "node", "client"],
        name: str,
        dials: bool,
        secret_for: Callable[[Open], str | None],
    ) -> None:
        self._own = (
            Open(role=role, name=name, nonce=secrets.token_hex(16)).model_dump_json().encode()
        )
        self._dials, self._secret_for = dials, secret_for
        self._key, self._sent, self._received = b"", 0, 0
        self._buffer = bytearray()
        self.other: Open | None = None
        self.outgoing = bytearray(_HEADER.pack(VERSION, len(self._own)) + self._own)

    @property
    def is_trusted(self) -> bool:
        return self._received > 0

    def send(self, message: Message) -> None:
        body = _body(message)
        self.outgoing += (
            _HEADER.pack(VERSION, len(body)) + body + self._mac(self._dials, self._sent, body)
        )
        self._sent += 1

    def take(self) -> bytes:
        data, self.outgoing = bytes(self.outgoing), bytearray()
        return data

    def feed(self, data: bytes) -> Iterator[Message]:
        """The authentic messages that are now whole."""
        self._buffer += data
        while len(self._buffer) >= _HEADER.size:
            version, size = _HEADER.unpack_from(self._buffer)
            if version != VERSION:
                raise ProtocolError(f"it speaks version {version}, and this release {VERSION}")
            if size > (most := MAX_BYTES if self.is_trusted else _MAX_STRANGERS_BYTES):
                raise ProtocolError(f"a message of {size} bytes is too long; the limit is {most}")
            middle = _HEADER.size + size
            end = middle + _MAC_SIZE * bool(self._key)
            if len(self._buffer) < end:
                return
            body, mac = bytes(self._buffer[_HEADER.size : middle]), self._buffer[middle:end]
            del self._buffer[:end]
            if not self._key:
                self._open(body)
                continue
            if not hmac.compare_digest(mac, self._mac(not self._dials, self._received, body)):
                raise ProtocolError("a message is not authentic; give both ends the same secret")
            self._received += 1
            yield _parse(body)

    def _open(self, body: bytes) -> None:
        other = _parse(body)
        if not isinstance(other, Open):
            raise ProtocolError("it did not begin with an Open")
        if not (secret := self._secret_for(other)):
            raise ProtocolError(f"the {other.role} {other.name} is not expected here")
        opens = (self._own, body) if self._dials else (body, self._own)
        self._key, self.other = (
            hmac.digest(secret.encode(), b"DSRP".join((b"", *opens)), "sha256"),
            other,
        )
        self.send(Keepalive())

    def _mac(self, from_dialler: bool, number: int, body: bytes) -> bytes:
        return hmac.digest(self._key, struct.pack("!?Q", from_dialler, number) + body, "sha256")


def _parse(body: bytes) -> Message:
    try:
        message: Message = MESSAGES.validate_json(body)
    except ValidationError as report:
        fault = report.errors()[0]
        place = ".".join(map(str, fault["loc"]))
        raise ProtocolError(
            f"a message is malformed at {place!a:.80}: {fault['msg']!a:.120}"
        ) from None
    return message
