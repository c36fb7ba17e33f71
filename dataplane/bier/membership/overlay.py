"""How egress routers tell ingress routers what their hosts want, after draft-ietf-bier-mld.

The messages are MLDv2's and IGMPv3's, carried by BIER. An ingress knows each egress by its BFR-id.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from random import Random

from dataplane.bier.membership.agenda import Agenda
from dataplane.bier.membership.members import Channel, Members
from dataplane.bier.membership.messages import (
    ANY,
    Kind,
    Query,
    Report,
    records_of,
    write_query,
    write_reports,
)

Ids = frozenset[int]
Send = Callable[[Ids, bytes], object]
_REFRESH, _LIFETIME = 5, 33  # seconds; six reports in a row may be lost
_REPEATS = (0.02, 0.05, 0.5)  # the gaps after which a change is told again
_QUERY_GAPS = (0.1, 1)


class Reporter:
    """An egress router's side. `ingresses` gives the routers that are told of a group."""

    def __init__(
        self,
        members: Members[str],
        agenda: Agenda,
        ingresses: Callable[[bytes], Ids],
        send: Send,
        random: Random,
    ) -> None:
        self._members, self._agenda, self._random = members, agenda, random
        self._ingresses, self._send = ingresses, send
        self._news: dict[Channel, Ids] = {}

    def note(self, channel: Channel) -> None:
        """The router has begun or ceased to want it."""
        self._repeat(channel, self._ingresses(channel[0]), _REPEATS)

    def refresh(self, only: int | None = None) -> None:
        channels = ((g, s) for g, sources in self._members.groups.items() for s in sources)
        wanted = {one: self._ingresses(one[0]) for one in channels}
        if only:
            wanted = {one: frozenset([only]) for one, ids in wanted.items() if only in ids}
        self._tell(wanted)
        if wanted and not only:
            self._agenda.set(self, _REFRESH * self._random.uniform(0.9, 1), self.refresh)

    def answer(self, ingress: int) -> None:
        delay = self._random.uniform(0, 0.05)  # so that not all answer at once
        self._agenda.hasten((self, ingress), delay, partial(self.refresh, ingress))

    def flush(self) -> None:
        if news := self._news:
            self._news = {}
            self._tell(news)
            self._agenda.hasten(self, _REFRESH, self.refresh)

    def _repeat(self, channel: Channel, ids: Ids, gaps: tuple[float, ...]) -> None:
        self._news[channel] = ids
        if gaps:
            self._agenda.set(
                (self, channel), gaps[0], partial(self._repeat, channel, ids, gaps[1:])
            )

    def _tell(self, channels: dict[Channel, Ids]) -> None:
        """It tells what holds now, so a message that is repeated is never out of date."""
        by_ids = defaultdict[Ids, list[Channel]](list)
        for channel, ids in channels.items():
            by_ids[ids].append(channel)
        for ids, some in by_ids.items():
            for packet in write_reports(records_of(some, self._members.of)):
                self._send(ids, packet)


class Registry:
    """An ingress router's side. `may_join` says whether a router may have a group."""

    def __init__(
        self,
        members: Members[int],
        agenda: Agenda,
        may_join: Callable[[int, bytes], bool],
        send: Send,
    ) -> None:
        self._members, self._agenda, self._may_join, self._send = members, agenda, may_join, send

    def ask(self, ids: Ids, gaps: tuple[float, ...] = _QUERY_GAPS) -> None:
        """For all that those routers want, in both families."""
        for packet in write_query(Query(ANY), 6):
            self._send(ids, packet)
        self._agenda.cancel(self)
        if ids and gaps:
            self._agenda.set(self, gaps[0], partial(self.ask, ids, gaps[1:]))

    def hear(self, egress: int, report: Report) -> None:
        for kind, group, sources in report.records:
            if not self._may_join(egress, group):
                continue
            if kind in (Kind.IS_EXCLUDE, Kind.TO_EXCLUDE):
                self._members.keep(egress, (group, ANY), _LIFETIME)
                continue
            if kind == Kind.TO_INCLUDE:
                self._members.remove(egress, (group, ANY))
            for source in sources:
                if kind == Kind.BLOCK:
                    self._members.remove(egress, (group, source))
                else:
                    self._members.keep(egress, (group, source), _LIFETIME)
