"""The [bier] section."""

import re
from collections.abc import Mapping
from ipaddress import ip_network
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from dataplane.bier.ids import MAX_ID, Id, Ids, count_ids
from dataplane.bier.reliable.settings import Reliable
from dataplane.inputs import (
    Address,
    BoundedModel,
    InputError,
    IPNetwork,
    Model,
    Mtu,
    Name,
    Prefix,
    Whole,
)

MAX_BIFT_ID = 2**20 - 1
MAX_LISTED_IDS = 2**22
_LINK_SCOPE = ip_network("224.0.0.0/24")


def _routable_group(group: IPNetwork) -> IPNetwork:
    if not group.is_multicast:
        raise InputError(f"{group} is not a multicast group; use one like ff3e::1 or 239.1.1.1")
    first = group.network_address
    scope = first.packed[1] & 15 if group.version == 6 and group.prefixlen >= 16 else 15
    if scope <= 2 or (first in _LINK_SCOPE and group.prefixlen >= _LINK_SCOPE.prefixlen):
        raise InputError(f"{group} never leaves its link; use a group like ff3e::1 or 239.1.1.1")
    return group


Group = Annotated[Prefix, AfterValidator(_routable_group)]


class Neighbour(BoundedModel):
    """A BFR-NBR, and the BFR-ids behind it. Of several neighbours with an id, those with the lowest
    `metric` share its traffic, and the others are backups."""

    via: Address
    dev: Name | None = None
    ids: Ids
    metric: Annotated[Whole, Field(ge=0, lt=2**32)] = 0


class Ingress(BoundedModel):
    """Sends a group to the routers `ids`. It is taken from `ports`, or all but external ones.

    With `membership` it goes to the routers that ask for it, of those in `ids` if any are given.
    """

    group: Group
    ids: Ids = ()
    ports: tuple[Name, ...] | None = None
    reliable: bool = False
    membership: bool = False

    @model_validator(mode="after")
    def _check_ids(self) -> Self:
        if not (self.ids or self.membership):
            raise InputError("ids: this key is required; add it, or `membership = true`")
        return self


class Egress(BoundedModel):
    """The ports on which a group leaves the domain here.

    With `membership` it leaves only where a host has joined. The router then asks the ingress
    routers `ids` for it, or else all routers.
    """

    group: Group
    ports: tuple[Name, ...]
    membership: bool = False
    ids: Ids = ()

    @model_validator(mode="after")
    def _check_ids(self) -> Self:
        if self.ids and not self.membership:
            raise InputError("ids: these routers are told of joins; add `membership = true`")
        return self


class MembershipLimits(Model):
    """How many groups, or pairs of a group and a source, a port and another router may ask for."""

    port_limit: Annotated[Whole, Field(ge=1, le=16384)] = 1024
    router_limit: Annotated[Whole, Field(ge=1, le=65536)] = 8192
    query_interval: Annotated[Whole, Field(ge=1, le=127)] = 125


def _bfr_prefix(given: object) -> object:
    return re.sub(r"(:.*)/128$|^([^:]*)/32$", r"\1\2", given) if isinstance(given, str) else given


class Bier(BoundedModel):
    """Without `egress`, every group leaves on all ports but external ones and those to a BFR."""

    id: Id | None = None
    bitstring_length: Literal[64, 128, 256, 512, 1024, 2048, 4096] = 256
    bift_id: Annotated[Whole, Field(ge=0, le=MAX_BIFT_ID)] = 1
    ttl: Annotated[Whole, Field(ge=1, le=255)] = 64
    mtu: Mtu | None = None
    neighbours: tuple[Neighbour, ...] = ()
    prefixes: Mapping[Id, Annotated[Address, BeforeValidator(_bfr_prefix)]] = Field(
        default_factory=dict
    )
    ingress: tuple[Ingress, ...] = ()
    egress: tuple[Egress, ...] | None = None
    reliable: Reliable | None = None
    membership: MembershipLimits = MembershipLimits()

    def known_ids(self) -> frozenset[int]:
        """With its own."""
        listed = (one for neighbour in self.neighbours for one in neighbour.ids)
        return frozenset([*listed, *self.prefixes, *filter(None, [self.id])])

    def has_membership(self) -> bool:
        entries: list[Ingress | Egress] = [*self.ingress, *(self.egress or ())]
        return any(one.membership for one in entries)

    @model_validator(mode="before")
    @classmethod
    def _check_size(cls, data: object) -> object:
        """A few ranges stand for many ids, so they are counted before they are spelt out."""
        lists = (
            map(data.get, ("neighbours", "ingress", "egress")) if isinstance(data, Mapping) else ()
        )
        entries = (one for some in lists if isinstance(some, list | tuple) for one in some)
        ids = (
            one.get("ids") if isinstance(one, Mapping) else getattr(one, "ids", ())
            for one in entries
        )
        # A list that is too long by itself gets a message of its own.
        if sum(min(count_ids(some), MAX_ID) for some in ids) > MAX_LISTED_IDS:
            raise InputError(
                f"neighbours and ingress name at most {MAX_LISTED_IDS} ids in all; use fewer"
            )
        return data

    @field_validator("neighbours")
    @classmethod
    def _skip_own_id(cls, neighbours: tuple[Neighbour, ...], info: ValidationInfo) -> object:
        """So that all hosts can have the same range."""
        own = info.data.get("id")
        if any({*one.ids} == {own} for one in neighbours):
            raise InputError(
                f"{own} is this router's own id; give that neighbour the ids behind it"
            )
        return tuple(
            one.model_copy(update={"ids": tuple(x for x in one.ids if x != own)})
            if own in one.ids
            else one
            for one in neighbours
        )

    @model_validator(mode="after")
    def _check_ids(self) -> Self:
        known = {one for neighbour in self.neighbours for one in neighbour.ids}
        if self.id is None and (self.ingress or self.egress or self.reliable):
            raise InputError("id: a router at the domain's ingress or egress needs one; add it")
        for one in sorted(known & self.prefixes.keys()):
            raise InputError(f"prefixes: a neighbour lists {one} too; keep one of the two")
        if self.prefixes and self.id and self.egress is None:
            raise InputError(
                "egress: with `prefixes` a route may make any port lead to a BIER neighbour; "
                "list the ports that have hosts, or write egress = []"
            )
        known = {*self.known_ids()}
        for index, egress in enumerate(self.egress or ()):
            for missing in sorted({*egress.ids} - known):
                raise InputError(
                    f"egress[{index}].ids: no neighbour leads to {missing}; add it to one's `ids`"
                )
        if self.reliable and self.id and self.reliable.sid_of(self.id) is None:
            raise InputError(f"reliable.sids: this router's own id, {self.id}, has no SID; add it")
        for index, group in enumerate(self.ingress):
            if group.reliable and not self.reliable:
                raise InputError(f"ingress[{index}].reliable: add a [bier.reliable] section")
            for missing in sorted(set(group.ids) - known):
                raise InputError(
                    f"ingress[{index}].ids: no neighbour leads to {missing}; add it to one's `ids`"
                )
        if self.bift_id + (max(known, default=1) - 1) // self.bitstring_length > MAX_BIFT_ID:
            raise InputError("bift_id: the last set's would not fit in 20 bits; lower it")
        return self
