"""The ports of one configuration, and what the compiler asks about them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from ipaddress import IPv6Interface, ip_network

from dataplane.engine.port import OnHost, Port
from dataplane.engine.workers.group import no_port
from dataplane.inputs import MAIN_TABLE, InputError, IPAddress


@dataclass(frozen=True)
class Attachment:
    """What a port has got from being opened."""

    index: int
    mac: str
    mtu: int
    link_local: IPv6Interface
    on_host: OnHost


class Ports:
    def __init__(self, settings: Mapping[str, Port], attached: Mapping[str, Attachment]) -> None:
        self._settings, self._attached = settings, attached
        self._positions = {name: position for position, name in enumerate(settings)}
        self._names = {one.index: name for name, one in attached.items()}

    def all(self) -> tuple[tuple[str, Port], ...]:
        return tuple(self._settings.items())

    def has(self, name: str) -> bool:
        return name in self._settings

    def attachment(self, name: str) -> Attachment:
        if name not in self._settings:
            raise no_port(name, self._settings)
        return self._attached[name]

    def index(self, name: str) -> int:
        return self.attachment(name).index

    def settings(self, name: str) -> Port:
        self.attachment(name)
        return self._settings[name]

    def name_at(self, index: int) -> str:
        if index not in self._names:
            raise InputError("its port is removed; remove its routes too")
        return self._names[index]

    def on_interface(self, interface: str) -> str | None:
        """The port that gets a Linux interface's untagged frames."""
        usable = (
            name for name, port in self._settings.items() if port.driver != "tap" and not port.vlan
        )
        return next(
            (one for one in usable if (self._settings[one].interface or one) == interface), None
        )

    def position(self, name: str) -> int:
        """In the configuration."""
        return self._positions.get(name, 0)

    def table_of(self, name: str) -> int:
        return self.settings(name).table

    def static_mac(self, name: str, address: IPAddress) -> str | None:
        return self.settings(name).neighbours.get(address)

    def identity(self) -> str:
        """What differs between routers, and stays when one is restarted."""
        addresses = sorted(
            str(own.ip)
            for port in self._settings.values()
            for own in port.addresses
            if not port.shared
        )
        return " ".join(addresses or (self._attached[name].mac for name in self._settings))

    def own_address(self, version: int) -> IPAddress | None:
        """The router's first address in the main table; inside the domain, if it has one there."""
        return self._first_addresses.get(version)

    def is_own(self, address: IPAddress) -> bool:
        """Whether a port has it."""
        return address in self._addresses

    def on_link(self, via: IPAddress, table: int = MAIN_TABLE) -> list[str]:
        """The ports on whose link `via` is; those of that routing table first."""
        names = set[str]()
        for host_bits, links in self._links[via.version].items():
            names.update(links.get(int(via) >> host_bits, ()))
        return sorted(
            names, key=lambda name: (self._settings[name].table != table, self._positions[name])
        )

    def towards(
        self, via: IPAddress, dev: str | None, onlink: bool = False, table: int = MAIN_TABLE
    ) -> str:
        """Checks that `via` can be a neighbour on `dev`, or finds the port on which it is."""
        if dev is not None:
            self.attachment(dev)
        check_unicast(via)
        found = next((name for name in self.on_link(via, table) if dev in (None, name)), None)
        name = found or dev
        if name and self._settings[name].shared:  # its addresses come and go
            return name
        if name and (name, via) in self._own:
            raise InputError(f"{via} is this router's own address; name the neighbour's")
        if found:
            return found
        if dev is None:
            raise InputError(f"{via} is in no port's subnet; add `dev PORT`, or fix the address")
        numbered = any(own.version == via.version for own in self._settings[dev].subnets())
        if numbered and not onlink and not via.is_link_local:
            raise InputError(f"{via} is in no subnet of {dev}; fix it, or add `onlink` to a route")
        return dev

    @cached_property
    def _first_addresses(self) -> dict[int, IPAddress]:
        ports = sorted(self._settings.values(), key=lambda port: port.external)
        own = [one.ip for port in ports if port.table == MAIN_TABLE for one in port.subnets()]
        return {address.version: address for address in reversed(own)}

    @cached_property
    def _own(self) -> set[tuple[str, IPAddress]]:
        return {(name, own.ip) for name, port in self._settings.items() for own in port.addresses}

    @cached_property
    def _addresses(self) -> set[IPAddress]:
        return {address for _, address in self._own}

    @cached_property
    def _links(self) -> dict[int, dict[int, dict[int, set[str]]]]:
        """The ports of subnets and static neighbours: by IP version, host bits and the others."""
        links: dict[int, dict[int, dict[int, set[str]]]] = {4: {}, 6: {}}
        for name, port in self._settings.items():
            subnets = [own.network for own in port.subnets()]
            for prefix in (*subnets, *map(ip_network, port.neighbours)):
                host_bits = prefix.max_prefixlen - prefix.prefixlen
                alike = links[prefix.version].setdefault(host_bits, {})
                alike.setdefault(int(prefix.network_address) >> host_bits, set()).add(name)
        return links


def check_unicast(via: IPAddress) -> None:
    if via.is_multicast or via.is_unspecified or via.is_loopback:
        raise InputError(f"{via} cannot be a neighbour; use a unicast address")


def check_interfaces(ports: Mapping[str, Port]) -> None:
    users: dict[tuple[str, int | None], str] = {}
    for name, port in ports.items():
        sharers = (
            one for one in ports if (ports[one].interface or one) == (port.interface or name)
        )
        if port.driver == "xdp" and (port.hotplug or len([*sharers]) > 1):
            fix = 'ebpf = "tc", and no `driver`' if port.ebpf else 'driver = "packet"'
            raise InputError(f"ports.{name}: XDP cannot share an interface or hotplug; use {fix}")
        other = users.setdefault((port.interface or name, port.vlan), name)
        if other != name and port.driver == "packet":
            raise InputError(f"ports.{name}: {other} has the same interface; give one a `vlan`")
