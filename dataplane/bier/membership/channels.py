"""Keeps the engine's tables of groups."""

from functools import partial
from typing import Any

from dataplane.bier.membership.agenda import Agenda
from dataplane.bier.membership.members import Channel
from dataplane.bier.reliable.endpoint import Endpoint, Sender
from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.workers.group import Workers
from dataplane.engine.workers.steps import Steps

_LINGER_SECONDS = 3


class Table:
    """Owns the entries of a `struct dp_group_table`."""

    def __init__(self, workers: Workers, c: CData) -> None:
        self._workers, self._c = workers, c
        self._entries: dict[Channel, tuple[CData, object]] = {}

    def put(self, channel: Channel, fields: dict[str, Any], memory: object, steps: Steps) -> None:
        entry = ffi.new(
            "struct dp_group_entry *", {"group": channel[0], "source": channel[1]} | fields
        )
        steps.call(lib.dp_group_entry_put, self._workers.first, self._c, entry)
        steps.keep(self._entries.get(channel))
        self._entries[channel] = entry, memory

    def remove(self, channel: Channel, steps: Steps) -> None:
        if former := self._entries.pop(channel, None):
            steps.call(lib.dp_group_entry_remove, self._workers.first, self._c, former[0])
            steps.keep(former)


class Flows:
    """Each reliable channel has a flow of its own."""

    def __init__(self, agenda: Agenda) -> None:
        self._agenda = agenda
        self._endpoints: dict[Channel, Endpoint] = {}
        self._ended: dict[Channel, None] = {}

    def address(self, channel: Channel, endpoint: Endpoint, ids: set[int], steps: Steps) -> Sender:
        sender = endpoint.group_sender(channel)
        endpoint.start_group(channel, sender, ids, self, steps)
        self._agenda.cancel((self, channel))
        self._endpoints[channel] = endpoint
        self._ended.pop(channel, None)
        return sender

    def end(self, channel: Channel, lingers: bool) -> None:
        """It `lingers` for repairs if its receivers go on to get its packets by another flow."""
        if channel in self._endpoints and lingers:
            self._agenda.hasten((self, channel), _LINGER_SECONDS, partial(self.end, channel, False))
        elif channel in self._endpoints:
            self._agenda.cancel((self, channel))
            self._ended[channel] = None

    def close_ended(self, steps: Steps) -> None:
        ended, self._ended = self._ended, {}
        for channel in ended:
            self._endpoints.pop(channel).end_group(channel, self, steps)
