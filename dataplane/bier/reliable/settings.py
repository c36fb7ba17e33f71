"""The [bier.reliable] section."""

from collections.abc import Mapping
from ipaddress import IPv6Address
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, model_validator

from dataplane.bier.ids import Id
from dataplane.inputs import Address6, BoundedModel, Finite, InputError, Lower, Whole, explained

Seconds = Annotated[Finite, Field(ge=0, le=3600)]


def _sids(value: Any) -> Any:
    if not isinstance(value, str):
        with explained():
            return TypeAdapter(dict[Id, Address6]).validate_python(value)
    try:
        low, high = (IPv6Address(value.strip().replace("{id}", one)) for one in ("0", "ffff"))
    except ValueError:
        low = high = IPv6Address(0)
    if (int(low) ^ int(high)).bit_count() != 16 or high.is_multicast:
        raise InputError(
            f"{value!r} is not a SID pattern; put {{id}} for one whole group of an IPv6 address, "
            'like "fc00:{id}::b1e"'
        )
    return value.strip()


def _power_of_two(window: int) -> int:
    if window.bit_count() != 1:
        raise InputError(f"{window} is not a power of two; use {1 << window.bit_length()}")
    return window


def _unlimited(retries: object) -> object:
    return None if str(retries).strip().lower() == "unlimited" else retries


class Reliable(BoundedModel):
    """Makes the router an end of reliable flows. Times are seconds, and sizes packets."""

    sids: Annotated[str | Mapping[int, IPv6Address], BeforeValidator(_sids)]
    peerstrings: Annotated[Whole, Field(ge=0, le=2)] = 2
    policy: str = "clustered"
    epsilon: Annotated[Finite, Field(ge=0, le=1)] = 0.2
    repair: Annotated[Literal["bier", "unicast", "multicast"], Lower] = "bier"
    aggregation: Seconds = 0.002
    retry: Annotated[Seconds, Field(ge=0.001)] = 0.015
    retries: Annotated[
        Annotated[Whole, Field(ge=1, le=255)] | None, BeforeValidator(_unlimited)
    ] = 16
    peer_tries: Annotated[Whole, Field(ge=0, le=100)] = 2
    source_hold: Seconds = 2
    peer_hold: Seconds = 0.25
    timeout: Annotated[Seconds, Field(ge=3)] = 10
    repair_rate: Annotated[Whole, Field(ge=1, le=10**9)] = 50_000
    flows: Annotated[Whole, Field(ge=1, le=4096)] = 256
    window: Annotated[Whole, Field(ge=64, le=32768), AfterValidator(_power_of_two)] = 8192
    cache: Annotated[Whole, Field(ge=0, le=1 << 22)] = 16384

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        if self.retry <= self.aggregation:
            raise InputError("retry: it would ask again before a repair is due; exceed aggregation")
        return self

    def sid_of(self, bfr_id: int) -> IPv6Address | None:
        if isinstance(self.sids, str):
            return IPv6Address(self.sids.replace("{id}", f"{bfr_id:x}"))
        return self.sids.get(bfr_id)
