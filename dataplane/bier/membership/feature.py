"""Runs a router's queriers and its part in the overlay, and puts their results in force."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, TypeVar

from dataplane.bier.inbox import Letter, read_letters
from dataplane.bier.membership import messages
from dataplane.bier.membership.agenda import Agenda
from dataplane.bier.membership.channels import Flows, Table
from dataplane.bier.membership.members import Channel, Members
from dataplane.bier.membership.messages import ANY, Query
from dataplane.bier.membership.overlay import Ids, Registry, Reporter
from dataplane.bier.membership.querier import Querier
from dataplane.bier.reliable.endpoint import Endpoint, receivers_of
from dataplane.bier.settings import Bier, Egress, Ingress
from dataplane.engine.native import CData, ffi, lib, packed
from dataplane.engine.rib.feature import Context, Feature
from dataplane.engine.workers.steps import Steps

E = TypeVar("E", Ingress, Egress)
_WARNING_GAP = 60  # seconds
log = logging.getLogger("dataplane")


class _Entries(Generic[E]):
    """Finds a group's entry, as the engine does, if that is one with membership."""

    def __init__(self, entries: Iterable[E]) -> None:
        self._by_host_bits: dict[int, dict[int, E]] = {}
        for one in sorted(entries, key=lambda one: one.group.num_addresses):
            bits = one.group.max_prefixlen - one.group.prefixlen
            first = int.from_bytes(packed(one.group.network_address))
            self._by_host_bits.setdefault(bits, {})[first >> bits] = one

    def find(self, group: bytes) -> E | None:
        is_local = group[12:15] == b"\xe0\0\0" if group[0] != 0xFF else group[1] & 15 <= 2
        number = int.from_bytes(group)
        for bits, entries in () if is_local else self._by_host_bits.items():
            if found := entries.get(number >> bits):
                return found if found.membership else None
        return None


@dataclass(frozen=True)
class Link:
    """A port with hosts, and its own addresses by IP version."""

    index: int
    addresses: Mapping[int, bytes]


@dataclass(frozen=True)
class Place:
    """What membership needs of a configuration. `ids` are all that the router can send to."""

    settings: Bier
    links: Mapping[str, Link]
    ids: Ids
    endpoint: Endpoint | None
    bier: CData = field(compare=False)


class Membership(Feature):
    name = "membership"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.c: CData = ffi.new("struct dp_membership *")
        self.place: Place | None = None
        self.agenda = agenda = Agenda()
        self.hosts: Members[str] = Members(agenda, self._note_edge, self._refuse)
        self.routers: Members[int] = Members(agenda, lambda _: None, self._refuse)
        self._reporter = Reporter(
            self.hosts, agenda, self._ingresses_of, self._tell, context.random
        )
        self._registry = Registry(self.routers, agenda, self._may_join, self._tell)
        self._ingress = Table(context.workers, ffi.addressof(self.c, "ingress"))
        self._egress = Table(context.workers, ffi.addressof(self.c, "egress"))
        self._flows, self._counts = Flows(agenda), Counter[str]()
        self._queriers: dict[tuple[str, int], Querier] = {}
        self._ingresses, self._egresses = _Entries[Ingress](()), _Entries[Egress](())
        self._steps = Steps()  # that the present round has gathered

    def configure(self, place: Place | None, steps: Steps) -> None:
        former, self.place = self.place, place
        if place == former:
            return
        self._begin(steps)
        links = place.links if place else {}
        self._ingresses = _Entries(place.settings.ingress if place else ())
        if place:
            self.hosts.limit = place.settings.membership.port_limit
            self.routers.limit = place.settings.membership.router_limit
        self.routers.review(self._may_join)
        egresses = _Entries[Egress]((place and place.settings.egress) or ())
        # Leaves still go to the routers that were told of the joins.
        self.hosts.review(lambda port, group: port in getattr(egresses.find(group), "ports", ()))
        self._egresses = egresses
        indexes = {one.index for one in links.values()}
        steps.set(self.c, heard=[index in indexes for index in range(lib.DP_MAX_PORTS)])
        self._set_queriers(links)
        self._reporter.refresh()
        entries = [one for one in place.settings.ingress if one.membership] if place else []
        self._registry.ask(frozenset().union(*(one.ids or self._everyone() for one in entries)))
        self._end()

    def close(self, steps: Steps) -> None:
        self.configure(None, steps)

    def attend(self) -> None:
        if not self.place or not self.c.has_news:
            return
        self._begin(steps := Steps())
        ports = {one.index: name for name, one in self.place.links.items()}
        for letter in read_letters(self.context.workers, ffi.addressof(self.c, "inbox")):
            self._hear(letter, ports)
        self._end()
        self.context.workers.run(steps)

    def follow_link(self, port: str, up: bool) -> None:
        """The hosts behind a link that is down want nothing, and may be others when it is back."""
        if not self.place or port not in self.place.links:
            return
        self._begin(steps := Steps())
        for member, channel in [*self.hosts] if not up else ():
            if member == port:
                self.hosts.remove(member, channel)
        for version in (4, 6) if up else ():
            self._queriers[port, version].start()
        self._end()
        self.context.workers.run(steps)

    def gauges(self) -> dict[str, int]:
        counts = {key: self._counts[key] for key in ("membership_refused", "membership_malformed")}
        return counts | {
            "membership_hosts": len(self.hosts),
            "membership_routers": len(self.routers),
        }

    def _begin(self, steps: Steps) -> None:
        self._steps, self.agenda.now = steps, self.context.workers.now / 1e9

    def _end(self) -> None:
        steps, workers = self._steps, self.context.workers
        self.agenda.run()
        self._reporter.flush()
        for channel in self.hosts.take_changes():
            self._put_ports(channel)
        for channel in self.routers.take_changes():
            self._put_routers(channel)
        self._flows.close_ended(steps)
        due = self.agenda.next_due() if self.place else None
        steps.call_last(
            lib.dp_membership_wake,
            workers.first,
            self.c,
            int(due * 1e9) + 1 if due is not None else 0,
        )

    def _set_queriers(self, links: Mapping[str, Link]) -> None:
        for key in [key for key in self._queriers if key[0] not in links]:
            self._queriers.pop(key).stop()
        for name, link in links.items():
            assert self.place
            for version, address in link.addresses.items():
                if not (querier := self._queriers.get((name, version))):
                    calls = partial(self._carries, name), partial(self._send_on, name)
                    querier = Querier(name, version, self.hosts, self.agenda, *calls)
                    self._queriers[name, version] = querier
                querier.address, querier.interval = (
                    address,
                    self.place.settings.membership.query_interval,
                )
                querier.start()

    def _hear(self, letter: Letter, ports: Mapping[int, str]) -> None:
        if (message := messages.parse(letter.data)) is None:
            self._counts["membership_malformed"] += 1
        elif letter.by_bier and isinstance(message, Query):
            self._reporter.answer(letter.sender)
        elif letter.by_bier and isinstance(message, messages.Report):
            self._registry.hear(letter.sender, message)
        elif letter.sender in ports:
            self._queriers[ports[letter.sender], letter.data[0] >> 4].hear(message)

    def _everyone(self) -> Ids:
        return self.place.ids if self.place else frozenset()

    def _carries(self, port: str, group: bytes) -> bool:
        return bool((entry := self._egresses.find(group)) and port in entry.ports)

    def _may_join(self, egress: int, group: bytes) -> bool:
        entry = self._ingresses.find(group)
        return bool(entry and egress in self._everyone() and egress in (entry.ids or [egress]))

    def _ingresses_of(self, group: bytes) -> Ids:
        entry = self._egresses.find(group)
        return frozenset(entry.ids) if entry and entry.ids else self._everyone()

    def _note_edge(self, channel: Channel) -> None:
        self._reporter.note(channel)
        is_first = self.hosts.of(channel) and len(self.hosts.groups[channel[0]]) == 1
        if is_first and self.place and (endpoint := self.place.endpoint):
            worker = self.context.workers.first
            self._steps.call(lib.dp_reliable_forget_group, worker, endpoint.c, channel[0])

    def _refuse(self, member: str | int) -> None:
        self._counts["membership_refused"] += 1
        for version in (4, 6) if isinstance(member, str) else ():
            self._queriers[str(member), version].await_room()
        if self.agenda.left((self, member)) > _WARNING_GAP:
            self.agenda.set((self, member), _WARNING_GAP, lambda: None)
            who, key = (
                (f"port {member}", "port")
                if isinstance(member, str)
                else (f"BFR {member}", "router")
            )
            log.warning(
                "%s has joined as many groups as it may, so it gets no more; "
                "raise bier.membership.%s_limit if it needs them",
                *(who, key),
            )

    def _send_on(self, port: str, packet: bytes) -> None:
        if self.place and (link := self.place.links.get(port)):
            worker = self.context.workers.first
            self._steps.call_last(
                lib.dp_send_on_link, worker, worker.ports + link.index, packet, len(packet)
            )

    def _tell(self, ids: Ids, packet: bytes) -> None:
        if not self.place:
            return
        settings, worker = self.place.settings, self.context.workers.first
        self._steps.keep(memory := receivers_of(ids & self.place.ids, settings.bitstring_length))
        for index in range(len(memory[0])):
            arguments = self.place.bier, memory[0] + index, settings.ttl, packet, len(packet)
            self._steps.call_last(lib.dp_bier_send, worker, *arguments)

    def _put_ports(self, channel: Channel) -> None:
        if not (self.place and (names := self.hosts.receivers(channel))):
            self._egress.remove(channel, self._steps)
            return
        indexes = ffi.new("uint16_t[]", sorted(self.place.links[one].index for one in names))
        self._egress.put(channel, {"ports": (indexes, len(indexes))}, indexes, self._steps)

    def _put_routers(self, channel: Channel) -> None:
        place, ids = self.place, self.routers.receivers(channel)
        if not (place and ids):
            self._ingress.remove(channel, self._steps)
            self._flows.end(channel, lingers=bool(self.routers.of((channel[0], ANY))))
            return
        entry, own, sender = self._ingresses.find(channel[0]), {place.settings.id or 0}, None
        if place.endpoint and entry and entry.reliable and ids - own:
            sender = self._flows.address(channel, place.endpoint, ids - own, self._steps)
            ids = ids & own
        else:
            self._flows.end(channel, lingers=False)
        memory = receivers_of(ids, place.settings.bitstring_length)
        fields = {
            "receivers": memory[0],
            "count": len(memory[0]),
            "sender": sender.c if sender else ffi.NULL,
        }
        self._ingress.put(channel, fields, (memory, sender), self._steps)
