"""An action as the compiler sees it."""

from dataclasses import dataclass, replace
from typing import Self

from dataplane.engine.native import CData, ffi, lib


@dataclass(frozen=True, slots=True)
class Site:
    """Where an action is attached: to a route of a table, with its `dev`; or to a port's hook."""

    table: int = 0
    dev: str | None = None
    hook: bool = False
    link: bool = False  # plugins get whole Ethernet frames there


@dataclass(slots=True)
class Entry:
    """A `struct dp_action`."""

    label: str
    next_hop: int = 0
    next: int = 0
    behaviour: int = 0
    flags: int = 0
    slow_path_flags: int = 0
    argument: CData = ffi.NULL
    port: int = lib.DP_NO_PORT
    table: int = 0
    counter: int = 0
    c_label: CData = None
    # C does not see the rest.
    action: object = None  # what it was compiled from, unless it only forwards
    on_link: bool = False  # the destination itself is the neighbour on `port`
    unresolved: bool = False  # it stands for a next hop to which no route leads
    overhead: int = 0  # the bytes that it adds
    leads_to: tuple[int, ...] = ()  # the actions that it hands frames to

    def __post_init__(self) -> None:
        if self.c_label is None:
            self.c_label = ffi.new("char[]", self.label.encode(errors="replace"))

    def copy_for(self, number: int) -> Self:
        """An entry that stands for action `number`, which is this one, at no cost to packets."""
        return replace(self, leads_to=(number,))

    def shape(self) -> tuple[object, ...]:
        """All that tells where its packets go."""
        return self.leads_to, self.port, self.next_hop, self.flags, self.overhead, self.unresolved

    def row(self) -> tuple[object, ...]:
        return (
            *(self.next_hop, self.flags, self.slow_path_flags, self.next, self.behaviour),
            *(self.counter, self.port, self.table, self.argument, self.c_label),
        )
