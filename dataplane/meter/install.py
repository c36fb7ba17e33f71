"""The [meter] section."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field

from dataplane.engine.native import CData, ffi, lib, unpacked
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, behaviour
from dataplane.engine.rib.feature import Feature
from dataplane.engine.rib.setup import Setup
from dataplane.engine.runtime.core import Commanded
from dataplane.engine.workers.steps import Steps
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
    return [Traffic(*row) for row in router.command("meter.read", reset=reset)]


class _Counts:
    def __init__(self, limit: int) -> None:
        self.pairs: CData = ffi.new("struct dp_meter_pair[]", limit)
        self.slots: CData = ffi.new("uint32_t[]", 2 * limit)
        self.c: CData = ffi.new("struct dp_meter *", (self.pairs, self.slots, 0, limit))


@behaviour("meter", function=CFunction("dp_meter"), offloads=True)
class _Count(Action):
    counts: Any = Field(repr=False)

    def prepare(self, setup: Setup) -> CData:
        return setup.keep(self.counts).c


class _Meter(Feature):
    name = "meter"
    _counts: _Counts | None = None

    def prepare(self, setup: Setup, settings: Meter) -> _Counts:
        counts = self._counts
        if not counts or counts.c.limit != settings.pairs:
            counts = _Counts(settings.pairs)
        for name in dict.fromkeys(settings.ports):
            with located("ports"):
                setup.hook(name, "ingress", _Count(counts=counts), stage=-1)
        return counts

    def commit(self, prepared: _Counts, steps: Steps) -> None:
        self._counts = prepared

    def commands(self) -> dict[str, Any]:
        return {"meter.read": self._read}

    def gauges(self) -> dict[str, int]:
        return {"unmetered": self._counts.c.unmetered} if self._counts else {}

    def _read(self, reset: bool) -> list[tuple[str, str, str, int, int]]:
        workers, counts, steps = self.context.workers, self._counts, Steps()
        assert counts
        pairs, count = steps.read(counts.pairs), steps.read(counts.c, "count")
        if reset:
            steps.set(counts.c, count=0)
            steps.call(lib.dp_clear, counts.slots, ffi.sizeof(counts.slots))
        workers.run(steps, 0)
        return [
            (workers.names[one.port], str(source), str(destination), one.packets, one.bytes)
            for one in pairs[0 : count[0]]
            for source, destination in [map(unpacked, (one.source, one.destination))]
        ]


install = _Meter.section()
