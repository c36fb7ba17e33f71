"""A router's settings, checked and typed."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Annotated, Any

from pydantic import Field

from dataplane.engine.plugins.declarations import Section
from dataplane.engine.plugins.registry import Registry
from dataplane.engine.port import Port
from dataplane.engine.rib.lines import RouteLines
from dataplane.inputs import Model, Whole


class Icmp(Model):
    """The limit on ICMP errors, a second and at once."""

    rate: Annotated[Whole, Field(ge=1, le=10**9)] = 1000
    burst: Annotated[Whole, Field(ge=0, le=10**6)] = 100


@dataclass(frozen=True)
class Settings:
    ports: Mapping[str, Port]
    routes: RouteLines
    icmp: Icmp
    sections: Mapping[str, tuple[Section, Any]]
    registry: Registry
    origin: str  # what messages call the configuration
    workers: int
    cpus: tuple[int, ...]  # by worker, or none
    poll: float  # seconds
    given: Mapping[str, object]  # the top-level keys, except ports, routes and sections

    @cached_property
    def derived(self) -> dict[object, Any]:
        """For features, to remember what they have worked out from these settings."""
        return {}


def section_of(settings: Settings, name: str) -> Any:
    """What a section holds, or None."""
    return settings.sections.get(name, (None, None))[1]


def changed(settings: Settings, **changes: Any) -> Settings:
    return Settings(**{one.name: getattr(settings, one.name) for one in fields(Settings)} | changes)


def with_section(settings: Settings, name: str, value: object) -> Settings:
    """`value` has been checked."""
    section = settings.registry.section(name)
    return changed(settings, sections={**settings.sections, name: (section, value)})
