"""A router's configuration, from TOML or from Python."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field

from dataplane.engine.native import lib
from dataplane.engine.port import Port
from dataplane.engine.rib.listing import read_routes
from dataplane.engine.rib.ports import check_interfaces
from dataplane.engine.rib.routes import MAX_ROUTES
from dataplane.engine.rib.settings import Icmp, Settings
from dataplane.features import built_in
from dataplane.files.storage import check_version, parse_toml, read_text
from dataplane.inputs import (
    Finite,
    InputError,
    Model,
    Name,
    Whole,
    checked,
    keys_of,
    located,
    suggest,
)

VERSION = 1


class EngineKeys(Model):
    ports: Mapping[Name, Port] = {}
    routes: Annotated[tuple[Any, ...], Field(max_length=MAX_ROUTES)] = ()
    plugins: tuple[Any, ...] = ()
    icmp: Icmp = Icmp()
    workers: Annotated[Whole, Field(ge=1, le=lib.DP_MAX_WORKERS)] = 1
    cpus: tuple[Annotated[Whole, Field(ge=0, le=65535)], ...] = ()
    poll: Annotated[Finite, Field(ge=0, le=1)] = 0


class Config(Settings):
    """Takes the keys of a router's file, as plain data or as typed objects."""

    def __init__(self, **keys: Any) -> None:
        self._read(keys, Path(), "")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Reads a file. Plugins' paths in it count from its folder."""
        with located(path):
            keys = parse_toml(read_text(Path(path)), VERSION)
        return cls.from_keys(keys, Path(path).parent, str(path))

    @classmethod
    def from_toml(cls, text: str) -> Self:
        return cls(**parse_toml(text, VERSION))

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any], folder: Path, origin: str) -> Self:
        """For the other packages of dataplane; it is not public."""
        config = cls.__new__(cls)
        with located(origin):
            config._read(dict(keys), folder, origin)
        return config

    def _read(self, keys: dict[str, Any], folder: Path, origin: str) -> None:
        given: dict[str, object] = {
            key: keys[key] for key in ("plugins", "icmp", "workers", "cpus", "poll") if key in keys
        }
        check_version(keys.pop("version", VERSION), VERSION)
        _check_misplaced(keys)
        if isinstance(keys.get("routes"), str):
            keys["routes"] = [keys["routes"]]
        core = checked(
            EngineKeys, {key: keys.pop(key) for key in keys_of(EngineKeys).keys() & keys.keys()}
        )
        if not 1 <= len(core.ports) <= lib.DP_MAX_PORTS:
            raise InputError(
                f"ports: a router has 1 to {lib.DP_MAX_PORTS}; give each a table like [ports.eth0]"
            )
        if core.cpus and len(core.cpus) != core.workers:
            raise InputError(f"cpus: give one for each worker, or set workers = {len(core.cpus)}")
        check_interfaces(core.ports)
        registry = built_in()
        for index, plugin in enumerate(core.plugins):
            with located(f"plugins[{index}]"):
                registry.add(plugin, folder)
        sections = {}
        for name, data in keys.items():
            section = registry.section(name)
            if section is None:
                known = [*keys_of(EngineKeys), *registry.sections]
                raise InputError(f"unknown key {name!r:.100}; {suggest(name, known)}")
            sections[name] = (section, section.check(data))
        own = {address.ip for port in core.ports.values() for address in port.addresses}
        routes = read_routes(core.routes, registry, own, origin)
        super().__init__(
            core.ports,
            routes,
            core.icmp,
            sections,
            registry,
            origin,
            core.workers,
            core.cpus,
            core.poll,
            given,
        )


def _check_misplaced(keys: Mapping[str, Any]) -> None:
    """In TOML a key that is written below a [table] line belongs to that table."""
    ports = keys.get("ports")
    for name, port in ports.items() if isinstance(ports, Mapping) else ():
        for key in ("routes", "plugins", "workers", "cpus", "poll"):
            if isinstance(port, Mapping) and key in port:
                raise InputError(f"ports.{name}.{key}: move `{key}` above the first [table] line")
