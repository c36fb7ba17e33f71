"""Changes the running routers as a control plane would, and leaves their other changes alone."""

from collections.abc import Mapping
from typing import Any

from dataplane.deploy.plan import Plan
from dataplane.engine.rib.settings import with_section
from dataplane.engine.runtime.router import BaseRouter
from dataplane.topology.routing import COMPUTED_METRIC, Outage, Routing


def put_section(plan: Plan, name: str, router: BaseRouter, key: str, data: Any) -> None:
    if data != plan.keys[name].get(key):
        with router.core.context.lock:
            settings = router.core.settings
            section = settings.registry.section(key)
            assert section
            router.core.edit(with_section(settings, key, section.check(data)))
        plan.keys[name][key] = data


class Rerouter:
    def __init__(self, plan: Plan, routers: Mapping[str, BaseRouter]) -> None:
        self._plan, self._routers, self._present = plan, routers, plan.routing

    def reroute(self, down: frozenset[int]) -> None:
        """Around those links. Routing daemons do that themselves."""
        plan, former = self._plan, self._present
        if not (plan.routing and former) or plan.is_dynamic:
            return
        self._present = Routing(plan.addressing, outage=Outage(down, plan.routing))
        for name, router in self._routers.items():
            old, new = former.routes(name), self._present.routes(name)
            keys, gone = self._present.configuration(name), old.keys() - new.keys()
            lines = [f"route delete {one} metric {COMPUTED_METRIC}" for one in old if one in gone]
            lines += [f"route replace {line}" for one, line in new.items() if old.get(one) != line]
            if lines:
                router.apply(lines)
                plan.keys[name]["routes"] = keys["routes"]
            if "bier" in keys:
                put_section(plan, name, router, "bier", keys["bier"])

    def set_server(self, pool: int, server: str, is_listed: bool) -> None:
        routing = self._present
        assert routing
        (routing.absent.discard if is_listed else routing.absent.add)((pool, server))
        for name in self._plan.topology.services[pool].balancers:
            services = routing.configuration(name)["services"]
            put_section(self._plan, name, self._routers[name], "services", services)
