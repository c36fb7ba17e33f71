"""Builds a topology out of namespaces, veths and live routers."""

import resource
import socket
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self

from dataplane.balance import servers
from dataplane.conditions import Conditions
from dataplane.control.config import Config
from dataplane.deploy.arrivals import Seconds
from dataplane.deploy.experiment import PROBE_PORT, Experiment, check_seconds
from dataplane.deploy.plan import Plan
from dataplane.deploy.rerouting import put_section
from dataplane.deploy.streams import Delivery
from dataplane.engine.rib.settings import section_of
from dataplane.engine.runtime.live import LiveRouter
from dataplane.inputs import InputError, IPAddress, check_known, located, parse_address, suggest
from dataplane.lab.daemons import Daemon, await_routes, start_daemons
from dataplane.lab.host import Host
from dataplane.lab.links import impair_links, impairments
from dataplane.lab.namespaces import Holder, Namespace, NamespaceError
from dataplane.lab.sockets import join_group, open_socket
from dataplane.lab.traffic import Traffic
from dataplane.lab.waiting import wait_until
from dataplane.lab.wiring import configure_host, configure_workload, wire
from dataplane.topology import Event, Topology
from dataplane.topology.addressing import Attachment
from dataplane.topology.events import check_member, links_of

_SECONDS_TO_COME_UP, _LOOK_SECONDS, _MOMENT = 10, 0.1, 0.001
_SECONDS_TO_SETTLE = 3


def _check_engines(topology: Topology) -> None:
    in_files = all(isinstance(plugin, str | Path) for plugin in topology.plugins)
    if not in_files and any(host.bier for host in topology.hosts.values()):
        raise InputError("plugins: a host's engine is another process; list them as files")
    for index, link in enumerate(topology.links):
        for name in link.ends:
            if link.driver != "veth" and name in topology.routers and topology.routers[name].p4:
                raise InputError(f"links[{index}]: bmv2 at {name} needs a veth; remove `driver`")
    has_p4 = any(one.p4 for one in topology.routers.values())
    if topology.routing and (has_p4 or any(one.driver == "tap" for one in topology.links)):
        raise InputError("routing: a daemon needs Linux on each port; use no TAP link and no `p4`")
    for index, group in enumerate(topology.groups):
        for name in (*group.sources, *group.receivers):
            if topology.hosts[name].bier:
                raise InputError(
                    f"groups[{index}]: in a lab, the router of {name} is its end of the group; "
                    "take `bier` off that host"
                )


class Lab(Experiment):
    """A running network. Use it in a `with` block, or call `close`.

    Its routers forward on threads of this process, so they take plugins straight from Python.
    Nothing of it is left when this process ends, however it does.
    """

    shortest_usual_interval = 0.1

    def __init__(self, topology: Topology) -> None:
        self.hosts: dict[str, Host] = {}
        self.routers: dict[str, LiveRouter] = {}
        self.daemons: dict[str, Daemon] = {}
        plan = Plan(topology, live=True)
        super().__init__(plan)
        with located(topology.loaded_from):
            _check_engines(topology)
            impair_links(plan)
            self._traffic = Traffic(plan.addressing, self.hosts)
        self._began: float | None = None
        self._members: dict[tuple[str, IPAddress, str | None], socket.socket] = {}
        self.addressing = plan.addressing
        self._plugged = {name: one.routers[0] for name, one in topology.workloads.items()}
        configs = {name: plan.config(name) for name in topology.routers}
        # Each port takes three descriptors, and the usual soft limit is 1024.
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        with ExitStack() as resources:
            folder = (
                resources.enter_context(TemporaryDirectory(prefix="dataplane-"))
                if plan.is_dynamic
                else ""
            )
            holder = Holder()
            resources.callback(holder.close)
            self.namespaces = {
                name: holder.namespace() for name in [*self.addressing.numbers, *topology.workloads]
            }
            try:
                wire(
                    plan,
                    self.namespaces,
                    {name: config.workers for name, config in configs.items()},
                )
            except OSError as error:
                raise NamespaceError.because(error) from None
            for name, config in configs.items():
                places = dict.fromkeys(config.ports, self.namespaces[name])
                places |= {
                    end.name: self._interface_place(end)
                    for end in self.addressing.attachments[name]
                }
                far_ends = {
                    end.name: self.namespaces[self.addressing.peer(end).node]
                    for end in self.addressing.attachments[name]
                }
                router = (
                    self._start_p4(name, config, far_ends, resources)
                    if topology.routers[name].p4
                    else LiveRouter(config, namespaces=places, far_ends=far_ends)
                )
                self.routers[name] = resources.enter_context(router)
            for name in topology.hosts:
                with located(topology.loaded_from), located(f"hosts.{name}"):
                    self.hosts[name] = configure_host(name, plan, self.namespaces[name])
            for number, name in enumerate(topology.workloads):
                self.hosts[name] = configure_workload(name, number, plan, self.namespaces)
            self._await_links()
            if plan.is_dynamic:
                with located(topology.loaded_from), located("routing"):
                    self.daemons = start_daemons(plan, self.namespaces, Path(folder))
                await_routes(plan, self.routers)
            self._resources = resources.pop_all()

    def address(self, node: str, version: int = 6) -> str:
        """The IPv6 or IPv4 address of a node's first link."""
        return str(self.addressing.address(node, version))

    def sid(self, node: str) -> str:
        """A router's End, or the address at which a host's kernel processes SRHs."""
        return str(self.addressing.sid(node))

    def agent(self, server: str) -> str:
        """The SID of a server's agent."""
        return str(self.addressing.agent(server))

    @property
    def time(self) -> float:
        """The seconds since `run` was first called."""
        return 0 if self._began is None else time.monotonic() - self._began

    def run(self, seconds: float | None = None) -> None:
        """Lets that much time pass; by default, as much as all traffic and events take.

        The first call starts the streams and the requests, which then go on between calls too.
        """
        check_seconds(seconds or 0)
        if self._began is None:
            self._traffic.open_servers(self._resources)
            deadline = time.monotonic() + _SECONDS_TO_SETTLE
            while not self._is_settled() and time.monotonic() < deadline:
                time.sleep(_LOOK_SECONDS)
            self._traffic.start(self._resources)
            self._began = self._traffic.began
        end = self._end() if seconds is None else self.time + seconds
        while self.time < end or (seconds is None and self._traffic.open_requests):
            time.sleep(
                max(0, min(_LOOK_SECONDS, min(self._next_due(), max(end, self.time)) - self.time))
                or _MOMENT
            )
            self._fire()

    @contextmanager
    def following_events(self) -> Iterator[None]:
        """Starts the clock without any traffic, and lets the events happen. It is not public."""
        self._began, stop = time.monotonic(), threading.Event()

        def follow() -> None:
            while not stop.wait(max(0, min(self._next_due() - self.time, _LOOK_SECONDS))):
                self._fire()

        with ThreadPoolExecutor(1) as thread:
            following = thread.submit(follow)
            try:
                yield
            finally:
                stop.set()
            following.result()

    def pause(self, seconds: float) -> None:
        time.sleep(seconds)

    def streams(self) -> list[Delivery]:
        """For each stream, in the topology's order: what was sent, and what each host has got."""
        return self._traffic.deliveries()

    def requests(self, client: str) -> tuple[Seconds, Seconds]:
        """When each of a client's requests starts, and its response time: NaN if it has none."""
        check_known("client", client, self._traffic.requests)
        starts, times = self._traffic.requests[client]
        return starts, times.copy()

    def ended_requests(self, client: str) -> Seconds:
        return self.requests(client)[1][self._traffic.ended[client]]

    def join(self, host: str, group: str, source: str | None = None) -> None:
        """Lets a host join a group with `membership`, for any source or for the host `source`."""
        check_member(self.plan.topology, host, group, source)
        if (key := (host, address := parse_address(group), source)) not in self._members:
            self._members[key] = sock = self._resources.enter_context(
                open_socket(self.hosts[host], address)
            )
            only = self.addressing.address(source, address.version) if source else None
            join_group(sock, address, only)

    def leave(self, host: str, group: str, source: str | None = None) -> None:
        """Undoes `join`."""
        check_member(self.plan.topology, host, group, source)
        if sock := self._members.pop((host, parse_address(group), source), None):
            sock.close()

    def replug(self, workload: str, router: str, downtime: float = 0) -> float:
        """A hypervisor's part of a move: takes a workload's link down, and brings it up at another
        router `downtime` seconds later. Returns the seconds that this took."""
        workloads = self.plan.topology.workloads
        check_known("workload", workload, workloads)
        if router not in (routers := workloads[workload].routers):
            raise InputError(f"{workload} cannot run on {router!r}; {suggest(router, routers)}")
        start, there = time.monotonic(), self.namespaces[router]
        self.namespaces[self._plugged[workload]].call(
            "unplug", name=workload, to_namespace=there.number
        )
        self._plugged[workload] = router
        time.sleep(max(0, start + downtime - time.monotonic()))
        there.call("configure", interfaces={workload: {}}, gateways=[])
        return time.monotonic() - start

    def set_link(self, router: str, peer: str, up: bool, number: int | None = None) -> None:
        """Cuts the veths between a router and another node, or restores them. Of parallel links,
        `number` chooses one, from 1."""
        links = self.addressing.links_between(router, peer, number)
        ends = [end for end in links if router in self.routers and end.link.driver != "tap"]
        if not ends:
            raise InputError(f"no veth joins a router {router!r} to {peer!r}; name the ends of one")
        for end in ends:
            self._set_end(end, up)

    def close(self) -> None:
        """Stops the routers and all programs, and removes the namespaces."""
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _is_settled(self) -> bool:
        """A solicitation or a health check that was sent while the lab came up may be lost."""
        topology = self.plan.topology
        balancers = {
            name for one in topology.services for name in one.balancers if topology.requests
        }
        states = (one.health for name in balancers for one in servers(self.routers[name]))
        held = (one.counters().features.get("held_by_neighbours") for one in self.routers.values())
        return not any(held) and {*states} <= {"up", "unchecked"}

    def _set_end(self, end: Attachment, up: bool) -> None:
        if up:
            self.namespaces[end.node].call("configure", interfaces={end.name: {}}, gateways=[])
        else:
            self.namespaces[end.node].call("take_down", name=end.name)

    def _check_event(self, event: Event) -> None:
        topology = self.plan.topology
        for link in (topology.links[number - 1] for number in links_of(event, topology)):
            if {*link.ends} <= topology.hosts.keys() or (link.driver == "tap" and not event.change):
                raise InputError("in a lab, that takes a veth with a router at one end; use one")

    def _set_link(self, number: int, up: bool) -> None:
        self._set_end(self.addressing.pairs[number - 1][0], up)

    def _set_conditions(self, number: int, conditions: Conditions) -> None:
        for name, keys in impairments(self.plan, number, conditions).items():
            both = {**(section_of(self.routers[name].core.settings, "impair") or {}), **keys}
            put_section(self.plan, name, self.routers[name], "impair", both)

    def _probe(self, source: str, address: IPAddress, port: int, tcp: bool) -> None:
        kind = socket.SOCK_STREAM if tcp else socket.SOCK_DGRAM
        with open_socket(self.hosts[source], address, kind=kind) as sock:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sock.bind(("", PROBE_PORT))
            with suppress(BlockingIOError):  # a SYN has left then
                sock.connect((str(address), port))
                sock.send(b"")

    def _interface_place(self, end: Attachment) -> Namespace:
        """A TAP is the host's interface, and the router holds its other end."""
        owner = self.addressing.peer(end) if end.link.driver == "tap" else end
        return self.namespaces[owner.node]

    def _start_p4(
        self, name: str, config: Config, far_ends: dict[str, Namespace], resources: ExitStack
    ) -> LiveRouter:
        from dataplane.lab.switch import Switch, SwitchedRouter

        namespace, program = self.namespaces[name], self.plan.topology.routers[name].p4
        host = Host(name, namespace, self.addressing, self.plan.folder)
        switch = resources.enter_context(Switch(host, config, program))
        return SwitchedRouter(config, switch, namespace, far_ends)

    def _await_links(self) -> None:
        for namespace in self.namespaces.values():
            namespace.call("await_links")
        for name in self.routers:
            failure = f"the ports of {name} do not come up"
            wait_until(partial(self._is_linked, name), failure, _SECONDS_TO_COME_UP)

    def _is_linked(self, router: str) -> bool:
        away = {workload for workload, host in self._plugged.items() if host != router}
        ports = self.routers[router].counters().ports
        return all(one.up or port in away for port, one in ports.items())
