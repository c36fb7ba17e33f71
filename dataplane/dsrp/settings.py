"""The files of a controller and of a node."""

import os
from collections.abc import Mapping
from ipaddress import IPv6Network
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, PlainValidator, model_validator

from dataplane.dsrp.messages import MAX_LINKS, MAX_PEERS, MAX_SERVICES, Word
from dataplane.files.storage import parse_toml, read_text
from dataplane.inputs import (
    Address6,
    InputError,
    IPAddress,
    Loaded,
    Model,
    Name,
    Prefix6,
    Seconds,
    checked,
    located,
    parse_endpoint,
)

VERSION = 1
Endpoint = Annotated[tuple[IPAddress, int], PlainValidator(parse_endpoint)]
Secret = Annotated[str, Field(min_length=16, repr=False)]


class _File(Loaded):
    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Reads it from a TOML file. Raises InputError, with the place of the fault."""
        with located(path):
            return checked(cls, parse_toml(read_text(Path(path)), VERSION)).note_file(path)

    def beside(self, path: Path) -> Path:
        return self.loaded_from.parent / path if self.loaded_from else path


class Peer(Model):
    address: Endpoint
    secret: Secret


class ControllerSettings(_File):
    """`secret` is shared with the system's own nodes and clients. A connection that is silent for
    `hold` seconds is closed."""

    system: Word
    listen: Endpoint
    secret: Secret
    peers: Annotated[Mapping[Word, Peer], Field(max_length=MAX_PEERS)] = Field(default_factory=dict)
    hold: Annotated[Seconds, Field(ge=2)] = 5

    @model_validator(mode="after")
    def _check_peers(self) -> Self:
        if self.system in self.peers:
            raise InputError(f"peers.{self.system}: that is this system; remove it")
        return self


class Service(Model):
    """A program at `via`. It takes `cost` seconds, or what `cost_file` says at the time."""

    via: Address6
    cost: Seconds = 0
    cost_file: Path | None = None


class NodeSettings(_File):
    """`links` are the router's ports towards other nodes. Its SIDs are made within `locator`."""

    name: Word
    controller: Endpoint
    secret: Secret
    locator: Prefix6
    links: Annotated[tuple[Name, ...], Field(max_length=MAX_LINKS)]
    services: Annotated[Mapping[Word, Service], Field(max_length=MAX_SERVICES)] = Field(
        default_factory=dict
    )
    router: Path | None = None  # its file, for `dataplane dsrp node`

    @model_validator(mode="after")
    def _check_locator(self) -> Self:
        locator: IPv6Network = self.locator
        if not 16 <= locator.prefixlen <= 96 or locator.is_multicast:
            raise InputError("locator: its SIDs need 32 bits; use a unicast prefix of /16 to /96")
        return self
