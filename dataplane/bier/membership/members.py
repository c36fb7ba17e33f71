"""Who wants which group from which source, for how long."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Generic, TypeVar

from dataplane.bier.membership.agenda import Agenda
from dataplane.bier.membership.messages import ANY

M = TypeVar("M", int, str)
Channel = tuple[bytes, bytes]  # a group, and a source or ANY


class Members(Generic[M]):
    """They are ports' names at an egress, and BFR-ids at an ingress. `on_edge` is called when a
    channel gets its first member or has lost its last, and `on_refusal` when one is at its limit.
    """

    def __init__(
        self,
        agenda: Agenda,
        on_edge: Callable[[Channel], object],
        on_refusal: Callable[[M], object],
    ) -> None:
        self.limit = 0  # of one member's channels
        self.groups: dict[bytes, dict[bytes, set[M]]] = {}
        self._agenda, self._on_edge = agenda, on_edge
        self._on_refusal: Callable[[M], object] = on_refusal
        self._counts: Counter[M] = Counter()
        self._sources: dict[tuple[M, bytes], set[bytes]] = {}
        self._changed: dict[Channel, None] = {}

    def __iter__(self) -> Iterator[tuple[M, Channel]]:
        everything = self._sources.items()
        return (
            (member, (group, one)) for (member, group), some in everything for one in sorted(some)
        )

    def __len__(self) -> int:
        return self._counts.total()

    def is_full(self, member: M) -> bool:
        return self._counts[member] >= self.limit

    def sources(self, member: M, group: bytes) -> set[bytes]:
        return self._sources.get((member, group), set())

    def of(self, channel: Channel) -> set[M]:
        """Those that have asked for just that."""
        return self.groups.get(channel[0], {}).get(channel[1], set())

    def receivers(self, channel: Channel) -> set[M]:
        """Those that get its packets; none if it needs no entry of its own."""
        own = self.of(channel)
        return own and own | self.of((channel[0], ANY))

    def left(self, member: M, channel: Channel) -> float:
        return self._agenda.left((member, channel))

    def keep(self, member: M, channel: Channel, seconds: float) -> None:
        group, source = channel
        if member not in self.of(channel):
            if self.is_full(member):
                self._on_refusal(member)
                return
            self._counts[member] += 1
            self._sources.setdefault((member, group), set()).add(source)
            (members := self.groups.setdefault(group, {}).setdefault(source, set())).add(member)
            self._note(channel, len(members) == 1)
        self._agenda.set((member, channel), seconds, partial(self.remove, member, channel))

    def remove(self, member: M, channel: Channel) -> None:
        (group, source), members = channel, self.of(channel)
        if member not in members:
            return
        self._agenda.cancel((member, channel))
        self._counts[member] -= 1
        members.remove(member)
        self._sources[member, group].remove(source)
        if not self._sources[member, group]:
            del self._sources[member, group]
        if not members:
            del self.groups[group][source]
        if not self.groups[group]:
            del self.groups[group]
        self._note(channel, not members)

    def review(self, may_stay: Callable[[M, bytes], bool]) -> None:
        """For a change of the configuration, after which all count as changed."""
        for member, channel in [*self]:
            self._changed[channel] = None
            if not may_stay(member, channel[0]):
                self.remove(member, channel)

    def take_changes(self) -> list[Channel]:
        """The channels whose receivers may have changed."""
        changed: dict[Channel, None] = self._changed
        self._changed = {}
        for group in [group for group, source in changed if source == ANY]:
            changed |= {(group, source): None for source in self.groups.get(group, ())}
        return [*changed]

    def _note(self, channel: Channel, is_edge: bool) -> None:
        self._changed[channel] = None
        if is_edge:
            self._on_edge(channel)
