"""`dataplane show services` and `show flows`."""

from dataplane.balance.agent import Agents
from dataplane.balance.install import Balancer
from dataplane.engine.runtime.core import Core
from dataplane.engine.runtime.extensions import Report, topic


@topic("services")
def services(core: Core) -> Report:
    balancer = core.context.feature(Balancer)
    traffic = balancer.traffic() if balancer else {}
    servers = [
        one | traffic[one["service"]][one["sid"]]._asdict()
        for one in (balancer.report() if balancer else ())
    ]
    totals = [
        {"service": name, "mode": pool.running.service.mode, **traffic[name][None]._asdict()}
        for name, pool in (balancer.pools.items() if balancer else ())
        if pool.running
    ]
    down = (
        f"{one['sid']} in {one['service']}: {one['reason']}" for one in servers if one["reason"]
    )
    heading = "\n".join(down) if servers else "No service has a server."
    rows = [{key: one[key] for key in one if key not in ("reason", "flows")} for one in servers]
    return Report({"services": servers, "totals": totals}, [rows, totals], heading, words=2)


@topic("flows")
def flows(core: Core) -> Report:
    features, agents = core.counters().features, core.context.feature(Agents)
    totals = {key: features.get(key, 0) for key in ("flows", "flows_untracked", "agent_flows")}
    rows = agents.report() if agents else []
    heading = (
        "This router has {flows} balanced flows, and {agent_flows} at its own agents; "
        "{flows_untracked} packets found no room".format(**totals)
    )
    return Report(totals | {"agents": rows}, [rows], heading, words=2)
