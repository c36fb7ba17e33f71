"""The [srv6] section."""

from ipaddress import IPv6Address
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from dataplane.engine.rib.feature import Feature
from dataplane.engine.rib.ports import Ports
from dataplane.engine.rib.setup import Setup
from dataplane.inputs import (
    Address6,
    BoundedModel,
    InputError,
    IPAddress,
    Lower,
    Model,
    Prefix6,
    Whole,
)

KeyId = Annotated[Whole, Field(ge=1, lt=2**32)]
_LONGEST_LINUX_SECRET = 64


class HmacKey(Model):
    """A key with which SRHs are signed and checked. Routes name it by its `id`."""

    id: KeyId
    secret: Annotated[str, Field(min_length=1, max_length=1024, repr=False)]
    format: Annotated[Literal["rfc8754", "linux"], Lower] = "rfc8754"
    algorithm: Annotated[Literal["sha256", "sha1"], Lower] = "sha256"

    @model_validator(mode="after")
    def _check_secret(self) -> Self:
        if self.format == "linux" and len(self.secret.encode()) > _LONGEST_LINUX_SECRET:
            raise InputError(
                f"Linux takes secrets of up to {_LONGEST_LINUX_SECRET} bytes; shorten it"
            )
        return self


class Srv6(BoundedModel):
    """The section `[srv6]`: the tunnels' source, the domain's prefixes, and HMAC keys."""

    source: Address6 | None = None
    domain: tuple[Prefix6, ...] = ()
    hmac_keys: Annotated[tuple[HmacKey, ...], Field(max_length=256)] = ()
    require_hmac: bool = False
    proxy_flows: Annotated[Whole, Field(ge=4, le=2**24)] = 16384

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        ids = [key.id for key in self.hmac_keys]
        if twice := [one for one in ids if ids.count(one) > 1]:
            raise InputError(f"hmac_keys: id {twice[0]} is given twice; keep one")
        if self.require_hmac and not ids:
            raise InputError("require_hmac: there is no key to check with; add hmac_keys")
        return self


_DEFAULTS = Srv6()


def settings_of(setup: Setup) -> Srv6:
    return setup.settings("srv6") or _DEFAULTS


def own_address(setup: Setup, version: int) -> IPAddress | None:
    return setup.ask_ports(Ports.own_address, version)


def source_of(setup: Setup) -> IPv6Address:
    """The source address of the router's tunnels."""
    source = settings_of(setup).source or own_address(setup, 6)
    if not isinstance(source, IPv6Address):
        raise InputError("the router has no IPv6 address to send from; set srv6.source")
    return source


class _Domain(Feature):
    name = "srv6"

    def prepare(self, setup: Setup, settings: Srv6) -> None:
        for prefix in settings.domain:
            setup.protect(prefix)


install = _Domain.section()
