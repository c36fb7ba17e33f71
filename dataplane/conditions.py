"""What a link does to its frames: topologies describe it, and simulations and ports apply it."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from dataplane.inputs import Finite, InputError, Lower, Model, Rate, Whole


class Conditions(Model):
    """`rate` is in bit/s, `delay` in seconds, `queue` in bytes, and `loss` the mean share lost.

    Loss comes in bursts, of which `burst_loss` is lost, if their mean length is given: `burst` in
    frames, or `burst_seconds`. Each frame takes up to `jitter` seconds more, and may be overtaken.
    """

    rate: Rate | None = None
    delay: Annotated[Finite, Field(ge=0, le=3600)] = 0
    queue: Annotated[Whole, Field(ge=0, le=1 << 30)] = 1 << 20
    loss: Annotated[Finite, Field(ge=0, le=1)] = 0
    burst: Annotated[Finite, Field(ge=1, le=1e9)] | None = None
    burst_seconds: Annotated[Finite, Field(ge=1e-6, le=3600)] | None = None
    burst_loss: Annotated[Finite, Field(gt=0, le=1)] = 0.5
    jitter: Annotated[Finite, Field(ge=0, le=3600)] = 0
    duplicate: Annotated[Finite, Field(ge=0, le=1)] = 0
    loses: Annotated[Literal["all", "bier"], Lower] = "all"

    @model_validator(mode="after")
    def _check_bursts(self) -> Self:
        if self.burst and self.burst_seconds:
            raise InputError("a burst has one length; give `burst` or `burst_seconds`")
        # The good state between two bursts lasts for at least one frame.
        most = self.burst_loss * (self.burst / (self.burst + 1) if self.burst else 0.999)
        if (self.burst or self.burst_seconds) and self.loss > most:
            raise InputError(
                f"loss: such bursts lose at most {most:.3g} in all; lower it, or raise burst_loss"
            )
        return self

    @property
    def is_ideal(self) -> bool:
        return not (self.rate or self.delay or self.loss or self.jitter or self.duplicate)
