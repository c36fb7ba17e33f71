"""Keeps the kernel's tables in step with a router's."""

import errno
import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from typing import Annotated

from pydantic import Field, model_validator

from dataplane.ebpf.arena import Block, FullError
from dataplane.ebpf.links import xdp_targets
from dataplane.ebpf.maps import MOST_ROUTES, Maps
from dataplane.ebpf.records import Records
from dataplane.engine.drivers import Driver, Namespace, libbpf, programs
from dataplane.engine.drivers.namespace import has_capability
from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.port import Port
from dataplane.engine.rib.accelerator import Accelerator
from dataplane.engine.rib.feature import Feature
from dataplane.engine.rib.graph import Unit
from dataplane.engine.rib.ports import Attachment
from dataplane.engine.rib.prefixes import PrefixTable
from dataplane.engine.rib.settings import section_of
from dataplane.engine.rib.setup import Setup
from dataplane.engine.runtime.core import Core
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError, Model, Whole

_FIB = ffi.sizeof("struct dp_fib")
_SECOND, _RETRIES = 10**9, 100
log = logging.getLogger("dataplane")


class Limits(Model):
    """The most prefixes that the kernel gets."""

    routes: Annotated[Whole, Field(ge=1, le=MOST_ROUTES)] = 2_000_000

    @model_validator(mode="before")
    @classmethod
    def _refuse_a_ports_value(cls, keys: object) -> object:
        if isinstance(keys, str):
            raise InputError(f'ebpf = "{keys}" is a key of a port; move it below [ports.NAME]')
        return keys


class _LimitsSection(Feature):
    name = "ebpf"

    def prepare(self, setup: Setup, settings: Limits) -> None:
        pass


install = _LimitsSection.section()


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        fix = "it needs Linux 6.1 or later with eBPF, and 25 MB of the kernel's memory"
        if error.errno in (errno.EPERM, errno.EACCES):
            fix = "it needs CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN of the host; run as root"
        raise InputError(f"no eBPF ({error.strerror}): {fix}, or remove `ebpf`") from None


class Ebpf(Accelerator):
    """It serves the ports in one network namespace."""

    def __init__(self, core: Core, namespace: Namespace) -> None:
        self._core, self._namespace, self._workers = core, namespace, core.workers
        for needed in () if has_capability("CAP_SYS_ADMIN") else ("CAP_BPF", "CAP_PERFMON"):
            if not has_capability(needed):
                raise InputError(f"`ebpf` needs {needed}; run as root, or give the router that")
        libbpf.library()
        libbpf.build("programs")
        with _explained(), ExitStack() as resources:
            self.maps = Maps(resources)
            self._resources = resources.pop_all()
        self._c, self._memory = self.maps.c, self.maps.memory
        self._records = Records(self.maps, core.tables)
        self._blocks: dict[int, Block] = {}  # by action
        self._counted: set[int] = set()  # those of them that have a behaviour
        # What has not fitted, by an action's number or a service, with how to try it again.
        self._left: dict[object, Callable[[], object]] = {}
        self._changed: list[Unit] = []
        self._has_started = self._has_stopped = self._has_new_ports = False
        self._said: set[str] = set()

    @contextmanager
    def load(self, port: Port, index: int) -> Iterator[programs.PortPrograms]:
        with ExitStack() as resources:
            with _explained():
                loaded = resources.enter_context(programs.forwarding(port, index, self.maps.fds))
            self._c.accelerated[index] = True
            resources.callback(self._c.accelerated.__setitem__, index, False)
            yield loaded

    def begin(self, units: Iterable[Unit], has_new_ports: bool) -> None:
        """What counts must not outlive its counters, so the engine stands in for it meanwhile."""
        self._changed = [one for one in units if one.numbers is self._core.tables.actions]
        self._has_new_ports = has_new_ports
        withdrawn = self._counted.intersection(one.number for one in self._changed)
        for number in withdrawn:
            self._memory.actions[number] = 0
        if has_new_ports:
            staying = {one.index for one in self._attachments()}
            for index in {*self._workers.indexes.values(), *self._workers.names} - staying:
                self._memory.ports[index].receives = self._memory.ports[index].mtu = 0
        if withdrawn or has_new_ports:
            self.count()
        for number in withdrawn:
            self._drop(number)

    def follow(self, tables: Iterable[PrefixTable], had_steps: bool) -> None:
        own, changed, is_first = self._core.tables, self._changed, not self._has_started
        room = (section_of(self._core.settings, "ebpf") or Limits()).routes
        has_grown, self._c.route_capacity = room > self._c.route_capacity, room
        if is_first:
            changed = [*own.actions.units.values()]
            tables = self._all_tables()
            self._start()
        for unit in changed:
            if unit.scope:
                self._publish(unit)
        self._copy(tables, lib.DP_COPY_ALL if is_first else lib.DP_COPY_CHANGED)
        if has_grown and self._c.missing_routes:
            self._copy(self._all_tables(), lib.DP_COPY_MISSING)
        for unit in changed:
            if not unit.scope:
                self._drop(unit.number)
        self._changed = []
        if is_first or self._has_new_ports:
            self.follow_links()
        elif had_steps:
            self._follow_ports()
        self._report()

    def revise(self, service: CData, steps: Steps) -> None:
        if self._records.withdraw_service(service):
            self.count()
            steps.then(partial(self._publish_service, service))

    def follow_links(self) -> None:
        if not self._has_started:
            return
        ports = self._core.ports.running
        has_xdp = any(one.settings.ebpf == "xdp" for one in ports.values())
        targets = xdp_targets(self._namespace) if has_xdp else set()
        for name, port in ports.items():
            if not isinstance(driver := port.backend, Driver):
                continue
            row, kind = self._memory.ports[port.attachment.index], port.settings.driver
            row.is_tap, row.is_virtual = kind == "tap", driver.is_virtual()
            row.ifindex = driver.index_in(self._namespace)
            is_likely = kind == "xdp" and not row.is_virtual
            row.takes_xdp = not row.is_tap and (
                is_likely if targets is None else row.ifindex in targets
            )
            may_merge = row.is_virtual and not port.settings.srh_offloads
            row.takes_xdp_with_srh = row.takes_xdp and not may_merge
            self._say(
                has_xdp and port.link.up and not row.takes_xdp,
                f"XDP cannot send on port {name}, so the engine does; "
                'on a veth turn GRO on at its peer, and on a NIC set ebpf = "xdp"',
            )
        if has_xdp:  # no notice tells when a veth's peer changes
            self._core.context.timers.start(self, _SECOND, self.follow_links, self._workers.now)
        self._follow_ports()

    def count(self) -> int:
        if self._has_started:
            (steps := Steps()).call(lib.dp_ebpf_count, self._workers.first)
            self._workers.look(steps, 0)
        return int(self._c.in_flight)

    def gauges(self) -> dict[str, int]:
        return {
            "ebpf_received": self._c.forwarded,
            "ebpf_routes": self._c.route_count,
            "ebpf_routes_left_out": self._c.missing_routes,
            "ebpf_actions_left_out": len(self._left),
        }

    def stop(self) -> None:
        self._has_stopped = True
        for row in self._memory.ports:
            row.receives = False

    def close(self) -> None:
        if self._has_started:
            self.count()
            steps, self._has_started = Steps(), False
            for worker in self._workers.each:
                steps.call(lib.dp_ebpf_stop, worker)
            self._workers.run(steps)
        self._resources.close()

    def _start(self) -> None:
        steps, self._has_started = Steps(), True
        for worker in self._workers.each:
            steps.call(lib.dp_ebpf_start, worker, self._c)
        self._workers.run(steps)

    def _attachments(self) -> Iterator[Attachment]:
        ports = self._core.tables.ports.subject
        return (ports.attachment(name) for name, _ in ports.all())

    def _follow_ports(self) -> None:
        if not self._has_stopped:
            self._workers.call(lib.dp_ebpf_follow_ports, self._workers.first)

    def _all_tables(self) -> list[PrefixTable]:
        own = self._core.tables
        return [own.internal.table, *(x for one in own.by_id for x in one.prefixes.values())]

    def _copy(self, tables: Iterable[PrefixTable], which: int) -> None:
        for table in tables:
            if place := self._place_of(table):
                lib.dp_ebpf_follow_table(self._c, table.c, *place, which)

    def _place_of(self, table: PrefixTable) -> tuple[int, int] | None:
        """Its kind and its id, if the programs look it up."""
        if table is self._core.tables.internal.table:
            return lib.DP_INTERNAL_PREFIX, 0
        number = (
            ffi.cast("char *", table.lpm) - ffi.cast("char *", self._workers.tables.fibs)
        ) // _FIB
        kind = lib.DP_IPV4_PREFIX if table.version == 4 else lib.DP_IPV6_PREFIX
        return (kind, number) if 0 <= number < lib.DP_MAX_TABLES else None

    def _publish(self, unit: Unit) -> None:
        number, block = unit.number, None
        try:
            if number >= lib.DP_EBPF_ACTIONS:
                raise FullError
            block = self._records.of_action(unit.entry)
        except (FullError, OSError):
            self._drop(number)
            self._leave(number, partial(self._publish, unit))
            return
        if not block:
            self._drop(number)
            return
        self._memory.actions[number], self._blocks[number] = block.start, block
        self._left.pop(number, None)
        if not unit.entry.next_hop:
            self._counted.add(number)

    def _drop(self, number: int) -> None:
        if number in self._blocks:
            self._memory.actions[number] = 0
            del self._blocks[number]
        self._counted.discard(number)
        self._left.pop(number, None)

    def _publish_service(self, service: CData) -> None:
        try:
            self._records.publish_service(service)
        except FullError:
            self._leave(service, partial(self._publish_service, service))
        else:
            self._left.pop(service, None)
        self._report()

    def _leave(self, key: object, retry: Callable[[], object]) -> None:
        self._left[key] = retry
        self._core.context.timers.start((self, "retry"), _SECOND, self._retry, self._workers.now)

    def _retry(self) -> None:
        """What a change replaces is freed a little later, and may make room."""
        for key, retry in [*islice(self._left.items(), _RETRIES)]:
            del self._left[key]
            retry()
        self._report()

    def _report(self) -> None:
        self._say(
            self._c.missing_routes,
            "some prefixes do not fit the kernel's table, so the engine forwards all that they may "
            "match; raise ebpf.routes",
        )
        self._say(
            self._left,
            "some next hops, policies or services do not fit the kernel's tables, "
            "so the engine forwards their packets",
        )

    def _say(self, is_so: object, text: str) -> None:
        """Once each time that it becomes true."""
        if not is_so:
            self._said.discard(text)
        elif text not in self._said:
            self._said.add(text)
            log.warning("ebpf: %s", text)
