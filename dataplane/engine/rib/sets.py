"""Compiles the routes for a prefix to one action, and looks addresses up ahead of packets.

Prefixes whose routes differ in nothing else share one set, and so one action.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from ipaddress import IPv6Network
from typing import NamedTuple

from dataplane.engine.native import Key, lib
from dataplane.engine.plugins.declarations import declaration_of
from dataplane.engine.rib import ip
from dataplane.engine.rib.builder import Builder
from dataplane.engine.rib.entry import Site
from dataplane.engine.rib.graph import Need, Unit
from dataplane.engine.rib.lines import Template
from dataplane.engine.rib.ports import Ports, check_unicast
from dataplane.engine.rib.prefixes import PrefixTable
from dataplane.engine.rib.routes import NextHop, Route
from dataplane.engine.rib.tables import SID, RoutingTable, Tables
from dataplane.inputs import InputError, IPAddress

MAX_ALTERNATIVES = 256  # routes for one prefix
MAX_RECURSION = 8  # routes that resolve a next hop, one through another
# The ranks of the routes that have no metric. Those from DEFAULT on are no backups.
HOSTS_OWN, OWN, HOST = -2, -1, 2.0**32
SUBNET, DEFAULT, ANYCAST, SPECIAL = (2.0**n for n in range(34, 38))
LEARNED = HOST + 2  # plus the kernel's metric
HOSTS, LINUX = "host", "linux"  # the origins of the host's addresses, and of its routes
_LINK_SCOPE = (IPv6Network("fe80::/10"), IPv6Network("ff02::/16"))
# The destinations of neighbour discovery (RFC 4861 section 2.3).
_DISCOVERY = tuple(map(IPv6Network, ("fe80::/10", "ff02::1", "ff02::2", "ff02::1:ff00:0/104")))


class Member(NamedTuple):
    """A route in a set. Only one that cannot share its action has its `key`."""

    template: Template
    origin: str
    key: Key | None = None
    owner: Unit | None = None  # that has claimed it, unless it comes from a line
    position: int = 0  # of the owner, among its like

    @property
    def is_line(self) -> bool:
        """Whether it comes from the file or from a command."""
        return not self.owner and self.origin != LINUX


def metric_of(rank: float) -> int | None:
    metric = rank - LEARNED if rank >= HOST else rank
    return int(metric) if 0 <= metric < HOST else None


Members = tuple[Member, ...]


def ranked(members: Iterable[Member]) -> Members:
    """Best first. Lines that tie keep their order."""
    return tuple(
        sorted(
            members,
            key=lambda one: (
                one.template.rank,
                -(one.template.route.preference or 0),
                one.owner is not None,
                one.position,
            ),
        )
    )


def set_of(tables: Tables, members: Members) -> Unit:
    key = ("routes", members)
    return tables.graph.units.get(key) or tables.graph.unit(
        key, partial(_build_set, members), tables.actions
    )


def members_of(unit: Unit) -> Members:
    """Of a set; none of any other unit."""
    key = unit.key
    return key[1] if isinstance(key, tuple) and key[0] == "routes" else ()


def would_take_discovery(route: Route) -> bool:
    """A plugin that only looks at packets passes them on, and so may have such a route."""
    prefix = route.prefix
    if not isinstance(prefix, IPv6Network) or int(prefix.network_address) >> 120 < 0xFE:
        return False
    path = route.nexthops[0]
    if (
        path.action
        and declaration_of(path.action).passes_on
        and not (path.via or path.dev or route.sid)
    ):
        return False
    return any(map(prefix.subnet_of, _LINK_SCOPE)) and any(map(prefix.overlaps, _DISCOVERY))


def discovery_warning(route: Route) -> str | None:
    """The kernel's own link-local routes deserve none."""
    if not any(path.via or path.action for path in route.nexthops):
        return None
    return (
        f"the route for {route.prefix} is ignored, because neighbour discovery needs these "
        "link-local addresses; remove it"
    )


def _build_set(members: Members, builder: Builder) -> list[tuple[int, int]]:
    """Gives the actions of its best route's paths, with their weights."""
    template = members[0].template
    if members[0].origin != LINUX:
        return _build_route(members, template.route, builder)
    try:
        return _build_route(members, template.resolved(builder), builder)
    except InputError as error:  # the kernel's routes cannot be refused
        builder.tolerates, why = True, str(error).partition("; ")[0]
        template.report(builder, why)
        builder.claim(
            builder.tables.unsupported, builder.tables.table(template.route.table).id, builder.unit
        )
        builder.copy(action := builder.compile(ip.Unsupported(why=why)))
        return [(action, 1)]


def _build_route(members: Members, route: Route, builder: Builder) -> list[tuple[int, int]]:
    tables, head, rank = builder.tables, members[0], members[0].template.rank
    table = tables.table(route.table)
    if rank == ANYCAST and head.key:
        return _build_anycast(table, head.key, builder)
    rest = tuple(one for one in members[1:] if one.template.rank < DEFAULT)
    _check_rivals(head, rest)
    backup = 0
    if rank == HOSTS_OWN and rest and rest[0].template.rank < HOST:
        builder.warn(
            f"{route.prefix[0]} is an address of a shared interface, "
            "so it stays the host's; give the route, VIP or SID another"
        )
    if rest and rank > OWN:
        backup = _backup(rest, builder)
    paths = [(_path(head, route, table, path, builder), path.weight) for path in route.nexthops]
    usable = [path for path in paths if not builder.entry_of(path[0]).unresolved]
    if route.mtu:
        usable = [(builder.compile(ip.Limit(mtu=route.mtu, action=one)), w) for one, w in usable]
    if not usable:
        action = backup or paths[0][0]
    elif len(usable) > 1 or (backup and _can_fail(usable[0][0], builder)):
        action = builder.compile(ip.Multipath(paths=tuple(usable), backup=backup))
    else:
        action = usable[0][0]
    counted = head.key is not None and (route.sid or route.count)
    if counted and (builder.entry_of(action).next_hop or not usable):
        action = builder.compile(ip.Count(action=action))
    entry = builder.copy(action)
    if not head.key:
        return paths
    if entry.flags & lib.DP_PASSES_ON and usable:
        entry.next = _successor(head.key, table, route.nexthops[0], backup, builder)
        if tables.followed.counts and isinstance(
            builder.entry_of(entry.next, Need.ALL).action, ip.Unsupported
        ):
            builder.warn(
                "the kernel's route behind this plugin is unsupported, "
                "so the packets that it passes on are dropped; give it a `via`"
            )
    if counted:
        key = ("counter", table.id, head.key, rank)
        entry.counter = builder.need(key, lambda _: None, tables.counters)
    if route.sid:
        builder.claim(tables.internal, head.key, SID)
    if entry.flags & lib.DP_ANSWERS and rank < DEFAULT and head.origin != "local":
        address = head.key.network().network_address
        for name in builder.ask_ports(Ports.on_link, address, table.number):
            builder.claim(tables.answered, name, address)
    return paths


def _backup(rest: Members, builder: Builder) -> int:
    """Each set needs the next, so a long chain is built from its end, within Python's stack."""
    tables, unit = builder.tables, set_of(builder.tables, rest)
    if not unit.scope:
        for start in reversed(range(16, len(rest), 16)):
            tables.graph.need(builder, set_of(tables, rest[start:]))
    tables.graph.need(builder, unit)
    return unit.number


def _build_anycast(table: RoutingTable, key: Key, builder: Builder) -> list[tuple[int, int]]:
    """A subnet's Subnet-Router address is the router's only while it has no other use."""
    covering = look_up_covering(builder, table, key)
    is_taken = builder.claimed(builder.tables.neighbours, key.network().network_address)
    is_free = builder.entry_of(covering, Need.ALL).on_link and not is_taken
    builder.copy(action := builder.compile(ip.Anycast()) if is_free else covering)
    return [(action, 1)]


def _check_rivals(head: Member, rest: Members) -> None:
    """Rivals that both come from lines were checked when the second was added."""
    if sum(one.template.rank < HOST for one in rest) >= MAX_ALTERNATIVES:
        raise InputError(f"a prefix has at most {MAX_ALTERNATIVES} routes; use fewer")
    rank = head.template.rank
    if not rest or rank >= HOST or (other := rest[0]).template.rank >= HOST or rank == HOSTS_OWN:
        return
    if rank == OWN:
        raise Rivalry(head, other, "use another address")
    if rank == other.template.rank and other.owner and other.template.route.preference is None:
        raise Rivalry(head, other, "remove one")


class Rivalry(InputError):
    """Two routes cannot share their prefix. Only the caller can tell where each comes from."""

    def __init__(self, one: Member, other: Member, fix: str) -> None:
        super().__init__(f"two routes have the same prefix; {fix}")
        self.members, self.fix = (one, other), fix


def _can_fail(action: int, builder: Builder) -> bool:
    return any(one.port != lib.DP_NO_PORT or one.overhead for one in builder.behind(action))


def _path(
    member: Member, route: Route, table: RoutingTable, path: NextHop, builder: Builder
) -> int:
    if path.action is None:
        return _plain(table, path, builder)
    if member.template.rank == OWN:
        return builder.compile(path.action, lib.DP_ANSWERS)
    if member.template.rank >= SUBNET or member.origin == HOSTS:
        return builder.compile(path.action)
    passes_on = declaration_of(path.action).passes_on
    site = Site(table.id, _dev_of(path, builder))
    if route.sid:
        assert member.key
        single = member.key.length == 128
        return builder.compile(path.action, lib.DP_SID | single * lib.DP_ANSWERS, site)
    if not passes_on:
        return builder.compile(path.action, 0, site)
    if len(route.nexthops) > 1:
        raise InputError("a plugin's action cannot be one of several next hops; use one")
    if route.mtu:
        raise InputError("`mtu` cannot bound what a plugin adds; put it on the route behind")
    return builder.compile(path.action, lib.DP_PASSES_ON, site, (member.key, member.template.rank))


def _dev_of(path: NextHop, builder: Builder) -> str | None:
    """Linux wants some interface on an SRv6 route, often a dummy or a VRF, and does not use it."""
    assert path.action
    if path.dev is None or path.dev == "lo":
        return None
    if declaration_of(path.action).passes_on:
        builder.port_index(path.dev)
    return path.dev if builder.ask_ports(Ports.has, path.dev) else None


def _successor(key: Key, table: RoutingTable, path: NextHop, backup: int, builder: Builder) -> int:
    """Where a plugin's route sends the packets that the plugin leaves with that route."""
    if (dev := _dev_of(path, builder)) or path.via:
        return _plain(table, NextHop(path.via, dev, onlink=path.onlink), builder)
    if backup:
        return backup
    if (prefix := key.network()) in _LINK_SCOPE:
        return builder.compile(ip.SPECIAL[prefix])
    return look_up_covering(builder, table, key)


def _is_recursive(table: RoutingTable, path: NextHop, builder: Builder) -> bool:
    return bool(
        path.via
        and not (path.dev or path.action or path.onlink or path.via.is_link_local)
        and not builder.ask_ports(Ports.on_link, path.via, table.number)
    )


def _plain(table: RoutingTable, path: NextHop, builder: Builder) -> int:
    if not path.via:
        return builder.compile(ip.OnLink(dev=str(path.dev)))
    if _is_recursive(table, path, builder):
        check_unicast(path.via)
        return _later(builder, resolution_key(table, path.via), _build_resolution, table, path.via)
    dev = builder.ask_ports(Ports.towards, path.via, path.dev, path.onlink, table.number)
    return builder.forward(path.via, dev)


def resolution_key(table: RoutingTable, via: IPAddress) -> tuple[object, ...]:
    return "resolution", table.id, via


def look_up(builder: Builder, table: RoutingTable, address: IPAddress, warns: bool) -> int:
    """An action that always does what the route for `address` does."""
    return _later(
        builder, ("lookup", table.id, address, warns), _build_lookup, table, address, warns
    )


def look_up_covering(builder: Builder, table: RoutingTable, key: Key) -> int:
    """The same for the longest route that holds a prefix and is shorter."""
    return _later(builder, ("covering", table.id, key), _build_covering, table, key)


def _later(
    builder: Builder, key: tuple[object, ...], build: Callable[..., None], *arguments: object
) -> int:
    tables = builder.tables
    unit = tables.graph.unit(key, partial(build, *arguments), tables.actions)
    tables.graph.need_later(builder, unit, tables.entry(0))
    return unit.number


def _match(builder: Builder, table: RoutingTable, key: Key) -> tuple[Key, int]:
    return builder.ask(table.watches[key.version], PrefixTable.match, key)


def _follow(action: int, address: IPAddress, builder: Builder) -> None:
    entry = builder.entry_of(action, Need.ALL)
    if entry.on_link and not entry.counter:
        action = builder.forward(address, builder.ask_ports(Ports.name_at, entry.port))
    builder.copy(action)


def _build_lookup(table: RoutingTable, address: IPAddress, warns: bool, builder: Builder) -> None:
    _, action = _match(builder, table, Key.of(address))
    if warns and not action and not builder.tables.lacks_linux():
        builder.warn(f"no route leads to {address}, so its packets are dropped; add one")
    _follow(action, address, builder)


def _build_covering(table: RoutingTable, key: Key, builder: Builder) -> None:
    shorter = Key.of(key.network().supernet())
    builder.copy(_match(builder, table, shorter)[1] if key.length else 0)


def _build_resolution(table: RoutingTable, via: IPAddress, builder: Builder) -> None:
    if _depth_of(table, via, builder, {}) <= MAX_RECURSION:
        _, action = _match(builder, table, Key.of(via))
        entry = builder.entry_of(action, Need.ALL)
        if (entry.on_link and not entry.counter) or _can_carry_others(action, builder):
            _follow(action, via, builder)
            return
    if not builder.tables.lacks_linux():
        builder.warn(f"no route leads to the next hop {via}, so the routes through it are inactive")
    builder.copy(builder.compile(ip.REFUSALS["unreachable"])).unresolved = True


def _depth_of(
    table: RoutingTable, via: IPAddress, builder: Builder, known: dict[IPAddress, float]
) -> float:
    """How many routes resolve `via`, one through another; infinite if they do not. As in FRR, a
    default route resolves nothing."""
    if via not in known and sum(map(math.isinf, known.values())) <= MAX_RECURSION:
        known[via] = math.inf  # for a loop that comes back here
        key, action = _match(builder, table, Key.of(via))
        members = members_of(builder.tables.actions.units[action]) if key.length else ()
        if members and members[0].template.rank < DEFAULT:
            paths = (path for one in members for path in one.template.route.nexthops)
            further = (one.via for one in paths if one.via and _is_recursive(table, one, builder))
            known[via] = 1 + max((_depth_of(table, v, builder, known) for v in further), default=0)
    return known.get(via, math.inf)


def _can_carry_others(action: int, builder: Builder) -> bool:
    """Whether it treats a packet the same whatever its destination, as a tunnel does."""
    entry = builder.entry_of(action)
    if entry.flags & (lib.DP_SID | lib.DP_INSERTS | lib.DP_PASSES_ON | lib.DP_ANSWERS):
        return False
    if entry.overhead or entry.next_hop or isinstance(entry.action, ip.Refuse):
        return True
    return bool(entry.leads_to) and all(_can_carry_others(one, builder) for one in entry.leads_to)
