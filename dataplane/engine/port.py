"""A port's settings, and what its driver knows of its link."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv4Interface, IPv6Address, IPv6Interface
from typing import Annotated, Any, Literal

from pydantic import Field

from dataplane.engine.native import lib, mac_bytes
from dataplane.inputs import (
    MAIN_TABLE,
    Address,
    BoundedModel,
    Lower,
    Mac,
    Mtu,
    Name,
    PortAddress,
    Table,
    Whole,
)

DEFAULT_MTU = 1500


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


class Offloads(IntEnum):
    """`enum dp_offloads`."""

    NONE = lib.DP_NO_OFFLOADS
    HARDWARE = lib.DP_OFFLOADS_IN_HARDWARE
    SOFTWARE = lib.DP_OFFLOADS_IN_SOFTWARE
    WITH_SRH = lib.DP_OFFLOADS_WITH_SRH


@dataclass(frozen=True)
class Link:
    """What a driver knows of its port."""

    mac: str
    mtu: int = DEFAULT_MTU
    up: bool = True
    offloads: Offloads = Offloads.NONE
    guesses_gso_size: bool = False


def link_local(mac: str) -> IPv6Interface:
    """RFC 4291 appendix A."""
    own = mac_bytes(mac)
    identifier = bytes([own[0] ^ 2]) + own[1:3] + b"\xff\xfe" + own[3:]
    return IPv6Interface((IPv6Address(b"\xfe\x80" + bytes(6) + identifier), 64))
