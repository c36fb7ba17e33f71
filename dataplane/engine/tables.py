"""The read-only tables that one configuration compiles to, built beside the running ones."""

import hashlib
import itertools
import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from dataplane.engine.native import CData, build_lpm, ffi, lib, lookup
from dataplane.engine.presence import Presence
from dataplane.engine.settings import Icmp, Port
from dataplane.engine.worker import BehaviourKey, NextHopKey, Worker
from dataplane.inputs import InputError, IPAddress, IPNetwork, located

T = TypeVar("T")
log = logging.getLogger("dataplane")


@dataclass(frozen=True, slots=True)
class Site:
    """Where an action is attached: to a route of a table, with its `dev`; or to a port's hook."""

    table: int = 0
    dev: str | None = None
    hook: bool = False


@dataclass(slots=True)
class Entry:
    """A `struct dp_action`."""

    label: str
    next_hop: int = 0
    next: int = 0
    behaviour: int = 0
    flags: int = 0
    slow_path_flags: int = 0
    argument: CData = ffi.NULL
    port: int = lib.DP_NO_PORT
    table: int = 0
    # The rest serves the compiler.
    action: object = None  # what it was compiled from, unless it only forwards
    on_link: bool = False  # the destination itself is the neighbour on `port`
    overhead: int = 0  # the bytes that it adds
    leads_to: list[int] = field(default_factory=list)  # the actions that it hands frames to


class Tables:
    """Owns all the memory that the C tables point to."""

    def __init__(self, worker: Worker) -> None:
        self.worker = worker
        self.entries: list[Entry] = []
        self.routes: dict[int, dict[IPNetwork, int]] = defaultdict(dict)  # by table id
        self.internal: dict[IPNetwork, bool] = {}
        self.ethertypes: dict[int, int] = {}
        self.hooks: list[tuple[list[int], list[int]]] = [([], []) for _ in worker.names]
        self.diverts: dict[int, int] = {}  # by port
        self.presence = [Presence() for _ in worker.names]
        self.alternatives: set[int] = set()  # the actions that multipath routes choose among
        self.listeners = [0] * 256
        self.passing_errors = 0
        self.place = ""  # the key of the configuration that is being compiled
        self._behaviours: dict[BehaviourKey, int] = dict(worker.behaviours)
        self._next_hops: dict[NextHopKey, int] = {}
        taken = set(worker.next_hops.values())
        self._free_ids = (number for number in itertools.count(1) if number not in taken)
        self._forwards: dict[int, int] = {}
        self._lookups: list[tuple[str, int, IPAddress, Callable[[int], None]]] = []
        self._warnings: set[str] = set()
        self._shared: dict[str, Any] = {}
        self._kept: list[object] = []
        self._c: CData = ffi.NULL

    def keep(self, value: T) -> T:
        self._kept.append(value)
        return value

    def new(self, kind: str, value: object = None) -> CData:
        return self.keep(ffi.new(kind, value))

    def shared(self, key: str, make: Callable[[], T]) -> T:
        """What several actions of these tables have in common."""
        if key not in self._shared:
            self._shared[key] = make()
        value: T = self._shared[key]
        return value

    def add(self, entry: Entry) -> int:
        self.entries.append(entry)
        return len(self.entries) - 1

    def behaviour(self, key: BehaviourKey) -> int:
        if key not in self._behaviours and len(self._behaviours) == lib.DP_MAX_BEHAVIOURS:
            raise InputError(f"a router runs at most {lib.DP_MAX_BEHAVIOURS} behaviours; use fewer")
        return self._behaviours.setdefault(key, len(self._behaviours))

    def next_hop(self, via: IPAddress, dev: str) -> int:
        key = (self.worker.port_index(dev), via)
        if key not in self._next_hops:
            number = self.worker.next_hops.get(key) or next(self._free_ids)
            if number > lib.DP_MAX_NEXT_HOPS:
                both = ", with those that it runs with" if self.worker.next_hops else ""
                raise InputError(
                    f"a router has at most {lib.DP_MAX_NEXT_HOPS} next hops{both}; use fewer"
                )
            self._next_hops[key] = number
        return self._next_hops[key]

    def has_next_hop(self, via: IPAddress, dev: str) -> bool:
        return (self.worker.port_index(dev), via) in self._next_hops

    def forward(self, via: IPAddress, dev: str) -> int:
        """The action that forwards to a neighbour."""
        number = self.next_hop(via, dev)
        if number not in self._forwards:
            self._forwards[number] = self.add(
                Entry(f"forward via {via} dev {dev}", number, port=self.worker.port_index(dev))
            )
        return self._forwards[number]

    def look_up_later(
        self, address: IPAddress, found: Callable[[int], None], table: int = 0
    ) -> None:
        """Calls `found` with the action for `address`, once all routes are known."""
        self._lookups.append((self.place, table, address, found))

    def behind(self, action: int) -> Iterator[Entry]:
        """An action, and all that it leads to."""
        seen, waiting = {action}, [action]
        while waiting:
            entry = self.entries[waiting.pop()]
            yield entry
            waiting += set(entry.leads_to) - seen
            seen.update(entry.leads_to)

    def warn(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.add(text)
            log.warning("%s: %s", self.place, text)

    def covering(self, table: int, prefix: IPNetwork) -> int:
        """The action of the longest route that is shorter than `prefix` and holds it."""
        while prefix.prefixlen:
            prefix = prefix.supernet()
            if prefix in self.routes[table]:
                return self.routes[table][prefix]
        return 0

    def seal(self, icmp: Icmp) -> None:
        lpms = [
            {version: self.keep(build_lpm(self.routes[table], version)) for version in (6, 4)}
            for table in range(len(self.worker.tables))
        ]
        for place, table, address, found in self._lookups:
            action = lookup(lpms[table][address.version], address)
            self.place = place
            if not action:
                self.warn(f"no route leads to {address}, so its packets are dropped; add one")
            with located(place):
                entry = self.entries[action]
                found(
                    self.forward(address, self.worker.names[entry.port])
                    if entry.on_link
                    else action
                )
        for chain in itertools.chain.from_iterable(self.hooks):
            for first, second in itertools.pairwise(chain):
                self.entries[first].next = second

        known = self.worker.next_hops
        self._new_hops = {key: one for key, one in self._next_hops.items() if key not in known}
        self._old_hops = known.keys() - self._next_hops.keys()
        internal = {prefix: 1 if inside else 2 for prefix, inside in self.internal.items()}
        hooks = [
            [*(chain[0] if chain else 0 for chain in pair), self.diverts.get(port, 0)]
            for port, pair in enumerate(self.hooks)
        ]
        fibs = self.new("struct dp_fib[]", [(pair[6][0], pair[4][0]) for pair in lpms])
        self._c = self.new(
            "struct dp_tables *",
            {
                "actions": self.new("struct dp_action[]", [self._row(one) for one in self.entries]),
                "main": fibs[0],
                "fibs": fibs,
                "listeners": self.listeners,
                "passing_errors": self.passing_errors,
                "internal": self.keep(build_lpm(internal, 6))[0],
                "ethertypes": self.new("struct dp_ethertype_action[]", [*self.ethertypes.items()]),
                "ethertype_count": len(self.ethertypes),
                "hooks": self.new("struct dp_hooks[]", hooks),
                "addresses": self.new(
                    "struct dp_addresses[]", [*map(self._addresses, self.presence)]
                ),
                **self._exits(),
                "path_key": hash_key(self._identity()),
                "error_gap": 10**9 * len(self.worker.workers) // icmp.rate,
                "error_burst": -(-icmp.burst // len(self.worker.workers)),
            },
        )

    def install(self, ports: Mapping[str, Port]) -> None:
        """Between batches, on the thread that forwards."""
        self.worker.settle()
        self.worker.adopt(self._behaviours, self._new_hops, self._old_hops, ports)
        for c in self.worker.workers:
            lib.dp_worker_swap(c, self._c)

    def _identity(self) -> str:
        ports = self.worker.ports.values()
        addresses = sorted(str(own.ip) for port in ports for own in port.addresses)
        return " ".join(addresses or self.worker.macs.values())

    def _addresses(self, presence: Presence) -> tuple[object, ...]:
        lists = presence.unicast, presence.groups
        return *(self.new("char[]", b"".join(one)) for one in lists), *map(len, lists)

    def _exits(self) -> dict[str, CData]:
        """An action that may end elsewhere than on a port, as at a plugin, counts as always up."""
        end = (lib.DP_NO_PORT, 0)
        rows, first = [end], self.new("uint32_t[]", len(self.entries))
        for action in self.alternatives:
            exits = {(one.port, one.next_hop) for one in self.behind(action) if not one.leads_to}
            if end not in exits:
                first[action] = len(rows)
                rows += [*sorted(exits), end]
        return {"first_exit": first, "exits": self.new("struct dp_exit[]", rows)}

    def _row(self, entry: Entry) -> dict[str, object]:
        fields = (
            "next_hop",
            "next",
            "behaviour",
            "flags",
            "slow_path_flags",
            "port",
            "table",
            "argument",
        )
        label = self.new("char[]", entry.label.encode(errors="replace"))
        return {"label": label} | {name: getattr(entry, name) for name in fields}


def hash_key(secret: str) -> tuple[list[int]]:
    """A `struct dp_hash_key`. Its derivation is fixed: see docs/balance.md."""
    digest = hashlib.blake2b(secret.encode(), digest_size=48).digest()
    return ([int.from_bytes(digest[at : at + 8], "little") for at in range(0, 48, 8)],)
