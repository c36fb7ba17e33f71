"""Questions to a balancer or an agent: how they are asked, and how the router answers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dataplane.balance.pool import HEALTH, Pool
from dataplane.balance.settings import endpoint
from dataplane.engine.native import CData, ffi, lib, packed
from dataplane.engine.state.views import Commanded
from dataplane.engine.workers.group import Workers
from dataplane.inputs import InputError, parse_endpoint, suggest


@dataclass(frozen=True)
class Placement:
    """Where a flow goes. `server` is the SID that the flow table has for it, if any. A new
    connection goes to the `candidates` in turn; packets of an older one also visit `history`."""

    service: str
    mode: str
    bucket: int
    server: str | None
    candidates: list[str]
    history: list[str]


@dataclass(frozen=True)
class ServerState:
    """`health` is "up", "refusing" or "silent". `drained` says that no flow is left; with
    Maglev no agent tells, and it is None."""

    service: str
    sid: str
    weight: int
    health: str
    takes_new_flows: bool
    drained: bool | None


@dataclass(frozen=True)
class AgentState:
    """`load` is what `threshold` is held against. `accepted` and `passed` count offers."""

    sid: str
    service: str
    load: int
    threshold: int
    connections: int
    accepted: int
    passed: int


def where(router: Commanded, client: str, service: str, protocol: str = "tcp") -> Placement:
    """Where a router would send a flow. Its ends are written like `[2001:db8::1]:80`."""
    return Placement(
        **router.command("services.where", client=client, service=service, protocol=protocol)
    )


def servers(router: Commanded) -> list[ServerState]:
    """The servers of a balancer's services."""
    return [ServerState(**one) for one in router.command("services.servers")]


def agents(router: Commanded) -> list[AgentState]:
    """A router's agents."""
    return [AgentState(**one) for one in router.command("agents.list")]


def find_flow(
    workers: Workers,
    flows: CData,
    pools: Mapping[str, Pool],
    client: str,
    service: str,
    protocol: str,
) -> dict[str, Any]:
    (address, port), (vip, vip_port) = parse_endpoint(client), parse_endpoint(service)
    name = f"{endpoint(vip, vip_port)}/{protocol.lower()}"
    running = pools[name].running if name in pools else None
    if running is None:
        raise InputError(f"there is no service {name}; {suggest(name, pools)}")
    if address.version != vip.version:
        raise InputError(f"{address} cannot reach {vip}; give a client of the VIP's family")
    found, client_bytes = ffi.new("struct dp_placement *"), packed(address)
    arguments = workers.first, flows, running.c, client_bytes, port, found
    workers.call(lib.dp_balance_where, *arguments, worker=None)
    layout, sids = running.layout, {number: str(sid) for sid, number in running.ids.items()}
    cells = [layout.cell(found.bucket, column) for column in range(layout.columns)]
    current = [cell[0] for cell in cells[: layout.width]]
    visited = [] if running.service.mode == "maglev" else cells
    others = dict.fromkeys(one for cell in visited for one in cell if one not in current)
    return vars(
        Placement(
            name,
            running.service.mode,
            found.bucket,
            sids.get(found.pinned),
            [sids[one] for one in current],
            [sids[one] for one in others],
        )
    )


def list_servers(pools: Mapping[str, Pool]) -> list[dict[str, Any]]:
    return [
        vars(ServerState(name, str(one.sid), one.weight, HEALTH[c.health], not c.closed, drained))
        for name, pool in pools.items()
        if pool.running
        for one in pool.running.service.backends
        for c in [pool.running.server(one.sid)]
        for drained in [None if pool.running.service.mode == "maglev" else c.drained]
    ]
