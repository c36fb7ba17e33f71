"""A topology, made ready to run."""

from pathlib import Path
from typing import Any

from dataplane.control.config import Config
from dataplane.inputs import InputError, located
from dataplane.topology import Topology
from dataplane.topology.addressing import Addressing
from dataplane.topology.protocols import Speaker
from dataplane.topology.routing import Routing


class Plan:
    """Its addresses, and each router's configuration. Only one that is `live` has daemons."""

    def __init__(self, topology: Topology, live: bool = False) -> None:
        self.topology = topology
        self.addressing = Addressing(topology)
        self.folder = (topology.loaded_from.parent if topology.loaded_from else Path()).resolve()
        self.keys: dict[str, dict[str, Any]] = {}
        self.host_keys: dict[str, dict[str, Any]] = {}  # of the engines in hosts
        with located(topology.loaded_from):
            for index, command in enumerate(topology.commands):
                with located(f"commands[{index}]"):
                    self.addressing.expand(command.run)
            self.is_dynamic = live and bool(topology.routing and topology.routers)
            self.routing = routing = (
                Routing(self.addressing, self.is_dynamic) if topology.routers else None
            )
            for name in topology.routers:
                assert routing
                with located(f"routers.{name}"):
                    self.keys[name] = routing.configuration(name)
            plugins = [
                str(self.folder / one) if isinstance(one, str | Path) else one
                for one in topology.plugins
            ]
            for name in (name for name, host in topology.hosts.items() if host.bier):
                with located(f"hosts.{name}"):
                    if not routing:
                        raise InputError("`bier` needs a router; add one")
                    self.host_keys[name] = routing.host_configuration(name) | {"plugins": plugins}

    def config(self, router: str, **changes: Any) -> Config:
        path = self.topology.loaded_from
        origin = f"{path}: routers.{router}" if path else f"routers.{router}"
        return Config.from_keys(self.keys[router] | changes, self.folder, origin)

    def daemon_config(self, router: str) -> str:
        assert self.routing
        return Speaker(self.addressing, router, self.routing.announced(router)).configuration()
