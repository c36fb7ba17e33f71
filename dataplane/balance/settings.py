"""The [[services]] and [flows] sections."""

from collections import Counter
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from dataplane.engine.native import lib
from dataplane.inputs import Address6, InputError, Lower, Model, Whole

MAX_BACKENDS = 16000


class Backend(Model):
    """A server. At weight 0 it keeps its flows and gets no new ones."""

    sid: Address6
    weight: Annotated[Whole, Field(ge=0, le=65535)] = 1


class Service(Model):
    """Balancers with the same `backends`, `buckets`, `hash` and `key` place every flow alike."""

    vip: Address6
    protocol: Annotated[Literal["tcp", "udp"], Lower] = "tcp"
    port: Annotated[Whole, Field(ge=1, le=65535)]
    mode: Annotated[Literal["maglev"], Lower] = "maglev"
    backends: Annotated[tuple[Backend, ...], Field(max_length=MAX_BACKENDS)]
    buckets: Annotated[Whole, Field(ge=2, le=1 << 24)] = 65536
    hash: Annotated[Literal["flow", "source"], Lower] = "flow"
    key: str = Field(default="dataplane", repr=False)
    timeout: Annotated[Whole, Field(ge=1, le=lib.DP_MAX_FLOW_TIMEOUT)] | None = None

    @model_validator(mode="after")
    def _check_backends(self) -> Self:
        for sid, count in Counter(backend.sid for backend in self.backends).items():
            if count > 1:
                raise InputError(f"backends: {sid} is listed twice; list it once, with a weight")
            if sid == self.vip:
                raise InputError(f"backends: {sid} is the VIP; give the server's own address")
        if self.buckets < len(self.backends):
            raise InputError(f"buckets: {self.buckets} are fewer than the backends; use more")
        return self


class Flows(Model):
    """The flow table, which all services share."""

    capacity: Annotated[Whole, Field(ge=1, le=1 << 28)] = 1 << 20
