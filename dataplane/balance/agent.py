"""Compiles the agents that stand in front of applications."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from pydantic import Field

from dataplane.balance import saving
from dataplane.balance.carrier import carrier_of, listen_for_agent
from dataplane.balance.ports import Numbers, SharedPorts, endpoint
from dataplane.balance.queries import AgentState
from dataplane.balance.settings import Agent, Flows
from dataplane.balance.signals import Signal
from dataplane.engine.native import CData, ffi, hash_key, lib, packed, unpacked
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, behaviour
from dataplane.engine.rib.feature import Context, Feature, Metric
from dataplane.engine.rib.ports import Ports
from dataplane.engine.rib.routes import Route
from dataplane.engine.rib.setup import Setup
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import Address, InputError, IPAddress, located
from dataplane.srv6.settings import settings_of

_FIRST_THRESHOLD = 1  # algorithm 8
_OF_THE_ADDRESS = ("encap", "gue_port", "peers", "secret")
_REFUSALS = {
    b"unknown_peer": "it is not among the agent's peers; list all balancers and servers there",
    b"bad_signature": "its messages are not signed with the agent's secret",
    b"bad_checksum": "its UDP checksums are wrong",
    b"stray_message": "its messages do not suit the agent's `encap` or address",
}
log = logging.getLogger("dataplane")


@dataclass(frozen=True)
class _Application:
    agent: Agent
    dev: str
    c: CData
    signal: Signal

    @property
    def service(self) -> str:
        return endpoint(self.agent.vip, self.agent.port)


def _attach(agent: Agent, applications: CData, setup: Setup) -> None:
    is_own, kind = setup.ask_ports(Ports.is_own, agent.sid), _INBOUND[agent.encap]
    action = kind(sid=agent.sid, applications=applications)
    if not is_own and agent.encap == "gue":
        setup.own(agent.sid, action)
    elif not is_own:
        setup.route(Route(agent.sid, action=action))
    if is_own or agent.encap == "gue":
        listen_for_agent(setup, agent, action)


class Agents(Feature):
    name = "agents"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        saved = context.saved.get(self.name, {})
        # So that nobody can aim at a bucket of the flow table.
        self._secret: str = saved.get("secret") or context.random.randbytes(32).hex()
        self._ids = {name: number for number, name in enumerate(saved.get("applications", ()))}
        self._dynamic: set[int] = set()  # those whose thresholds have been learned
        self._running: list[_Application] = []
        self._c: CData = None
        self._has_started = False
        self._bypassed: set[int] = set()  # as last logged, and likewise:
        self._refused_at: int | None = None

    def prepare(self, setup: Setup, settings: tuple[Agent, ...]) -> list[_Application]:
        if settings and settings_of(setup).require_hmac:
            raise InputError("balancers sign no SRHs, so srv6.require_hmac cannot hold; remove it")
        self._make_table((setup.settings("flows") or Flows()).agent_capacity)
        by_vip = defaultdict[tuple[IPAddress, IPAddress], list[Numbers]](list)
        for agent in settings:
            by_vip[agent.sid, agent.vip].append(agent.port)
        shared = {
            (sid, vip): SharedPorts(f"{vip} at {sid}", [*dict.fromkeys(ports)])
            for (sid, vip), ports in by_vip.items()
        }
        groups: dict[IPAddress | str, list[_Application]] = defaultdict(list)  # by SID and port
        applications = []
        for index, agent in enumerate(settings):
            with located(f"[{index}]"):
                one = setup.keep(self._compile(agent, shared[agent.sid, agent.vip], setup))
                applications.append(one)
                for key in (agent.sid, one.dev):
                    if any(other.service == one.service for other in groups[key]):
                        raise InputError(f"{key} has an agent for {one.service} already; keep one")
                    groups[key].append(one)
                first = groups[agent.sid][0].agent
                for name in (
                    key for key in _OF_THE_ADDRESS if getattr(first, key) != getattr(agent, key)
                ):
                    raise InputError(f"{name}: the agents at {agent.sid} differ; give all the same")
        for key, group in groups.items():
            pointers = setup.new("struct dp_application *[]", [one.c for one in group])
            listed = setup.new("struct dp_applications *", (pointers, len(pointers)))
            if isinstance(key, str):
                setup.divert(key, _Outbound(dev=key, applications=listed))
            else:
                _attach(group[0].agent, listed, setup)
        if any(one.agent.load != "connections" for one in applications):
            setup.every(1, self._follow_signals)
        return applications

    def commit(self, prepared: list[_Application], steps: Steps) -> None:
        if not self._has_started and (saved := self.context.saved.get(self.name)):
            saving.restore_flows(self.context.workers.each[:1], [self._c.flows], saved, steps)
        for one in prepared:
            if not (one.c.dynamic and one.c.id in self._dynamic):
                given = one.agent.threshold
                threshold = _FIRST_THRESHOLD if given == "dynamic" else given
                steps.set(self._c.tallies + one.c.id, threshold=threshold)
            if one.agent.load != "connections":
                one.signal.follow(steps)
        self._dynamic = {one.c.id for one in prepared if one.c.dynamic}
        self._running, self._has_started = prepared, True

    def close(self, steps: Steps) -> None:
        self._running = []

    def attend(self) -> None:
        c = self._c
        if not (c and c.changed and self.context.workers.call(lib.dp_agents_take_change, c)):
            return
        if c.refusal and c.refused_at != self._refused_at:
            self._refused_at, why = c.refused_at, _REFUSALS[ffi.string(c.refusal)]
            log.warning("the agent exchanges no messages with %s: %s", unpacked(c.stranger), why)
        bypassed = {one.c.id for one in self._running if c.tallies[one.c.id].bypassed}
        for one in self._running:
            if one.c.id in bypassed - self._bypassed:
                log.warning(
                    "agent %s: the answers of %s do not pass the agent, so its connections fail; "
                    "on the application's host, route all packets from %s through %s, "
                    "also those that NAT gives that address",
                    *(one.agent.sid, one.service, one.agent.vip, one.dev),
                )
            elif one.c.id in self._bypassed - bypassed:
                log.info("agent %s: no more answers of %s bypass it", one.agent.sid, one.service)
        self._bypassed = bypassed

    def commands(self) -> dict[str, Callable[..., Any]]:
        return {"agents.list": self.list_agents}

    def gauges(self) -> dict[str, int]:
        return {"agent_flows": self._c.flows.count}

    def held(self, steps: Steps) -> Callable[[], int]:
        count = steps.call(lib.dp_fragments_held, self._c.fragments)
        return lambda: count.value

    def metrics(self) -> Iterator[Metric]:
        agents = {(one["service"], one["sid"]): one for one in self.report()}
        for field, text, is_counter in (
            ("load", "An agent's load", False),
            ("connections", "The connections that an agent owns", False),
            ("bypassed", "Whether an application's answers miss its agent", False),
            ("accepted", "Offers that an agent has accepted", True),
            ("passed", "Offers that an agent has passed on", True),
        ):
            rows = {key: one[field] for key, one in agents.items()}
            yield Metric(f"agent_{field}", text, ("service", "sid"), rows, is_counter)

    def save(self) -> Callable[[], saving.Saved]:
        keys = {"secret": self._secret, "applications": [*self._ids]}
        return lambda: {**saving.save_flows(self.context.workers, [self._c.flows]), **keys}

    def list_agents(self) -> list[dict[str, Any]]:
        workers, steps = self.context.workers, Steps()
        loads = [steps.call(lib.dp_application_load, workers.first, one.c) for one in self._running]
        workers.look(steps, 0)
        return [
            vars(AgentState(str(one.agent.sid), f"{one.service}/tcp", load.value, *counts))
            for one, load in zip(self._running, loads, strict=True)
            for tally in [self._c.tallies[one.c.id]]
            for counts in [(tally.threshold, tally.owned, tally.accepted, tally.passed)]
        ]

    def report(self) -> list[dict[str, Any]]:
        rows = zip(self.list_agents(), self._running, strict=True)
        return [row | {"bypassed": self._c.tallies[one.c.id].bypassed} for row, one in rows]

    def _make_table(self, capacity: int) -> None:
        if self._c and self._c.flows.capacity == capacity:
            return
        if self._has_started:
            raise InputError(
                "flows.agent_capacity cannot change while a router runs; start a new one"
            )
        if not (agents := lib.dp_agents_new(capacity)):
            raise InputError("no memory for the agents' flows; lower flows.agent_capacity")
        self._c = ffi.gc(agents, lib.dp_agents_free)

    def _follow_signals(self) -> None:
        steps = Steps()
        for one in self._running:
            if one.agent.load != "connections":
                one.signal.follow(steps)
        self.context.workers.run(steps, 0)

    def _compile(self, agent: Agent, shared: SharedPorts, setup: Setup) -> _Application:
        name = f"{agent.sid} {endpoint(agent.vip, agent.port)}"
        if name not in self._ids and len(self._ids) == lib.DP_NO_SERVER:
            raise InputError(
                f"agent ids are not reused until a restart, and all {lib.DP_NO_SERVER} are taken; "
                "restart the router"
            )
        via = agent.via or agent.vip
        dev = setup.port_towards(via, agent.dev, onlink=not agent.via)
        ports = shared.fields(agent.port, setup)
        signal = Signal(agent, self.context.far_ends.get(dev), ports)
        carrier = carrier_of(agent, agent.sid, setup, agent.peers)
        fields = ports | {
            "agents": self._c,
            "carrier": setup.new("struct dp_carrier *", carrier),
            "vip": list(packed(agent.vip)),
            "id": self._ids.setdefault(name, len(self._ids)),
            "action": setup.forward(via, dev),
            "dynamic": agent.threshold == "dynamic",
            "signal": signal.c,
            "window": round(agent.window * 1e9),
            "grow_above": agent.grow_above,
            "shrink_above": agent.shrink_above,
            "key": hash_key(name + self._secret),
        }
        return _Application(agent, dev, ffi.new("struct dp_application *", fields), signal)


@behaviour("Agent", function=CFunction("dp_agent_inbound"), offloads=True, sid=True)
class _Inbound(Action):
    sid: Address
    applications: Any = Field(repr=False)

    def prepare(self, setup: Setup) -> CData:
        return self.applications


@behaviour("Agent-GUE", function=CFunction("dp_agent_inbound"), offloads=True)
class _InboundInUdp(_Inbound):
    pass


_INBOUND = {"srv6": _Inbound, "gue": _InboundInUdp}


@behaviour("Agent-return", function=CFunction("dp_agent_outbound"), offloads=True)
class _Outbound(Action):
    dev: str
    applications: Any = Field(repr=False)

    def prepare(self, setup: Setup) -> CData:
        return self.applications


install = Agents.section()
