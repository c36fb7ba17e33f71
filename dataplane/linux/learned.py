"""The kernel's routes as members of the router's own table, and how a message changes them."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from ipaddress import ip_network

from dataplane.engine.drivers.netlink import LinkInfo
from dataplane.engine.native import Key
from dataplane.engine.rib import ip, sets
from dataplane.engine.rib.builder import Builder
from dataplane.engine.rib.graph import Topic
from dataplane.engine.rib.iproute import parse_action
from dataplane.engine.rib.lines import Template, spelled
from dataplane.engine.rib.ports import Ports
from dataplane.engine.rib.routes import MAX_WEIGHT, NextHop, Route
from dataplane.engine.rib.sets import Member, Members
from dataplane.inputs import MAIN_TABLE, InputError
from dataplane.linux.messages import RTPROT_RA, Group, Hop, KernelRoute

NLM_F_REPLACE, NLM_F_APPEND, NLM_F_MULTI = 0x100, 0x800, 2  # from Linux's headers
_STAND_INS = {4: ip_network("198.18.7.0/24"), 6: ip_network("2001:db8:7fff::/48")}
_PROTOCOLS = {2: "kernel", 3: "boot", 4: "static", 9: "ra", 11: "zebra", 12: "bird", 16: "dhcp"}
_PROTOCOLS |= {186: "bgp", 187: "isis", 188: "ospf"}
_MOST_REPORTS = 1000
log = logging.getLogger("dataplane")


@dataclass
class Kernel:
    """What routes refer to. Sets of routes ask `topic` about it."""

    links: dict[int, LinkInfo] = field(default_factory=dict)
    objects: dict[int, Hop | Group] = field(default_factory=dict)
    is_in_doubt: bool = False  # its routes may have changed in a way that no notice tells
    reported: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.topic = Topic(self)

    def name_of(self, index: int) -> str:
        return self.links[index].name if index in self.links else f"if{index}"

    def hops_of(self, own: int) -> tuple[Hop, ...]:
        if isinstance(found := self.objects.get(own, ()), Hop):
            return (found,)
        return tuple(hop._replace(weight=w) for one, w in found for hop in self.hops_of(one))

    def remove_objects(self, gone: set[int]) -> None:
        """As in the kernel, they leave their groups, and a group goes with its last member."""
        for own, found in [*self.objects.items()] if gone else ():
            left = found if isinstance(found, Hop) else tuple(x for x in found if x[0] not in gone)
            if own in gone or not left:
                del self.objects[own]
            else:
                self.objects[own] = left


class Learned(Template):
    """Its `route` has no real next hop: see `resolved`."""

    __slots__ = ("kernel", "own")

    def __init__(self, own: KernelRoute, kernel: Kernel) -> None:
        hops = kernel.hops_of(own.object) or own.hops
        is_sid = own.version == 6 and any("seg6local" in one.encap for one in hops)
        route = Route(_STAND_INS[own.version], dev="lo", table=own.table, sid=is_sid)
        object.__setattr__(route, "preference", own.preference)
        # A route that takes only some packets of its prefix comes before all others.
        super().__init__(route, rank=sets.LEARNED + (-1 if own.selector else own.metric))
        self.own, self.kernel = own, kernel
        self._value = own, is_sid
        self._hash = hash(self._value)

    def member(self, key: Key) -> Member:
        return Member(self, sets.LINUX, key if self.is_per_prefix else None)

    def line(self, key: Key, spelling: int = 0) -> str:
        own, paths = self.own, [*self._paths()]
        words = [own.kind] * (own.kind != "unicast") + [spelled(key), own.selector]
        words += [f"nhid {own.object}"] * bool(own.object)
        words += [f"table {own.table}"] * (own.table != MAIN_TABLE)
        words += [
            f"proto {_PROTOCOLS.get(own.protocol, own.protocol)} metric {own.metric}",
            *[f"mtu {own.mtu}"] * bool(own.mtu),
        ]
        words += [
            f"nexthop {text} weight {weight}" if paths[1:] else text for text, weight in paths
        ]
        return " ".join(filter(None, words))

    def _paths(self) -> Iterator[tuple[str, int]]:
        name_of = self.kernel.name_of
        for hop in self.kernel.hops_of(self.own.object) or self.own.hops:
            family = "inet6 " * bool(hop.via and hop.via.version != self.own.version)
            via, dev = (
                f"via {family}{hop.via}" * bool(hop.via),
                f"dev {name_of(hop.dev)}" * bool(hop.dev),
            )
            yield " ".join(filter(None, (hop.encap.format(name_of(hop.oif)), via, dev))), hop.weight

    def resolved(self, builder: Builder) -> Route:
        own, route = self.own, self.route
        if own.selector:
            raise InputError(f"it matches `{own.selector}`")
        kind = "unreachable" if own.kind == "throw" and own.table == MAIN_TABLE else own.kind
        if kind in ip.REFUSALS:
            return Route(route.prefix, action=ip.REFUSALS[kind], table=own.table)
        if kind != "unicast":
            raise InputError(f"its type is {kind}")
        hops = (
            builder.ask(self.kernel.topic, Kernel.hops_of, own.object) if own.object else own.hops
        )
        scale = -(-max((one.weight for one in hops), default=1) // MAX_WEIGHT)
        weights = [max(one.weight // scale, 1) for one in hops] if hops[1:] else [1]
        paths = [self._next_hop(*one, builder) for one in zip(hops, weights, strict=False)]
        if not paths or route.sid != any("seg6local" in one.encap for one in hops):
            raise InputError("its nexthop object has gone, or has become a SID")
        mtu = own.mtu if 68 <= own.mtu < 65535 else None
        return Route(route.prefix, nexthops=paths, sid=route.sid, table=own.table, mtu=mtu)

    def _next_hop(self, hop: Hop, weight: int, builder: Builder) -> NextHop:
        if not hop.dev:
            return NextHop(action=ip.REFUSALS["blackhole"], weight=weight)
        if hop.encap:  # Linux then looks the packet up again, and uses neither `via` nor `dev`
            text = hop.encap.format(hop.oif and self._port_of(hop.oif, builder))
            return NextHop(action=parse_action(text, builder.registry()), weight=weight)
        return NextHop(hop.via, self._port_of(hop.dev, builder), weight=weight, onlink=True)

    def _port_of(self, index: int, builder: Builder) -> str:
        name = builder.ask(self.kernel.topic, Kernel.name_of, index)
        if not (port := builder.ask_ports(Ports.on_interface, name)):
            raise InputError(f"{name} is not a port")
        return port

    def report(self, builder: Builder, why: str) -> None:
        reported = self.kernel.reported
        is_hosts = self.own.kind == "local" or why == "lo is not a port"
        if not is_hosts and why not in reported and len(reported) < _MOST_REPORTS:
            reported.add(why)
            builder.warn(
                f"{why}, so this route of the kernel's is unsupported. Shared ports leave "
                "the packets of such "
                "routes to Linux, and other ports drop them; `dataplane show routes` lists them all"
            )


def kernel_route(member: Member) -> KernelRoute | None:
    return member.template.own if isinstance(member.template, Learned) else None


def _can_share(route: KernelRoute) -> bool:
    """Linux joins such IPv6 routes of one metric into an ECMP route, and takes them apart again."""
    has_gateways = bool(route.hops) and all(one.via for one in route.hops)
    return route.version == 6 and has_gateways and route.protocol != RTPROT_RA


def _is_same(one: KernelRoute, other: KernelRoute) -> bool:
    if _can_share(one):
        return _can_share(other)
    fields = slice(None) if one.version == 4 else slice(-2, None)
    return one.kind == other.kind and one[fields] == other[fields]


def _rivals(
    members: Members, template: Learned, is_listed: bool = False
) -> list[tuple[int, KernelRoute]]:
    """Those with the same metric, and their places. Where an IPv6 ECMP route is among others, their
    order depends on which of its next hops are left."""
    route = template.own
    routes = enumerate(map(kernel_route, members))
    wanted = route.metric, route.selector
    found = [(at, one) for at, one in routes if one and (one.metric, one.selector) == wanted]
    kinds = {_can_share(route), *(_can_share(one) for _, one in found)}
    template.kernel.is_in_doubt |= len(found) > 1 and len(kinds) > 1 and not is_listed
    return found


def added(template: Learned, flags: int, members: Members, key: Key) -> Members:
    route = template.own
    rivals = _rivals(members, template, bool(flags & NLM_F_MULTI))
    same = [one for one in rivals if _is_same(route, one[1])]
    if flags & NLM_F_REPLACE:  # a change of its nexthop object is reported so too
        same = same if route.object or flags & NLM_F_MULTI else []
        same = same or [one for one in rivals if _can_share(one[1]) == _can_share(route)] or rivals
    elif same and _can_share(route):
        old = (one for one in same[0][1].hops if not any(map(one.is_like, route.hops)))
        template = Learned(route._replace(hops=(*old, *route.hops)), template.kernel)
    if _can_share(
        route
    ):  # in one order, so that a flow keeps its path when the table is read again
        hops = tuple(sorted(template.own.hops, key=str))
        template = Learned(template.own._replace(hops=hops), template.kernel)
    if same:
        return *members[: same[0][0]], template.member(key), *members[same[0][0] + 1 :]
    is_last = route.version == 6 or flags & (NLM_F_APPEND | NLM_F_MULTI)
    return (*members, template.member(key)) if is_last else (template.member(key), *members)


def removed(template: Learned, members: Members, _key: Key) -> Members:
    route = template.own
    for at, old in _rivals(members, template):
        if _is_same(route, old):
            hops = (one for one in old.hops if not any(map(one.is_like, route.hops)))
            return *members[:at], *with_hops(members[at], (*hops,)), *members[at + 1 :]
    return members


def with_hops(member: Member, hops: tuple[Hop, ...]) -> Members:
    """Nothing if there are none."""
    template = member.template
    assert isinstance(template, Learned)
    if not hops:
        return ()
    return (member._replace(template=Learned(template.own._replace(hops=hops), template.kernel)),)
