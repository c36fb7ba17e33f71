"""Names and addresses for a topology. They follow from the order of its nodes and links."""

import re
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv4Interface, IPv6Address, IPv6Interface, IPv6Network
from typing import Any

from dataplane.files.storage import MAX_DEPTH
from dataplane.inputs import InputError, IPAddress, check_known
from dataplane.topology.model import Link, Topology

MAX_NUMBER = 60000
DOMAIN = IPv6Network("fc00::/16")
FEEDBACK_SIDS = "fc00:{id}::b1e"
WORKLOADS = IPv6Network("2001:db8:1::/64")
# A workload finds the same router on every machine.
WORKLOAD_GATEWAY, WORKLOAD_GATEWAY_MAC = "fe80::1", "02:01:00:00:00:01"


@dataclass(frozen=True)
class Attachment:
    """One end of a link."""

    node: str
    name: str  # of the host's interface, or the router's port
    link: Link
    number: int  # of the link, from 1
    side: int  # 1 or 2; a router facing a host is 1

    @property
    def mac(self) -> str:
        return f"02:00:{self.number >> 8:02x}:{self.number & 255:02x}:00:{self.side:02x}"

    @property
    def ipv6(self) -> IPv6Interface:
        return IPv6Interface(f"2001:db8:0:{self.number:x}::{self.side}/64")

    @property
    def ipv4(self) -> IPv4Interface:
        return IPv4Interface(f"10.{self.number >> 8}.{self.number & 255}.{self.side}/24")

    @property
    def engine(self) -> "Attachment":
        """A host's own engine is on the same interface, with addresses of its own."""
        return replace(self, side=3)

    def address(self, version: int) -> IPAddress:
        return self.ipv6.ip if version == 6 else self.ipv4.ip


class Addressing:
    def __init__(self, topology: Topology) -> None:
        if max(len(topology.links), len(topology.hosts) + len(topology.routers)) > MAX_NUMBER:
            raise InputError(f"only {MAX_NUMBER} nodes and links can have addresses; use fewer")
        self.topology = topology
        self.numbers = {name: n for n, name in enumerate([*topology.routers, *topology.hosts], 1)}
        self.attachments: dict[str, list[Attachment]] = {name: [] for name in self.numbers}
        self.pairs: list[tuple[Attachment, Attachment]] = []
        self.workloads = {
            name: workload.address or WORKLOADS[number]
            for number, (name, workload) in enumerate(topology.workloads.items(), 1)
        }
        for number, link in enumerate(topology.links, 1):
            first, second = sorted(link.ends, key=lambda end: end in topology.hosts)
            pair = (
                self._attach(first, second, link, number, 1),
                self._attach(second, first, link, number, 2),
            )
            self.pairs.append(pair)

    def peer(self, end: Attachment) -> Attachment:
        return self.pairs[end.number - 1][2 - end.side]

    def links_between(self, node: str, peer: str, number: int | None = None) -> list[Attachment]:
        """The ends at `node` of all links to `peer`, or of the one with that `number`, from 1."""
        ends = [end for end in self.attachments.get(node, ()) if self.peer(end).node == peer]
        if ends and number is not None and number not in range(1, len(ends) + 1):
            raise InputError(f"{node} and {peer} have no link {number}; use 1 to {len(ends)}")
        return ends if number is None else ends[number - 1 : number]

    def gateway(self, host: str) -> Attachment | None:
        """The router's end of a host's first link to a router."""
        peers = map(self.peer, self.attachments[host])
        return next((peer for peer in peers if peer.node in self.topology.routers), None)

    def address(self, node: str, version: int = 6) -> IPv6Address | IPv4Address:
        """That of the node's first link."""
        if node in self.workloads:
            if version != 6:
                raise InputError(f"the workload {node} has an IPv6 address only; use that")
            return self.workloads[node]
        if not self.attachments[self._known(node)]:
            raise InputError(f"{node} has no address, because it has no link; add one")
        return self.attachments[node][0].address(version)

    def locator(self, node: str) -> IPv6Network:
        return IPv6Network(f"fc00:{self.numbers[self._known(node)]:x}::/48")

    def sid(self, node: str) -> IPv6Address:
        """A router's End, or an address at which a host's kernel processes SRHs."""
        return self.locator(node)[0xE]

    def feedback_sid(self, node: str) -> str:
        return FEEDBACK_SIDS.format(id=f"{self.numbers[node]:x}")

    def agent(self, host: str) -> IPv6Address:
        """The SID of a server's agent, which its first router has."""
        gateway = self.gateway(self._known(host))
        if gateway is None:
            raise InputError(f"{host} is linked to no router that could be its agent; add a link")
        return self.locator(gateway.node)[0xA << 16 | self.numbers[host]]

    def expand(self, value: Any, depth: int = 0) -> Any:
        """Fills in {node}, and its .ipv4, .sid, .agent and .id, all over `value`."""
        if depth > MAX_DEPTH:
            raise InputError(f"lists or tables are nested over {MAX_DEPTH} deep; flatten them")
        if isinstance(value, str):
            return re.sub(r"\{([^{}]+?)(?:\.(ipv4|ipv6|sid|agent|id))?\}", self._replace, value)
        if isinstance(value, dict):
            return {self.expand(key): self.expand(item, depth + 1) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [self.expand(item, depth + 1) for item in value]
        return value

    def _replace(self, match: re.Match[str]) -> str:
        node, kind = match.groups()
        is_known = node in self.numbers or node in self.workloads
        if not is_known and not (kind and re.fullmatch(r"[\w-]+", node)):
            return match[0]  # some program's own braces
        if kind == "id":
            return str(self.numbers[self._known(node)])
        if kind in ("sid", "agent"):
            return str(self.sid(node) if kind == "sid" else self.agent(node))
        return str(self.address(node, 4 if kind == "ipv4" else 6))

    def _known(self, node: str) -> str:
        check_known("node", node, self.numbers)
        return node

    def _attach(self, node: str, peer: str, link: Link, number: int, side: int) -> Attachment:
        own = self.attachments[node]
        if node in self.topology.hosts:
            name = f"eth{len(own)}"
        elif (
            not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_-]{0,14}", peer)
            or peer in ("lo", "all", "default")
            or any(end.name == peer for end in own)
        ):
            name = f"{re.sub(r'[^A-Za-z0-9_-]|^-', '_', peer[:9])}+{number}"
        else:
            name = peer
        own.append(Attachment(node, name, link, number, side))
        return own[-1]
