"""The [srv6] section."""

from dataplane.engine.plugins import section
from dataplane.engine.setup import Setup
from dataplane.inputs import Address6, Model, Prefix6


class Srv6(Model):
    source: Address6 | None = None
    domain: tuple[Prefix6, ...] = ()


@section("srv6")
def install(setup: Setup, settings: Srv6) -> None:
    for prefix in settings.domain:
        setup.protect(prefix)
