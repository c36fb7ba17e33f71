"""End.AD: a program that knows nothing of SRv6, in a chain."""

from ipaddress import IPv4Address
from typing import Annotated, Self

from pydantic import Field, PlainValidator, model_validator

from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, behaviour
from dataplane.engine.rib.feature import Context, Feature
from dataplane.engine.rib.setup import Setup
from dataplane.inputs import Address6, InputError, IPAddress, Name, Whole, parse_ipv4
from dataplane.srv6.endpoints import port_of
from dataplane.srv6.keys import keyring_of
from dataplane.srv6.settings import settings_of


class _Proxies(Feature):
    """A port's cache outlives a configuration, and so do the packets that are in the service."""

    name = "proxy"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._caches: dict[tuple[str, int], CData] = {}

    def cache(self, port: str, capacity: int) -> CData:
        if (port, capacity) not in self._caches:
            if not (cache := lib.dp_proxy_cache_new(capacity)):
                raise InputError("no memory for the proxy's flows; lower srv6.proxy_flows")
            self._caches[port, capacity] = ffi.gc(cache, lib.dp_proxy_cache_free)
        return self._caches[port, capacity]

    def gauges(self) -> dict[str, int]:
        return {"proxy_evictions": sum(one.evicted for one in self._caches.values())}


def _cache(port: str, setup: Setup) -> CData:
    return setup.feature(_Proxies).cache(port, settings_of(setup).proxy_flows)


@behaviour("End.AD-return", function=CFunction("dp_srv6_proxy_return"), offloads=True)
class _Return(Action):
    iif: str

    def prepare(self, setup: Setup) -> CData:
        return _cache(self.iif, setup)


@behaviour("End.AD", function=CFunction("dp_srv6_proxy"), offloads=True, sid=True)
class EndAD(Action):
    """Sends the inner packet to a service at `nh6` or `nh4`, and takes it back on `iif`.

    With both addresses, each gets the packets of its family. `iif` defaults to the way out.
    SIDs with different `label`s can send one IPv6 flow through the same service.
    """

    nh6: Address6 | None = None
    nh4: Annotated[IPv4Address, PlainValidator(parse_ipv4)] | None = None
    oif: Name | None = None
    iif: Name | None = None
    label: Annotated[Whole, Field(ge=1, le=lib.DP_PROXY_MAX_LABEL)] | None = None

    @model_validator(mode="after")
    def _check_service(self) -> Self:
        if not (self.nh6 or self.nh4):
            raise InputError("it names no service; add `nh6 ADDRESS` or `nh4 ADDRESS`")
        return self

    def prepare(self, setup: Setup) -> CData:
        services: list[IPAddress] = [address for address in (self.nh6, self.nh4) if address]
        ports = [self._port(address, setup) for address in services]
        actions = [setup.forward(*pair) for pair in zip(services, ports, strict=True)]
        iif = self.iif or ports[0]
        setup.divert(iif, _Return(iif=iif))
        for action in actions:
            setup.lead_to(action)
        fields = (keyring_of(setup).c, _cache(iif, setup), actions[0], actions[-1], self.label or 0)
        return setup.new("struct dp_proxy *", fields)

    def _port(self, service: IPAddress, setup: Setup) -> str:
        port = port_of(service, self.oif, setup)
        if port is None:
            raise InputError(f"{service} is in no port's subnet; add `oif PORT`")
        return port
