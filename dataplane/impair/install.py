"""The [impair.PORT] sections."""

import random
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal

from pydantic import Field

from dataplane.conditions import Conditions
from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, behaviour
from dataplane.engine.rib.feature import Context, Feature
from dataplane.engine.rib.setup import Setup
from dataplane.engine.workers.steps import Steps
from dataplane.impair.channel import channel_fields
from dataplane.inputs import Lower, Name, Whole, located


class Impairment(Conditions):
    """With a `seed`, the same frames meet the same loss."""

    direction: Annotated[Literal["out", "in", "both"], Lower] = "out"
    seed: Annotated[Whole, Field(ge=0)] | None = None


_States = dict[tuple[str, str, Impairment], CData]  # by port, direction and settings


@behaviour("impair", function=CFunction("dp_impair"))
class _Impair(Action):
    state: Any = Field(repr=False)

    def prepare(self, setup: Setup) -> CData:
        return setup.keep(self.state)


class _Impairments(Feature):
    name = "impair"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._running: _States = {}

    def prepare(self, setup: Setup, ports: Mapping[Name, Impairment]) -> _States:
        states: _States = {}
        for name, settings in ports.items():
            seeds = self.context.random if settings.seed is None else random.Random(settings.seed)
            # It is the wire, so it comes before all other hooks on the way in, and after them out.
            for direction, hooks, stage in (("in", "ingress", -2), ("out", "egress", 2)):
                if settings.direction not in (direction, "both"):
                    continue
                key, channel = (
                    (name, direction, settings),
                    channel_fields(settings, seeds.getrandbits(64)),
                )
                states[key] = self._running.get(key) or ffi.new(
                    "struct dp_impairment *", {"channel": channel}
                )
                with located(name):
                    setup.hook(name, hooks, _Impair(state=states[key]), stage)
        return states

    def commit(self, prepared: _States, steps: Steps) -> None:
        for key in [key for key in self._running if key not in prepared]:
            steps.call_last(lib.dp_impairment_end, self.context.workers.first, self._running[key])
        self._running = prepared

    def close(self, steps: Steps) -> None:
        self.commit({}, steps)

    def held(self, steps: Steps) -> Callable[[], int]:
        lists = [steps.read(state, "waiting") for state in self._running.values()]
        return lambda: sum(one.count for one in lists)

    def next_release(self) -> int:
        states = self._running.values()
        return min((int(one.timer.deadline) for one in states if one.waiting.count), default=0)


install = _Impairments.section()
