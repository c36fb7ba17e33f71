"""The traffic of an experiment."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from dataplane.inputs import Address, Finite, InputError, Lower, Model, Rate, Whole

MAX_STREAMS, MAX_DATAGRAMS = 10_000, 10**9
MAX_REQUESTS, MAX_SECONDS, MAX_SERVICE_TIME = 100_000_000, 10_000_000, 3600


_SHAPED = ("lognormal", "pareto", "weibull", "gamma")


class Distribution(Model):
    """Of times whose mean is given elsewhere. The `shape` of a log-normal one is its sigma."""

    name: Annotated[
        Literal["exponential", "constant", "uniform", "lognormal", "pareto", "weibull", "gamma"],
        Lower,
    ] = "exponential"
    shape: Annotated[Finite, Field(ge=0.05, le=20)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, data: object) -> object:
        if isinstance(data, str) and data.lower() == "poisson":  # whose gaps are exponential
            return {}
        return {"name": data} if isinstance(data, str) else data

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if (self.name in _SHAPED) != bool(self.shape):
            raise InputError(
                f"only {', '.join(_SHAPED)} have a shape, and they need one; "
                'write { name = "lognormal", shape = 1 }'
            )
        if self.name == "pareto" and (self.shape or 0) <= 1:
            raise InputError("a Pareto distribution has a mean only if its shape is above 1")
        return self


class Requests(Model):
    """A client's requests. `arrivals` is the distribution of their gaps.

    It ends after `count` requests or after `seconds`. A list of rates is spread over the latter.
    A `trace` is a CSV file that gives their times instead, and perhaps their service times.
    """

    client: str
    vip: Address
    port: Annotated[Whole, Field(ge=1, le=65535)]
    rate: Annotated[
        tuple[Annotated[Finite, Field(ge=0, le=1e9)], ...],
        BeforeValidator(lambda rate: rate if isinstance(rate, list | tuple) else [rate]),
        Field(min_length=1),
    ] = ()
    arrivals: Distribution = Distribution()
    service_time: Annotated[Finite, Field(ge=0, le=MAX_SERVICE_TIME)] | None = None
    service: Distribution = Distribution()
    trace: Path | None = None
    count: Annotated[Whole, Field(ge=1, le=MAX_REQUESTS)] | None = None
    seconds: Annotated[Finite, Field(gt=0, le=MAX_SECONDS)] | None = None

    @model_validator(mode="after")
    def _check_end(self) -> Self:
        if self.trace and (self.rate or self.arrivals != Distribution()):
            raise InputError("a `trace` gives the arrivals; remove `rate` and `arrivals`")
        if self.trace:
            return self
        if not self.rate or self.service_time is None:
            raise InputError("it needs `rate` and `service_time`, or a `trace`; add them")
        if (self.count is None) == (self.seconds is None) or (self.count and len(self.rate) > 1):
            raise InputError("it needs one end; give `seconds`, or `count` and a single rate")
        if self.count and self.count > self.rate[0] * MAX_SECONDS:
            raise InputError(f"it would take over {MAX_SECONDS} s; raise the rate")
        return self

    @property
    def _most(self) -> float:
        return self.count or (self.seconds or 0) * max(self.rate, default=0)


class Stream(Model):
    """UDP at a constant rate, to a host or a group.

    `size` is that of a datagram's Ethernet frame, without what BIER adds. A group that the routers'
    own routes carry, as in a plan, needs its `receivers` named.
    """

    source: str
    to: str
    rate: Rate
    seconds: Annotated[Finite, Field(gt=0, le=MAX_SECONDS)]
    start: Annotated[Finite, Field(ge=0, le=MAX_SECONDS)] = 0
    size: Annotated[Whole, Field(ge=70, le=65535)] = 1000
    receivers: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _check_count(self) -> Self:
        if self.seconds * self.rate / 8 / self.size > MAX_DATAGRAMS:
            raise InputError(f"it would be over {MAX_DATAGRAMS} datagrams; send fewer")
        return self
