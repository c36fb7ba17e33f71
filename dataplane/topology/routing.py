"""Computes each router's configuration: shortest paths with ECMP, services, and BIER tables."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from ipaddress import ip_network
from typing import Any

from dataplane.inputs import InputError, IPAddress, IPNetwork
from dataplane.topology.addressing import (
    DOMAIN,
    WORKLOAD_GATEWAY,
    WORKLOAD_GATEWAY_MAC,
    Addressing,
    Attachment,
)
from dataplane.topology.model import Pool
from dataplane.topology.multicast import Multicast

# Above Linux's defaults, so that a route of the user's for the same prefix wins.
COMPUTED_METRIC = 2048
MAX_ROUTES = 5_000_000


@dataclass(frozen=True)
class Outage:
    """Links that are down, by number from 1, in a network that is `intact` otherwise."""

    links: frozenset[int]
    intact: "Routing"


class Routing:
    """With `dynamic`, routing daemons find the routes, and the routers share their interfaces.

    `absent` has the servers that are in no list, each with the index of its service.
    """

    def __init__(
        self, addressing: Addressing, dynamic: bool = False, outage: Outage | None = None
    ) -> None:
        import networkx

        self._dynamic, self._down = dynamic, outage.links if outage else frozenset()
        pools = enumerate(addressing.topology.services)
        spares = {(n, name) for n, one in pools for name in {*one.spares} - {*one.servers}}
        self.absent: set[tuple[int, str]] = outage.intact.absent if outage else spares
        self._addressing = addressing
        self._topology = topology = addressing.topology
        if len(topology.routers) * (len(addressing.numbers) + 2 * len(topology.links)) > MAX_ROUTES:
            raise InputError(
                f"its routers would need over {MAX_ROUTES} routes in all; use a smaller network"
            )
        for index, link in enumerate(topology.links):
            if not link.cost:
                raise InputError(f"links[{index}]: routes could loop over a cost of 0; raise it")
        graph = networkx.MultiGraph()
        graph.add_nodes_from(topology.routers)
        graph.add_weighted_edges_from(
            (*link.ends, link.cost)
            for number, link in enumerate(topology.links, 1)
            if set(link.ends) <= topology.routers.keys() and number not in self._down
        )
        self._distances: dict[str, dict[str, float]] = dict(
            networkx.all_pairs_dijkstra_path_length(graph)
        )
        self._owners = self._find_owners()
        self._reach: dict[str, dict[str, float]] = {}
        intact = outage.intact if outage else self

        def towards(router: str, targets: Iterable[str]) -> list[Attachment]:
            """A BFR-id that is cut off keeps its neighbour, so that groups may still list it."""
            return self.towards(router, targets) or intact.towards(router, targets)

        self._multicast = Multicast(addressing, towards, dynamic)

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
                *self.routes(router).values(),
            ],
            "srv6": {"source": str(ends[0].ipv6.ip), "domain": [str(DOMAIN)]},
        }
        computed |= {"linux": {"tables": ["main"]}} if self._dynamic else {}
        if services := list(self._services(router)):
            computed["services"] = services
        if agents := list(self._agents(router)):
            computed["agents"] = agents
        if self._multicast.is_wanted:
            computed = _merge(computed, self._multicast.router_keys(router))
            computed["bier"] = _merge(computed["bier"], self._multicast.given(computed["bier"]))
        computed = _merge(computed, self._mobility(router))
        computed |= {"plugins": [*self._topology.plugins]} if self._topology.plugins else {}
        given = addressing.expand(self._topology.routers[router].model_extra or {})
        ports = given.get("ports")
        for name in ports.keys() - computed["ports"].keys() if isinstance(ports, dict) else ():
            raise InputError(
                f"ports.{name}: no link leads there; its ports are {', '.join(computed['ports'])}"
            )
        merged: dict[str, Any] = _merge(computed, given)
        return merged

    def announced(self, router: str) -> dict[IPNetwork, IPAddress | None]:
        """Its own prefixes, except for its subnets, and those of its hosts with their next hops."""
        ends = self._addressing.attachments[router]
        subnets = {one.network for end in ends for one in (end.ipv4, end.ipv6)}
        hosts = [
            peer for peer in map(self._addressing.peer, ends) if peer.node in self._topology.hosts
        ]
        found: dict[IPNetwork, IPAddress | None] = {}
        for prefix, owners in self._owners.items():
            if router in owners and prefix not in subnets:
                found[prefix] = None
            elif host := next((one for one in hosts if one.node in owners), None):
                found[prefix] = host.address(prefix.version)
        return found

    def reached(self, router: str) -> Iterator[IPNetwork]:
        """The prefixes of others that it can have a route to."""
        owners = self._owners.items()
        return (one for one, some in owners if router not in some and self.towards(router, some))

    def host_configuration(self, host: str) -> dict[str, Any]:
        """The keys of the engine in a host with `bier`."""
        keys = self._multicast.host_keys(host)
        return keys | {"bier": _merge(keys["bier"], self._multicast.given(keys["bier"]))}

    def towards(self, router: str, targets: Iterable[str]) -> list[Attachment]:
        """The router's ports that begin a shortest path to the nearest of `targets`."""
        addressing, reaches = self._addressing, [self._reach_of(target) for target in targets]
        ends = self._live_ends(router)
        distances = [
            end.link.cost + min(reach.get(addressing.peer(end).node, math.inf) for reach in reaches)
            for end in ends
        ]
        least = min(distances, default=0)
        pairs = zip(ends, distances, strict=True)
        return [end for end, far in pairs if far < math.inf and math.isclose(far, least)]

    def _live_ends(self, node: str) -> list[Attachment]:
        return [end for end in self._addressing.attachments[node] if end.number not in self._down]

    def _reach_of(self, target: str) -> dict[str, float]:
        """By node, how far it is from `target`. Hosts carry no one else's packets."""
        if target in self._distances:
            return self._distances[target]
        if target not in self._reach:
            reach = self._reach[target] = {target: 0}
            for end in self._live_ends(target):
                for node, far in self._distances.get(self._addressing.peer(end).node, {}).items():
                    reach[node] = min(reach.get(node, math.inf), far + end.link.cost)
        return self._reach[target]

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
        port = {"shared": True} if self._dynamic else port
        if end.link.driver == "xdp":
            port["driver"] = "xdp"
        if end.link.ebpf:
            port["ebpf"] = "xdp" if end.link.driver == "xdp" else "tc"
        if end.link.driver == "tap":
            port |= {"driver": "tap", "interface": self._addressing.peer(end).name}
        # A lost solicitation would stop its traffic for a second, and P4 sends none.
        if end.link.loss or self._topology.routers[end.node].p4:
            peer = self._addressing.peer(end)
            port["neighbours"] = {str(peer.address(version)): peer.mac for version in (6, 4)}
        return port | ({"external": True} if end.link.external else {})

    def routes(self, router: str) -> dict[IPNetwork, str]:
        """The lines of those that are computed."""
        return {} if self._dynamic else dict(self._routes(router))

    def _routes(self, router: str) -> Iterator[tuple[IPNetwork, str]]:
        vias = {
            (end.name, version): f"via {self._addressing.peer(end).address(version)} dev {end.name}"
            for end in self._addressing.attachments[router]
            for version in (6, 4)
        }
        found: dict[frozenset[str], list[Attachment]] = {}  # most prefixes share their owners
        for prefix, owners in self._owners.items():
            if (key := frozenset(owners)) not in found:
                found[key] = [] if router in owners else self.towards(router, owners)
            paths = [vias[end.name, prefix.version] for end in found[key]]
            if paths:
                joined = (
                    paths[0] if len(paths) == 1 else " ".join(f"nexthop {path}" for path in paths)
                )
                yield prefix, f"{prefix} metric {COMPUTED_METRIC} {joined}"

    def _server(self, pool: Pool, name: str) -> IPAddress:
        if pool._has_agents:
            return self._addressing.agent(name)
        if pool._encap == "srv6":
            return self._addressing.sid(name)
        return self._addressing.address(name, pool.vip.version)

    def _carrier(self, pool: Pool) -> dict[str, Any]:
        """The keys in which a service and its agents agree."""
        given = pool.model_extra or {}
        keys = {key: given[key] for key in ("encap", "gue_port", "secret") if key in given}
        balancers = [str(self._addressing.address(one)) for one in pool.balancers]
        return keys | ({"peers": [str(DOMAIN), *balancers]} if pool._encap == "gue" else {})

    def _services(self, router: str) -> Iterator[dict[str, Any]]:
        for index, pool in enumerate(self._topology.services):
            if router in pool.balancers:
                backends = [
                    {"sid": str(self._server(pool, server)), "weight": pool.weights.get(server, 1)}
                    for server in pool.all_servers
                    if (index, server) not in self.absent
                ]
                yield {"vip": str(pool.vip), "backends": backends, **(pool.model_extra or {})}

    def _agents(self, router: str) -> Iterator[dict[str, Any]]:
        addressing = self._addressing
        for pool in self._topology.services:
            for server in pool.all_servers if pool._has_agents else ():
                sid, gateway = addressing.agent(server), addressing.gateway(server)
                if gateway and gateway.node == router:
                    yield {
                        "sid": str(sid),
                        "vip": str(pool.vip),
                        "port": (pool.model_extra or {}).get("port"),
                        "via": str(addressing.peer(gateway).ipv6.ip),
                        **self._carrier(pool),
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


def _merge(computed: Any, given: Any) -> Any:
    """Tables merge by key. A given list goes first, so that messages count as its author does."""
    if isinstance(computed, Mapping) and isinstance(given, Mapping):
        return {**computed, **{key: _merge(computed.get(key), item) for key, item in given.items()}}
    return [*given, *computed] if isinstance(computed, list) and isinstance(given, list) else given
