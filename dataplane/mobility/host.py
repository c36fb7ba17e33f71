"""The router of a machine that workloads run on."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from ipaddress import IPv6Address, ip_network
from typing import ClassVar

from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, behaviour
from dataplane.engine.rib.feature import Context, Feature
from dataplane.engine.rib.graph import Claims
from dataplane.engine.rib.ports import Ports
from dataplane.engine.rib.prefixes import PrefixTable, fixed_table
from dataplane.engine.rib.setup import Setup
from dataplane.engine.workers.group import Workers
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError, located
from dataplane.mobility.settings import Workload
from dataplane.srv6.keys import keyring_of

_HOST = CFunction("dp_mobility_host")


@dataclass(frozen=True)
class _Directory:
    """The workloads of one configuration, as every SID finds them."""

    states: dict[IPv6Address, CData]
    by_address: PrefixTable
    pointers: CData


def _build_directory(setup: Setup) -> _Directory:
    workloads, running = setup.settings("mobility").workloads, setup.feature(_Store).states
    states = {
        one.address: running.get(one.address) or ffi.new("struct dp_workload *")
        for one in workloads
    }
    places = {ip_network(address): place for place, address in enumerate(states, 1)}
    pointers = ffi.new("struct dp_workload *[]", [*states.values()])
    return _Directory(states, fixed_table(places, 6), pointers)


class _Store(Feature):
    """The workloads that run, which outlive a configuration with their buffers."""

    name = "workloads"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.states: dict[IPv6Address, CData] = {}
        self.sids: Claims[None, bool] = Claims()


def _directory(setup: Setup) -> _Directory:
    if setup.settings("mobility") is None:
        raise InputError("it serves workloads; add a [mobility] section that lists them")
    return setup.shared("workloads", _build_directory)


@behaviour("End.FWP", function=_HOST, offloads=True, sid=True)
class EndFWP(Action):
    """Forward if present: to the workload if its link is up, and else to the next segment."""

    _buffers: ClassVar[bool] = False

    def prepare(self, setup: Setup) -> CData:
        directory = _directory(setup)
        if not isinstance(self, _Returned):
            setup.claim(setup.feature(_Store).sids, None, True)
        fields = {
            "keyring": keyring_of(setup).c,
            "buffers": self._buffers,
            "by_address": directory.by_address.lpm[0],
            "workloads": directory.pointers,
        }
        return setup.new("struct dp_host *", fields)


@behaviour("End.BFW", function=_HOST, offloads=True, sid=True)
class EndBFW(EndFWP):
    """Buffer and forward: to the workload, as soon as its link is up."""

    _buffers = True


@behaviour("workload-returned", function=CFunction("dp_mobility_returned"), offloads=True)
class _Returned(EndFWP):
    pass


class Workloads:
    def __init__(self, workers: Workers, buffers: CData) -> None:
        self._workers, self._buffers = workers, buffers
        self._running: dict[IPv6Address, CData] = {}

    def buffers(self) -> Iterator[tuple[IPv6Address, CData]]:
        return ((address, workload.buffer) for address, workload in self._running.items())

    def compile(self, setup: Setup) -> Callable[[Steps], None]:
        """Gives what puts it in force."""
        store, states, worker = setup.feature(_Store), _directory(setup).states, self._workers.first
        next_hops, by_port = {}, defaultdict(list)
        for index, workload in enumerate(setup.settings("mobility").workloads):
            with located(f"workloads[{index}]"):
                next_hops[workload.address] = _next_hop(workload, setup)
            by_port[workload.dev].append(states[workload.address])
        owner, self._running = setup.compile(_Returned()), store.states

        def check() -> None:
            if states and not store.sids.counts:
                setup.warn("no SID leads to the workloads; add End.FWP and End.BFW routes")

        def commit(steps: Steps) -> None:
            self.keep_only(states, steps)
            for address, state in states.items():
                steps.set(state, next_hop=next_hops[address], owner=owner)
                steps.set(state.buffer, shared=self._buffers)
                steps.call_last(lib.dp_workload_changed, worker, state)

        def follow_link(port: str, _up: bool) -> None:
            for state in by_port.get(port, ()):
                self._workers.call(lib.dp_workload_changed, worker, state)

        setup.check(owner, check)
        setup.on_link(follow_link)
        return commit

    def keep_only(self, states: dict[IPv6Address, CData], steps: Steps) -> None:
        for address in self._running.keys() - states.keys():
            steps.call_last(lib.dp_workload_end, self._workers.first, self._running.pop(address))
        self._running.update(states)


def _next_hop(workload: Workload, setup: Setup) -> int:
    neighbour = workload.via or workload.address
    port = setup.ask_ports(Ports.settings, setup.port_towards(neighbour, workload.dev, onlink=True))
    if port.driver == "packet" and not port.hotplug:
        raise InputError(
            f"{workload.dev} would lose frames when its link goes down; "
            f"set hotplug = true in [ports.{workload.dev}]"
        )
    return setup.next_hop(neighbour, workload.dev)
