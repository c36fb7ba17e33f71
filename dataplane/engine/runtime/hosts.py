"""Follows what Linux has on a live router's interfaces, and divides the shared ones' traffic."""

import logging
import socket
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial

from dataplane.engine.drivers import Driver, Namespace, SharedDriver, netlink
from dataplane.engine.drivers.netlink import LinkInfo
from dataplane.engine.native import lib, mac_bytes, packed
from dataplane.engine.port import OnHost, Port
from dataplane.engine.runtime.control import ControlThread
from dataplane.engine.runtime.core import Core
from dataplane.engine.runtime.divider import Divider
from dataplane.engine.workers.group import Workers
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import MAIN_TABLE, InputError, IPAddress

log = logging.getLogger("dataplane")


class Host:
    """One network namespace, as it was last read."""

    def __init__(self, namespace: Namespace) -> None:
        self.namespace, self.links = namespace, dict[int, LinkInfo]()
        self._static: dict[int, dict[IPAddress, str]] | None = None  # neighbours, by interface
        self.is_stale = True

    def _read(self) -> None:
        if self.is_stale:
            self.links, self._static, self.is_stale = (
                netlink.read_links(self.namespace),
                None,
                False,
            )

    def index_of(self, name: str, port: Port) -> int | None:
        wanted = port.interface or name
        return next((index for index, one in self.links.items() if one.name == wanted), None)

    def examine(self, name: str, port: Port) -> OnHost:
        if not port.shared and (port.driver != "packet" or port.vlan):
            return OnHost()  # the kernel does not get the router's frames
        self._read()
        if (index := self.index_of(name, port)) is None:
            return OnHost()
        own, table = self.links[index], self._table_of(self.links[index])
        others = [
            address
            for link in self.links.values()
            if link is not own and self._table_of(link) == table
            for address in link.addresses
            if not (address.is_link_local or address.is_loopback)
        ]
        if port.shared:
            subnets = (one.network for one in (*own.addresses, *others) if not one.is_link_local)
            extra = [
                one.broadcast_address if one.version == 4 else one.network_address
                for one in subnets
                if one.num_addresses > 2
            ]
            addresses = dict.fromkeys([*(one.ip for one in others), *extra])
            return OnHost(tuple(own.addresses), (*addresses,), self._neighbours(index), table)
        has_own_mac = port.mac not in (None, own.mac) or (port.hotplug and not port.mac)
        if own.bridge or has_own_mac:
            return OnHost()
        versions = {one.version for one in own.addresses}
        return OnHost(tuple(own.addresses), tuple(x.ip for x in others if x.version in versions))

    def _table_of(self, link: LinkInfo) -> int:
        master = self.links.get(link.master or 0)
        return link.table or (master and master.table) or MAIN_TABLE

    def _neighbours(self, index: int) -> Mapping[IPAddress, str]:
        if self._static is None:
            self._static = {}
            for one in netlink.read_neighbours(self.namespace):
                if one.is_static and one.mac:
                    self._static.setdefault(one.dev, {})[one.address] = one.mac
        return self._static.get(index, {})

    def take_neighbours(
        self, watcher: socket.socket, ports: Mapping[int, int], workers: Workers
    ) -> bool:
        """Tells the workers of the MAC addresses that the kernel has learned on `ports`, which has
        their indexes by interface. True if a static entry may have changed."""
        steps, has_changed = Steps(), False
        for one in netlink.neighbour_news(watcher):
            if one is None:
                has_changed = True
            elif one.dev in ports:
                has_changed |= one.is_static or one.address in self._neighbours(one.dev)
                for worker in workers.each if one.mac and not one.is_static else ():
                    news = ports[one.dev], packed(one.address), mac_bytes(one.mac or "")
                    steps.call(lib.dp_neighbour_hear, worker, *news, one.is_confirmed)
                for worker in workers.each if one.is_gone else ():
                    steps.call(
                        lib.dp_neighbour_recheck, worker, ports[one.dev], packed(one.address)
                    )
        workers.run(steps)
        return has_changed


class Hosts:
    """`namespaces` are by port. Except for `drivers`, hold the router's lock."""

    def __init__(
        self,
        core: Core,
        namespaces: Mapping[str, Namespace],
        control: ControlThread,
        resources: ExitStack,
    ) -> None:
        self._core, self._namespaces = core, namespaces
        self._control, self._resources = control, resources
        self._hosts: dict[Namespace, Host] = {}
        self._sharing: set[Namespace] = set()
        self._found: dict[str, OnHost] = {}  # by port
        self._divider: Divider | None = None
        core.ports.examine = self._examine

    def start(self) -> None:
        """Takes the shared ports' traffic over, once the router is ready for it."""
        self._divider = Divider(self._core.tables)
        self.divide()

    def drivers(self) -> dict[str, Driver]:
        ports = self._core.ports.running.items()
        return {name: one.backend for name, one in ports if isinstance(one.backend, Driver)}

    def watch(self, namespace: Namespace, is_shared: bool) -> None:
        """For a port that is about to be opened there."""
        if namespace not in self._hosts:
            self._hosts[namespace] = Host(namespace)
            self._add_watcher(netlink.watch_links(namespace), namespace, self._follow_links)
        if is_shared and namespace not in self._sharing:
            self._sharing.add(namespace)
            self._add_watcher(
                netlink.watch(namespace, netlink.RTMGRP_NEIGH), namespace, self._follow_neighbours
            )
        self._hosts[namespace].is_stale = True

    def divide(self) -> None:
        self._core.tables.left_to_kernel.clear()
        for name, driver in self.drivers().items() if self._sharing and self._divider else ():
            if isinstance(driver, SharedDriver) and self._divider:
                ports = self._core.tables.ports.subject
                table, transit = ports.table_of(name), ports.settings(name).transit
                try:
                    driver.divide(self._divider.divide(self._found[name], table, transit))
                except OSError as error:
                    log.error("port %s: the kernel refuses its filters: %s", name, error.strerror)

    def _add_watcher(
        self,
        watcher: socket.socket,
        namespace: Namespace,
        call: Callable[[socket.socket, Host], object],
    ) -> None:
        self._resources.enter_context(watcher)
        self._control.watchers[watcher] = partial(call, watcher, self._hosts[namespace])
        self._control.wake()

    def _examine(self, name: str, port: Port) -> OnHost:
        self._found[name] = self._hosts[self._namespaces[name]].examine(name, port)
        return self._found[name]

    def _follow_links(self, watcher: socket.socket, host: Host) -> None:
        netlink.drain(watcher)
        for name, driver in self.drivers().items():
            driver.follow(self._core.workers.run)
            self._core.ports.set_link(name, driver.link())
        self._core.context.accelerator.follow_links()
        self._follow_host(host)

    def _follow_neighbours(self, watcher: socket.socket, host: Host) -> None:
        ports = {
            host.index_of(name, port.settings) or 0: port.attachment.index
            for name, port in self._core.ports.running.items()
            if port.settings.shared and self._namespaces[name] is host.namespace
        }
        if host.take_neighbours(watcher, ports, self._core.workers):
            self._follow_host(host)

    def _follow_host(self, host: Host) -> None:
        host.is_stale, core = True, self._core
        in_force = core.tables.ports.subject
        news = [
            self._examine(name, port) != in_force.attachment(name).on_host
            for name, port in core.settings.ports.items()
        ]
        try:
            if any(news):
                core.examine_ports()
        except InputError as error:
            log.error("the router cannot follow a change of the host's addresses: %s", error)
            self.divide()  # the host must get its packets all the same
