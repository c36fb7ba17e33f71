"""Compiles services to the engine's balancer."""

import dataclasses
import itertools
import socket
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

from dataplane.balance import queries, saving, scaling
from dataplane.balance.carrier import Tunnels
from dataplane.balance.health import compile_probing
from dataplane.balance.pool import Compiled, Pool, Traffic
from dataplane.balance.ports import SharedPorts
from dataplane.balance.settings import Flows, Service, services_of
from dataplane.balance.succession import choose_predecessor, find_predecessors
from dataplane.engine.native import CData, ffi, hash_key, lib, owned, packed
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, behaviour
from dataplane.engine.rib.feature import Context, Feature, Metric
from dataplane.engine.rib.settings import Settings
from dataplane.engine.rib.setup import Setup
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import Address, InputError, IPAddress

_PROTOCOLS = {"tcp": socket.IPPROTO_TCP, "udp": socket.IPPROTO_UDP}
_TIMEOUTS = {"tcp": 900, "udp": 120}
_MOST_ASKED = 64  # each takes a rule in a shared port's filter, whose size the kernel limits
# With the task of a packet that goes to one server.
_MODES = {
    "maglev": (lib.DP_MAGLEV, lib.DP_DELIVER),
    "shell": (lib.DP_SHELL, lib.DP_FIND),
    "6lb": (lib.DP_SIXLB, lib.DP_STEER),
    "chain": (lib.DP_CHAIN, lib.DP_STEER),
}


class Balancer(Feature):
    """The flow table, and each service's pool of servers."""

    name = "services"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.pools: dict[str, Pool] = {}
        self.events: Counter[str] = Counter()
        self.prober: CData = ffi.new("struct dp_prober *")
        self.fragments: CData = owned(lib.dp_fragments_new(), lib.dp_fragments_free)
        self._tables: list[CData] = []
        self._capacity, self._has_started = 0, False
        self._saved: saving.Saved = context.saved.get(self.name, {}).get("pools", {})
        marks = {one.get("mark", -1) for one in self._saved.values()} - {lib.DP_ANY_MARK}
        self._marks = itertools.count(max(marks, default=-1) + 1)

    def flows(self, setup: Setup) -> CData:
        """Each worker's table."""
        capacity, count = (
            (setup.settings("flows") or Flows()).capacity,
            len(self.context.workers.each),
        )
        if capacity != self._capacity:
            if self._has_started:
                raise InputError(
                    "flows.capacity cannot change while a router runs; start a new one"
                )
            tables = [lib.dp_flows_new(-(-capacity // count), True) for _ in range(count)]
            self._tables = [ffi.gc(table, lib.dp_flows_free) for table in tables if table]
            self._capacity = capacity if all(tables) else 0
            if not self._capacity:
                raise InputError("no memory for the flow table; lower flows.capacity")
            self._flows: CData = ffi.new("struct dp_flows *[]", tables)
        return self._flows

    def make_pool(self, service: Service, ports: SharedPorts) -> Pool:
        known: Mapping[str, Any] = self.pools if self._has_started else self._saved
        names = [str(service)] * (str(service) in known)
        names = names or find_predecessors(service, ports.bits(service.port), known)
        if not names:
            return Pool(self.context, self.events, {}, next(self._marks) % lib.DP_ANY_MARK)
        if not self._has_started:
            saved = self._saved[max(names, key=lambda one: len(self._saved[one]["servers"]))]
            mark = saved["mark"] if "mark" in saved else next(self._marks) % lib.DP_ANY_MARK
            return Pool(self.context, self.events, saved, lib.DP_ANY_MARK if names[1:] else mark)
        former = known[choose_predecessor(service, {one: known[one].numbered() for one in names})]
        pool = Pool(self.context, self.events, {}, lib.DP_ANY_MARK if names[1:] else former.mark)
        pool.succeed(former)
        return pool

    def prepare(self, setup: Setup, settings: tuple[Service, ...]) -> None:
        self.flows(setup)
        asked = {
            (one.vip, one.protocol)
            for one in settings
            if one.health and (one.health.path or one.health.datagram is not None)
        }
        if len(asked) > _MOST_ASKED and any(one.shared for one in setup.ports.values()):
            raise InputError(
                f"with a shared port, at most {_MOST_ASKED} VIPs can have HTTP or UDP "
                "health checks; "
                "use TCP checks for the others, or ports that are not shared"
            )
        for vip in _by_vip(settings):
            setup.own(vip, Balance(vip=vip))

    def commit(self, prepared: None, steps: Steps) -> None:
        if not self._has_started and (saved := self.context.saved.get(self.name)):
            saving.restore_flows(self.context.workers.each, self._tables, saved, steps)
        self._has_started, self._saved = True, {}
        self.context.unsaved.add(self.name)

    def attend(self) -> None:
        for pool in [*self.pools.values()]:
            pool.tend()

    def commands(self) -> dict[str, Callable[..., Any]]:
        return {
            "services.where": self._where,
            "services.servers": self._list_states,
            "services.report": self.report,
        }

    def gauges(self) -> dict[str, int]:
        scales = any(one.running and one.running.service.scale for one in self.pools.values())
        return {
            "flows": sum(table.count for table in self._tables),
            "flows_untracked": sum(table.untracked for table in self._tables),
        } | {event: self.events[event] for event in scaling.EVENTS if scales}

    def held(self, steps: Steps) -> Callable[[], int]:
        count = steps.call(lib.dp_fragments_held, self.fragments)
        return lambda: count.value

    def traffic(self) -> dict[str, dict[str | None, Traffic]]:
        self.context.accelerator.count()
        return {name: pool.traffic() for name, pool in self.pools.items()}

    def metrics(self) -> Iterator[Metric]:
        servers = {
            (one["service"], one["sid"]): one for one in queries.list_servers(self.pools, {})
        }
        labels, traffic = ("service", "sid"), self.traffic()
        up = {key: one["health"] in ("up", "unchecked") for key, one in servers.items()}
        yield Metric("server_up", "Whether a server has not failed its health checks", labels, up)
        checked = {key: one["health"] != "unchecked" for key, one in servers.items()}
        yield Metric("server_checked", "Whether a server has health checks", labels, checked)
        weights = {key: one["weight"] for key, one in servers.items()}
        yield Metric("server_weight", "A server's weight", labels, weights)
        for unit in ("packets", "bytes"):
            sent = {(name, sid): getattr(traffic[name][sid], unit) for name, sid in servers}
            text = f"{unit.title()} that were sent to"
            yield Metric(f"server_{unit}", f"{text} a server", labels, sent, is_counter=True)
            totals = {(name,): getattr(one[None], unit) for name, one in traffic.items()}
            yield Metric(
                f"service_{unit}", f"{text} a service", labels[:1], totals, is_counter=True
            )

    def save(self) -> Callable[[], saving.Saved]:
        workers, tables = self.context.workers, self._tables
        pools = {name: pool.save() for name, pool in self.pools.items()}
        return lambda: {**saving.save_flows(workers, tables), "pools": pools}

    @classmethod
    def parts(cls, settings: tuple[Service, ...], other: Any) -> dict[str, object]:
        shared = {*map(id, other or ())}
        differing = [one for one in settings if id(one) not in shared]
        return {
            "services": [
                dict(one) | {"backends": [b.sid for b in one.backends] * (one.mode == "chain")}
                for one in differing
            ]
        } | {f"{b.sid} in {one}": b.weight for one in differing for b in one.backends}

    def ready_vips(self) -> set[IPAddress]:
        """Those with a service that has a server. It needs no lock."""
        pools = [*self.pools.values()]
        return {now.service.vip for one in pools if (now := one.running) and one.can_serve()}

    def report(self) -> list[dict[str, Any]]:
        flows = queries.count_open_flows(self.context.workers, self._tables, self.pools)
        return queries.list_servers(self.pools, flows)

    def _list_states(self) -> list[dict[str, Any]]:
        keys = [one.name for one in dataclasses.fields(queries.ServerState)]
        return [{key: one[key] for key in keys} for one in self.report()]

    def _where(self, client: str, service: str, protocol: str) -> dict[str, Any]:
        workers = self.context.workers
        return queries.find_flow(workers, self._flows, self.pools, client, service, protocol)


def _compile(service: Service, pool: Pool, ports: SharedPorts, c: CData, setup: Setup) -> Compiled:
    compiled, (mode, task) = pool.prepare(service), _MODES[service.mode]
    port_fields = ports.fields(service.port, setup)
    servers = setup.new("struct dp_server[]", max(compiled.ids.values(), default=-1) + 1)
    probing = compile_probing(service, port_fields["port"], len(servers), setup)
    tunnels = Tunnels(service, task, "interval" in probing, setup)
    weights = {one.sid: one.weight for one in service.backends}
    for sid, number in compiled.ids.items():
        server = servers[number]
        server.listed, server.sid, server.weight = True, [*packed(sid)], weights[sid]
        tunnels.fill(server, sid)
    stride = len(servers) // 4 * 4 + 4  # with room for one more, in whole cache lines
    traffic = setup.new("struct dp_traffic[]", stride * len(setup.context.workers.each))
    c[0] = port_fields | {
        "protocol": _PROTOCOLS[service.protocol],
        "mode": mode,
        "task": task,
        "delivery": tunnels.delivery,
        "mark": pool.mark,
        "least_loaded": service.policy == "least-loaded",
        "by_source": service.hash == "source",
        "fold_bits": service.buckets.bit_length() - 1 if service.hash == "xor" else 0,
        "label_bits": (service.candidates - 1).bit_length(),
        "timeout": service.timeout or _TIMEOUTS[service.protocol],
        "servers": servers,
        "server_count": len(servers),
        "traffic": traffic,
        "traffic_stride": stride,
        "key": hash_key(service.key),
        "by_sid": setup.new("uint16_t[]", list(compiled.ids.values())),
        "listed_count": len(compiled.ids),
        "vip": list(packed(service.vip)),
        "carrier": tunnels.carrier[0],
        "probing": probing | {"secret": pool.secret, "prober": setup.feature(Balancer).prober},
    }
    compiled.c, compiled.traffic = c, traffic
    return compiled


@behaviour("Balance", function=CFunction("dp_balance", parallel=True), offloads=True)
class Balance(Action):
    vip: Address

    def prepare(self, setup: Setup) -> CData:
        balancer = setup.feature(Balancer)
        services = setup.ask(setup.tables.settings, _services_at, self.vip)
        rows = setup.new("struct dp_service[]", len(services))

        def start(pool: Pool, compiled: Compiled, steps: Steps) -> None:
            balancer.pools[str(compiled.service)] = pool
            pool.install(compiled, steps)

        def stop(pool: Pool, compiled: Compiled, steps: Steps) -> None:
            pool.retire(compiled, steps)
            if not pool.running:
                del balancer.pools[str(compiled.service)]

        shared = {
            name: SharedPorts(str(self.vip), (s.port for s in services if s.protocol == name))
            for name in _PROTOCOLS
        }
        for index, service in enumerate(services):
            ports = shared[service.protocol]
            pool = balancer.pools.get(str(service)) or balancer.make_pool(service, ports)
            compiled = setup.keep(_compile(service, pool, ports, rows + index, setup))
            setup.on_commit(partial(start, pool, compiled))
            setup.on_retire(partial(stop, pool, compiled))
            if service.scale:
                setup.every(1, pool.tend)
            if pool.running and not service.backends:
                setup.warn(f"{service} has no server, so it drops all that comes")
        fields = balancer.flows(setup), balancer.fragments, len(rows), rows
        return setup.new("struct dp_vip *", fields)


def _by_vip(services: Iterable[Service]) -> dict[IPAddress, list[Service]]:
    grouped: dict[IPAddress, list[Service]] = defaultdict(list)
    seen = set()
    for service in services:
        if (key := (service.vip, service.port, service.protocol)) in seen:
            raise InputError(f"{service} is given twice; keep one")
        seen.add(key)
        grouped[service.vip].append(service)
    return grouped


def _services_at(settings: Settings, vip: IPAddress) -> list[Service]:
    if _by_vip not in settings.derived:
        settings.derived[_by_vip] = _by_vip(services_of(settings))
    return [*settings.derived[_by_vip].get(vip, ())]


class _FlowsSection(Feature):
    name = "flows"

    def prepare(self, setup: Setup, settings: Flows) -> None:
        """The services and the agents read it."""


install, install_flows = Balancer.section(), _FlowsSection.section()
