"""The [fleet] section."""

from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from dataplane.engine.rib.settings import Settings
from dataplane.inputs import AbsolutePath, InputError, Model, Whole


def _endpoint(text: str) -> str:
    try:
        url = urlsplit(text.strip())
        is_plain = not (url.path.strip("/") or url.query or url.fragment or "@" in url.netloc)
        if url.scheme in ("http", "https") and url.hostname and url.port and is_plain:
            url.hostname.encode("idna")
            if url.netloc.isprintable() and " " not in url.netloc:
                return f"{url.scheme}://{url.netloc}"
    except ValueError:
        pass
    raise InputError("it is no endpoint; write it like https://etcd.example:2379")


class EtcdSettings(Model):
    endpoints: Annotated[
        tuple[Annotated[str, AfterValidator(_endpoint)], ...], Field(min_length=1, max_length=16)
    ]
    prefix: Annotated[str, Field(min_length=1, max_length=200)] = "/dataplane/"
    ca: AbsolutePath | None = None
    certificate: AbsolutePath | None = None
    key: AbsolutePath | None = None
    user: Annotated[str, Field(min_length=1)] | None = None
    password_file: AbsolutePath | None = None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        for pair in (("certificate", "key"), ("user", "password_file")):
            if len({getattr(self, key) is None for key in pair}) > 1:
                raise InputError("`{}` goes with `{}`; give both, or neither".format(*pair))
        if (self.ca or self.key) and any(one.startswith("http:") for one in self.endpoints):
            raise InputError("endpoints: http would leave the certificates unused; write https")
        return self


class BirdSettings(Model):
    """BIRD learns the VIPs from the kernel's routing table of that number."""

    table: Annotated[Whole, Field(ge=1, le=252)]
    linger: Annotated[float, Field(ge=0, le=600)] = 2


class Fleet(Model):
    etcd: EtcdSettings | None = None
    bird: BirdSettings | None = None


def fleet_of(config: Settings) -> Fleet:
    found: Fleet = config.sections.get("fleet", (None, Fleet()))[1]
    return found
