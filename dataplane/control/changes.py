"""Changes to a running router's configuration."""

import logging
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from dataplane.control.config import Config
from dataplane.control.fleet.etcd import Entry
from dataplane.control.fleet.lists import SharedLists
from dataplane.control.fleet.settings import fleet_of
from dataplane.engine.iproute import parse_route
from dataplane.engine.router import BaseRouter
from dataplane.engine.routes import Route
from dataplane.engine.routing import metric_of
from dataplane.inputs import (
    InputError,
    parse_endpoint,
    parse_ipv6,
    parse_prefix,
    parse_table,
    suggest,
)

Keys = dict[str, Any]
log = logging.getLogger("dataplane")


def _identity(route: Route) -> tuple[object, ...]:
    return route.prefix, route.table, metric_of(route)


def _flat(keys: Mapping[str, Any]) -> Keys:
    ports = {f"ports.{name}": one for name, one in keys.get("ports", {}).items()}
    return {key: one for key, one in keys.items() if key not in ("ports", "routes")} | ports


class Operator:
    """It takes one change at a time. Each gives what it has added, removed and changed."""

    def __init__(
        self, router: BaseRouter, config: Config, path: Path, lists: SharedLists | None = None
    ) -> None:
        self._lists, self._behind = lists, False
        self._router, self._config, self._path = router, config, path
        self._lock = threading.Lock()

    def commands(self) -> dict[str, Callable[..., Any]]:
        return {
            "routes": lambda: self._config._source.get("routes", []),
            "reload": self.reload,
            "route.add": self._add_route,
            "route.remove": self._remove_route,
            "server.set": self._set_server,
        }

    def reload(self) -> Keys:
        with self._lock:
            return self._swap(Config.load(self._path), f"reloaded {self._path}")

    def follow(self, entries: dict[str, Entry]) -> None:
        """Takes over the lists that etcd has."""
        assert self._lists
        with self._lock:
            self._behind |= self._lists.take(self._config, entries)
            if self._behind:
                self._swap(self._config, "took the servers from etcd")

    def _swap(self, config: Config, news: str) -> Keys:
        if fleet_of(config) != fleet_of(self._config):
            raise InputError("fleet: it cannot change while a router runs; start a new one")
        self._router.reconfigure(self._lists.applied_to(config) if self._lists else config)
        self._behind = False
        (old, new), self._config = (self._config._source, config._source), config
        log.info("%s", news)
        before, after = (dict.fromkeys([*one.get("routes", ()), *_flat(one)]) for one in (old, new))
        return {
            "added": [key for key in after if key not in before],
            "removed": [key for key in before if key not in after],
            "changed": [key for key, one in _flat(new).items() if _flat(old).get(key, one) != one],
        }

    def _change(self, news: str, **keys: Any) -> Keys:
        return self._swap(self._config._changed(keys), news)

    def _lines_but(self, is_meant: Callable[[Route], bool]) -> list[str]:
        pairs = zip(self._config._source.get("routes", ()), self._config.routes, strict=True)
        return [line for line, route in pairs if not is_meant(route)]

    def _add_route(self, line: str, replace: bool) -> Keys:
        with self._lock:
            added = _identity(parse_route(line, self._config.registry))
            kept = self._lines_but(lambda route: _identity(route) == added)
            if len(kept) < len(self._config.routes) and not replace:
                raise InputError(
                    f"{added[0]} has a route with that metric; replace it, or give another"
                )
            return self._change(f"added the route {line!r}", routes=[*kept, line])

    def _remove_route(self, prefix: str, table: object, metric: int | None) -> Keys:
        wanted = parse_prefix(prefix), parse_table(table)
        with self._lock:
            kept = self._lines_but(
                lambda route: _identity(route)[:2] == wanted and metric in (None, metric_of(route))
            )
            if (count := len(self._config.routes) - len(kept)) != 1:
                mend = "give its metric" if count else "see `dataplane show routes`"
                raise InputError(f"{count or 'no'} routes for {wanted[0]} fit that; {mend}")
            return self._change(f"removed the route for {wanted[0]}", routes=kept)

    def _set_server(self, sid: str, weight: int | None, service: str | None) -> Keys:
        address = parse_ipv6(sid)
        with self._lock:
            index = self._find_service(service)
            news = (
                f"removed the server {address}"
                if weight is None
                else f"{address} has the weight {weight}"
            )
            if self._lists:
                meant = self._config.sections["services"][1][index]
                changed, self._behind = self._lists.change(meant, address, weight), True
                return self._swap(self._config, news) | {"changed": ["services"] * changed}
            services = [*self._config._source["services"]]
            backends = {parse_ipv6(one["sid"]): one for one in services[index]["backends"]}
            if weight is not None:
                backends[address] = {"sid": str(address), "weight": weight}
            elif not backends.pop(address, None):
                raise InputError(
                    f"{address} is not its server; {suggest(str(address), map(str, backends))}"
                )
            services[index] = services[index] | {"backends": [*backends.values()]}
            return self._change(news, services=services)

    def _find_service(self, name: str | None) -> int:
        services = self._config.sections.get("services", (None, ()))[1]
        ends, _, protocol = (name or "").lower().partition("/")
        found = [
            index
            for index, one in enumerate(services)
            if not name
            or ((one.vip, one.port) == parse_endpoint(ends) and protocol in ("", one.protocol))
        ]
        if len(found) != 1:
            raise InputError(f"name one service; {suggest(name or '', map(str, services))}")
        return found[0]
