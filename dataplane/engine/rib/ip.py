"""The behaviours of plain IP, and the routes that every router has."""

import math
from collections.abc import Iterable
from ipaddress import ip_network

from pydantic import Field

from dataplane.engine.native import CData, lib
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, behaviour
from dataplane.engine.rib.builder import Builder
from dataplane.inputs import InputError, IPNetwork


@behaviour("refuse", function=CFunction("dp_ip_refuse", parallel=True), offloads=True)
class Refuse(Action):
    reason: str
    error: int = Field(default=lib.DP_NO_ERROR, repr=False)

    def prepare(self, setup: Builder) -> CData:
        reason = setup.tables.workers.reason(self.reason)
        return setup.new("struct dp_refusal *", (self.error, reason))

    def __str__(self) -> str:
        return "no route" if self.reason == "no_route" else f"route refuses: {self.reason}"


@behaviour("refuse", function=CFunction("dp_ip_refuse", parallel=True), offloads=True)
class Unsupported(Refuse):
    """Stands for a route of the kernel's that the router cannot carry out."""

    reason: str = "unsupported_route"
    why: str

    def __str__(self) -> str:
        return f"unsupported: {self.why}"


@behaviour("on-link", function=CFunction("dp_ip_on_link", parallel=True), offloads=True)
class OnLink(Action):
    dev: str

    def prepare(self, setup: Builder) -> CData:
        entry = setup.entry
        entry.port, entry.on_link = setup.port_index(self.dev), True
        return setup.new("struct dp_link *", (entry.port,))


def _stand_for(setup: Builder, actions: Iterable[int]) -> None:
    entry = setup.entry
    entry.leads_to = tuple(sorted({*actions} - {0}))
    for action in entry.leads_to:
        entry.flags |= setup.entry_of(action).flags & (lib.DP_ANSWERS | lib.DP_SID | lib.DP_INSERTS)


@behaviour("limit", function=CFunction("dp_ip_limit", parallel=True), offloads=True)
class Limit(Action):
    mtu: int
    action: int = Field(repr=False)

    def prepare(self, setup: Builder) -> CData:
        _stand_for(setup, [self.action])
        usable = self.mtu - setup.entry_of(self.action).overhead
        if usable < 68:
            raise InputError(f"mtu {self.mtu} leaves no room for a packet; raise it")
        return setup.new("struct dp_limit *", (usable, self.action))


@behaviour("count", function=CFunction("dp_ip_limit", parallel=True), offloads=True)
class Count(Action):
    """Only frames that meet a behaviour are counted, so this stands before a plain next hop."""

    action: int = Field(repr=False)

    def prepare(self, setup: Builder) -> CData:
        _stand_for(setup, [self.action])
        return setup.new("struct dp_limit *", (2**32 - 1, self.action))


@behaviour("multipath", function=CFunction("dp_ip_multipath", parallel=True), offloads=True)
class Multipath(Action):
    paths: tuple[tuple[int, int], ...] = Field(repr=False)  # actions, with their weights
    backup: int = Field(default=0, repr=False)

    def prepare(self, setup: Builder) -> CData:
        _stand_for(setup, [*(action for action, _ in self.paths), self.backup])
        common, exits, shares = math.gcd(*(w for _, w in self.paths)), list[tuple[int, int]](), []
        for action, weight in self.paths:
            setup.behind(action)
            shares += [(action, len(exits))] * (weight // common)
            exits += [*setup.tables.exits(action), (lib.DP_NO_PORT, 0)]
        fields = self.backup, len(shares), setup.new("struct dp_exit[]", exits), shares
        return setup.new("struct dp_multipath *", fields)


@behaviour("local", function=CFunction("dp_ip_local", parallel=True))
class Local(Action):
    def prepare(self, setup: Builder) -> None:
        setup.entry.flags |= lib.DP_FOR_US


@behaviour("link-scope", function=CFunction("dp_ip_link_scope", parallel=True))
class LinkScope(Local):
    pass


@behaviour("anycast", function=CFunction("dp_ip_local", parallel=True))
class Anycast(Action):
    """A subnet's Subnet-Router address: RFC 4291 section 2.6.1."""

    def prepare(self, setup: Builder) -> None:
        setup.entry.flags |= lib.DP_FOR_US | lib.DP_ANSWERS | lib.DP_ANYCAST


@behaviour("ARP", function=CFunction("dp_ip_arp", parallel=True))
class Arp(Action):
    pass


NO_ROUTE = Refuse(reason="no_route", error=lib.DP_NO_ROUTE)
REFUSALS = {
    "blackhole": Refuse(reason="blackhole"),
    "unreachable": Refuse(reason="unreachable", error=lib.DP_NO_ROUTE),
    "prohibit": Refuse(reason="prohibited", error=lib.DP_PROHIBITED),
}
FOR_HOST = Refuse(reason="for_host")
BROADCAST = Refuse(reason="broadcast")
LINK_SCOPE_ONLY = Refuse(reason="link_scope")
_BAD = Refuse(reason="bad_destination")
_MULTICAST = Refuse(reason="no_multicast_route")

# What a default route must not carry: RFC 4291 section 2.4, and RFC 1812 section 5.3.7.
SPECIAL: dict[IPNetwork, Action] = {
    ip_network("::/127"): _BAD,
    ip_network("::ffff:0:0/96"): _BAD,
    ip_network("fe80::/10"): LinkScope(),
    ip_network("ff02::/16"): LinkScope(),
    ip_network("ff00::/8"): _MULTICAST,
    ip_network("0.0.0.0/8"): _BAD,
    ip_network("127.0.0.0/8"): _BAD,
    ip_network("169.254.0.0/16"): LINK_SCOPE_ONLY,
    ip_network("224.0.0.0/4"): _MULTICAST,
    ip_network("255.255.255.255/32"): BROADCAST,
}
