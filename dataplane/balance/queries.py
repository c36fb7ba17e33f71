"""Questions to a balancer or an agent: how they are asked, and how the router answers."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dataplane.balance.health import STATES, explain
from dataplane.balance.pool import Pool
from dataplane.balance.ports import bits_of, endpoint
from dataplane.engine.native import CData, ffi, lib, packed, unpacked
from dataplane.engine.state.views import Commanded
from dataplane.engine.workers.group import Workers
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError, IPAddress, parse_endpoint, suggest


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
    """`health` is "up", "refusing", "silent" or "unchecked". `drained` says that no flow is left.
    With Maglev it is None unless the weight is 0, and speaks of this balancer's flows only."""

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
    """The load and the counts of each agent of a router, or of a `Client`'s router."""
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
    for one in () if running else filter(None, (pool.running for pool in pools.values())):
        ends = one.service.vip, one.service.protocol
        if ends == (vip, protocol.lower()) and bits_of(one.service.port) >> vip_port & 1:
            running, name = one, str(one.service)
    if running is None:
        raise InputError(f"there is no service {name}; {suggest(name, pools)}")
    if address.version != vip.version:
        raise InputError(f"{address} cannot reach {vip}; give a client of the VIP's family")
    found, client_bytes = ffi.new("struct dp_placement *"), packed(address)
    arguments = workers.first, flows, running.c, client_bytes, port << 16 | vip_port, found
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


def count_open_flows(
    workers: Workers, tables: Sequence[CData], pools: Mapping[str, Pool]
) -> dict[tuple[str, IPAddress], int]:
    """By service and server, for Maglev's servers at weight 0. It reads all of the flow table."""
    draining = [
        (name, one.sid, pool.mark, pool.running.ids[one.sid])
        for name, pool in pools.items()
        if pool.running and pool.running.service.mode == "maglev"
        for one in pool.running.service.backends
        if not one.weight
    ]
    wanted, keys = ffi.new("bool[]", lib.DP_NO_SERVER + 1), Counter[int]()
    for *_, number in draining:
        wanted[number] = True
    for index, table in enumerate(tables if draining else ()):
        bucket, found = ffi.new("uint32_t *"), ffi.new("uint32_t[]", lib.DP_SAVED_AT_ONCE)
        while bucket[0] < table.bucket_count:
            steps = Steps()
            count = steps.call(lib.dp_flows_open, workers.each[index], table, bucket, wanted, found)
            workers.look(steps, index)
            keys.update(ffi.unpack(found, count.value))
    by_id = defaultdict[int, Counter[int]](Counter)
    for key, total in keys.items():
        by_id[key & 0xFFFF][key >> 16] = total
    return {
        (name, sid): marks.total()
        if mark == lib.DP_ANY_MARK
        else marks[mark] + marks[lib.DP_ANY_MARK]
        for name, sid, mark, number in draining
        for marks in [by_id[number]]
    }


def list_servers(
    pools: Mapping[str, Pool], flows: Mapping[tuple[str, IPAddress], int]
) -> list[dict[str, Any]]:
    """The fields of a ServerState, with the `reason` why it is down, and its open `flows`."""
    rows = []
    for name, pool in pools.items():
        if not (running := pool.running):
            continue
        service, probing = running.service, running.c.probing
        source = unpacked(probing.source)
        for one in service.backends:
            c, count = running.server(one.sid), flows.get((name, one.sid))
            health = STATES[c.health] if probing.interval else "unchecked"
            drained = (
                c.drained if service.mode != "maglev" else None if count is None else not count
            )
            state = ServerState(name, str(one.sid), one.weight, health, not c.closed, drained)
            reason = explain(service, source, c.health, c.checks)
            rows.append(vars(state) | {"flows": count, "reason": reason})
    return rows
