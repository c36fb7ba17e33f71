"""The [meter] section."""

from dataclasses import dataclass
from ipaddress import IPv6Address
from typing import Annotated, Any

from pydantic import Field

from dataplane.engine.cfunction import CFunction
from dataplane.engine.native import CData, ffi
from dataplane.engine.plugins import Action, behaviour, section
from dataplane.engine.router import Commanded
from dataplane.engine.setup import Setup
from dataplane.inputs import BoundedModel, Name, Whole, located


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
    return [Traffic(*row) for row in router._command("meter.read", reset=reset)]


@behaviour("meter", function=CFunction("dp_meter"), offloads=True)
class _Count(Action):
    state: Any = Field(repr=False)

    def prepare(self, setup: Setup) -> CData:
        return self.state


def _text(address: CData) -> str:
    found = IPv6Address(bytes(address))
    return str(found.ipv4_mapped or found)


@section("meter")
def install(setup: Setup, settings: Meter) -> None:
    state, limit = setup.tables.worker.state, settings.pairs
    kept = state.get("meter")
    if not kept or kept[0].limit != limit:
        arrays = ffi.new("struct dp_meter_pair[]", limit), ffi.new("uint32_t[]", 2 * limit)
        kept = ffi.new("struct dp_meter *", (*arrays, 0, limit)), arrays
    meter, names = kept[0], [*setup.tables.worker.names]
    for name in dict.fromkeys(settings.ports):
        with located("ports"):
            ingress, _ = setup.tables.hooks[setup.tables.worker.port_index(name)]
        ingress.insert(0, setup.compile_apart(_Count(state=meter), 0))

    def rows(reset: bool) -> list[tuple[str, str, str, int, int]]:
        pairs = meter.pairs[0 : meter.count]
        found = [
            (names[one.port], _text(one.source), _text(one.destination), one.packets, one.bytes)
            for one in pairs
        ]
        if reset:
            meter.count, meter.slots[0 : 2 * limit] = 0, [0] * (2 * limit)
        return found

    setup.when_installed.append(lambda: state.update(meter=kept))
    setup.commands["meter.read"] = rows
    setup.gauges["unmetered"] = lambda: meter.unmetered
