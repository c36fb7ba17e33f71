"""What a unit is built with: memory, questions, actions and next hops."""

import inspect
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple, TypeVar

from dataplane.engine.native import CData, ffi, lib, mac_bytes, packed
from dataplane.engine.plugins.cfunction import CFunction, address_of
from dataplane.engine.plugins.declarations import Action, Declaration, declaration_of, value_of
from dataplane.engine.plugins.registry import Registry
from dataplane.engine.plugins.runner import Runner
from dataplane.engine.plugins.threads import PluginThread, Turns
from dataplane.engine.rib.entry import Entry, Site
from dataplane.engine.rib.graph import Claims, K, Need, Scope, Topic, Unit, V
from dataplane.engine.rib.ports import Ports
from dataplane.engine.rib.settings import Settings, section_of
from dataplane.engine.rib.state import bind
from dataplane.engine.rib.tables import Tables
from dataplane.engine.state.declarations import find_state
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError, IPAddress

T = TypeVar("T")
P = TypeVar("P", bound=PluginThread)
NOWHERE, COMPILER = Site(), "compiler"
_PYTHON = CFunction("dp_python_behaviour")


class Code(NamedTuple):
    """What runs an action."""

    address: int  # of a `dp_function`
    argument: CData | bytes | None
    parallel: bool  # every worker may run it
    offloads: bool  # it takes GSO frames and unfinished checksums
    rewrites: bool  # it may change addresses or ports


def _registry_of(settings: Settings) -> Registry:
    return settings.registry


class Builder(Scope):
    """All that it reads of the configuration goes through `ask`, so that the unit is built again
    when an answer changes."""

    entry: Entry
    site, is_parallel = NOWHERE, False  # of an action
    plugin: tuple[str, str] | None = None  # the name and file of the user's code that is building

    def __init__(self, unit: Unit, tables: Tables) -> None:
        super().__init__(unit)
        self.tables = tables
        self._leads_to: dict[int, None] = {}

    def keep(self, value: T) -> T:
        """It lives until no worker can be using this build."""
        self.kept.append(value)
        return value

    def new(self, kind: str, value: object = None) -> CData:
        return self.keep(ffi.new(kind, value))

    def on_commit(self, call: Callable[[Steps], object]) -> None:
        self._check_open()
        self.commits.append(call)

    def on_retire(self, call: Callable[[Steps], object]) -> None:
        """Called after the commits of the change that replaces or drops this build."""
        self.retirements.append(call)

    def warn(self, text: str) -> None:
        self.tables.warnings.append((self, text))

    def ask(self, topic: Topic, function: Callable[..., T], *arguments: Hashable) -> T:
        """Calls `function` with the topic's subject and the arguments."""
        question = (function, *arguments)
        answer = topic.answer(question)
        if self.is_open:
            self.answers[topic, question] = answer
            topic.add(question, self)
        if isinstance(answer, InputError):
            raise answer
        return answer  # type: ignore[no-any-return]

    def ask_ports(self, method: Callable[..., T], *arguments: Hashable) -> T:
        """`method` is one of `Ports`."""
        return self.ask(self.tables.ports, method, *arguments)

    def settings(self, name: str) -> Any:
        """What another section of the configuration holds, or None."""
        return self.ask(self.tables.settings, section_of, name)

    def registry(self) -> Registry:
        """Each reload has its own, so a unit that asks for it is built again by each."""
        return self.ask(self.tables.settings, _registry_of)

    def port_index(self, name: str) -> int:
        return self.ask_ports(Ports.index, name)

    def claim(self, claims: Claims[K, V], key: K, value: V) -> None:
        self._check_open()
        self.tables.graph.claim(self, claims, key, value)

    def claimed(self, claims: Claims[K, V], key: K) -> tuple[V, ...]:
        return self.ask(claims, claims.at, key)

    def shared(self, key: Hashable, build: Callable[[Any], T]) -> T:
        """What several units have in common. `build` gets a `Setup` of its own."""
        graph = self.tables.graph
        return graph.need(self, graph.unit(key, build), Need.ALL).value  # type: ignore[no-any-return]

    def include(self, key: Hashable, build: Callable[[Any], object]) -> None:
        """The same for a unit that gives nothing back."""
        self.need(key, build)

    def need(self, key: Hashable, build: Callable[[Any], object], numbers: Any = None) -> int:
        self._check_open()
        unit = self.tables.graph.unit(key, build, numbers)
        self.tables.graph.need(self, unit)
        return unit.number

    def compile(
        self, action: Action, flags: int = 0, site: Site = NOWHERE, apart: Hashable = None
    ) -> int:
        """The number of an action, which its users share unless they give different `apart`s."""
        key = ("action", value_of(action), flags, site, apart)
        return self.need(key, partial(_build_action, action, flags, site), self.tables.actions)

    def entry_of(self, action: int, need: Need = Need.SHAPE) -> Entry:
        unit = self.tables.actions.units[action]
        self.tables.graph.need(self, unit, need)
        return unit.entry

    def copy(self, action: int) -> Entry:
        """Makes this action do what that one does."""
        self.entry = self.entry_of(action, Need.ALL).copy_for(action)
        return self.entry

    def behind(self, action: int) -> list[Entry]:
        """An action, and all that it leads to."""
        units = self.tables.behind(action)
        for unit in units:
            self.tables.graph.depend(self, unit, Need.SHAPE)
        return [unit.entry for unit in units]

    def lead_to(self, action: int) -> None:
        """Notes that this action hands frames to that one."""
        self._leads_to[action] = None

    def check(self, action: int, call: Callable[[], object]) -> None:
        """Calls it once all is built, and again whenever what `action` leads to has changed."""
        self.checks.append((self.tables.actions.units[action], call))

    def next_hop(self, via: IPAddress, dev: str) -> int:
        index = self.port_index(dev)
        build = partial(_build_next_hop, via, dev, index)
        return self.need(("next hop", via, dev, index), build, self.tables.next_hops)

    def forward(self, via: IPAddress, dev: str) -> int:
        """The action that forwards to a neighbour."""
        return self.need(
            ("forward", via, dev), partial(_build_forward, via, dev), self.tables.actions
        )

    def plugin_thread(self, key: Hashable, file: str, make: Callable[[Any, Turns], P]) -> P:
        return self.shared(("thread", key), partial(_build_thread, file, make))

    def _check_open(self) -> None:
        if not self.is_open:
            raise RuntimeError("a Setup attaches things only while its section's function runs")


def _build_next_hop(via: IPAddress, dev: str, index: int, builder: Builder) -> None:
    mac, number = builder.ask_ports(Ports.static_mac, dev, via), builder.unit.number
    builder.claim(builder.tables.neighbours, via, True)
    builder.unit.state = via

    def commit(steps: Steps) -> None:
        for worker in builder.tables.workers.each:
            known = mac_bytes(mac) if mac else 0
            steps.call(lib.dp_next_hop_set, worker, number, index, packed(via), known)

    builder.on_commit(commit)


def _build_forward(via: IPAddress, dev: str, builder: Builder) -> None:
    number, port = builder.next_hop(via, dev), builder.port_index(dev)
    builder.entry = Entry(f"forward via {via} dev {dev}", number, port=port)


def _build_action(action: Action, flags: int, site: Site, builder: Builder) -> None:
    declared = declaration_of(action)
    entry = Entry(str(action), flags=flags, table=site.table, action=action)
    builder.entry, builder.site = entry, site
    code = _load(action, declared, builder)
    entry.flags |= lib.DP_REWRITES * code.rewrites
    argument = code.argument
    if argument is not None:
        entry.argument = (
            builder.new("char[]", argument) if isinstance(argument, bytes) else argument
        )
    key = declared.name, code.address, code.parallel
    entry.behaviour = builder.need(
        ("behaviour", *key), partial(_build_behaviour, *key), builder.tables.behaviours
    )
    entry.slow_path_flags = 0 if code.offloads else lib.DP_GSO | lib.DP_PARTIAL


def _load(action: Action, declared: Declaration, builder: Builder) -> Code:
    if declared.compiled and builder.tables.context.compiles:
        compiler = builder.registry().choice(COMPILER)
        assert compiler
        return compiler.function(action, builder)  # type: ignore[no-any-return]
    if not isinstance(function := declared.function, CFunction):
        for state in find_state(function):
            bind(builder, state)
        runner = builder.plugin_thread(type(action), _file_of(declared), partial(Runner, declared))
        argument, _ = builder.keep(runner.argument_for(action, builder.entry.c_label))
        return Code(address_of(_PYTHON), argument, False, declared.offloads, rewrites=True)
    if declared.passes_on:
        builder.plugin = declared.name, type(action).__module__
    address = builder.registry().address(function) if declared.passes_on else address_of(function)
    builder.is_parallel = function.parallel
    argument = action.prepare(builder)
    builder.entry.leads_to += tuple(builder._leads_to)
    return Code(address, argument, function.parallel, declared.offloads, declared.passes_on)


def _file_of(declared: Declaration) -> str:
    return getattr(inspect.getmodule(declared.function), "__name__", declared.name)


def _build_behaviour(name: str, address: int, parallel: bool, builder: Builder) -> str:
    workers, number = builder.tables.workers, builder.unit.number
    if not all(lib.dp_behaviour_reserve(worker, number) for worker in workers.each):
        raise MemoryError("no memory for another behaviour")
    label = builder.new("char[]", name.encode())

    def commit(steps: Steps) -> None:
        for worker in workers.each:
            own = parallel or worker is workers.first
            function = address if own else ffi.addressof(lib, "dp_hand_to_first")
            steps.call(lib.dp_behaviour_set, worker, number, function, label)

    def retire(steps: Steps) -> None:
        if not builder.unit.scope:
            counts = [steps.read(one.behaviours + number, "packets") for one in workers.each]
            steps.then(lambda: workers.former_behaviours.update({name: sum(c[0] for c in counts)}))

    builder.on_commit(commit)
    builder.on_retire(retire)
    return name


def _build_thread(file: str, make: Callable[[Any, Turns], P], builder: Builder) -> P:
    """It stays with its unit, which may be used again before its last frames are gone."""
    context, unit = builder.tables.context, builder.unit
    unit.state = unit.state or make(context.workers, context.turns.setdefault(file, Turns()))
    thread: P = unit.state

    def commit(_: Steps) -> None:
        context.plugins.add(thread)
        thread.start()

    builder.on_commit(commit)
    return thread
