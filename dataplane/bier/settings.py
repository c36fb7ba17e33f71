"""The [bier] section."""

from collections.abc import Mapping
from ipaddress import ip_network
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from dataplane.bier.ids import MAX_ID, Id, Ids, count_ids
from dataplane.bier.reliable.settings import Reliable
from dataplane.inputs import Address, BoundedModel, InputError, IPNetwork, Mtu, Name, Prefix, Whole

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
    """A BFR-NBR, and the BFR-ids behind it. An id behind several neighbours is reached by ECMP."""

    via: Address
    dev: Name | None = None
    ids: Ids


class Ingress(BoundedModel):
    """Sends a group to the routers `ids`. It is taken from `ports`, or all but external ones."""

    group: Group
    ids: Ids
    ports: tuple[Name, ...] | None = None
    reliable: bool = False


class Egress(BoundedModel):
    """The ports on which a group leaves the domain here."""

    group: Group
    ports: tuple[Name, ...]


class Bier(BoundedModel):
    """Without `egress`, every group leaves on all ports but external ones and those to a BFR."""

    id: Id | None = None
    bitstring_length: Literal[64, 128, 256, 512, 1024, 2048, 4096] = 256
    bift_id: Annotated[Whole, Field(ge=0, le=MAX_BIFT_ID)] = 1
    ttl: Annotated[Whole, Field(ge=1, le=255)] = 64
    mtu: Mtu | None = None
    neighbours: tuple[Neighbour, ...] = ()
    ingress: tuple[Ingress, ...] = ()
    egress: tuple[Egress, ...] | None = None
    reliable: Reliable | None = None

    @model_validator(mode="before")
    @classmethod
    def _check_size(cls, data: object) -> object:
        """A few ranges stand for many ids, so they are counted before they are spelt out."""
        lists = map(data.get, ("neighbours", "ingress")) if isinstance(data, Mapping) else ()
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

    @model_validator(mode="after")
    def _check_ids(self) -> Self:
        known = {one for neighbour in self.neighbours for one in neighbour.ids}
        if self.id in known:
            raise InputError(f"neighbours: {self.id} is this router's own id; take it out of `ids`")
        if self.id is None and (self.ingress or self.egress or self.reliable):
            raise InputError("id: a router at the domain's ingress or egress needs one; add it")
        known |= {self.id} if self.id else set()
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
