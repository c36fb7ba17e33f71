"""The [bier] section."""

import re
from ipaddress import ip_network
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from dataplane.inputs import Address, InputError, IPNetwork, Model, Mtu, Name, Prefix, Whole

MAX_ID = 65535
MAX_BIFT_ID = 2**20 - 1
_LINK_SCOPE = ip_network("224.0.0.0/24")


def _expand_ranges(ids: Any) -> Any:
    """Lets "3-40" stand for all the ids from 3 to 40."""
    if not isinstance(ids, list | tuple):
        return ids
    expanded: list[object] = []
    for one in ids:
        span = (
            re.fullmatch(r"\s*(\d{1,5})\s*-\s*(\d{1,5})\s*", one) if isinstance(one, str) else None
        )
        if span and int(span[1]) > int(span[2]):
            raise InputError(f"the range {one!r} is empty; put the lower id first")
        expanded += range(int(span[1]), int(span[2]) + 1) if span else [one]
    return expanded


def _routable_group(group: IPNetwork) -> IPNetwork:
    if not group.is_multicast:
        raise InputError(f"{group} is not a multicast group; use one like ff3e::1 or 239.1.1.1")
    first = group.network_address
    scope = first.packed[1] & 15 if group.version == 6 and group.prefixlen >= 16 else 15
    if scope <= 2 or (first in _LINK_SCOPE and group.prefixlen >= _LINK_SCOPE.prefixlen):
        raise InputError(f"{group} never leaves its link; use a group like ff3e::1 or 239.1.1.1")
    return group


Id = Annotated[Whole, Field(ge=1, le=MAX_ID)]
Ids = Annotated[tuple[Id, ...], BeforeValidator(_expand_ranges), Field(min_length=1)]
Group = Annotated[Prefix, AfterValidator(_routable_group)]


class Neighbour(Model):
    """A BFR-NBR, and the BFR-ids behind it. An id behind several neighbours is reached by ECMP."""

    via: Address
    dev: Name | None = None
    ids: Ids


class Ingress(Model):
    """Sends a group to the routers `ids`. It is taken from `ports`, or all but external ones."""

    group: Group
    ids: Ids
    ports: tuple[Name, ...] | None = None


class Egress(Model):
    """The ports on which a group leaves the domain here."""

    group: Group
    ports: tuple[Name, ...]


class Bier(Model):
    """Without `egress`, every group leaves on all ports but external ones and those to a BFR."""

    id: Id | None = None
    bitstring_length: Literal[64, 128, 256, 512, 1024, 2048, 4096] = 256
    bift_id: Annotated[Whole, Field(ge=0, le=MAX_BIFT_ID)] = 1
    ttl: Annotated[Whole, Field(ge=1, le=255)] = 64
    mtu: Mtu | None = None
    neighbours: tuple[Neighbour, ...] = ()
    ingress: tuple[Ingress, ...] = ()
    egress: tuple[Egress, ...] | None = None

    @model_validator(mode="after")
    def _check_ids(self) -> Self:
        known = {one for neighbour in self.neighbours for one in neighbour.ids}
        if self.id in known:
            raise InputError(f"neighbours: {self.id} is this router's own id; take it out of `ids`")
        if self.id is None and (self.ingress or self.egress):
            raise InputError("id: a router at the domain's ingress or egress needs one; add it")
        known |= {self.id} if self.id else set()
        for index, group in enumerate(self.ingress):
            for missing in sorted(set(group.ids) - known):
                raise InputError(
                    f"ingress[{index}].ids: no neighbour leads to {missing}; add it to one's `ids`"
                )
        if self.bift_id + (max(known, default=1) - 1) // self.bitstring_length > MAX_BIFT_ID:
            raise InputError("bift_id: the last set's would not fit in 20 bits; lower it")
        return self
