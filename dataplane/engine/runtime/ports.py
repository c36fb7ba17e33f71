"""Opens and closes a router's ports, and follows their links."""

import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Protocol

from dataplane.engine.native import CData, lib, mac_bytes
from dataplane.engine.port import Link, Offloads, OnHost, Port, link_local
from dataplane.engine.rib.feature import Context
from dataplane.engine.rib.ports import Attachment, Ports
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError, located

_FIXED = (
    "driver",
    "ebpf",
    "interface",
    "mac",
    "mtu",
    "vlan",
    "hotplug",
    "offloads",
    "srh_offloads",
    "shared",
)
log = logging.getLogger("dataplane")


class Backend(Protocol):
    """What is behind a port: a driver, or memory."""

    def link(self) -> Link: ...

    def attach(self, ports: Sequence[CData], steps: Steps) -> None:
        """`ports` has this port of each worker."""

    def missed(self) -> int:
        """The frames that the kernel has dropped because the router fell behind."""

    def reconfigure(self, settings: Port) -> None:
        """Called before a change of the port's settings, which it may refuse; and again with the
        former settings if the change then fails."""


# It gets the port's name, settings and index, and what will close it.
Opener = Callable[[str, Port, int, ExitStack], Backend]


@dataclass
class OpenPort:
    settings: Port
    backend: Backend
    attachment: Attachment
    link: Link
    resources: ExitStack


class PortSet:
    """A change is `prepare`, and then either `open` and `close`, or `undo`."""

    def __init__(self, context: Context, opener: Opener) -> None:
        self._context, self._workers, self._opener = context, context.workers, opener
        self.examine: Callable[[str, Port], OnHost] = lambda *_: OnHost()
        self.running: dict[str, OpenPort] = {}
        self._next: dict[str, OpenPort] = {}
        self._resting: set[int] = set()  # indexes that frames or old actions may still name

    def prepare(self, wanted: Mapping[str, Port]) -> Ports:
        self._next = {}
        taken = self._resting | {one.attachment.index for one in self.running.values()}
        free = (index for index in range(lib.DP_MAX_PORTS) if index not in taken)
        for name, settings in wanted.items():
            with located(f"ports.{name}"):
                if old := self.running.get(name):
                    self._next[name] = self._changed(old, settings)
                else:
                    self._next[name] = self._opened(name, settings, next(free, None))
        attached = {name: self._attachment(name, port) for name, port in self._next.items()}
        return Ports(
            {name: one.on_host.added_to(wanted[name]) for name, one in attached.items()}, attached
        )

    def _attachment(self, name: str, port: OpenPort) -> Attachment:
        on_host, own = self.examine(name, port.settings), port.attachment.link_local
        linuxes = (one for one in on_host.addresses if one.version == 6 and one.is_link_local)
        own = next(linuxes, own) if port.settings.shared else own
        return replace(port.attachment, on_host=on_host, link_local=own)

    def undo(self) -> None:
        for name, port in self._next.items():
            if name not in self.running:
                port.resources.close()
            elif port is not self.running[name]:
                port.backend.reconfigure(self.running[name].settings)

    def open(self, steps: Steps) -> None:
        workers = self._workers
        for name, port in self._next.items():
            if name not in self.running:
                index, mac = port.attachment.index, port.attachment.mac
                workers.names[index], workers.macs[name] = name, mac
                for worker in workers.each:
                    steps.call(lib.dp_port_open, worker, index)
                    steps.set(worker.ports + index, mac=list(mac_bytes(mac)))
                    steps.set(worker.ports + index, vlan=port.settings.vlan or 0)
                port.backend.attach(workers.ports_at(index), steps)
                self._store_link(port, steps)
        workers.indexes = {name: port.attachment.index for name, port in self._next.items()}

    def close(self, steps: Steps) -> None:
        gone = [port for name, port in self.running.items() if name not in self._next]
        self.running = self._next
        for port in gone:
            self._resting.add(port.attachment.index)
            for worker in self._workers.each:
                steps.call(lib.dp_port_close, worker, port.attachment.index)
            steps.keep(port)  # the workers read its driver until then
            steps.then(port.resources.close)

    def has_resting(self) -> bool:
        return bool(self._resting)

    def release(self) -> None:
        """Once the actions of the closed ports are freed."""
        self._resting.clear()

    def set_link(self, name: str, link: Link) -> None:
        port, workers, steps = self.running[name], self._workers, Steps()
        former, port.link, index = port.link, link, port.attachment.index
        if link == former:
            return
        if moved := (port.settings.mac or link.mac) != workers.macs[name]:
            log.info("port %s has the MAC address %s now", name, link.mac)
            workers.macs[name] = link.mac
            for worker in workers.each:
                steps.call(lib.dp_port_set_mac, worker, worker.ports + index, mac_bytes(link.mac))
        self._store_link(port, steps)
        for worker in workers.each if port.settings.shared and former.up and not link.up else ():
            steps.call(lib.dp_neighbours_doubt, worker, index)  # as Linux does
        if workers.threads and (moved or link.up != former.up):
            steps.call(lib.dp_announce, workers.first, workers.first.ports + index)
        workers.run(steps)
        if link.up != former.up:
            if workers.threads:
                log.info("port %s is %s", name, "up" if link.up else "down")
            for watcher in [*self._context.link_watchers.values()]:
                watcher(name, link.up)

    def _store_link(self, port: OpenPort, steps: Steps) -> None:
        link, settings = port.link, port.settings
        for each in self._workers.ports_at(port.attachment.index):
            steps.set(each, mtu=_mtu(settings, link), up=link.up)
            steps.set(each, offloads=link.offloads if settings.offloads else Offloads.NONE)
            steps.set(each, guesses_gso_size=link.guesses_gso_size)
            steps.call(lib.dp_port_changed, each)

    def _opened(self, name: str, settings: Port, index: int | None) -> OpenPort:
        if index is None:
            raise InputError(
                f"a router has at most {lib.DP_MAX_PORTS} ports, with those that it runs with; "
                "remove some first"
            )
        if not all(lib.dp_port_reserve(worker, index) for worker in self._workers.each):
            raise MemoryError("no memory for another port")
        with ExitStack() as resources:
            backend = self._opener(name, settings, index, resources)
            link = backend.link()
            mac = settings.mac or link.mac
            attachment = Attachment(index, mac, _mtu(settings, link), link_local(mac), OnHost())
            return OpenPort(settings, backend, attachment, link, resources.pop_all())

    @staticmethod
    def _changed(old: OpenPort, settings: Port) -> OpenPort:
        for key in _FIXED:
            if getattr(old.settings, key) != getattr(settings, key):
                raise InputError(
                    f"`{key}` cannot change while the port is open, and it is "
                    f"{getattr(old.settings, key)} now; remove the port first, and then add it "
                    "again or reload"
                )
        old.backend.reconfigure(settings)
        attachment = replace(old.attachment, mtu=_mtu(settings, old.link))
        return replace(old, settings=settings, attachment=attachment)


def _mtu(settings: Port, link: Link) -> int:
    return min(settings.mtu or link.mtu, 65535)
