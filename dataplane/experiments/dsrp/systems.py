"""Runs DSRP in a lab: a controller's process for each system, and each router as a node."""

import secrets
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

import tomli_w

from dataplane.dsrp import Client, Node, NodeSettings
from dataplane.dsrp.messages import Query
from dataplane.experiments import SERVICES
from dataplane.experiments.services import READY_PORT
from dataplane.inputs import checked
from dataplane.lab.host import Process
from dataplane.lab.lab import Lab
from dataplane.lab.waiting import wait_until
from dataplane.topology import Topology
from dataplane.topology.extending import with_hosts

_FIRST_PORT = 7400


class Systems:
    """A router's system is its name's first letter. Each service stamps its name on datagrams, and
    each of the `ends` has a host with the addresses that are given."""

    def __init__(
        self,
        topology: Topology,
        services: Mapping[str, Sequence[str]],
        ends: Mapping[str, Sequence[str]],
    ) -> None:
        sites = [
            *((node, None) for node in ends),
            *((node, name) for name, nodes in services.items() for node in nodes),
        ]
        extended, self.hosts = with_hosts(topology, sites)
        hosts = {"management": {}, **extended.hosts} | {
            self.hosts[node, None]: {"addresses": some} for node, some in ends.items()
        }
        self._topology, self._secret = topology, secrets.token_hex(16)
        names = sorted({router[0] for router in topology.routers})
        self.addresses = {
            name: f"[::1]:{_FIRST_PORT + number}" for number, name in enumerate(names)
        }
        self.controllers: dict[str, Process] = {}
        self.nodes: dict[str, Node] = {}
        with ExitStack() as resources:
            self._folder = Path(resources.enter_context(tempfile.TemporaryDirectory()))
            self.lab = resources.enter_context(
                Lab(checked(Topology, dict(extended) | {"hosts": hosts}))
            )
            resources.callback(self._close_nodes)
            for name in names:
                self.start_controller(name)
            stampers = [
                (self.lab.hosts[host], name) for (_, name), host in self.hosts.items() if name
            ]
            for host, name in stampers:
                host.start([*SERVICES, "stamp", name])
            for host, _ in stampers:
                host.wait_for_port(READY_PORT)
            for router in topology.routers:
                self.start_node(router)
            wait_until(
                lambda: all(map(self._is_whole, names)), "the nodes and peers do not all connect"
            )
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def client(self, system: str) -> Client:
        return Client(self.addresses[system], self._secret, self.lab.hosts["management"].socket)

    def start_controller(self, system: str) -> None:
        peers = {
            name: {"address": self.addresses[name], "secret": self._secret[::-1]}
            for name in self._peers(system)
        }
        keys = {
            "version": 1,
            "system": system,
            "listen": self.addresses[system],
            "secret": self._secret,
            "peers": peers,
        }
        (file := self._folder / f"{system}.toml").write_text(tomli_w.dumps(keys))
        command = [sys.executable, "-m", "dataplane", "dsrp", "controller", file]
        self.controllers[system] = self.lab.hosts["management"].start(command)

    def start_node(self, router: str) -> None:
        lab = self.lab
        keys = {
            "name": router,
            "controller": self.addresses[router[0]],
            "secret": self._secret,
            "locator": lab.addressing.locator(router),
            "links": self._neighbours(router),
            "services": {
                name: {"via": lab.address(host), "cost": 0.001}
                for (at, name), host in self.hosts.items()
                if name and at == router
            },
        }
        self.nodes[router] = Node(
            checked(NodeSettings, keys), lab.routers[router], lab.hosts["management"].socket
        )

    def _close_nodes(self) -> None:
        for node in self.nodes.values():
            node.close()

    def _neighbours(self, router: str) -> list[str]:
        return [
            link.ends[link.ends[0] == router]
            for link in self._topology.links
            if router in link.ends
        ]

    def _peers(self, system: str) -> set[str]:
        own = (router for router in self._topology.routers if router[0] == system)
        return {other[0] for router in own for other in self._neighbours(router)} - {system}

    def _is_whole(self, system: str) -> bool:
        with suppress(ConnectionError):
            status = self.client(system).ask(Query())
            links = {name: set(report.links) for name, report in status.nodes.items()}
            own = {
                name: set(self._neighbours(name))
                for name in self._topology.routers
                if name[0] == system
            }
            return (links, set(status.peers)) == (own, self._peers(system))
        return False
