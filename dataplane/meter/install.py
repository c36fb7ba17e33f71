"""The [meter] section."""

from dataclasses import dataclass
from ipaddress import IPv6Address
from typing import Annotated, Any

from pydantic import Field

from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, behaviour
from dataplane.engine.rib.feature import Feature
from dataplane.engine.rib.setup import Setup
from dataplane.engine.state.declarations import Counter, Map
from dataplane.engine.state.views import Commanded
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import BoundedModel, Name, Whole, located

_UNMETERED = Counter("unmetered")


class Meter(BoundedModel):
    """It counts the first `pairs` pairs of addresses that it sees."""

    ports: tuple[Name, ...]
    pairs: Annotated[Whole, Field(ge=1, le=65536)] = 4096


@dataclass(frozen=True)
class Traffic:
    """`bytes` are those of whole frames. A GSO frame counts as one packet."""

    port: str
    source: str
    destination: str
    packets: int
    bytes: int


def read(router: Commanded, *, reset: bool = False) -> list[Traffic]:
    """With `reset`, the meter then starts afresh, which also makes room for other pairs."""
    return [Traffic(*row) for row in router.command("meter.read", reset=reset)]


@behaviour("meter", function=CFunction("dp_meter"), offloads=True)
class _Count(Action):
    pairs: Any = Field(repr=False)

    def prepare(self, setup: Setup) -> bytes:
        return setup.state(self.pairs) + setup.state(_UNMETERED)


class _Meter(Feature):
    name = "meter"
    _pairs: Map

    def prepare(self, setup: Setup, settings: Meter) -> Map:
        key = tuple[int, IPv6Address, IPv6Address]
        pairs = Map(settings.pairs, key=key, value=tuple[int, int], name="meter")
        for state in (pairs, _UNMETERED):  # also if it has no ports
            setup.state(state)
        for name in dict.fromkeys(settings.ports):
            with located("ports"):
                setup.hook(name, "ingress", _Count(pairs=pairs), stage=-1)
        return pairs

    def commit(self, prepared: Map, steps: Steps) -> None:
        self._pairs = prepared

    def commands(self) -> dict[str, Any]:
        return {"meter.read": self._read}

    def gauges(self) -> dict[str, int]:
        return {"unmetered": self.context.workers.stores[_UNMETERED].value}

    def _read(self, reset: bool) -> list[tuple[Any, ...]]:
        workers = self.context.workers
        pairs = workers.stores[self._pairs]
        rows = pairs.take_all() if reset else pairs.items()
        return [(workers.names[port], *ends, *counts) for (port, *ends), counts in rows]


install = _Meter.section()
