"""Changes to a running router's configuration."""

import logging
import threading
from collections.abc import Callable
from typing import Any

from dataplane.balance.settings import services_of
from dataplane.control.config import Config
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
    parse_table,
    suggest,
)

Keys = dict[str, Any]
_MOST_LOGGED = 20
log = logging.getLogger("dataplane")


def _identity(route: Route) -> tuple[object, ...]:
    return route.prefix, route.table, metric_of(route)


def _parts(config: Config) -> Keys:
    """What changes are told in."""
    parts = {key: one for key, one in config._source.items() if key not in ("ports", "routes")}
    parts |= {f"ports.{name}": one for name, one in config._source["ports"].items()}
    parts |= {f"plugin {name}": source for name, source in config.registry.sources.items()}
    if services := services_of(config):
        parts["services"] = [
            dict(one) | {"backends": [b.sid for b in one.backends] * (one.mode == "chain")}
            for one in services
        ]
        parts |= {f"{b.sid} in {one}": b.weight for one in services for b in one.backends}
    return dict.fromkeys(config._source.get("routes", ())) | parts


def _difference(old: Keys, new: Keys) -> Keys:
    return {
        "added": [key for key in new if key not in old],
        "removed": [key for key in old if key not in new],
        "changed": [key for key, one in new.items() if old.get(key, one) != one],
    }


class Operator:
    """It takes one change at a time. Each gives what it has added, removed and changed."""

    def __init__(
        self,
        router: BaseRouter,
        config: Config,
        load: Callable[[], Config],
        lists: SharedLists | None = None,
        applied: Config | None = None,
    ) -> None:
        """`load` reads `config` anew. With `lists`, the router runs `applied`, which has their
        servers."""
        self._router, self._config, self._load, self._lists = router, config, load, lists
        applied = applied or config
        self._parts, self._lock = _parts(applied), threading.Lock()
        if lists:
            lists.adopt(applied)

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
            config = self._load()
            return self._swap(config, f"reloaded {config.origin}")

    def follow(self, revisions: dict[str, int]) -> None:
        """Takes over the lists that etcd has, given the revision of each."""
        assert self._lists
        with self._lock:
            if self._lists.take(self._config, revisions):
                self._swap(self._config, "from etcd")

    def _swap(self, config: Config, news: str) -> Keys:
        if fleet_of(config) != fleet_of(self._config):
            raise InputError("fleet: it cannot change while a router runs; start a new one")
        applied = self._lists.applied_to(config) if self._lists else config
        self._router.reconfigure(applied)
        before, self._parts = self._parts, _parts(applied)
        self._config = config
        if self._lists:
            self._lists.adopt(applied)
        changes = _difference(before, self._parts)
        told = [f"{what} {one!r}" for what, some in changes.items() for one in some]
        more = [f"{len(told) - _MOST_LOGGED} more"] * (len(told) > _MOST_LOGGED)
        log.info("%s: %s", news, ", ".join(told[:_MOST_LOGGED] + more) or "nothing differs")
        for service in services_of(applied):
            if not service.backends:
                log.warning("%s has no server, so it drops all that comes", service)
        return changes

    def _change(self, **keys: Any) -> Keys:
        return self._swap(self._config._changed(keys), "by command")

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
            return self._change(routes=[*kept, line])

    def _remove_route(self, prefix: str, table: object, metric: int | None) -> Keys:
        if len(prefix.split()) != 1:
            raise InputError(f"{prefix!r} is not a prefix; write one like 2001:db8::/32")
        meant, number = (
            parse_route(f"blackhole {prefix}", self._config.registry),
            parse_table(table),
        )
        names_no_family = prefix.isalpha()  # as "default"

        def is_meant(route: Route) -> bool:
            same = not route.prefix.prefixlen if names_no_family else route.prefix == meant.prefix
            return same and route.table == number and metric in (None, metric_of(route))

        with self._lock:
            kept = self._lines_but(is_meant)
            if (count := len(self._config.routes) - len(kept)) != 1:
                fix = (
                    "give its metric, or its whole prefix"
                    if count
                    else "see `dataplane show routes`, and give its table and metric"
                )
                raise InputError(f"{count or 'no'} routes for {prefix} fit that; {fix}")
            return self._change(routes=kept)

    def _set_server(self, sid: str, weight: int | None, service: str | None) -> Keys:
        address = parse_ipv6(sid)
        with self._lock:
            index = self._find_service(service)
            if self._lists:
                meant = services_of(self._config)[index]
                self._lists.change(meant, address, weight)
                return self._swap(self._config, "by command")
            services = [*self._config._source["services"]]
            backends = {parse_ipv6(one["sid"]): one for one in services[index]["backends"]}
            if weight is not None:
                backends[address] = {"sid": str(address), "weight": weight}
            elif not backends.pop(address, None):
                raise InputError(
                    f"{address} is not its server; {suggest(str(address), map(str, backends))}"
                )
            services[index] = services[index] | {"backends": [*backends.values()]}
            return self._change(services=services)

    def _find_service(self, name: str | None) -> int:
        services = services_of(self._config)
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
