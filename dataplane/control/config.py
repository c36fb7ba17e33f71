"""A router's configuration, from TOML or from Python."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field

from dataplane import balance, bier, impair, meter, mobility, srv6
from dataplane.control.fleet import settings as fleet
from dataplane.engine.listing import read_routes
from dataplane.engine.native import lib
from dataplane.engine.registry import Registry
from dataplane.engine.routes import MAX_ROUTES
from dataplane.engine.settings import Icmp, Port, Settings
from dataplane.files.storage import check_version, parse_toml, read_text
from dataplane.inputs import InputError, Model, Name, Whole, located, suggest

VERSION = 1
BUILT_IN = (srv6, balance, bier, mobility, impair, meter, fleet)


def built_in() -> Registry:
    registry = Registry()
    for module in BUILT_IN:
        registry.add(module)
    return registry


class _Core(Model):
    ports: Mapping[Name, Port] = {}
    routes: Annotated[tuple[Any, ...], Field(max_length=MAX_ROUTES)] = ()
    plugins: tuple[Any, ...] = ()
    icmp: Icmp = Icmp()
    workers: Annotated[Whole, Field(ge=1, le=lib.DP_MAX_WORKERS)] = 1
    cpus: tuple[Annotated[Whole, Field(ge=0, le=65535)], ...] = ()


class Config(Settings):
    """Takes the keys of a router's file, as plain data or as typed objects."""

    def __init__(self, **keys: Any) -> None:
        self._read(keys, Path(), "")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Reads a file. Plugins' paths in it count from its folder."""
        with located(path):
            keys = parse_toml(read_text(Path(path)), VERSION)
        return cls._from_keys(keys, Path(path).parent, str(path))

    @classmethod
    def from_toml(cls, text: str) -> Self:
        return cls(**parse_toml(text, VERSION))

    @classmethod
    def _from_keys(cls, keys: Mapping[str, Any], folder: Path, origin: str) -> Self:
        config = cls.__new__(cls)
        with located(origin):
            config._read(dict(keys), folder, origin)
        return config

    def _changed(self, keys: Mapping[str, Any]) -> Self:
        """With other values for some keys, and the plugins and routes as they are loaded."""
        config = type(self).__new__(type(self))
        config._read(self._source | dict(keys), Path(), "", self)
        return config

    def _read(
        self, keys: dict[str, Any], folder: Path, origin: str, loaded: Self | None = None
    ) -> None:
        self._source = dict(keys)
        check_version(keys.pop("version", VERSION), VERSION)
        _check_misplaced(keys)
        if isinstance(keys.get("routes"), str):
            keys["routes"] = [keys["routes"]]
        core = _Core._checked({key: keys.pop(key) for key in _Core._keys().keys() & keys.keys()})
        if not 1 <= len(core.ports) <= lib.DP_MAX_PORTS:
            raise InputError(
                f"ports: a router has 1 to {lib.DP_MAX_PORTS}; give each a table like [ports.eth0]"
            )
        if core.cpus and len(core.cpus) != core.workers:
            raise InputError(f"cpus: give one for each worker, or set workers = {len(core.cpus)}")
        _check_interfaces(core.ports)
        registry = loaded.registry if loaded else built_in()
        for index, plugin in enumerate(() if loaded else core.plugins):
            with located(f"plugins[{index}]"):
                registry.add(plugin, folder)
        sections = {}
        for name, data in keys.items():
            section = registry.section(name)
            if section is None:
                known = [*_Core._keys(), *registry.sections]
                raise InputError(f"unknown key {name!r:.100}; {suggest(name, known)}")
            sections[name] = (section, section.check(data))
        pairs = zip(loaded._source.get("routes", ()), loaded.routes, strict=True) if loaded else ()
        parsed = {line: route for line, route in pairs if isinstance(line, str)}
        own = {address.ip for port in core.ports.values() for address in port.addresses}
        read = list(read_routes(core.routes, registry, own, parsed, origin))
        routes = tuple(route for _, route in read)
        if "routes" in self._source:  # commands show and change them one by one
            self._source["routes"] = [line for line, _ in read]
        super().__init__(
            core.ports, routes, core.icmp, sections, registry, origin, core.workers, core.cpus
        )


def _check_misplaced(keys: Mapping[str, Any]) -> None:
    """In TOML a key that is written below a [table] line belongs to that table."""
    ports = keys.get("ports")
    for name, port in ports.items() if isinstance(ports, Mapping) else ():
        for key in ("routes", "plugins", "workers", "cpus"):
            if isinstance(port, Mapping) and key in port:
                raise InputError(f"ports.{name}.{key}: move `{key}` above the first [table] line")


def _check_interfaces(ports: Mapping[str, Port]) -> None:
    users: dict[tuple[str, int | None], str] = {}
    for name, port in ports.items():
        sharers = (
            one for one in ports if (ports[one].interface or one) == (port.interface or name)
        )
        if port.driver == "xdp" and (port.hotplug or len([*sharers]) > 1):
            raise InputError(
                f'ports.{name}: XDP cannot share an interface or hotplug; use driver = "packet"'
            )
        other = users.setdefault((port.interface or name, port.vlan), name)
        if other != name and port.driver == "packet":
            raise InputError(f"ports.{name}: {other} has the same interface; give one a `vlan`")
