"""The router of a machine that workloads run on."""

from collections import defaultdict
from collections.abc import Iterator
from ipaddress import IPv6Address, ip_network
from typing import ClassVar

from dataplane.engine.cfunction import CFunction
from dataplane.engine.native import CData, build_lpm, ffi, lib
from dataplane.engine.plugins import Action, behaviour
from dataplane.engine.setup import Setup
from dataplane.engine.worker import Worker
from dataplane.inputs import InputError, located
from dataplane.mobility.settings import Workload
from dataplane.srv6.keys import keyring_of

_HOST = CFunction("dp_mobility_host")


def _sids(setup: Setup) -> list[CData]:
    """Each `struct dp_host`. They learn of the workloads once the section is compiled."""
    return setup.tables.shared("mobility", list)


@behaviour("End.FWP", function=_HOST, offloads=True, sid=True)
class EndFWP(Action):
    """Forward if present: to the workload if its link is up, and else to the next segment."""

    _buffers: ClassVar[bool] = False

    def prepare(self, setup: Setup) -> CData:
        if setup.settings("mobility") is None:
            raise InputError("it serves workloads; add a [mobility] section that lists them")
        fields = {"keyring": keyring_of(setup).c, "buffers": self._buffers}
        _sids(setup).append(setup.tables.new("struct dp_host *", fields))
        return _sids(setup)[-1]


@behaviour("End.BFW", function=_HOST, offloads=True, sid=True)
class EndBFW(EndFWP):
    """Buffer and forward: to the workload, as soon as its link is up."""

    _buffers = True


@behaviour("workload-returned", function=CFunction("dp_mobility_returned"), offloads=True)
class _Returned(EndFWP):
    pass


class Workloads:
    """They and their buffers outlive a configuration."""

    def __init__(self, worker: Worker, buffers: CData) -> None:
        self._worker = worker.c
        self._buffers = buffers
        self._running: dict[IPv6Address, CData] = {}

    def buffers(self) -> Iterator[tuple[IPv6Address, CData]]:
        return ((address, workload.buffer) for address, workload in self._running.items())

    def compile(self, setup: Setup, workloads: tuple[Workload, ...]) -> None:
        tables = setup.tables
        states: dict[IPv6Address, CData] = {}
        next_hops = {}
        by_port = defaultdict(list)
        for index, workload in enumerate(workloads):
            address = workload.address
            with located(f"workloads[{index}]"):
                next_hops[address] = _next_hop(workload, setup)
            states[address] = self._running.get(address) or ffi.new(
                "struct dp_workload *", {"buffer": {"shared": self._buffers}}
            )
            by_port[workload.dev].append(states[address])
        owner = setup.compile(_Returned())
        places = {ip_network(address): place for place, address in enumerate(states, 1)}
        lpm = tables.keep(build_lpm(places, 6))
        pointers = tables.new("struct dp_workload *[]", [*states.values()])

        def tell_sids() -> None:
            if workloads and len(_sids(setup)) == 1:
                tables.warn("no SID leads to the workloads; add End.FWP and End.BFW routes")
            for sid in _sids(setup):
                sid.by_address, sid.workloads = lpm[0], pointers

        def install() -> None:
            self.keep_only(states)
            for address, state in states.items():
                state.next_hop, state.owner = next_hops[address], owner
            for state in states.values():
                lib.dp_workload_changed(self._worker, state)

        def follow_link(port: str, _up: bool) -> None:
            for state in by_port.get(port, ()):
                lib.dp_workload_changed(self._worker, state)

        setup.when_compiled.append(tell_sids)
        setup.when_installed.append(install)
        setup.on_link(follow_link)

    def keep_only(self, states: dict[IPv6Address, CData]) -> None:
        for address in self._running.keys() - states.keys():
            lib.dp_workload_end(self._worker, self._running[address])
        self._running = states


def _next_hop(workload: Workload, setup: Setup) -> int:
    neighbour = workload.via or workload.address
    port = setup.ports[setup.routing.port_towards(neighbour, workload.dev, onlink=True)]
    if port.driver == "packet" and not port.hotplug:
        raise InputError(
            f"{workload.dev} would lose frames when its link goes down; "
            f"set hotplug = true in [ports.{workload.dev}]"
        )
    return setup.tables.next_hop(neighbour, workload.dev)
