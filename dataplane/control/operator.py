"""The commands of a running router's control socket."""

import dataclasses
import logging
import shlex
import threading
from collections.abc import Callable, Sequence
from typing import Any

from dataplane.engine.observe.routes import RouteReader
from dataplane.engine.observe.watching import parse_filter
from dataplane.engine.rib.settings import Settings
from dataplane.engine.runtime.extensions import TOPIC, Extension
from dataplane.engine.runtime.reports import log_changes
from dataplane.engine.runtime.router import BaseRouter, lines_of
from dataplane.inputs import InputError, parse_address, parse_table, suggest

Keys = dict[str, Any]
_SLOW_SECONDS = 20
_SLOW = f"a reload has been reading the files for {_SLOW_SECONDS} s; a plugin may hang as it loads"
log = logging.getLogger("dataplane")


class Operator:
    """It takes one change at a time. `load` reads the router's file again."""

    def __init__(
        self,
        router: BaseRouter,
        load: Callable[[], Settings] | None = None,
        extensions: Sequence[Extension] = (),
    ) -> None:
        self.router, self._core, self._load = router, router.core, load
        self._extensions = extensions
        self._changing = extensions[0].changing if extensions else threading.RLock()
        self._commands: dict[str, Callable[..., Any]] = {
            "counters": self._counters,
            "filter": self._filter,
            "show": self._show,
            "routes": self._routes,
            "routes.table": self._table,
            "route.get": self._get_route,
            "reload": self.reload,
            "forget": self._core.forget,
            "change": self._change,
            "route.add": self._add_route,
            "route.remove": self._remove_route,
            "server.set": self._set_server,
        }
        for extension in extensions:
            self._commands |= extension.commands(self._core)

    def find(self, name: str) -> tuple[Callable[..., Any], bool]:
        """A command, and whether it is a feature's, which needs the router's lock."""
        if name in self._commands:
            return self._commands[name], False
        return self._core.find_command(name), True

    def reload(self) -> Keys:
        if not self._load:
            raise InputError("this router has no file to read again")
        (slow := threading.Timer(_SLOW_SECONDS, log.warning, [_SLOW])).daemon = True
        slow.start()
        try:
            config = self._load()  # without the lock, since a plugin's file may never return
        finally:
            slow.cancel()
        with self._changing:
            for extension in self._extensions:
                config = extension.adjust(config)
            changes = self._core.load(config, report=True)
            assert changes
            for extension in self._extensions:
                extension.loaded(self._core.settings)
        log_changes(f"reloaded {config.origin}", changes)
        return vars(changes)

    def apply(self, text: str, keep: bool) -> None:
        lines = lines_of(text)
        with self._changing:
            self._core.apply(lines, keep)
        if log.isEnabledFor(logging.INFO):
            what = (
                repr(text)
                if len(lines) == 1
                else f"a batch of {len(lines) - (not lines[-1])} lines"
            )
            log.info("by command: %.200s", what)

    def _change(self, line: str, keep: bool = False) -> Keys:
        """Applies one line, and says what it has changed."""
        with self._changing:
            changes = self._core.apply([line], keep, report=True)
        assert changes
        log_changes("by command", changes)
        return vars(changes)

    def _add_route(self, line: str, replace: bool, keep: bool = False) -> Keys:
        return self._change(f"route {'replace' if replace else 'add'} {line}", keep)

    def _remove_route(
        self, prefix: str, table: int | str, metric: int | None, keep: bool = False
    ) -> Keys:
        if len(prefix.split()) != 1:
            raise InputError(f"{prefix!r} is not a prefix; write one like 2001:db8::/32")
        words = ["route", "remove", prefix.strip()]
        words += [] if table == "main" else ["table", str(table)]
        words += [] if metric is None else ["metric", str(metric)]
        return self._change(shlex.join(words), keep)

    def _set_server(
        self, sid: str, weight: int | None, service: str | None, keep: bool = False
    ) -> Keys:
        """The released name of two kinds of line."""
        words = ["remove", sid] if weight is None else ["set", sid, "weight", str(weight)]
        return self._change(
            shlex.join(["server", *words, *["service", service or ""] * bool(service)]), keep
        )

    def _counters(self) -> Keys:
        return dataclasses.asdict(self._core.counters())

    def _filter(self, filter: str) -> Keys:
        return parse_filter(filter, self._core.workers)

    def _show(self, topic: str) -> Keys:
        topics = self._core.settings.registry.choices(TOPIC)
        if topic not in topics:
            raise InputError(
                f"there is no topic {topic!r:.100}; {suggest(topic, ['routes', *topics])}"
            )
        with self._core.context.reading():
            return dict(vars(topics[topic].function(self._core)))

    def _routes(self) -> list[str]:
        with self._core.context.reading():
            return self._core.rib.lines()

    def _table(self, after: list[int] | None) -> Keys:
        with self._core.context.reading():
            routes, cursor = RouteReader(self._core.tables).page(after)
        return {"routes": routes, "next": cursor}

    def _get_route(self, address: str, table: int | str) -> Keys | None:
        with self._core.context.reading():
            return RouteReader(self._core.tables).get(parse_address(address), parse_table(table))
