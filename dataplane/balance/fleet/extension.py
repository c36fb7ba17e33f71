"""What `dataplane run` does for the [fleet] section."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from dataplane.balance.changes import find_services
from dataplane.balance.fleet.lists import SharedLists
from dataplane.balance.fleet.settings import Fleet, fleet_of
from dataplane.engine.rib.feature import Feature
from dataplane.engine.rib.settings import Settings
from dataplane.engine.rib.setup import Setup
from dataplane.engine.runtime.core import Core
from dataplane.engine.runtime.extensions import Extension
from dataplane.engine.runtime.reports import Changes, log_changes
from dataplane.inputs import InputError, parse_address


class _Section(Feature):
    name = "fleet"

    def prepare(self, setup: Setup, settings: Fleet) -> None:
        """The engine has no part in it."""


class _Member(Extension):
    def __init__(self, config: Settings, changing: threading.RLock) -> None:
        super().__init__(config, changing)
        self._fleet = fleet = fleet_of(config)
        self._lists = SharedLists(fleet.etcd) if fleet.etcd else None
        self.seconds_to_stop = fleet.bird.linger if fleet.bird else 0

    def adjust(self, config: Settings) -> Settings:
        if fleet_of(config) != self._fleet:
            raise InputError("fleet: it cannot change while a router runs; start a new one")
        return self._lists.applied_to(config) if self._lists else config

    def loaded(self, settings: Settings) -> None:
        if self._lists:
            self._lists.adopt(settings)

    def commands(self, core: Core) -> dict[str, Callable[..., Any]]:
        if not (lists := self._lists):
            return {}

        def set_server(
            sid: str, weight: int | None, service: str | None, keep: bool = False
        ) -> dict[str, Any]:
            """A change in etcd always lasts."""
            with self.changing:
                address = parse_address(sid)
                for one in find_services(core.settings, service, address):
                    lists.change(one, address, weight)
                return vars(self._take_lists(core, "by command"))

        return {"server.set": set_server}

    @contextmanager
    def running(self, core: Core) -> Iterator[None]:
        with ExitStack() as parts:
            if self._lists:
                parts.enter_context(self._lists.followed(partial(self._follow, core)))
            if self._fleet.bird:
                from dataplane.balance.fleet.announcing import announcing

                parts.enter_context(announcing(core, self._fleet.bird))
            yield

    def _follow(self, core: Core, revisions: dict[str, int]) -> None:
        assert self._lists
        with self.changing:
            if self._lists.take(core.settings, revisions):
                self._take_lists(core, "from etcd")

    def _take_lists(self, core: Core, cause: str) -> Changes:
        settings = self.adjust(core.settings)  # before the router's lock, as it may ask etcd
        changes = core.edit(settings)
        self.loaded(settings)
        log_changes(cause, changes)
        return changes


section, extension = _Section.section(), _Member.declared("fleet")
