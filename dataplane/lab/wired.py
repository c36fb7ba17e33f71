"""A topology's routers on memory ports, joined by links that take no time."""

from collections import defaultdict, deque
from collections.abc import Sequence
from typing import Any

from dataplane.deploy.plan import Plan
from dataplane.engine.plugins.packets import dissect, frame_bytes
from dataplane.engine.runtime.memory import Router


class WiredRouters:
    def __init__(self, plan: Plan) -> None:
        self._addressing = addressing = plan.addressing
        self._peers = {
            (end.node, end.name): addressing.peer(end) for pair in addressing.pairs for end in pair
        }
        self.routers = {}
        for name, keys in plan.keys.items():
            ports = {port: dict(settings) for port, settings in keys["ports"].items()}
            for port, settings in ports.items():
                peer = self._peers[name, port]
                if peer.node in plan.topology.hosts:  # no kernel is there to answer
                    settings["neighbours"] = {peer.ipv6.ip: peer.mac, peer.ipv4.ip: peer.mac}
            self.routers[name] = Router(plan.config(name, ports=ports))

    def send(self, host: str, packets: Sequence[Any]) -> dict[str, list[Any]]:
        """Sends Scapy packets from a host, and returns by host the frames that arrive."""
        gateway = self._addressing.gateway(host)
        assert gateway
        own = self._addressing.peer(gateway)
        frames = [one for packet in packets for one in frame_bytes(packet, own.mac, gateway.mac)]
        flying = deque([(gateway, frames)])
        arrived: dict[str, list[Any]] = defaultdict(list)
        while flying:
            end, frames = flying.popleft()
            if end.node not in self.routers:
                arrived[end.node] += map(dissect, frames)
                continue
            for port, sent in self.routers[end.node].process(end.name, frames).items():
                flying.append((self._peers[end.node, port], sent))
        return dict(arrived)
