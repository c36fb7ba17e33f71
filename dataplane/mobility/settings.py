"""The [mobility] section."""

from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import Field, model_validator

from dataplane.engine.workers.group import SMALL_FRAMES
from dataplane.inputs import Address6, BoundedModel, InputError, Model, Name, Whole, suggest
from dataplane.srv6.settings import KeyId

MAX_WORKLOADS = 16384


class Workload(Model):
    """A workload that is on this host, or may come: at the port `dev`, behind `via` if given."""

    address: Address6
    dev: Name
    via: Address6 | None = None


class Buffer(Model):
    """The bounds of each workload's buffer, and the packets a second at which it empties."""

    packets: Annotated[Whole, Field(ge=1, le=SMALL_FRAMES // 2)] = SMALL_FRAMES // 2
    bytes: Annotated[Whole, Field(ge=1280, le=2**32)] = 16 << 20
    seconds: Annotated[float, Field(ge=0.001, le=3600)] = 3
    release_rate: Annotated[Whole, Field(ge=1000, le=10**9)] = 32000


class Host(Model):
    """A host's End.FWP and End.BFW. Without the latter, a workload that is down loses packets."""

    forward: Address6
    buffer: Address6 | None = None


class Mobility(BoundedModel):
    """The section `[mobility]`: a host's workloads, and a gateway's hosts and locations."""

    workloads: Annotated[tuple[Workload, ...], Field(max_length=MAX_WORKLOADS)] = ()
    buffer: Buffer = Buffer()
    hosts: Mapping[str, Host] = Field(default_factory=dict)
    locations: Annotated[Mapping[Address6, str], Field(max_length=MAX_WORKLOADS)] = Field(
        default_factory=dict
    )
    hmac: KeyId | None = None
    overdue: Annotated[float, Field(gt=0, le=10**6)] = 600

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        for address, count in Counter(one.address for one in self.workloads).most_common(1):
            if count > 1:
                raise InputError(f"workloads: {address} is given twice; keep one")
        for address, host in self.locations.items():
            if host not in self.hosts:
                raise InputError(
                    f"locations.{address}: there is no host {host!r}; add it to `hosts`, "
                    f"or {suggest(host, self.hosts)}"
                )
        return self
