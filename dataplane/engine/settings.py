"""A router's settings, checked and typed."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from ipaddress import IPv4Interface, IPv6Interface
from typing import Annotated, Any, Literal

from pydantic import Field

from dataplane.engine.plugins import Section
from dataplane.engine.registry import Registry
from dataplane.engine.routes import Route
from dataplane.inputs import (
    MAIN_TABLE,
    Address,
    BoundedModel,
    Lower,
    Mac,
    Model,
    Mtu,
    Name,
    PortAddress,
    Table,
    Whole,
)


class Port(BoundedModel):
    """A port. `mac` and `mtu` default to the interface's, and `interface` to the port's name."""

    driver: Annotated[Literal["packet", "tap", "xdp"], Lower] = "packet"
    interface: Name | None = None
    addresses: tuple[PortAddress, ...] = ()
    external: bool = False
    mac: Mac | None = None
    mtu: Mtu | None = None
    vlan: Annotated[Whole, Field(ge=1, le=4094)] | None = None
    table: Table = MAIN_TABLE
    offloads: bool = True
    srh_offloads: bool | None = None
    hotplug: bool = False
    neighbours: Mapping[Address, Mac] = Field(default_factory=dict)
    ingress: tuple[Any, ...] = ()
    egress: tuple[Any, ...] = ()

    def subnets(self) -> list[IPv4Interface | IPv6Interface]:
        """The addresses that lead to a route, which link-local ones do not."""
        return [own for own in self.addresses if own.version == 4 or not own.is_link_local]


class Icmp(Model):
    """The limit on ICMP errors, a second and at once."""

    rate: Annotated[Whole, Field(ge=1, le=10**9)] = 1000
    burst: Annotated[Whole, Field(ge=0, le=10**6)] = 100


@dataclass(frozen=True)
class Settings:
    ports: Mapping[str, Port]
    routes: tuple[Route, ...]
    icmp: Icmp
    sections: Mapping[str, tuple[Section, Any]]
    registry: Registry
    origin: str  # what messages call the configuration
    workers: int
    cpus: tuple[int, ...]  # by worker, or none

    def _with(self, **changes: Any) -> "Settings":
        return Settings(**{one.name: getattr(self, one.name) for one in fields(Settings)} | changes)
