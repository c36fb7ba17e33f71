"""The router's side of MLDv2 or IGMPv3 on one link, in the lightweight form of RFC 5790.

A host that excludes some sources gets them all the same, and drops them itself.
"""

from collections.abc import Callable, Iterable
from functools import partial

from dataplane.bier.membership.agenda import Agenda
from dataplane.bier.membership.members import Members
from dataplane.bier.membership.messages import (
    ANY,
    ROBUSTNESS,
    Kind,
    Query,
    Record,
    Report,
    unspecified,
    write_query,
)

_RESPONSE = 10  # seconds that hosts get for a general query, at most
# After a start, hosts are asked at these gaps and must answer at once, so that state is back soon.
_FIRST_GAPS, _FIRST_RESPONSE = (1, 2, 8), 0.5
# After a leave. Three queries in 2.1 s lose a member less often than the usual two in 2 s.
_LAST_QUERIES, _LAST_GAP = 3, 0.7
_ROOM_GAP = 2


class Querier:
    """`address` is the port's own, and `carries` says whether a group may be joined here."""

    address = ANY
    interval = 125

    def __init__(
        self,
        port: str,
        version: int,
        members: Members[str],
        agenda: Agenda,
        carries: Callable[[bytes], bool],
        send: Callable[[bytes], object],
    ) -> None:
        self._port, self._version, self._members, self._agenda = port, version, members, agenda
        self._carries, self._send = carries, send
        self._other_interval = 0  # of a router with a lower address, which is then the querier
        self._doubted: dict[bytes, set[bytes]] = {}  # by group, the sources that are asked for

    def start(self) -> None:
        self._other_interval = 0
        self._ask_everyone(_FIRST_GAPS)

    def stop(self) -> None:
        self._agenda.cancel(self)
        self._agenda.cancel((self, "room"))

    def await_room(self) -> None:
        """A host is not told of a refusal, so it is asked again once there is room."""
        self._agenda.hasten((self, "room"), _ROOM_GAP, self._ask_if_room)

    def _ask_if_room(self) -> None:
        if self._members.is_full(self._port):
            self.await_room()
        else:
            self._ask(ANY, [], _FIRST_RESPONSE)

    def hear(self, message: Query | Report) -> None:
        if isinstance(message, Query):
            self._hear_query(message)
            return
        for record in message.records:
            if self._carries(record.group):
                self._hear_record(record)
                if message.is_igmpv1 and self._members.sources(self._port, record.group):
                    self._agenda.set((self, "v1", record.group), self._lifetime, _nothing)

    @property
    def _lifetime(self) -> float:
        return ROBUSTNESS * (self._other_interval or self.interval) + _RESPONSE

    def _hear_record(self, record: Record) -> None:
        kind, group, sources = record
        if kind in (Kind.IS_EXCLUDE, Kind.TO_EXCLUDE):
            self._members.keep(self._port, (group, ANY), self._lifetime)
        for source in sources if kind in (Kind.IS_INCLUDE, Kind.TO_INCLUDE, Kind.ALLOW) else ():
            if source != unspecified(self._version):
                self._members.keep(self._port, (group, source), self._lifetime)
        if self._other_interval or kind not in (Kind.BLOCK, Kind.TO_INCLUDE):
            return
        if kind == Kind.BLOCK:
            self._doubt(group, {*sources} - {ANY})
        elif self._agenda.left((self, "v1", group)) > self._lifetime:  # IGMPv1 answers too slowly
            self._doubt(group, self._members.sources(self._port, group) - {*sources})

    def _hear_query(self, query: Query) -> None:
        own, none = self.address, unspecified(self._version)
        if query.sender != none and (own == none or query.sender < own):
            self._other_interval = query.interval or self.interval
            self._agenda.set(self, self._lifetime - _RESPONSE / 2, self.start)
        if self._other_interval and query.group != ANY and not query.suppresses:
            self._shorten(query.group, query.sources or [ANY])

    def _shorten(self, group: bytes, sources: Iterable[bytes]) -> set[bytes]:
        """Returns those that had longer to live."""
        seconds, known = _LAST_QUERIES * _LAST_GAP, self._members.sources(self._port, group)
        found = {
            one
            for one in sources
            if one in known and self._members.left(self._port, (group, one)) > seconds
        }
        for source in sorted(found):
            self._members.keep(self._port, (group, source), seconds)
        return found

    def _doubt(self, group: bytes, sources: Iterable[bytes]) -> None:
        if found := self._shorten(group, sources):
            self._doubted.setdefault(group, set()).update(found)
            self._agenda.set((self, group), 0, partial(self._ask_again, group))

    def _ask_again(self, group: bytes) -> None:
        """Until a host has answered, or the last query has had its time."""
        doubted = sorted(
            one
            for one in self._doubted.pop(group)
            if _LAST_GAP / 2 < self._members.left(self._port, (group, one)) <= _RESPONSE / 2
        )
        if doubted[:1] == [ANY]:
            self._ask(group, [], _LAST_GAP / 2)
        if sources := [one for one in doubted if one != ANY]:
            self._ask(group, sources, _LAST_GAP / 2)
        if doubted:
            self._doubted[group] = {*doubted}
            self._agenda.set((self, group), _LAST_GAP, partial(self._ask_again, group))

    def _ask_everyone(self, gaps: tuple[float, ...]) -> None:
        self._ask(ANY, [], _FIRST_RESPONSE if gaps else min(_RESPONSE, self.interval / 2))
        gap = min([*gaps[:1], self.interval])
        self._agenda.set(self, gap, partial(self._ask_everyone, gaps[1:]))

    def _ask(self, group: bytes, sources: list[bytes], seconds: float) -> None:
        query = Query(self.address, group, sources, seconds, self.interval)
        for packet in write_query(query, self._version):
            self._send(packet)


def _nothing() -> None:
    pass
