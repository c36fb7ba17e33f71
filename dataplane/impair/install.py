"""The [impair.PORT] sections."""

import random
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import Field

from dataplane.conditions import Conditions
from dataplane.engine.cfunction import CFunction
from dataplane.engine.native import CData, lib
from dataplane.engine.plugins import Action, behaviour, section
from dataplane.engine.setup import Setup
from dataplane.impair.channel import channel_fields
from dataplane.inputs import Lower, Name, Whole, located


class Impairment(Conditions):
    """With a `seed`, the same frames meet the same loss."""

    direction: Annotated[Literal["out", "in", "both"], Lower] = "out"
    seed: Annotated[Whole, Field(ge=0)] | None = None


@behaviour("impair", function=CFunction("dp_impair"))
class _Impair(Action):
    state: Any = Field(repr=False)

    def prepare(self, setup: Setup) -> CData:
        return self.state


def _next_arrival(state: CData) -> int:
    return int(state.timer.deadline) if state.waiting.count else 0


@section("impair")
def install(setup: Setup, ports: Mapping[Name, Impairment]) -> None:
    tables = setup.tables
    for name, settings in ports.items():
        with located(name):
            ingress, egress = tables.hooks[tables.worker.port_index(name)]
        seeds = setup.router._random if settings.seed is None else random.Random(settings.seed)
        # It is the wire, so it comes before all other hooks on the way in, and after them out.
        for direction, add in (("in", partial(ingress.insert, 0)), ("out", egress.append)):
            if settings.direction in (direction, "both"):
                channel = channel_fields(settings, seeds.getrandbits(64))
                state = tables.new("struct dp_impairment *", {"channel": channel})
                action = setup.compile_apart(_Impair(state=state), 0)
                setup.when_compiled.append(partial(add, action))
                setup.delays.append(partial(_next_arrival, state))
                setup.when_replaced.append(partial(lib.dp_impairment_end, tables.worker.c, state))
