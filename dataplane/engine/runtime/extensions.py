"""How features add topics to `dataplane show`, and work of their own to `dataplane run`."""

import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

from dataplane.engine.plugins.declarations import Choice
from dataplane.engine.rib.settings import Settings
from dataplane.engine.runtime.core import Core

TOPIC, EXTENSION = "topic ", "extension "


@dataclass(frozen=True)
class Report:
    """`document` is for --json. People get the `heading`, and then each table that has rows. The
    first `words` columns of a table hold text."""

    document: Mapping[str, Any]
    tables: Sequence[Sequence[Mapping[str, Any]]]
    heading: str = ""
    words: int = 1

    @classmethod
    def of(cls, name: str, rows: Sequence[Mapping[str, Any]], words: int = 1) -> "Report":
        return cls({name: rows}, [rows], "" if rows else f"There are no {name}.", words)


def topic(name: str) -> Callable[[Callable[[Core], Report]], Choice]:
    return lambda function: Choice(TOPIC + name, function)


class Extension:
    """`dataplane run` makes one of each, before it starts the router."""

    seconds_to_stop = 0.0

    def __init__(self, config: Settings, changing: threading.RLock) -> None:
        """`changing` is held during each change by command or reload."""
        self.changing = changing

    def adjust(self, config: Settings) -> Settings:
        """Gives what the router is to run for a file. It may refuse, and must change nothing."""
        return config

    def loaded(self, settings: Settings) -> None:
        """The router runs a result of `adjust` now."""

    def commands(self, core: Core) -> Mapping[str, Callable[..., Any]]:
        """For the control socket. They take the place of others with those names."""
        return {}

    def running(self, core: Core) -> AbstractContextManager[object]:
        """Entered once the router is ready, and left before it stops."""
        return nullcontext()

    @classmethod
    def declared(cls, name: str) -> Choice:
        return Choice(EXTENSION + name, cls)
