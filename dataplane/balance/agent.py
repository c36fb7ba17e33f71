"""Compiles the agents that stand in front of applications."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from ipaddress import IPv6Address
from typing import Any

from pydantic import Field

from dataplane.balance import saving
from dataplane.balance.queries import AgentState
from dataplane.balance.settings import Agent, Flows, endpoint
from dataplane.balance.signals import Signal
from dataplane.engine.native import CData, ffi, hash_key, lib, packed
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, behaviour
from dataplane.engine.rib.feature import Context, Feature, Metric
from dataplane.engine.rib.routes import Route
from dataplane.engine.rib.setup import Setup
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError, located
from dataplane.srv6.settings import settings_of

_FIRST_THRESHOLD = 1  # algorithm 8


@dataclass(frozen=True)
class _Application:
    agent: Agent
    dev: str
    c: CData
    signal: Signal

    @property
    def service(self) -> str:
        return endpoint(self.agent.vip, self.agent.port)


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

    def prepare(self, setup: Setup, settings: tuple[Agent, ...]) -> list[_Application]:
        if settings and settings_of(setup).require_hmac:
            raise InputError("balancers sign no SRHs, so srv6.require_hmac cannot hold; remove it")
        self._make_table((setup.settings("flows") or Flows()).agent_capacity)
        groups: dict[IPv6Address | str, list[_Application]] = defaultdict(list)  # by SID and port
        applications = []
        for index, agent in enumerate(settings):
            with located(f"[{index}]"):
                applications.append(one := setup.keep(self._compile(agent, setup)))
                for key in (agent.sid, one.dev):
                    if any(other.service == one.service for other in groups[key]):
                        raise InputError(f"{key} has an agent for {one.service} already; keep one")
                    groups[key].append(one)
        for key, group in groups.items():
            pointers = setup.new("struct dp_application *[]", [one.c for one in group])
            listed = setup.new("struct dp_applications *", (pointers, len(pointers)))
            if isinstance(key, IPv6Address):
                setup.route(Route(key, action=_Inbound(sid=key, applications=listed)))
            else:
                setup.divert(key, _Outbound(dev=key, applications=listed))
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

    def commands(self) -> dict[str, Callable[..., Any]]:
        return {"agents.list": self.list_agents}

    def gauges(self) -> dict[str, int]:
        return {"agent_flows": self._c.flows.count}

    def held(self, steps: Steps) -> Callable[[], int]:
        count = steps.call(lib.dp_fragments_held, self._c.fragments)
        return lambda: count.value

    def metrics(self) -> Iterator[Metric]:
        agents = {(one["service"], one["sid"]): one for one in self.list_agents()}
        for field, text, is_counter in (
            ("load", "An agent's load", False),
            ("connections", "The connections that an agent owns", False),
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

    def _compile(self, agent: Agent, setup: Setup) -> _Application:
        name = f"{agent.sid} {endpoint(agent.vip, agent.port)}"
        if name not in self._ids and len(self._ids) == lib.DP_NO_SERVER:
            raise InputError(
                f"agent ids are not reused until a restart, and all {lib.DP_NO_SERVER} are taken; "
                "restart the router"
            )
        via = agent.via or agent.vip
        dev = setup.port_towards(via, agent.dev, onlink=not agent.via)
        signal = Signal(agent, self.context.far_ends.get(dev))
        fields = {
            "agents": self._c,
            "sid": list(agent.sid.packed),
            "vip": list(packed(agent.vip)),
            "port": agent.port,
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
    sid: IPv6Address
    applications: Any = Field(repr=False)

    def prepare(self, setup: Setup) -> CData:
        return self.applications


@behaviour("Agent-return", function=CFunction("dp_agent_outbound"), offloads=True)
class _Outbound(Action):
    dev: str
    applications: Any = Field(repr=False)

    def prepare(self, setup: Setup) -> CData:
        return self.applications


install = Agents.section()
