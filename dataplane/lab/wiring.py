"""Gives a lab's namespaces their veths, addresses and kernel settings."""

from collections.abc import Mapping

from dataplane.deploy.plan import Plan
from dataplane.inputs import InputError
from dataplane.lab.host import Host
from dataplane.lab.namespaces import Namespace
from dataplane.topology.addressing import WORKLOAD_GATEWAY

# In a router's namespace only the router speaks.
_ROUTER_SYSCTLS = {"net.ipv6.conf.default.disable_ipv6": 1, "net.ipv4.ip_forward": 0}
_HOST_SYSCTLS = {
    "net.ipv6.conf.default.disable_ipv6": 0,
    "net.ipv6.conf.lo.disable_ipv6": 0,
    "net.ipv6.conf.default.accept_dad": 0,
    "net.ipv6.conf.default.router_solicitations": 0,
    "net.ipv6.conf.all.seg6_enabled": 1,
    "net.ipv6.conf.default.seg6_enabled": 1,
    "net.ipv4.conf.all.rp_filter": 0,
    "net.ipv4.conf.default.rp_filter": 0,
}
_SHARING_SYSCTLS = _HOST_SYSCTLS | {
    "net.ipv4.ip_forward": 1,
    "net.ipv6.conf.all.forwarding": 1,
    "net.ipv6.conf.default.keep_addr_on_down": 1,
}
# With netfilter on, a bridge loses GSO frames that carry an SRH. Not every kernel has the setting.
_OPTIONAL_SYSCTLS = {"net.bridge.bridge-nf-call-ip6tables": 0}
_FIRST_WORKLOAD_INDEX = 100_000


def wire(plan: Plan, namespaces: Mapping[str, Namespace], workers: Mapping[str, int]) -> None:
    """`workers` has the number of each router's."""
    routers = plan.topology.routers
    for name, namespace in namespaces.items():
        own = _SHARING_SYSCTLS if plan.is_dynamic else _ROUTER_SYSCTLS
        namespace.sysctl(own if name in routers else _HOST_SYSCTLS)
        namespace.sysctl(_OPTIONAL_SYSCTLS, optional=True)
    for first, second in plan.addressing.pairs:
        queues = {}
        if first.link.driver == "xdp":  # each worker needs one
            count = max(workers.get(at.node, 1) for at in (first, second))
            queues = {"num_rx_queues": count, "num_tx_queues": count}
        if first.link.driver != "tap":
            end, peer = (
                {"ifname": at.name, "address": at.mac, "mtu": at.link.mtu} | queues
                for at in (first, second)
            )
            there = namespaces[second.node].number
            namespaces[first.node].call("veth", end=end, peer=peer, peer_namespace=there)
    for name in routers:
        veths = [end for end in plan.addressing.attachments[name] if end.link.driver != "tap"]
        interfaces: dict[str, object] = {"lo": {}} | {
            end.name: {"addresses": [str(end.ipv6), str(end.ipv4)] * plan.is_dynamic}
            for end in veths
        }
        namespaces[name].call("configure", interfaces=interfaces, gateways=[])
        # bmv2 knows nothing of unfinished checksums and GSO frames.
        for far in map(plan.addressing.peer, veths if routers[name].p4 else ()):
            namespaces[far.node].call("finish_checksums", name=far.name)


def configure_host(name: str, plan: Plan, namespace: Namespace) -> Host:
    topology, addressing = plan.topology, plan.addressing
    vips = [pool.vip for pool in topology.services if name in pool.all_servers]
    own = {addressing.sid(name), *topology.hosts[name].addresses, *vips}
    interfaces: dict[str, object] = {
        "lo": {"addresses": [f"{address}/{address.max_prefixlen}" for address in own]}
    }
    for end in addressing.attachments[name]:
        link = {"address": end.mac} if end.link.driver == "tap" else {}
        interfaces[end.name] = {"link": link, "addresses": [str(end.ipv6), str(end.ipv4)]}
    gateway = addressing.gateway(name)
    gateways = [str(gateway.ipv6.ip), str(gateway.ipv4.ip)] if gateway else []
    try:
        namespace.call("configure", interfaces=interfaces, gateways=gateways)
        namespace.sysctl(topology.hosts[name].sysctls)
    except OSError as error:
        raise InputError(f"the kernel refuses its settings ({error.strerror}); fix them") from None
    return Host(name, namespace, addressing, plan.folder, plan.host_keys.get(name))


def configure_workload(
    name: str, number: int, plan: Plan, namespaces: Mapping[str, Namespace]
) -> Host:
    own, host = namespaces[name], namespaces[plan.topology.workloads[name].routers[0]]
    # Linux takes up to a second over a veth's carrier, unless its ends have different indexes.
    end = {"ifname": name, "index": _FIRST_WORKLOAD_INDEX + number}
    host.call("veth", end=end, peer={"ifname": "eth0"}, peer_namespace=own.number)
    host.call("configure", interfaces={name: {}}, gateways=[])
    interfaces = {"lo": {}, "eth0": {"addresses": [f"{plan.addressing.address(name)}/128"]}}
    own.call("configure", interfaces=interfaces, gateways=[f"{WORKLOAD_GATEWAY}%eth0"])
    return Host(name, own, plan.addressing, plan.folder)
