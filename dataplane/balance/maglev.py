"""Compiles services to the engine's Maglev."""

import socket
from collections import defaultdict
from collections.abc import Iterable
from ipaddress import IPv6Address

from pydantic import Field

from dataplane.balance.settings import Flows, Service
from dataplane.balance.table import fill_table
from dataplane.engine.cfunction import CFunction
from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.plugins import Action, behaviour, section
from dataplane.engine.setup import Setup
from dataplane.engine.tables import hash_key
from dataplane.inputs import InputError
from dataplane.srv6.srh import Srh
from dataplane.srv6.steering import fill_insertion

_PROTOCOLS = {"tcp": socket.IPPROTO_TCP, "udp": socket.IPPROTO_UDP}
_TIMEOUTS = {"tcp": 900, "udp": 120}


class _State:
    """What outlives a configuration: the flows, and the ids by which they name servers."""

    def __init__(self, capacity: int) -> None:
        flows = lib.dp_flows_new(capacity)
        if not flows:
            raise InputError("no memory for the flow table; lower flows.capacity")
        self.flows: CData = ffi.gc(flows, lib.dp_flows_free)
        self._ids: dict[tuple[object, ...], dict[IPv6Address, int]] = defaultdict(dict)

    def ids(self, service: Service) -> dict[IPv6Address, int]:
        """A server keeps its id. Only when none is left does one of a former server get reused."""
        known = self._ids[service.vip, service.protocol, service.port]
        sids = {backend.sid for backend in service.backends}
        former = (sid for sid in list(known) if sid not in sids)
        for sid in sorted(sids - known.keys()):
            known[sid] = len(known) if len(known) < lib.DP_MAX_SERVERS else known.pop(next(former))
        return {sid: known[sid] for sid in sids}


def _state(setup: Setup) -> _State:
    capacity = (setup.settings("flows") or Flows()).capacity
    states = setup.tables.worker.state
    if "balance" not in states:
        states["balance"] = _State(capacity)
    state: _State = states["balance"]
    if state.flows.capacity != capacity:
        raise InputError("flows.capacity cannot change while a router runs; start a new one")
    return state


def _compile(service: Service, state: _State, setup: Setup) -> dict[str, object]:
    ids, tables = state.ids(service), setup.tables
    servers = tables.new("struct dp_server[]", max(ids.values(), default=-1) + 1)
    for backend in service.backends:
        server = servers[ids[backend.sid]]
        server.draining = backend.weight == 0
        fill_insertion(ffi.addressof(server, "insertion"), Srh((backend.sid,)), setup)
    table = tables.keep(fill_table(service, ids))
    return {
        "port": service.port,
        "protocol": _PROTOCOLS[service.protocol],
        "by_source": service.hash == "source",
        "timeout": service.timeout or _TIMEOUTS[service.protocol],
        "buckets": len(table),
        "table": table,
        "servers": servers,
        "server_count": len(servers),
        "key": hash_key(service.key),
    }


@behaviour("Maglev", function=CFunction("dp_balance_maglev"), offloads=True)
class _Maglev(Action):
    vip: IPv6Address
    services: tuple[Service, ...] = Field(repr=False)

    def prepare(self, setup: Setup) -> CData:
        state, tables = _state(setup), setup.tables
        rows = [_compile(service, state, setup) for service in self.services]
        services = tables.new("struct dp_service[]", rows)
        return tables.new("struct dp_vip *", (state.flows, len(rows), services))


def _by_vip(services: Iterable[Service]) -> dict[IPv6Address, list[Service]]:
    grouped: dict[IPv6Address, list[Service]] = defaultdict(list)
    for service in services:
        if any(
            (one.protocol, one.port) == (service.protocol, service.port)
            for one in grouped[service.vip]
        ):
            raise InputError(
                f"[{service.vip}]:{service.port}/{service.protocol} is given twice; keep one"
            )
        grouped[service.vip].append(service)
    return grouped


@section("services")
def install(setup: Setup, services: tuple[Service, ...]) -> None:
    for vip, together in _by_vip(services).items():
        setup.routing.own(vip, _Maglev(vip=vip, services=tuple(together)))
    for service in services:
        for backend in service.backends:
            setup.protect(backend.sid)
    flows = _state(setup).flows
    setup.gauges["flows"] = lambda: int(flows.count)
    setup.gauges["flows_untracked"] = lambda: int(flows.untracked)


@section("flows")
def install_flows(setup: Setup, _flows: Flows) -> None:
    _state(setup)
