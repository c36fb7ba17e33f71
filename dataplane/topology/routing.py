"""Computes each router's configuration: shortest paths with ECMP, services, and BIER tables."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from ipaddress import ip_network
from typing import Any

from dataplane.inputs import InputError, IPNetwork, located
from dataplane.topology.addressing import (
    DOMAIN,
    WORKLOAD_GATEWAY,
    WORKLOAD_GATEWAY_MAC,
    Addressing,
    Attachment,
)

# Above Linux's defaults, so that a route of the user's for the same prefix wins.
COMPUTED_METRIC = 2048


class Routing:
    def __init__(self, addressing: Addressing) -> None:
        import networkx

        self._addressing = addressing
        self._topology = topology = addressing.topology
        graph = networkx.MultiGraph()
        graph.add_nodes_from(topology.routers)
        graph.add_weighted_edges_from(
            (*link.ends, link.cost)
            for link in topology.links
            if set(link.ends) <= topology.routers.keys()
        )
        self._distances: dict[str, dict[str, float]] = dict(
            networkx.all_pairs_dijkstra_path_length(graph)
        )
        self._owners = self._find_owners()

    def configuration(self, router: str) -> dict[str, Any]:
        """The keys of the router's file."""
        addressing = self._addressing
        ends = addressing.attachments[router]
        if not ends:
            raise InputError("it has no link; add one")
        computed: dict[str, Any] = {
            "ports": {end.name: self._port(end) for end in ends},
            "routes": [
                f"{addressing.sid(router)} encap seg6local action End",
                *self._routes(router),
            ],
            "srv6": {"source": str(ends[0].ipv6.ip), "domain": [str(DOMAIN)]},
        }
        if services := list(self._services(router)):
            computed["services"] = services
        if agents := list(self._agents(router)):
            computed["agents"] = agents
        if self._topology.groups or self._topology.bier is not None:
            computed["bier"] = _merge(self._bier(router), self._topology.bier or {})
        computed = _merge(computed, self._mobility(router))
        given = addressing.expand(self._topology.routers[router].model_extra or {})
        ports = given.get("ports")
        for name in ports.keys() - computed["ports"].keys() if isinstance(ports, dict) else ():
            raise InputError(
                f"ports.{name}: no link leads there; its ports are {', '.join(computed['ports'])}"
            )
        merged: dict[str, Any] = _merge(computed, given)
        return merged

    def towards(self, router: str, targets: Iterable[str]) -> list[Attachment]:
        """The router's ports that begin a shortest path to the nearest of `targets`."""
        distances: dict[Attachment, float] = {}
        for end in self._addressing.attachments[router]:
            peer = self._addressing.peer(end).node
            distances[end] = end.link.cost + min(self._distance(peer, target) for target in targets)
        least = min(distances.values())
        return [
            end for end, far in distances.items() if far < math.inf and math.isclose(far, least)
        ]

    def _distance(self, node: str, target: str) -> float:
        """Hosts carry no one else's packets."""
        if node == target:
            return 0
        known = self._distances.get(node, {})
        if target in self._topology.routers:
            return known.get(target, math.inf)
        ends = self._addressing.attachments[target]
        last_hops = (
            known.get(self._addressing.peer(end).node, math.inf) + end.link.cost for end in ends
        )
        return min(last_hops, default=math.inf)

    def _find_owners(self) -> dict[IPNetwork, set[str]]:
        """The nodes that each prefix is routed to."""
        topology, owners = self._topology, defaultdict[IPNetwork, set[str]](set)
        for pair in self._addressing.pairs:
            for end in pair:
                if end.node in topology.routers:
                    owners[end.ipv6.network].add(end.node)
                    owners[end.ipv4.network].add(end.node)
        for name in self._addressing.numbers:
            owners[self._addressing.locator(name)].add(name)
        for name, host in topology.hosts.items():
            for address in host.addresses:
                owners[ip_network(address)].add(name)
        for name, router in topology.routers.items():
            for prefix in router.prefixes:
                owners[prefix].add(name)
        for pool in topology.services:
            owners[ip_network(pool.vip)].update(pool.balancers)
        for name, workload in topology.workloads.items():
            owners[ip_network(self._addressing.workloads[name])].update(workload.gateways)
        return owners

    def _port(self, end: Attachment) -> dict[str, Any]:
        port: dict[str, Any] = {
            "addresses": [str(end.ipv6), str(end.ipv4)],
            "mac": end.mac,
            "mtu": end.link.mtu,
        }
        if end.link.driver == "tap":
            port |= {"driver": "tap", "interface": self._addressing.peer(end).name}
        return port | ({"external": True} if end.link.external else {})

    def _routes(self, router: str) -> Iterator[str]:
        for prefix, owners in self._owners.items():
            ends = [] if router in owners else self.towards(router, owners)
            paths = [
                f"via {self._addressing.peer(end).address(prefix.version)} dev {end.name}"
                for end in ends
            ]
            if paths:
                joined = (
                    paths[0] if len(paths) == 1 else " ".join(f"nexthop {path}" for path in paths)
                )
                yield f"{prefix} metric {COMPUTED_METRIC} {joined}"

    def _services(self, router: str) -> Iterator[dict[str, Any]]:
        for pool in self._topology.services:
            if router in pool.balancers:
                sid = self._addressing.agent if pool._has_agents else self._addressing.sid
                backends = [
                    {
                        "sid": str(sid(server)),
                        "weight": pool.weights.get(server, 1),
                    }
                    for server in pool.servers
                ]
                yield {"vip": str(pool.vip), "backends": backends, **(pool.model_extra or {})}

    def _agents(self, router: str) -> Iterator[dict[str, Any]]:
        addressing = self._addressing
        for pool in self._topology.services:
            for server in pool.servers if pool._has_agents else ():
                sid, gateway = addressing.agent(server), addressing.gateway(server)
                if gateway and gateway.node == router:
                    yield {
                        "sid": str(sid),
                        "vip": str(pool.vip),
                        "port": (pool.model_extra or {}).get("port"),
                        "via": str(addressing.peer(gateway).ipv6.ip),
                        **{
                            key: value.replace("{server}", server)
                            if isinstance(value, str)
                            else value
                            for key, value in (pool.agent or {}).items()
                        },
                    }

    def _mobility(self, router: str) -> dict[str, Any]:
        addressing, workloads = self._addressing, self._topology.workloads.items()

        def sids(host: str) -> dict[str, str]:
            locator = addressing.locator(host)
            return {"forward": str(locator[0xF]), "buffer": str(locator[0xB])}

        hosted = [name for name, workload in workloads if router in workload.routers]
        steered = {name: workload for name, workload in workloads if router in workload.gateways}
        if not hosted and not steered:
            return {}
        port = {
            "hotplug": True,
            "addresses": [f"{WORKLOAD_GATEWAY}/64"],
            "mac": WORKLOAD_GATEWAY_MAC,
        }
        routes = [
            "{forward} encap seg6local action End.FWP".format(**sids(router)),
            "{buffer} encap seg6local action End.BFW".format(**sids(router)),
        ]
        return {
            "ports": dict.fromkeys(hosted, port),
            "routes": routes if hosted else [],
            "mobility": {
                "workloads": [
                    {"address": str(addressing.address(name)), "dev": name} for name in hosted
                ],
                "hosts": {host: sids(host) for one in steered.values() for host in one.routers},
                "locations": {
                    str(addressing.address(name)): one.routers[0] for name, one in steered.items()
                },
            },
        }

    def _bier(self, router: str) -> dict[str, Any]:
        ids = self._addressing.numbers
        behind: dict[Attachment, list[int]] = defaultdict(list)
        for other in self._topology.routers:
            for end in self.towards(router, [other]) if other != router else ():
                behind[end].append(ids[other])
        neighbours = [
            {"via": str(self._addressing.peer(end).ipv6.ip), "dev": end.name, "ids": reached}
            for end, reached in behind.items()
        ]
        ingress, egress = [], []
        for index, group in enumerate(self._topology.groups):
            with located(f"groups[{index}]"):
                sources, receivers = self._gateways(group.sources), self._gateways(group.receivers)
                if router in sources:
                    for lost in receivers.keys() - self._distances[router].keys():
                        raise InputError(f"no path leads from {router} to {lost}; add a link")
                    routers = sorted(ids[name] for name in receivers)
                    ingress.append(
                        {"group": str(group.group), "ids": routers, "ports": sources[router]}
                    )
            if router in receivers:
                egress.append({"group": str(group.group), "ports": receivers[router]})
        # The ingress must know of a narrow link that is further on.
        mtu = min(
            (
                link.mtu
                for link in self._topology.links
                if set(link.ends) <= self._topology.routers.keys()
            ),
            default=None,
        )
        return {
            "id": ids[router],
            "mtu": mtu,
            "neighbours": neighbours,
            "ingress": ingress,
            "egress": egress,
        }

    def _gateways(self, hosts: Iterable[str]) -> dict[str, list[str]]:
        """By router, the ports of these hosts."""
        ports = defaultdict(list)
        for host in hosts:
            gateway = self._addressing.gateway(host)
            if gateway is None:
                raise InputError(f"{host} is linked to no router; add a link")
            ports[gateway.node].append(gateway.name)
        return ports


def _merge(computed: Any, given: Any) -> Any:
    """Tables merge by key. A given list goes first, so that messages count as its author does."""
    if isinstance(computed, Mapping) and isinstance(given, Mapping):
        return {**computed, **{key: _merge(computed.get(key), item) for key, item in given.items()}}
    return [*given, *computed] if isinstance(computed, list) and isinstance(given, list) else given
