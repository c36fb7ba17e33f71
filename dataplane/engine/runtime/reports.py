"""Says how two configurations differ."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass

from dataplane.engine.rib.graph import same
from dataplane.engine.rib.settings import Settings, section_of

_MOST_LOGGED = 20
log = logging.getLogger("dataplane")


@dataclass(frozen=True)
class Changes:
    """Routes are their lines, a server is `SID in SERVICE`, a file's code `plugin FILE`, and the
    rest keys like `ports.in0`."""

    added: list[str]
    removed: list[str]
    changed: list[str]


def _parts(settings: Settings, other: Settings) -> Mapping[str, object]:
    sources = settings.registry.sources
    parts: dict[str, object] = {f"plugin {name}": code for name, code in sources.items()}
    parts |= settings.given
    for name, (section, value) in settings.sections.items():
        parts |= (
            section.parts(value, section_of(other, name)) if section.parts else {name: repr(value)}
        )
    return parts | {f"ports.{name}": port for name, port in settings.ports.items()}


def difference(before: Settings, after: Settings, added: list[str], removed: list[str]) -> Changes:
    """`added` and `removed` are the lines of routes."""
    old, new = ({}, {}) if before is after else (_parts(before, after), _parts(after, before))
    return Changes(
        [*added, *(key for key in new if key not in old)],
        [*removed, *(key for key in old if key not in new)],
        [key for key, one in new.items() if not same(old.get(key, one), one)],
    )


def log_changes(cause: str, changes: Changes) -> None:
    lists = vars(changes).items()
    told = [f"{what} {one!r}" for what, some in lists for one in some[:_MOST_LOGGED]][:_MOST_LOGGED]
    if more := sum(len(some) for _, some in lists) - len(told):
        told.append(f"{more} more")
    log.info("%s: %s", cause, ", ".join(told) or "nothing differs")
