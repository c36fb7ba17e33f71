"""Compiles services to the engine's balancer."""

import socket
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from ipaddress import IPv6Address, ip_network

from pydantic import Field

from dataplane.balance import queries, saving, scaling
from dataplane.balance.pool import Compiled, Pool
from dataplane.balance.settings import Flows, Health, Service
from dataplane.engine import ip
from dataplane.engine.cfunction import CFunction
from dataplane.engine.native import CData, ffi, lib, packed
from dataplane.engine.plugins import Action, behaviour, section
from dataplane.engine.router import BaseRouter
from dataplane.engine.setup import Setup
from dataplane.engine.tables import hash_key
from dataplane.inputs import Address, InputError, IPAddress
from dataplane.srv6.settings import own_address, settings_of, source_of
from dataplane.srv6.srh import Srh
from dataplane.srv6.steering import fill_insertion, fill_tunnel, own_source

_PROTOCOLS = {"tcp": socket.IPPROTO_TCP, "udp": socket.IPPROTO_UDP}
_TIMEOUTS = {"tcp": 900, "udp": 120}
# With the task of a packet that goes to one server.
_MODES = {
    "maglev": (lib.DP_MAGLEV, lib.DP_DELIVER),
    "shell": (lib.DP_SHELL, lib.DP_FIND),
    "6lb": (lib.DP_SIXLB, lib.DP_STEER),
    "chain": (lib.DP_CHAIN, lib.DP_STEER),
}


class _State:
    """What outlives a configuration."""

    def __init__(self, capacity: int, workers: int) -> None:
        tables = [lib.dp_flows_new(-(-capacity // workers)) for _ in range(workers)]
        self._tables = [ffi.gc(table, lib.dp_flows_free) for table in tables if table]
        fragments = lib.dp_fragments_new()
        if not all(tables) or not fragments:
            raise InputError("no memory for the flow table; lower flows.capacity")
        self.capacity = capacity
        self.flows: CData = ffi.new("struct dp_flows *[]", tables)
        self.fragments: CData = ffi.gc(fragments, lib.dp_fragments_free)
        self.prober: CData = ffi.new("struct dp_prober *")
        self.pools: dict[str, Pool] = {}
        self.events: Counter[str] = Counter()


def _state(setup: Setup) -> _State:
    capacity = (setup.settings("flows") or Flows()).capacity
    states = setup.tables.worker.state
    if "balance" not in states:
        states["balance"] = _State(capacity, len(setup.tables.worker.workers))
        if saved := setup.router._saved.get("services"):
            saving.restore_flows(setup.tables.worker.workers, [*states["balance"].flows], saved)
    state: _State = states["balance"]
    if state.capacity != capacity:
        raise InputError("flows.capacity cannot change while a router runs; start a new one")
    return state


def ready_vips(router: BaseRouter) -> set[IPAddress]:
    """Those with a service that has a server. It does not hold up the workers."""
    state: _State | None = router._worker.state.get("balance")
    pools = [*state.pools.values()] if state else []
    return {now.service.vip for one in pools if (now := one.running) and one.can_serve()}


def _probing(service: Service, setup: Setup) -> dict[str, object]:
    """Unless it is told, a router probes only where someone could answer."""
    usual = service.health is None and service.protocol == "tcp" and setup.router._has_peers
    health = service.health or Health()
    own = settings_of(setup).source if service.vip.version == 6 else None
    source = health.source or own or own_address(setup, service.vip.version)
    if not (service.health or usual):
        return {"source": list(packed(source or service.vip))}
    if source is None:
        raise InputError(
            f"{service}: the router has no IPv{service.vip.version} address to probe from; "
            "set health.source, or health = false"
        )
    setup.routing.add_default(ip_network(source), ip.Local())
    setup.tables.listeners[socket.IPPROTO_TCP] = setup.compile(_Answer())
    return {
        "interval": round(health.interval * 1e9),
        "port": health.port or service.port,
        "rise": health.rise,
        "fall": health.fall,
        "source": list(packed(source)),
    }


def _servers(compiled: Compiled, setup: Setup) -> CData:
    task = _MODES[compiled.service.mode][1]
    sender = source_of(setup) if task == lib.DP_STEER else None
    servers = setup.tables.new("struct dp_server[]", max(compiled.ids.values(), default=-1) + 1)
    for sid, number in compiled.ids.items():
        server, srh = servers[number], Srh((sid,), tag=task << 8, sender=sender)
        server.listed, server.sid = True, list(sid.packed)
        if compiled.service.vip.version == 6:
            fill_insertion(ffi.addressof(server, "insertion"), srh, setup)
        else:
            fill_tunnel(ffi.addressof(server, "tunnel"), srh, setup)
        setup.protect(sid)
    return servers


def _compile(service: Service, pool: Pool, c: CData, setup: Setup) -> Compiled:
    compiled, probing = pool.prepare(service), _probing(service, setup)
    speaks = service.mode != "maglev" or "interval" in probing
    if speaks:
        own_source(setup)
        setup.tables.listeners[socket.IPPROTO_ROUTING] = setup.compile(_Message())
    servers = _servers(compiled, setup)
    c[0] = {
        "port": service.port,
        "protocol": _PROTOCOLS[service.protocol],
        "mode": _MODES[service.mode][0],
        "by_source": service.hash == "source",
        "fold_bits": service.buckets.bit_length() - 1 if service.hash == "xor" else 0,
        "label_bits": (service.candidates - 1).bit_length(),
        "timeout": service.timeout or _TIMEOUTS[service.protocol],
        "servers": servers,
        "server_count": len(servers),
        "key": hash_key(service.key),
        "by_sid": setup.tables.new("uint16_t[]", list(compiled.ids.values())),
        "listed_count": len(compiled.ids),
        "vip": list(packed(service.vip)),
        "balancer": list((source_of(setup) if speaks else IPv6Address(0)).packed),
        "probing": probing | {"secret": pool.secret, "prober": _state(setup).prober},
    }
    compiled.c, compiled.memory = c, servers
    return compiled


@behaviour("balance-message", function=CFunction("dp_balance_message", parallel=True))
class _Message(Action):
    pass


@behaviour("probe-answer", function=CFunction("dp_balance_answer"))
class _Answer(Action):
    pass


@behaviour("Balance", function=CFunction("dp_balance", parallel=True), offloads=True)
class _Balance(Action):
    vip: Address
    services: tuple[Service, ...] = Field(repr=False)

    def prepare(self, setup: Setup) -> CData:
        state, worker = _state(setup), setup.tables.worker.c
        rows = setup.tables.new("struct dp_service[]", len(self.services))

        def start(pool: Pool, compiled: Compiled) -> None:
            state.pools[str(compiled.service)] = pool
            pool.install(compiled)

        def stop(pool: Pool, compiled: Compiled) -> None:
            lib.dp_service_stop(worker, compiled.c)
            if pool.running is compiled:
                pool.running = None
                del state.pools[str(compiled.service)]

        for index, service in enumerate(self.services):
            saved = setup.router._saved.get("services", {}).get("pools", {}).get(str(service), {})
            pool = state.pools.get(str(service)) or Pool(setup.router, state.events, saved)
            compiled = _compile(service, pool, rows + index, setup)
            compiled.memory = compiled.memory, rows
            setup.when_installed.append(partial(start, pool, compiled))
            setup.when_replaced.append(partial(stop, pool, compiled))
            if service.scale:
                setup.every(1, pool.tend_paused)
        return setup.tables.new("struct dp_vip *", (state.flows, state.fragments, len(rows), rows))


def _by_vip(services: Iterable[Service]) -> dict[IPAddress, dict[str, Service]]:
    grouped: dict[IPAddress, dict[str, Service]] = defaultdict(dict)
    for service in services:
        if str(service) in grouped[service.vip]:
            raise InputError(f"{service} is given twice; keep one")
        grouped[service.vip][str(service)] = service
    return grouped


@section("services")
def install(setup: Setup, services: tuple[Service, ...]) -> None:
    for vip, together in _by_vip(services).items():
        setup.routing.own(vip, _Balance(vip=vip, services=tuple(together.values())))
    state = _state(setup)

    def tend() -> None:
        for pool in [*state.pools.values()]:
            pool.tend()

    def save() -> Callable[[], saving.Saved]:
        flows = saving.save_flows(setup.tables.worker.workers, [*state.flows])
        pools = {name: pool.save() for name, pool in state.pools.items()}
        return lambda: {**flows(), "pools": {name: finish() for name, finish in pools.items()}}

    setup.when_called.append(tend)
    setup.savers["services"] = save
    setup.commands["services.where"] = partial(
        queries.find_flow, setup.tables.worker.c, state.flows, state.pools
    )
    setup.commands["services.servers"] = partial(queries.list_servers, state.pools)
    setup.gauges["flows"] = lambda: sum(table.count for table in state.flows)
    setup.gauges["flows_untracked"] = lambda: sum(table.untracked for table in state.flows)
    for event in scaling.EVENTS if any(service.scale for service in services) else ():
        setup.gauges[event] = partial(state.events.__getitem__, event)


@section("flows")
def install_flows(setup: Setup, _flows: Flows) -> None:
    _state(setup)
