"""A list of servers with the changes that led to it, from which any balancer builds one history."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Self

from pydantic import Field

from dataplane.files.storage import check_version
from dataplane.inputs import (
    Address,
    InputError,
    IPAddress,
    Model,
    Whole,
    checked,
    suggest,
)

VERSION = 1
MAX_CHANGES = 256
Weight = Annotated[Whole, Field(ge=0, le=65535)]
Change = tuple[IPAddress, int | None]  # with no weight, the server is removed


class _Stored(Model):
    version: int
    folded: Annotated[Whole, Field(ge=0)] = 0
    first: tuple[tuple[Address, Weight], ...]
    changes: Annotated[
        tuple[tuple[Address, Weight | None], ...], Field(max_length=MAX_CHANGES)
    ] = ()
    placing: str = ""


def _apply(weights: dict[IPAddress, int], sid: IPAddress, weight: int | None) -> None:
    if weight is None:
        weights.pop(sid, None)
    else:
        weights[sid] = weight


@dataclass(frozen=True)
class Journal:
    """`folded` counts the oldest changes, which are now part of `first`. `placing` stands for the
    settings of the balancer that wrote it."""

    first: Mapping[IPAddress, int]
    changes: tuple[Change, ...] = ()
    folded: int = 0
    placing: str = field(default="", compare=False)

    @classmethod
    def parse(cls, data: bytes) -> Self:
        try:
            keys = json.loads(data)
            version = keys["version"]
        except (ValueError, TypeError, KeyError, RecursionError):
            raise InputError("it is no list of servers; fix it, or delete it") from None
        check_version(version, VERSION)
        stored = checked(_Stored, keys)
        if len(first := dict(stored.first)) < len(stored.first):
            raise InputError("first: a server is listed twice; list it once")
        return cls(first, stored.changes, stored.folded, stored.placing)

    def dump(self) -> bytes:
        keys = {"folded": self.folded, "first": [*self.first.items()], "changes": self.changes}
        keys |= {"placing": self.placing}
        return json.dumps({"version": VERSION} | keys, default=str, separators=(",", ":")).encode()

    @property
    def serial(self) -> int:
        """The number of the latest list. The very first has 1."""
        return self.folded + len(self.changes) + 1

    def latest(self) -> dict[IPAddress, int]:
        weights = dict(self.first)
        for change in self.changes:
            _apply(weights, *change)
        return weights

    def missed(self, seen: int) -> Iterator[dict[IPAddress, int]]:
        """The lists after number `seen` and before the latest."""
        weights = dict(self.first)
        for serial, change in enumerate(self.changes, self.folded + 1):
            if serial > seen:
                yield weights.copy()
            _apply(weights, *change)

    def changed(self, sid: IPAddress, weight: int | None) -> Self:
        latest = self.latest()
        if weight is None and sid not in latest:
            raise InputError(f"{sid} is not its server; {suggest(str(sid), map(str, latest))}")
        if latest.get(sid) == weight:
            return self
        first, changes = dict(self.first), (*self.changes, (sid, weight))
        if full := len(changes) > MAX_CHANGES:
            _apply(first, *changes[0])
        return type(self)(first, changes[full:], self.folded + full)
