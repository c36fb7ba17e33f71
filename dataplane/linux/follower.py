"""`[linux]`: keeps the kernel's routes in a live router's tables."""

from functools import partial
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainValidator

from dataplane.engine.drivers import netlink
from dataplane.engine.rib.feature import Feature
from dataplane.engine.rib.sets import LINUX
from dataplane.engine.rib.setup import Setup
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import Model, parse_name, parse_table
from dataplane.linux.mirror import Mirror
from dataplane.linux.reader import Reader


def _table(value: Any) -> int | str:
    is_name = isinstance(value, str) and not value.isdecimal() and value not in ("main", "default")
    return parse_name(value) if is_name else parse_table(value)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | int) else value


class Linux(Model):
    """`tables` are "main", numbers, the names of VRF devices, or "all"."""

    tables: Annotated[
        tuple[Annotated[int | str, PlainValidator(_table)], ...],
        Field(max_length=4096),
        BeforeValidator(_listed),
    ] = ()


class Follower(Feature):
    name, is_first = "linux", True
    _reader: Reader | None = None

    def start(self, setup: Setup) -> None:
        self._router, self._mirror = setup.router, Mirror()
        self._tables: tuple[int | str, ...] = ()

    def prepare(self, setup: Setup, settings: Linux) -> tuple[int | str, ...]:
        namespace = self.context.namespace
        links = netlink.read_links(namespace).values() if namespace else ()
        numbers: dict[object, int | None] = {one.name: one.table for one in links if one.table}
        numbers |= {one: one for one in settings.tables if isinstance(one, int)} | {"all": None}
        for table in settings.tables:
            if table not in numbers and namespace:
                setup.warn(f"tables: there is no VRF {table!r} yet; give other tables by number")
            setup.claim(setup.tables.followed, None, numbers.get(table, -1))
        return settings.tables

    def commit(self, prepared: tuple[int | str, ...], steps: Steps) -> None:
        self._tables = prepared

    def after_change(self) -> None:
        """The tables are read at once, so that a router starts with its routes."""
        mirror, context = self._mirror, self.context
        if context.namespace and context.running and {*self._tables} != {*mirror.wanted}:
            self.stop()
            mirror.wanted = self._tables
            self._reader = Reader(mirror, self._router.core)
            self._reader.begin()

    def close(self, steps: Steps) -> None:
        self.stop()
        self._mirror.wanted, core = (), self._router.core

        def forget() -> None:
            if not self._mirror.wanted:
                core.learn(partial(self._mirror.forget, (4, 6)))

        if self.context.namespace:
            self.context.aside(lambda: None, lambda _: forget())

    def stop(self) -> None:
        if self._reader:
            self._reader.stop()

    def gauges(self) -> dict[str, int]:
        core = self._router.core
        routes = sum(
            core.tables.actions.units[number].holds * sum(one.origin == LINUX for one in members)
            for number, members in core.rib.sets_in_use()
        )
        return {
            "linux_routes": routes,
            "linux_overflows": self._reader.overflows if self._reader else 0,
        }
