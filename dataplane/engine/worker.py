"""The C workers, and the state that outlives any one configuration."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv6Address, IPv6Interface
from typing import Any

from dataplane.engine.native import CData, ffi, lib, mac_bytes, packed
from dataplane.engine.settings import Port
from dataplane.inputs import MAIN_TABLE, InputError, IPAddress, suggest

SMALL_FRAMES = 16384
LARGE_FRAMES = 512
MAX_NAMED_REASONS = 512
MAX_TABLES = 65536
DEFAULT_MTU = 1500

NextHopKey = tuple[int, IPAddress]
BehaviourKey = tuple[str, int, bool]  # its name, its function's address, and if that is parallel


class Offloads(IntEnum):
    """`enum dp_offloads`."""

    NONE = lib.DP_NO_OFFLOADS
    HARDWARE = lib.DP_OFFLOADS_IN_HARDWARE
    SOFTWARE = lib.DP_OFFLOADS_IN_SOFTWARE
    WITH_SRH = lib.DP_OFFLOADS_WITH_SRH


@dataclass(frozen=True)
class Link:
    """What a driver knows of its port."""

    mac: str
    mtu: int = DEFAULT_MTU
    up: bool = True
    offloads: Offloads = Offloads.NONE
    guesses_gso_size: bool = False


def link_local(mac: bytes) -> IPv6Interface:
    """RFC 4291 appendix A."""
    identifier = bytes([mac[0] ^ 2]) + mac[1:3] + b"\xff\xfe" + mac[3:]
    return IPv6Interface((IPv6Address(b"\xfe\x80" + bytes(6) + identifier), 64))


def _owned(pointer: CData, free: CData) -> CData:
    if not pointer:
        raise MemoryError("no memory for a router")
    return ffi.gc(pointer, free)


class Worker:
    """`c` is the first of the `workers`. Only its thread may change it, while the others pause."""

    def __init__(self, ports: Mapping[str, Port], links: Mapping[str, Link], count: int) -> None:
        self.workers = [
            _owned(lib.dp_worker_new(len(ports), SMALL_FRAMES, LARGE_FRAMES), lib.dp_worker_free)
            for _ in range(count)
        ]
        self.c = self.workers[0]
        self.rings = count > 1 and _owned(
            lib.dp_workers_new(self.workers, count), lib.dp_workers_free
        )
        self.ports = dict(ports)
        self.names = list(ports)
        self.macs = {name: port.mac or links[name].mac for name, port in ports.items()}
        self.link_locals = {name: link_local(mac_bytes(mac)).ip for name, mac in self.macs.items()}
        self.behaviours: dict[BehaviourKey, int] = {}
        self.next_hops: dict[NextHopKey, int] = {}
        self.tables = {MAIN_TABLE: 0}  # routing tables' ids, by their numbers
        self.state: dict[str, Any] = {}  # features keep their flows here
        self.interrupt: BaseException | None = None
        self._indexes = {name: index for index, name in enumerate(ports)}
        self._reasons: dict[str, CData] = {}
        self._kept: list[CData] = []
        for name, port in ports.items():
            self._describe(name, port)
            self.set_link(name, links[name])

    def port_index(self, name: str) -> int:
        if name not in self._indexes:
            raise InputError(
                f"there is no port {name!r}; add [ports.{name}], or {suggest(name, self.names)}"
            )
        return self._indexes[name]

    def port(self, name: str) -> CData:
        return self.c.ports + self.port_index(name)

    def port_of_each(self, name: str) -> list[CData]:
        return [c.ports + self.port_index(name) for c in self.workers]

    def settle(self) -> None:
        """Finishes the frames that are on their way between workers."""
        if self.rings:
            lib.dp_workers_settle(self.rings)

    def table_id(self, number: int) -> int:
        if number not in self.tables and len(self.tables) == MAX_TABLES:
            raise InputError(f"a router has at most {MAX_TABLES} routing tables; use fewer")
        return self.tables.setdefault(number, len(self.tables))

    def reason(self, text: str) -> CData:
        """A drop reason as C keeps it. Their number is bounded, whatever plugins make up."""
        if text not in self._reasons and len(self._reasons) >= MAX_NAMED_REASONS:
            text = "other"
        if text not in self._reasons:
            self._reasons[text] = ffi.new("char[]", text.encode(errors="replace")[:100])
        return self._reasons[text]

    def set_link(self, name: str, link: Link) -> None:
        settings = self.ports[name]
        for port in self.port_of_each(name):
            port.mtu = min(settings.mtu or link.mtu, 65535)
            port.up, port.guesses_gso_size = link.up, link.guesses_gso_size
            port.offloads = link.offloads if settings.offloads else Offloads.NONE
            lib.dp_port_changed(port)

    def set_mac(self, name: str, mac: str) -> None:
        self.macs[name] = mac
        for c, port in zip(self.workers, self.port_of_each(name), strict=True):
            lib.dp_port_set_mac(c, port, mac_bytes(mac))

    def announce(self, name: str) -> None:
        lib.dp_announce(self.c, self.port(name))

    def adopt(
        self,
        behaviours: dict[BehaviourKey, int],
        new_hops: dict[NextHopKey, int],
        old_hops: Iterable[NextHopKey],
        ports: Mapping[str, Port],
    ) -> None:
        """Gives meaning to the numbers that new tables use."""
        for key in list(behaviours)[len(self.behaviours) :]:
            function = ffi.cast("dp_function", key[1])
            elsewhere = function if key[2] else ffi.addressof(lib, "dp_hand_to_first")
            number = len(self.behaviours)
            for c in self.workers:
                c.behaviour_count = number  # an earlier try may have got this far
                if lib.dp_worker_add_behaviour(c, elsewhere if c.index else function) < 0:
                    raise MemoryError("no memory for another behaviour")
            self.behaviours[key] = number
        for (port, address), number in (new_hops | self._with_other_macs(ports)).items():
            mac = ports[self.names[port]].neighbours.get(address)
            known = mac_bytes(mac) if mac else ffi.NULL
            for c in self.workers:
                lib.dp_next_hop_set(c, number, port, packed(address), known)
            self.next_hops[port, address] = number
        for gone in old_hops:
            number = self.next_hops.pop(gone)
            for c in self.workers:
                lib.dp_next_hop_clear(c, number)
        self.ports = dict(ports)

    def _with_other_macs(self, ports: Mapping[str, Port]) -> dict[NextHopKey, int]:
        """The next hops whose static MAC address comes, changes or goes."""
        changed = (
            (index, address)
            for index, name in enumerate(self.names)
            for address, _ in self.ports[name].neighbours.items() ^ ports[name].neighbours.items()
        )
        return {key: self.next_hops[key] for key in changed if key in self.next_hops}

    def _describe(self, name: str, settings: Port) -> None:
        mac = mac_bytes(self.macs[name])
        rows = [
            (list(packed(own.ip)), own.network.prefixlen + 128 - own.max_prefixlen)
            for own in (*settings.addresses, link_local(mac))
        ]
        self._kept += [ffi.new("char[]", name.encode()), ffi.new("struct dp_port_address[]", rows)]
        for port in self.port_of_each(name):
            port.name, port.addresses = self._kept[-2:]
            port.address_count = len(rows)
            port.mac = list(mac)
            port.vlan = settings.vlan or 0
            port.table = self.table_id(settings.table)
            port.external = settings.external
