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
from dataplane.topology import Event, Topology
from dataplane.topology.addressing import WORKLOAD_GATEWAY, Attachment
from dataplane.topology.events import check_member, links_of

# In a router's namespace only the router speaks.
_ROUTER_SYSCTLS = {"net.ipv6.conf.default.disable_ipv6": 1, "net.ipv4.ip_forward": 0}
_HOST_SYSCTLS = {
    "net.ipv6.conf.default.disable_ipv6": 0,
    "net.ipv6.conf.lo.disable_ipv6": 0,
    "net.ipv6.conf.default.accept_dad": 0,
    "net.ipv6.conf.default.router_solicitations": 0,
    "net.ipv6.conf.all.seg6_enabled": 1,
    "net.ipv6.conf.default.seg6_enabled": 1,
    "net.ipv4.conf.all.rp_filter": 0,
    "net.ipv4.conf.default.rp_filter": 0,
}
_SHARING_SYSCTLS = _HOST_SYSCTLS | {
    "net.ipv4.ip_forward": 1,
    "net.ipv6.conf.all.forwarding": 1,
    "net.ipv6.conf.default.keep_addr_on_down": 1,
}
# With netfilter on, a bridge loses GSO frames that carry an SRH. Not every kernel has the setting.
_OPTIONAL_SYSCTLS = {"net.bridge.bridge-nf-call-ip6tables": 0}
_SECONDS_TO_COME_UP, _LOOK_SECONDS, _MOMENT = 10, 0.1, 0.001
_SECONDS_TO_SETTLE = 3
_FIRST_WORKLOAD_INDEX = 100_000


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
                self._wire({name: config.workers for name, config in configs.items()})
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
                    self._configure_host(name)
            for number, name in enumerate(topology.workloads):
                self._configure_workload(name, number)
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

    def _wire(self, workers: dict[str, int]) -> None:
        routers = self.plan.topology.routers
        for name, namespace in self.namespaces.items():
            own = _SHARING_SYSCTLS if self.plan.is_dynamic else _ROUTER_SYSCTLS
            namespace.sysctl(own if name in routers else _HOST_SYSCTLS)
            namespace.sysctl(_OPTIONAL_SYSCTLS, optional=True)
        for first, second in self.addressing.pairs:
            queues = {}
            if first.link.driver == "xdp":  # each worker needs one
                count = max(workers.get(at.node, 1) for at in (first, second))
                queues = {"num_rx_queues": count, "num_tx_queues": count}
            if first.link.driver != "tap":
                end, peer = (
                    {"ifname": at.name, "address": at.mac, "mtu": at.link.mtu} | queues
                    for at in (first, second)
                )
                there = self.namespaces[second.node].number
                self.namespaces[first.node].call("veth", end=end, peer=peer, peer_namespace=there)
        for name in routers:
            veths = [end for end in self.addressing.attachments[name] if end.link.driver != "tap"]
            interfaces: dict[str, object] = {"lo": {}} | {
                end.name: {"addresses": [str(end.ipv6), str(end.ipv4)] * self.plan.is_dynamic}
                for end in veths
            }
            self.namespaces[name].call("configure", interfaces=interfaces, gateways=[])
            # bmv2 knows nothing of unfinished checksums and GSO frames.
            for far in map(self.addressing.peer, veths if routers[name].p4 else ()):
                self.namespaces[far.node].call("finish_checksums", name=far.name)

    def _start_p4(
        self, name: str, config: Config, far_ends: dict[str, Namespace], resources: ExitStack
    ) -> LiveRouter:
        from dataplane.lab.switch import Switch, SwitchedRouter

        namespace, program = self.namespaces[name], self.plan.topology.routers[name].p4
        host = Host(name, namespace, self.addressing, self.plan.folder)
        switch = resources.enter_context(Switch(host, config, program))
        return SwitchedRouter(config, switch, namespace, far_ends)

    def _configure_host(self, name: str) -> None:
        topology, addressing = self.plan.topology, self.addressing
        vips = [pool.vip for pool in topology.services if name in pool.all_servers]
        own = {addressing.sid(name), *topology.hosts[name].addresses, *vips}
        interfaces: dict[str, object] = {
            "lo": {"addresses": [f"{address}/{address.max_prefixlen}" for address in own]}
        }
        for end in addressing.attachments[name]:
            link = {"address": end.mac} if end.link.driver == "tap" else {}
            interfaces[end.name] = {"link": link, "addresses": [str(end.ipv6), str(end.ipv4)]}
        gateway = addressing.gateway(name)
        gateways = [str(gateway.ipv6.ip), str(gateway.ipv4.ip)] if gateway else []
        namespace = self.namespaces[name]
        try:
            namespace.call("configure", interfaces=interfaces, gateways=gateways)
            namespace.sysctl(topology.hosts[name].sysctls)
        except OSError as error:
            raise InputError(
                f"the kernel refuses its settings ({error.strerror}); fix them"
            ) from None
        plan = self.plan
        self.hosts[name] = Host(name, namespace, addressing, plan.folder, plan.host_keys.get(name))

    def _configure_workload(self, name: str, number: int) -> None:
        own, host = self.namespaces[name], self.namespaces[self._plugged[name]]
        # Linux takes up to a second over a veth's carrier, unless its ends have different indexes.
        end = {"ifname": name, "index": _FIRST_WORKLOAD_INDEX + number}
        host.call("veth", end=end, peer={"ifname": "eth0"}, peer_namespace=own.number)
        host.call("configure", interfaces={name: {}}, gateways=[])
        interfaces = {"lo": {}, "eth0": {"addresses": [f"{self.address(name)}/128"]}}
        own.call("configure", interfaces=interfaces, gateways=[f"{WORKLOAD_GATEWAY}%eth0"])
        self.hosts[name] = Host(name, own, self.addressing, self.plan.folder)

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
