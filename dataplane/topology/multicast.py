"""Computes the BIER settings of routers, and of the hosts that have an engine of their own."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from dataplane.inputs import InputError, located
from dataplane.topology.addressing import FEEDBACK_SIDS, Addressing, Attachment


class Multicast:
    """A BFR-id is its node's number. With `dynamic`, the BIFTs follow the routes."""

    def __init__(
        self,
        addressing: Addressing,
        towards: Callable[[str, Iterable[str]], list[Attachment]],
        dynamic: bool,
    ) -> None:
        self._addressing, self._towards, self._dynamic = addressing, towards, dynamic
        self._topology = topology = addressing.topology
        self._engines = {name: host for name, host in topology.hosts.items() if host.bier}
        self._members = [*topology.routers, *self._engines]
        self.is_wanted = bool(topology.groups or self._engines or topology.bier is not None)
        # The ingress must know of a narrow link that is further on.
        members = set(self._members)
        self._mtu = min((one.mtu for one in topology.links if set(one.ends) <= members), default=0)
        self._groups = []
        for index, group in enumerate(topology.groups):
            with located(f"groups[{index}]"):
                self._groups.append((group, self._ends(group.sources), self._ends(group.receivers)))

    def given(self, computed: Mapping[str, Any]) -> dict[str, Any]:
        """The topology's own keys for a node. Only the ends of flows get `reliable`."""
        given = self._topology.bier or {}
        return {key: item for key, item in given.items() if key != "reliable" or key in computed}

    def router_keys(self, router: str) -> dict[str, Any]:
        addressing = self._addressing
        behind: dict[str, list[int]] = defaultdict(list)
        for other in self._members:
            there = self._router_of(other)
            ends = self._towards(router, [there]) if there != router else []
            if other != there == router:
                ends = [self._gateway(other)]
            for end in ends:
                behind[end.name].append(addressing.numbers[other])
        keys: dict[str, Any] = {"ports": {}, "routes": [], "bier": self._bier(router)}
        for end in addressing.attachments[router]:
            peer = addressing.peer(end)
            if end.name in behind and peer.node in self._engines:
                peer = peer.engine
                keys["ports"][end.name] = {"neighbours": {str(peer.ipv6.ip): peer.mac}}
                keys["routes"] += [f"{addressing.feedback_sid(peer.node)} via {peer.ipv6.ip}"]
            if end.name in behind and (peer.node in self._engines or not self._dynamic):
                neighbour = {"via": str(peer.ipv6.ip), "dev": end.name, "ids": behind[end.name]}
                keys["bier"]["neighbours"].append(neighbour)
        if self._dynamic:
            others = (one for one in self._members if self._router_of(one) != router)
            keys["bier"]["prefixes"] = {
                str(addressing.numbers[one]): str(addressing.sid(one)) for one in others
            }
        reached = {addressing.numbers[router]}.union(*behind.values())
        for index, (_, sources, receivers) in enumerate(self._groups):
            if any(self._router_of(source) == router for source in sources):
                for lost in (name for name in receivers if addressing.numbers[name] not in reached):
                    raise InputError(
                        f"groups[{index}]: no path leads from {router} to {lost}; add a link"
                    )
        return keys

    def host_keys(self, host: str) -> dict[str, Any]:
        gateway, number = self._gateway(host), self._addressing.numbers[host]
        own, via = self._addressing.peer(gateway).engine, str(gateway.ipv6.ip)
        if own.link.driver == "tap" or own.link.external:
            raise InputError("`bier` needs a veth inside the domain; fix the link to its router")
        last = self._addressing.numbers[self._members[-1]]
        ids = [f"1-{number - 1}", *([f"{number + 1}-{last}"] if number < last else [])]
        port = {"addresses": [str(own.ipv6)], "mac": own.mac, "neighbours": {via: gateway.mac}}
        bier = self._bier(host) | {"neighbours": [{"via": via, "ids": ids}]}
        return {"routes": [f"::/0 via {via}"], "ports": {own.name: port}, "bier": bier}

    def _bier(self, node: str) -> dict[str, Any]:
        numbers = self._addressing.numbers
        bier: dict[str, Any] = {"id": numbers[node], "neighbours": [], "ingress": [], "egress": []}
        reliable = node in self._engines
        for group, sources, receivers in self._groups:
            name: dict[str, Any] = {"group": str(group.group)}
            name |= {"membership": True} if group.membership else {}
            if node in sources:
                ids = sorted(numbers[one] for one in receivers)
                ingress = {"ids": ids, "ports": sources[node], "reliable": group.reliable}
                bier["ingress"].append(name | ingress)
            if node in receivers:
                told = {"ids": sorted(numbers[one] for one in sources)} if group.membership else {}
                bier["egress"].append(name | {"ports": receivers[node]} | told)
            reliable |= group.reliable and (node in sources or node in receivers)
        bier |= {"mtu": self._mtu} if self._mtu else {}
        return bier | ({"reliable": {"sids": FEEDBACK_SIDS}} if reliable else {})

    def _ends(self, hosts: Iterable[str]) -> dict[str, list[str]]:
        """The nodes at which these hosts meet the domain, each with the ports that lead to them."""
        ports: dict[str, list[str]] = {}
        for host in hosts:
            gateway = self._gateway(host)
            if self._topology.hosts[host].bier:
                ports[host] = []
            else:
                ports.setdefault(gateway.node, []).append(gateway.name)
        return ports

    def _router_of(self, node: str) -> str:
        return node if node in self._topology.routers else self._gateway(node).node

    def _gateway(self, host: str) -> Attachment:
        gateway = self._addressing.gateway(host)
        if gateway is None:
            raise InputError(f"{host} is linked to no router; add a link")
        return gateway
