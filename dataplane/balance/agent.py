"""Compiles the agents that stand in front of applications."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from ipaddress import IPv6Address
from typing import Any

from dataplane.balance import saving
from dataplane.balance.queries import AgentState
from dataplane.balance.settings import Agent, Flows, endpoint
from dataplane.balance.signals import Signal
from dataplane.engine.cfunction import CFunction
from dataplane.engine.native import CData, ffi, lib, packed
from dataplane.engine.plugins import Action, behaviour, section
from dataplane.engine.routes import Route
from dataplane.engine.setup import Setup
from dataplane.engine.tables import hash_key
from dataplane.inputs import InputError, located
from dataplane.srv6.settings import settings_of

_FIRST_THRESHOLD = 1  # algorithm 8


class _State:
    """What outlives a configuration."""

    def __init__(self, capacity: int, secret: str) -> None:
        agents = lib.dp_agents_new(capacity)
        if not agents:
            raise InputError("no memory for the agents' flows; lower flows.agent_capacity")
        self.c: CData = ffi.gc(agents, lib.dp_agents_free)
        self.secret = secret  # so that nobody can aim at a bucket of the flow table
        self.ids: dict[str, int] = {}
        self.dynamic: set[int] = set()  # those whose thresholds have been learned

    def save(self, worker: CData) -> Callable[[], saving.Saved]:
        flows = saving.save_flows([worker], [self.c.flows])
        keys = {"secret": self.secret, "applications": [*self.ids]}
        return lambda: {**flows(), **keys}

    def restore(self, worker: CData, saved: saving.Saved) -> None:
        self.secret = saved["secret"]
        self.ids = {name: number for number, name in enumerate(saved["applications"])}
        saving.restore_flows([worker], [self.c.flows], saved)


@dataclass(frozen=True)
class _Application:
    agent: Agent
    dev: str
    c: CData
    signal: Signal

    @property
    def service(self) -> str:
        return endpoint(self.agent.vip, self.agent.port)


def _state(setup: Setup) -> _State:
    capacity = (setup.settings("flows") or Flows()).agent_capacity
    states = setup.tables.worker.state
    if "agents" not in states:
        states["agents"] = _State(capacity, setup.router._random.randbytes(32).hex())
        if saved := setup.router._saved.get("agents"):
            states["agents"].restore(setup.tables.worker.c, saved)
    state: _State = states["agents"]
    if state.c.flows.capacity != capacity:
        raise InputError("flows.agent_capacity cannot change while a router runs; start a new one")
    return state


def _groups(setup: Setup) -> dict[IPv6Address | str, list[_Application]]:
    """By SID, and by port."""
    return setup.tables.shared("applications", lambda: defaultdict(list))


def _list(key: IPv6Address | str, setup: Setup) -> CData:
    pointers = setup.tables.new("struct dp_application *[]", [one.c for one in _groups(setup)[key]])
    return setup.tables.new("struct dp_applications *", (pointers, len(pointers)))


@behaviour("Agent", function=CFunction("dp_agent_inbound"), offloads=True, sid=True)
class _Inbound(Action):
    sid: IPv6Address

    def prepare(self, setup: Setup) -> CData:
        return _list(self.sid, setup)


@behaviour("Agent-return", function=CFunction("dp_agent_outbound"), offloads=True)
class _Outbound(Action):
    dev: str

    def prepare(self, setup: Setup) -> CData:
        return _list(self.dev, setup)


def _compile(agent: Agent, state: _State, setup: Setup) -> _Application:
    name = f"{agent.sid} {endpoint(agent.vip, agent.port)}"
    if name not in state.ids and len(state.ids) == lib.DP_NO_SERVER:
        raise InputError(
            f"a router knows at most {lib.DP_NO_SERVER} agents in its life; start a new one"
        )
    via = agent.via or agent.vip
    dev = setup.routing.port_towards(via, agent.dev, onlink=not agent.via)
    far_ends = getattr(setup.router, "_far_ends", {})
    signal = setup.tables.keep(Signal(agent, far_ends.get(dev)))
    fields = {
        "agents": state.c,
        "sid": list(agent.sid.packed),
        "vip": list(packed(agent.vip)),
        "port": agent.port,
        "id": state.ids.setdefault(name, len(state.ids)),
        "action": setup.tables.forward(via, dev),
        "dynamic": agent.threshold == "dynamic",
        "signal": signal.c,
        "window": round(agent.window * 1e9),
        "grow_above": agent.grow_above,
        "shrink_above": agent.shrink_above,
        "key": hash_key(name + state.secret),
    }
    return _Application(agent, dev, setup.tables.new("struct dp_application *", fields), signal)


@section("agents")
def install(setup: Setup, agents: tuple[Agent, ...]) -> None:
    if agents and settings_of(setup).require_hmac:
        raise InputError("balancers sign no SRHs, so srv6.require_hmac cannot hold; remove it")
    state, groups, worker = _state(setup), _groups(setup), setup.tables.worker.c
    applications = []
    for index, agent in enumerate(agents):
        with located(f"[{index}]"):
            applications.append(one := _compile(agent, state, setup))
            for key in (agent.sid, one.dev):
                if any(other.service == one.service for other in groups[key]):
                    raise InputError(f"{key} has an agent for {one.service} already; keep one")
                groups[key].append(one)
    for key in groups:
        if isinstance(key, IPv6Address):
            setup.route(Route(key, action=_Inbound(sid=key)))
        else:
            setup.divert(key, _Outbound(dev=key))
    outside = [one.signal for one in applications if one.agent.load != "connections"]

    def follow_signals() -> None:
        for signal in outside:
            signal.follow()

    def start() -> None:
        for one in applications:
            if not (one.c.dynamic and one.c.id in state.dynamic):
                given = one.agent.threshold
                state.c.tallies[one.c.id].threshold = (
                    _FIRST_THRESHOLD if given == "dynamic" else given
                )
        state.dynamic = {one.c.id for one in applications if one.c.dynamic}
        follow_signals()

    def describe(one: _Application) -> dict[str, Any]:
        tally, load = state.c.tallies[one.c.id], lib.dp_application_load(worker, one.c)
        counts = (tally.threshold, tally.owned, tally.accepted, tally.passed)
        return vars(AgentState(str(one.agent.sid), f"{one.service}/tcp", load, *counts))

    setup.when_installed.append(start)
    setup.savers["agents"] = partial(state.save, worker)
    if outside:
        setup.every(1, follow_signals)
    setup.commands["agents.list"] = lambda: [describe(one) for one in applications]
    setup.gauges["agent_flows"] = lambda: int(state.c.flows.count)
