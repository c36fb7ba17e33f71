"""The SIDs of RFC 8986 section 4: `encap seg6local`."""

from ipaddress import IPv4Address, IPv6Address
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, behaviour
from dataplane.engine.rib.ports import Ports
from dataplane.engine.rib.setup import Setup
from dataplane.inputs import (
    Address6,
    InputError,
    IPAddress,
    Lower,
    Name,
    Table,
    Whole,
    parse_ipv4,
    parse_ipv6,
)
from dataplane.srv6.headend import Policy
from dataplane.srv6.keys import keyring_of
from dataplane.srv6.steering import fill_insertion, fill_tunnel

_END, _DECAP = CFunction("dp_srv6_end", parallel=True), CFunction("dp_srv6_decap", parallel=True)
_FLAVOURS = {"psp": lib.DP_PSP, "usp": lib.DP_USP, "usd": lib.DP_USD, "next-csid": lib.DP_NEXT_CSID}
_EITHER = lib.DP_IPV6_PAYLOAD | lib.DP_IPV4_PAYLOAD
Bits = Annotated[Whole, Field(ge=8, le=120, multiple_of=8)]


def _endpoint(setup: Setup, payloads: int = _EITHER) -> CData:
    fields = {"keyring": keyring_of(setup).c, "payloads": payloads}
    return setup.new("struct dp_endpoint *", fields)


def _use_table(endpoint: CData, table: int, setup: Setup) -> CData:
    endpoint.way, endpoint.table = lib.DP_BY_TABLE, setup.table_id(table)
    return endpoint


def port_of(neighbour: IPAddress, oif: str | None, setup: Setup) -> str | None:
    """The port on whose link a next hop is. The route's `dev` only settles doubts."""
    ports, dev = setup.ask_ports(Ports.on_link, neighbour), setup.site.dev
    if not oif and (dev in ports or (neighbour.is_link_local and not ports)):
        oif = dev
    if oif or ports:
        return setup.port_towards(neighbour, oif or ports[0], onlink=True)
    if neighbour.is_link_local:
        raise InputError(f"{neighbour} could be on any link; add `oif PORT`")
    return None


def _use_adjacency(endpoint: CData, neighbour: IPAddress, oif: str | None, setup: Setup) -> CData:
    tables, endpoint.way = setup.tables, lib.DP_BY_ADJACENCY

    def check() -> None:
        entries = [unit.entry for unit in tables.behind(action)]
        ends = [end for end in entries if end.overhead or not end.leads_to]
        if entries[0].leads_to != (0,) and not all(end.next_hop for end in ends):
            raise InputError(f"{neighbour} is reached through no neighbour; add `oif PORT`")

    if port := port_of(neighbour, oif, setup):
        endpoint.table = tables.table(setup.ask_ports(Ports.table_of, port)).id
        action = setup.forward(neighbour, port)
    else:
        setup.check(action := setup.look_up(neighbour), check)
    endpoint.adjacency = action
    setup.lead_to(action)
    return endpoint


@behaviour("End", function=_END, offloads=True, sid=True)
class End(Action):
    """Moves on to the next segment (section 4.1). `lblen` and `nflen` are NEXT-CSID's, in bits."""

    flavors: tuple[Annotated[Literal["psp", "usp", "usd", "next-csid"], Lower], ...] = ()
    lblen: Bits = 32
    nflen: Bits = 16

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if "next-csid" not in self.flavors and self.model_fields_set & {"lblen", "nflen"}:
            raise InputError("`lblen` and `nflen` belong to a flavour; add `flavors next-csid`")
        if self.lblen + self.nflen > 128:
            raise InputError("`lblen` and `nflen` are more than an address together; lower them")
        return self

    def prepare(self, setup: Setup) -> CData:
        endpoint = _endpoint(setup)
        endpoint.flavours = sum(_FLAVOURS[name] for name in set(self.flavors))
        endpoint.block_size, endpoint.csid_size = self.lblen // 8, self.nflen // 8
        return endpoint


@behaviour("End.X", function=_END, offloads=True, sid=True)
class EndX(End):
    """End, and then to a neighbour (section 4.2)."""

    nh6: Address6
    oif: Name | None = None

    def prepare(self, setup: Setup) -> CData:
        return _use_adjacency(super().prepare(setup), self.nh6, self.oif, setup)


@behaviour("End.T", function=_END, offloads=True, sid=True)
class EndT(End):
    """End, and then by a routing table (section 4.3)."""

    table: Table

    def prepare(self, setup: Setup) -> CData:
        return _use_table(super().prepare(setup), self.table, setup)


@behaviour("End.B6.Encaps", function=_END, offloads=True, sid=True)
class EndB6Encaps(End, Policy):
    """End, and then into a tunnel (section 4.13)."""

    _reduced: ClassVar[bool] = False

    def prepare(self, setup: Setup) -> CData:
        endpoint = super().prepare(setup)
        endpoint.way = lib.DP_BY_TUNNEL
        fill_tunnel(ffi.addressof(endpoint, "tunnel"), self._srh(setup), setup, self._reduced)
        return endpoint


@behaviour("End.B6.Encaps.Red", function=_END, offloads=True, sid=True)
class EndB6EncapsRed(EndB6Encaps):
    """The same with a reduced SRH (section 4.14)."""

    _reduced = True


@behaviour("End.B6", function=CFunction("dp_srv6_end_b6", parallel=True), offloads=True, sid=True)
class EndB6(Policy):
    """Inserts a second SRH, which ends at this SID again, as Linux does."""

    def prepare(self, setup: Setup) -> CData:
        endpoint = _endpoint(setup)
        fill_insertion(ffi.addressof(endpoint, "insertion"), self._srh(setup), setup)
        return endpoint


def _cross_connect(neighbour: IPAddress, oif: str | None, setup: Setup) -> CData:
    endpoint = _endpoint(
        setup, lib.DP_IPV6_PAYLOAD if neighbour.version == 6 else lib.DP_IPV4_PAYLOAD
    )
    if not neighbour.is_unspecified:
        return _use_adjacency(endpoint, neighbour, oif, setup)
    if oif:
        raise InputError(
            f"{neighbour} stands for a route lookup, which `oif` cannot steer; remove it"
        )
    return endpoint


@behaviour("End.DX6", function=_DECAP, offloads=True, sid=True)
class EndDX6(Action):
    """Decapsulates IPv6 for a neighbour (section 4.4); with `::`, routes it."""

    nh6: Annotated[IPv6Address, PlainValidator(parse_ipv6)]
    oif: Name | None = None

    def prepare(self, setup: Setup) -> CData:
        return _cross_connect(self.nh6, self.oif, setup)


@behaviour("End.DX4", function=_DECAP, offloads=True, sid=True)
class EndDX4(Action):
    """Decapsulates IPv4 for a neighbour (section 4.5); with `0.0.0.0`, routes it."""

    nh4: Annotated[IPv4Address, PlainValidator(parse_ipv4)]
    oif: Name | None = None

    def prepare(self, setup: Setup) -> CData:
        return _cross_connect(self.nh4, self.oif, setup)


class _DecapToTable(Action):
    _payloads: ClassVar[int]
    table: Table | None = None
    vrftable: Table | None = None

    @model_validator(mode="after")
    def _check_table(self) -> Self:
        if (self.table is None) == (self.vrftable is None):
            raise InputError("it needs one routing table; put `table N` right after the action")
        return self

    def prepare(self, setup: Setup) -> CData:
        return _use_table(_endpoint(setup, self._payloads), self.table or self.vrftable or 0, setup)


@behaviour("End.DT6", function=_DECAP, offloads=True, sid=True)
class EndDT6(_DecapToTable):
    """Decapsulates IPv6 into a routing table (section 4.6)."""

    _payloads = lib.DP_IPV6_PAYLOAD


@behaviour("End.DT4", function=_DECAP, offloads=True, sid=True)
class EndDT4(_DecapToTable):
    """Decapsulates IPv4 into a routing table (section 4.7)."""

    _payloads = lib.DP_IPV4_PAYLOAD


@behaviour("End.DT46", function=_DECAP, offloads=True, sid=True)
class EndDT46(_DecapToTable):
    """Decapsulates either into a routing table (section 4.8)."""

    _payloads = _EITHER


@behaviour("End.DX2", function=CFunction("dp_srv6_end_dx2", parallel=True), sid=True)
class EndDX2(Action):
    """Decapsulates an Ethernet frame onto a port (section 4.9)."""

    oif: Name

    def prepare(self, setup: Setup) -> CData:
        endpoint = _endpoint(setup)
        endpoint.port = setup.entry.port = setup.port_index(self.oif)
        return endpoint
