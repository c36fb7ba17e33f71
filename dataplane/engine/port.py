"""A port's settings, and what its driver knows of its link."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from ipaddress import IPv4Interface, IPv6Address, IPv6Interface
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from dataplane.engine.native import lib, mac_bytes
from dataplane.inputs import (
    MAIN_TABLE,
    Address,
    BoundedModel,
    InputError,
    IPAddress,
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
    ebpf: Annotated[Literal["tc", "xdp"], Lower] | None = None
    interface: Name | None = None
    addresses: tuple[PortAddress, ...] = ()
    external: bool = False
    shared: bool = False
    transit: bool = True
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

    @model_validator(mode="before")
    @classmethod
    def _imply_driver(cls, keys: Any) -> Any:
        is_xdp = isinstance(keys, Mapping) and str(keys.get("ebpf")).lower() == "xdp"
        return {"driver": "xdp", **keys} if is_xdp else keys

    @model_validator(mode="after")
    def _check_ebpf(self) -> Self:
        if self.ebpf and (self.ebpf == "xdp") != (self.driver == "xdp"):
            fitting = "xdp" if self.driver == "xdp" else "tc"
            raise InputError(f'the driver "{self.driver}" goes with ebpf = "{fitting}"; use that')
        if self.ebpf and self.vlan:
            raise InputError(
                "the eBPF programs take untagged frames only; "
                "remove `ebpf`, or use the kernel's VLAN device, such as eth0.7, in place of `vlan`"
            )
        return self

    @model_validator(mode="after")
    def _check_shared(self) -> Self:
        fixes = {
            "addresses": "give them to the interface with `ip address add`",
            "mac": "set it with `ip link set`",
            "vlan": "share the kernel's VLAN device, such as eth0.7",
            "hotplug": "add the port with `dataplane port add` once the interface is there",
        }
        for key in (key for key in fixes if self.shared and getattr(self, key)):
            raise InputError(f"a shared port has no `{key}` of its own; {fixes[key]}")
        if not (self.transit or self.shared):
            raise InputError("only a shared port can leave transit traffic to Linux; add `shared`")
        if self.shared and self.driver == "tap":
            raise InputError("the router's own TAP cannot be shared; remove `driver`")
        return self

    def subnets(self) -> list[IPv4Interface | IPv6Interface]:
        """The addresses that lead to a route, which link-local ones do not."""
        return [own for own in self.addresses if own.version == 4 or not own.is_link_local]


@dataclass(frozen=True)
class OnHost:
    """What Linux has on a port's interface, where it gets the same frames as the router."""

    addresses: tuple[IPv4Interface | IPv6Interface, ...] = ()
    others: tuple[IPAddress, ...] = ()  # that it also takes packets for there
    neighbours: Mapping[IPAddress, str] = field(default_factory=dict)  # the static ones
    table: int = MAIN_TABLE  # of its VRF

    def added_to(self, port: Port) -> Port:
        """The settings that the router works with."""
        if not port.shared or self == OnHost():
            return port
        neighbours = {**self.neighbours, **port.neighbours}
        table = port.table if self.table == MAIN_TABLE else self.table
        return port.model_copy(
            update={"addresses": self.addresses, "neighbours": neighbours, "table": table}
        )


class Selector(NamedTuple):
    """Packets that a feature takes from a shared port, although they are sent to the host. It has
    one address or both. For the routing header it stands for any SRH, and the port is unused."""

    protocol: int
    source: IPAddress | None = None
    destination: IPAddress | None = None
    port: int = 0  # the destination's
    port_mask: int = 0xFFFF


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
