"""What a simulation sends."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from dataplane.inputs import Address, Finite, InputError, Model, Rate, Whole

MAX_STREAMS, MAX_DATAGRAMS = 10_000, 10**9
MAX_REQUESTS, MAX_SECONDS = 100_000_000, 10_000_000


class Requests(Model):
    """A Poisson stream for a simulation to send, whose service times are exponential.

    It ends after `count` requests or after `seconds`. A list of rates is spread over the latter.
    """

    client: str
    vip: Address
    port: Annotated[Whole, Field(ge=1, le=65535)]
    rate: Annotated[
        tuple[Annotated[Finite, Field(ge=0, le=1e9)], ...],
        BeforeValidator(lambda rate: rate if isinstance(rate, list | tuple) else [rate]),
        Field(min_length=1),
    ]
    service_time: Annotated[Finite, Field(ge=0, le=3600)]
    count: Annotated[Whole, Field(ge=1, le=MAX_REQUESTS)] | None = None
    seconds: Annotated[Finite, Field(gt=0, le=MAX_SECONDS)] | None = None

    @model_validator(mode="after")
    def _check_end(self) -> Self:
        if (self.count is None) == (self.seconds is None) or (self.count and len(self.rate) > 1):
            raise InputError("it needs one end; give `seconds`, or `count` and a single rate")
        if self.count and self.count > self.rate[0] * MAX_SECONDS:
            raise InputError(f"it would take over {MAX_SECONDS} s; raise the rate")
        return self

    @property
    def _most(self) -> float:
        return self.count or (self.seconds or 0) * max(self.rate)


class Stream(Model):
    """UDP at a constant rate, for a simulation to send to a host or a group.

    `size` is that of a datagram's Ethernet frame, without what BIER adds.
    """

    source: str
    to: str
    rate: Rate
    seconds: Annotated[Finite, Field(gt=0, le=MAX_SECONDS)]
    start: Annotated[Finite, Field(ge=0, le=MAX_SECONDS)] = 0
    size: Annotated[Whole, Field(ge=70, le=65535)] = 1000

    @model_validator(mode="after")
    def _check_count(self) -> Self:
        if self.seconds * self.rate / 8 / self.size > MAX_DATAGRAMS:
            raise InputError(f"it would be over {MAX_DATAGRAMS} datagrams; send fewer")
        return self
