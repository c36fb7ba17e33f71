"""A configuration as the engine has compiled it, seen from the board's ports."""

import re
from collections.abc import Iterator, Mapping
from ipaddress import IPv6Address, IPv6Network
from typing import NamedTuple

from dataplane.engine.native import Key, mac_bytes, packed
from dataplane.engine.port import DEFAULT_MTU, Port
from dataplane.engine.rib.entry import Entry
from dataplane.engine.rib.sets import ANYCAST
from dataplane.engine.rib.settings import Settings, changed
from dataplane.engine.runtime.memory import Router
from dataplane.inputs import MAIN_TABLE, InputError, IPAddress, located
from dataplane.p4.targets import Target

ETHERNET_SIZE = 14


class Hop(NamedTuple):
    """A port, and the neighbour on it; or None for the destination itself."""

    port: str
    via: IPAddress | None


class Board:
    """`notes` say what is left to the host, other than what always is."""

    def __init__(self, config: Settings, target: Target, leave_to_host: bool) -> None:
        self.target, self._leave_to_host = target, leave_to_host
        self.notes: list[str] = []
        with located(config.origin):
            self.numbers = _number_ports(config.ports, target)
        self.config = changed(config, ports=dict(self._with_macs(config.ports)))
        self.router = Router(self.config)
        self.router.core.workers.first.replaying = True  # so every server counts as up
        self.tables = tables = self.router.core.tables
        with located(config.origin):
            self.ports = {name: one for name, one in self.config.ports.items() if self._fits(name)}
        self.routes: dict[IPv6Network, Entry] = {
            prefix: tables.entry(one.value)
            for one in tables.by_id[0].prefixes[6].listed()
            # The board knows no neighbour at a subnet's anycast address, so the host gets that.
            if self.router.core.rib.members(one.value)[0].template.rank != ANYCAST
            and isinstance(prefix := one.key.network(), IPv6Network)
        }

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def leave(self, place: object, limit: str, fix: str = "remove it") -> None:
        """Refuses what does not fit, unless the host may have it."""
        if not self._leave_to_host:
            raise InputError(f"{place}: {limit}; {fix}, or give --leave-to-host")
        self.note(f"{place} is left to the host: {limit}")

    def wire(self, port: str) -> int:
        return self.target.wire(self.numbers[port])

    def mac(self, port: str) -> int:
        return mac_number(self.ports[port].mac or "")

    def largest_frame(self, port: str) -> int:
        return (self.ports[port].mtu or DEFAULT_MTU) + ETHERNET_SIZE

    def route_to(self, address: IPv6Address) -> Entry:
        return self.tables.entry(self.tables.by_id[0].prefixes[6].match(Key.of(address))[1])

    def hop_of(self, route: Entry) -> Hop | None:
        """Of a route that only forwards."""
        names = self.tables.workers.names
        if route.next_hop:
            return Hop(names[route.port], self.tables.next_hops.units[route.next_hop].state)
        return Hop(names[route.port], None) if route.on_link else None

    def knows(self, port: str, neighbour: IPAddress) -> bool:
        return port in self.ports and neighbour in self.ports[port].neighbours

    def reaches(self, address: IPv6Address) -> bool:
        """Whether the board itself can send a packet there."""
        hop = self.hop_of(self.route_to(address))
        return bool(hop and self.knows(hop.port, hop.via or address) and not address.is_multicast)

    def check_neighbour(self, port: str, neighbour: IPAddress) -> None:
        if port in self.ports and not self.knows(port, neighbour):
            self.note(
                f"packets for {neighbour} are left to the host, since the board cannot ask for a "
                f"MAC address; add it to ports.{port}.neighbours"
            )

    def check_first_segment(self, sid: IPv6Address) -> None:
        if hop := self.hop_of(self.route_to(sid)):
            self.check_neighbour(hop.port, hop.via or sid)
        else:
            self.note(f"packets for {sid} are left to the host, since it has no plain route")

    def _with_macs(self, ports: Mapping[str, Port]) -> Iterator[tuple[str, Port]]:
        for name, port in ports.items():
            if port.mac or name not in self.numbers:
                yield name, port
                continue
            mac = f"02:53:55:4d:45:{self.numbers[name]:02x}"  # as the SUME's driver has it
            self.note(f"ports.{name} has no `mac`, so its interface must have {mac}")
            yield name, port.model_copy(update={"mac": mac})

    def _fits(self, name: str) -> bool:
        port, hooks, target = (
            self.config.ports[name],
            self.tables.workers.port(name).hooks,
            self.target,
        )
        limits = {
            "a TAP is no port of the board": name not in self.numbers,
            "the board reads no VLAN tags": port.vlan is not None,
            "the board has the main routing table only": port.table != MAIN_TABLE,
            "the board runs no hooks or impairments": hooks.ingress or hooks.egress,
            "the board runs no agents or proxies": hooks.divert,
            f"{target.title} takes an mtu of at most {target.largest_mtu}": (port.mtu or 0)
            > target.largest_mtu,
        }
        limit = next((text for text, broken in limits.items() if broken), None)
        if limit:
            self.leave(f"ports.{name}", limit, "change that")
        return limit is None


def mac_number(mac: str) -> int:
    return int.from_bytes(mac_bytes(mac))


def address_number(address: IPAddress) -> int:
    return int.from_bytes(packed(address))


def _number_ports(ports: Mapping[str, Port], target: Target) -> dict[str, int]:
    """The interface nfN is port N. Others take the free ports, in the file's order."""
    interfaces = {name: one.interface or name for name, one in ports.items() if one.driver != "tap"}
    distinct = list(dict.fromkeys(interfaces.values()))
    numbers = {one: int(one[2:]) for one in distinct if re.fullmatch(r"nf(0|[1-9][0-9]*)", one)}
    if len(distinct) > target.ports:
        raise InputError(
            f"ports: there are {len(distinct)}, and {target.title} has {target.ports}; use fewer"
        )
    for name, interface in interfaces.items():
        if numbers.get(interface, 0) >= target.ports:
            raise InputError(
                f"ports.{name}: {target.title} has {target.ports} ports; "
                f"use one of nf0 to nf{target.ports - 1}"
            )
    free = (number for number in range(target.ports) if number not in numbers.values())
    numbers |= {one: next(free) for one in distinct if one not in numbers}
    return {name: numbers[interface] for name, interface in interfaces.items()}
