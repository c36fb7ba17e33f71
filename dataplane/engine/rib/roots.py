"""The units that the configuration itself holds: the router, its ports, tables and sections."""

from functools import partial
from ipaddress import IPv6Address, ip_network
from typing import Any

from dataplane.engine.native import ffi, hash_key, lib, packed
from dataplane.engine.plugins.declarations import Section
from dataplane.engine.plugins.registry import describe_failure
from dataplane.engine.port import OnHost, Port
from dataplane.engine.rib import ip, sets
from dataplane.engine.rib.entry import Entry
from dataplane.engine.rib.ports import Ports
from dataplane.engine.rib.routes import Route
from dataplane.engine.rib.settings import Icmp, Settings
from dataplane.engine.rib.setup import Hook, Setup
from dataplane.engine.rib.state import bind, deferring_writes
from dataplane.engine.state.declarations import find_state
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError, IPAddress, located

NO_ROUTES = (
    "a shared port takes traffic from Linux, but the router has no routes for it; "
    'add its table to `linux.tables`, as in linux.tables = ["main"]'
)
_ARP = 0x0806
_ALL_ROUTERS = IPv6Address("ff02::2").packed
_SOLICITED_NODE = IPv6Address("ff02::1:ff00:0").packed[:13]


def _icmp_of(settings: Settings) -> Icmp:
    return settings.icmp


def _poll_of(settings: Settings) -> float:
    return settings.poll


def _has_routes(settings: Settings) -> bool:
    return bool(settings.routes)


def _section_in(settings: Settings, name: str) -> tuple[Section, Any] | None:
    return settings.sections.get(name)


def build_router(setup: Setup) -> None:
    setup.compile(ip.NO_ROUTE)  # the first action, so its number is 0
    setup.take_ethertype(_ARP, ip.Arp())
    for build in (_build_keys, _build_poll, _build_ethertypes, _build_listeners, _build_state):
        setup.include((build.__name__,), build)


def _build_keys(setup: Setup) -> None:
    workers, icmp = setup.tables.workers, setup.ask(setup.tables.settings, _icmp_of)
    key, count = hash_key(setup.ask_ports(Ports.identity)), len(workers.each)

    def commit(steps: Steps) -> None:
        setup.unit.state = setup.unit.state or key
        steps.set(workers.tables, path_key=key, state_key=setup.unit.state)
        gap, burst = 10**9 * count // icmp.rate, -(-icmp.burst // count)
        steps.set(workers.tables, error_gap=gap, error_burst=burst)

    setup.on_commit(commit)


def _build_poll(setup: Setup) -> None:
    nanoseconds = round(setup.ask(setup.tables.settings, _poll_of) * 1e9)
    setup.on_commit(lambda steps: steps.set(setup.tables.workers.tables, poll=nanoseconds))


def _build_ethertypes(setup: Setup) -> None:
    actions: dict[int, int] = {}
    for ethertype, action, owner in setup.claimed(setup.tables.ethertypes, None):
        if ethertype in actions:
            with located(setup.tables.place_of(owner)):
                raise InputError(f"ethertype {ethertype:#06x} is taken; choose another")
        actions[ethertype] = action
    rows, tables = setup.new("struct dp_ethertype_action[]", [*actions.items()]), setup.tables
    setup.on_commit(
        lambda steps: steps.set(tables.workers.tables, ethertypes=rows, ethertype_count=len(rows))
    )


def _build_listeners(setup: Setup) -> None:
    actions = dict(setup.claimed(setup.tables.listeners, None))
    fields: dict[str, object] = {"listeners": [actions.get(one, 0) for one in range(256)]}
    fields |= {
        key: actions.get(key, 0) for key in ("passing_errors", "untagged_srh", "group_messages")
    }
    setup.on_commit(lambda steps: steps.set(setup.tables.workers.tables, **fields))


def _build_state(setup: Setup) -> None:
    """A loaded plugin's maps and counters exist even while no route uses it."""
    for state in setup.registry().state:
        bind(setup, state)


def build_table(number: int, setup: Setup) -> None:
    for prefix, action in ip.SPECIAL.items():
        setup.add_route(Route(prefix, action=action, table=number), sets.SPECIAL)


def build_section(name: str, setup: Setup) -> None:
    found = setup.ask(setup.tables.settings, _section_in, name)
    if found is None:
        return
    section, settings = found
    setup.origin = setup.section = name
    if not section.prepare:  # a user's function may read anything, so each reload runs it
        setup.registry()
        setup.plugin = name, section.install.__module__
    try:
        with deferring_writes(setup, name, () if section.prepare else find_state(section.install)):
            section.install(setup, settings)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        file = section.install.__code__.co_filename
        raise InputError(f"{file}: {describe_failure(error, file)}") from error


def build_port(name: str, setup: Setup) -> None:
    port, attached = setup.ask_ports(Ports.settings, name), setup.ask_ports(Ports.attachment, name)
    _add_host_addresses(port, attached.on_host, setup)
    _add_subnets(name, port, setup)
    if port.vlan:  # a NIC's filter passes only the tags of the kernel's VLAN devices otherwise
        setup.claim(setup.tables.promiscuous, name, True)
    for address in port.neighbours:
        setup.next_hop(address, name)
    for action in port.ingress:
        setup.ingress(name, action)
    for action in port.egress:
        setup.egress(name, action)
    for build in (_build_hooks, _build_presence):
        setup.include((build.__name__, name), partial(build, name))
    rows = [
        (list(packed(own.ip)), own.network.prefixlen + 128 - own.max_prefixlen)
        for own in (*port.addresses, attached.link_local)
    ]
    hosts = sorted(
        map(packed, (*(one.ip for one in attached.on_host.addresses), *attached.on_host.others))
    )
    fields = {
        "name": setup.new("char[]", name.encode()),
        "addresses": setup.new("struct dp_port_address[]", rows),
        "address_count": len(rows),
        "table": setup.table_id(port.table),
        "external": port.external,
        "shared": port.shared,
        "host_addresses": setup.new("char[]", b"".join(hosts)),
        "host_address_count": len(hosts),
    }

    def commit(steps: Steps) -> None:
        # Frames may name a port after it has gone, so this memory stays until its index is reused.
        memory = setup.tables.workers.port_memory
        setup.keep(memory.get(attached.index))
        memory[attached.index] = fields
        for each in setup.tables.workers.ports_at(attached.index):
            steps.set(each, **fields)
            steps.call(lib.dp_port_changed, each)

    setup.on_commit(commit)


def _add_host_addresses(port: Port, on_host: OnHost, setup: Setup) -> None:
    """Nothing can take a shared interface's own addresses from the host. Its others, like a VIP on
    `lo`, go to the router if that has a use for them."""
    own = {one.ip for one in on_host.addresses if one.version == 4 or not one.is_link_local}
    ranks = (
        dict.fromkeys(on_host.others, sets.HOST) | dict.fromkeys(own, sets.HOSTS_OWN)
        if port.shared
        else dict.fromkeys(own - {one.ip for one in port.addresses}, sets.HOST)
    )
    for address, rank in ranks.items():
        key = address, rank, port.table, port.shared
        setup.include(("host address", *key), partial(_build_host_address, *key))


def _build_host_address(
    address: IPAddress, rank: float, table: int, is_shared: bool, setup: Setup
) -> None:
    setup.origin = sets.HOSTS
    setup.add_route(
        Route(address, action=ip.Local() if is_shared else ip.FOR_HOST, table=table), rank
    )
    if is_shared:
        setup.expose(address)


def _add_subnets(name: str, port: Port, setup: Setup) -> None:
    setup.origin, position = "connected", 1 + setup.ask_ports(Ports.position, name)
    if port.shared:  # a table that is followed has the kernel's own routes for them
        is_followed = bool({None, port.table} & {*setup.claimed(setup.tables.followed, None)})
        if not is_followed and not setup.ask(setup.tables.settings, _has_routes):
            setup.warn(NO_ROUTES)
        subnets = () if is_followed else port.subnets()
        for subnet in dict.fromkeys(own.network for own in subnets):
            setup.add_route(Route(subnet, dev=name, table=port.table), sets.SUBNET, position)
        return
    for subnet in dict.fromkeys(own.network for own in port.subnets()):
        setup.add_route(Route(subnet, dev=name, table=port.table), sets.SUBNET, position)
        if subnet.version == 4 and subnet.prefixlen < 31:
            setup.add_default(ip_network(subnet.broadcast_address), ip.BROADCAST, port.table)
        if subnet.version == 6 and subnet.prefixlen < 127:  # RFC 6164
            anycast = ip_network(subnet.network_address)
            setup.add_default(anycast, ip.Anycast(), port.table, sets.ANYCAST)
    setup.origin = "local"
    for own in port.subnets():
        setup.own(own.ip, ip.Local(), port.table)


def _chain(port: str, direction: str, setup: Setup) -> list[Hook]:
    return sorted(setup.claimed(setup.tables.hooks, (port, direction)))


def _link_to(hooks: list[Hook], port: str, direction: str, setup: Setup) -> int:
    """The action that runs the first of `hooks`, and then those behind it."""
    if not hooks:
        return 0
    key = port, direction, hooks[0].action
    return setup.need(("hook", *key), partial(_build_link, *key), setup.tables.actions)


def _build_link(port: str, direction: str, action: int, setup: Setup) -> None:
    chain = _chain(port, direction, setup)
    if action not in (actions := [one.action for one in chain]):
        setup.entry = Entry("")  # it is about to be dropped
        return
    setup.copy(action).next = _link_to(chain[actions.index(action) + 1 :], port, direction, setup)


def _build_hooks(name: str, setup: Setup) -> None:
    ingress, egress = _chain(name, "ingress", setup), _chain(name, "egress", setup)
    if max(len(ingress), len(egress)) > lib.DP_MAX_STEPS:
        raise InputError(f"a packet meets at most {lib.DP_MAX_STEPS} behaviours; use fewer hooks")
    if any(one.takes_port for one in ingress[:-1]):
        raise InputError(f"an earlier action takes all frames of {name}; make that one last")
    divert, *others = setup.claimed(setup.tables.hooks, (name, "divert")) or [0]
    if others:
        raise InputError(f"{name} serves a proxy and an agent; give each a port of its own")
    hooks = _link_to(ingress, name, "ingress", setup), _link_to(egress, name, "egress", setup)
    index = setup.port_index(name)

    def commit(steps: Steps) -> None:
        for port in setup.tables.workers.ports_at(index):
            steps.set(port, hooks=(*hooks, divert))
            steps.call(lib.dp_port_changed, port)

    setup.on_commit(commit)


def _build_presence(name: str, setup: Setup) -> None:
    """The addresses that the port announces, and the groups that it joins by MLD. VIPs and SIDs
    belong to the ports in whose subnets they lie."""
    port, attached = setup.ask_ports(Ports.settings, name), setup.ask_ports(Ports.attachment, name)
    answered = sorted(setup.claimed(setup.tables.answered, name), key=packed)
    unicast = dict.fromkeys([*(own.ip for own in port.addresses), *answered])
    anycast = (own.network[0] for own in port.subnets() if own.network.prefixlen < 127)
    ipv6 = (one for one in (*unicast, attached.link_local.ip, *anycast) if one.version == 6)
    groups = sorted({_ALL_ROUTERS, *(_SOLICITED_NODE + one.packed[13:] for one in ipv6)})
    if port.shared:  # Linux speaks for the rest
        unicast = dict.fromkeys(answered)
        groups = sorted({_SOLICITED_NODE + one.packed[13:] for one in answered if one.version == 6})
    lists = b"".join(map(packed, unicast)), b"".join(groups)
    fields = *(setup.keep(ffi.new("char[]", one)) for one in lists), len(unicast), len(groups)

    def commit(steps: Steps) -> None:
        workers, unit = setup.tables.workers, setup.unit
        for each in workers.ports_at(attached.index):
            steps.set(each, announced=fields)
        if workers.threads and unit.state != (attached.index, lists):
            steps.call(lib.dp_announce, workers.first, workers.first.ports + attached.index)
        unit.state = attached.index, lists

    setup.on_commit(commit)
