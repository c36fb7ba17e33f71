"""The router that steers packets to workloads: their locations, and the commands that change them.

A location is one host while the workload runs, and two while it migrates: the thesis's R and M.
"""

import logging
import secrets
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from ipaddress import IPv6Address, ip_network
from typing import Any

from pydantic import Field

from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, behaviour
from dataplane.engine.rib.prefixes import fixed_table
from dataplane.engine.rib.routes import Route
from dataplane.engine.rib.setup import Setup
from dataplane.engine.workers.group import Workers
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError, located, parse_ipv6, suggest
from dataplane.mobility.settings import Mobility
from dataplane.srv6.keys import Keyring, keyring_of
from dataplane.srv6.settings import settings_of, source_of
from dataplane.srv6.srh import Srh
from dataplane.srv6.steering import own_source, watch_errors

log = logging.getLogger("dataplane")
PATIENCE = 0.5  # seconds that a marker is waited for
EVENTS = ("started", "finished", "rolled_back", "overdue")
_PRESENCE = {
    lib.DP_NO_ANSWER: "silent",
    lib.DP_UNKNOWN_HERE: "unknown",
    lib.DP_ABSENT: "absent",
    lib.DP_PRESENT: "present",
    lib.DP_CATCHING_UP: "catching up",
}
_LOOK_UP = 2**32 - 1


@dataclass
class _Location:
    c: CData
    hosts: tuple[str, ...] = ()
    configured: str | None = None
    since: int = 0
    overdue: bool = False
    paths: dict[object, tuple[CData, object]] = field(default_factory=dict)  # with what they own


@behaviour("locate", function=CFunction("dp_mobility_steer"), offloads=True)
class _Steer(Action):
    workload: IPv6Address
    c: Any = Field(repr=False)

    def prepare(self, setup: Setup) -> CData:
        watch_errors(setup)
        return setup.keep(self.c)


@behaviour("marker", function=CFunction("dp_mobility_answer"))
class _Answer(Action):
    locations: tuple[tuple[IPv6Address, Any], ...] = Field(repr=False)

    def prepare(self, setup: Setup) -> CData:
        places = {ip_network(one): place for place, (one, _) in enumerate(self.locations, 1)}
        pointers = setup.new("struct dp_location *[]", [c for _, c in self.locations])
        table = setup.keep(fixed_table(places, 6))
        return setup.new("struct dp_gateway *", (table.lpm[0], pointers))


class Locations:
    """A move outlasts a configuration, unless that names another host than the one before it."""

    def __init__(self, workers: Workers, buffers: CData) -> None:
        self.events: Counter[str] = Counter()
        self._workers = workers
        self._buffers = buffers
        self._running: dict[IPv6Address, _Location] = {}
        self._settings = Mobility()
        self._keyring: Keyring
        self._keys: object = None

    def buffers(self) -> Iterator[tuple[IPv6Address, CData]]:
        return ((address, location.c.buffer) for address, location in self._running.items())

    def compile(self, setup: Setup, settings: Mobility) -> Callable[[Steps], None]:
        """Gives what puts it in force."""
        keyring = keyring_of(setup)
        if settings.hmac:
            with located("hmac"):
                keyring.key(settings.hmac)
        for host in settings.hosts.values():
            for sid in filter(None, (host.forward, host.buffer)):
                setup.protect(sid)
        locations: dict[IPv6Address, _Location] = {}
        for address, host_name in settings.locations.items():
            with located(f"locations.{address}"):
                locations[address] = self._carry_over(address, host_name, settings)
                action = _Steer(workload=address, c=locations[address].c)
                setup.route(Route(address, action=action))
            setup.expose(address)
        if locations:
            own_source(setup)
            pairs = tuple((address, one.c) for address, one in locations.items())
            setup.listen(lib.DP_PROTOCOL_MARKER, _Answer(locations=pairs))
        source = list(source_of(setup).packed) if locations else []
        keys = settings.hmac, settings_of(setup).hmac_keys

        def commit(steps: Steps) -> None:
            self._settings, self._keyring, self._keys = settings, keyring, keys
            for address, location in locations.items():
                steps.set(location.c, source=source)
                self._place(location, settings.locations[address], steps)
            self.keep_only(locations, steps)

        return commit

    def keep_only(self, locations: dict[IPv6Address, _Location], steps: Steps) -> None:
        for address in self._running.keys() - locations.keys():
            steps.call_last(lib.dp_location_end, self._workers.first, self._running[address].c)
            steps.keep(self._running[address])
        self._running = locations

    def report_overdue(self) -> None:
        for address, location in self._running.items():
            if self._workers.now - location.since >= self._settings.overdue * 1e9:
                self.give_up(str(address))

    def show(self, address: str) -> dict[str, Any]:
        location = self._find(address)
        seconds = (self._workers.now - location.since) / 1e9
        return {"hosts": location.hosts, "seconds": seconds, "known": [*self._settings.hosts]}

    def probe(
        self,
        address: str,
        expected: Sequence[str],
        along: Sequence[str] | None = None,
        then: Sequence[str] | None = None,
        event: str | None = None,
    ) -> int | None:
        """Sends markers down the present path, or `along` another. With `then` that becomes the
        location. Returns a token for `answer`, or None while other markers are out."""
        location = self._find(address)
        if location.c.probed:
            return None
        if tuple(expected) != location.hosts:
            raise InputError(f"someone else has just moved {address}; look where it is now")
        self._prune(location)
        probed = self._path(location, along or expected)
        following = self._path(location, then) if then else ffi.NULL
        if then:
            location.hosts, location.since, location.overdue = tuple(then), self._workers.now, False
        if event in EVENTS:
            self.events[event] += 1
        token = secrets.randbits(53)
        arguments = location.c, probed, following, token, round(PATIENCE * 1e9)
        self._workers.call(lib.dp_location_probe, self._workers.first, *arguments)
        return token

    def answer(self, address: str, token: int) -> list[str] | None:
        """What the two hosts said of the workload, or None until that is known."""
        c = self._snapshot(self._find(address))
        if c.token != token:
            return ["silent", "silent"]
        return None if c.probed else [_PRESENCE.get(said, "silent") for said in c.presence]

    def give_up(self, address: str) -> None:
        location = self._find(address)
        if len(location.hosts) > 1 and not location.overdue:
            location.overdue = True
            self.events["overdue"] += 1
            log.warning(
                "the move of %s from %s to %s does not end; "
                "run `dataplane migrate` with --finish or --abort",
                address,
                *location.hosts,
            )

    def _find(self, address: str) -> _Location:
        if (parsed := parse_ipv6(address)) not in self._running:
            raise InputError(
                f"the gateway knows no workload {parsed}; add it to mobility.locations"
            )
        return self._running[parsed]

    def _carry_over(self, address: IPv6Address, host: str, settings: Mobility) -> _Location:
        if address not in self._running:
            fields = {"buffer": {"shared": self._buffers}, "address": list(address.packed)}
            return _Location(ffi.new("struct dp_location *", fields))
        location = self._running[address]
        for name in location.hosts if location.configured == host else ():
            if name not in settings.hosts:
                raise InputError(f"it has moved to {name}; keep that host in `hosts`")
        return location

    def _place(self, location: _Location, host: str, steps: Steps) -> None:
        if location.configured != host or not set(location.hosts) <= self._settings.hosts.keys():
            location.configured, location.hosts, location.since = host, (host,), self._workers.now
        c = self._prune(location)
        path = self._path(location, location.hosts)
        if path != (c.next_path or c.path):
            steps.set(location.c, next_path=path)
            steps.call_last(lib.dp_location_end, self._workers.first, location.c)

    def _path(self, location: _Location, names: Sequence[str]) -> CData:
        hosts = self._settings.hosts
        if not 1 <= len(names) <= 2:
            raise InputError("a workload is on one host, or between two")
        for name in names:
            if name not in hosts:
                raise InputError(f"the gateway knows no host {name!r}; {suggest(name, hosts)}")
        last = hosts[names[-1]]
        segments = (*(hosts[name].forward for name in names[:-1]), last.buffer or last.forward)
        if (segments, self._keys) not in location.paths:
            key = self._keyring.key(self._settings.hmac) if self._settings.hmac else ffi.NULL
            header = Srh(segments, key=key).for_insertion()
            srh = ffi.new("uint8_t[]", header)
            path = ffi.new("struct dp_insertion *", (srh, _LOOK_UP, len(header), bool(key), key))
            location.paths[segments, self._keys] = path, (srh, self._keyring)
        return location.paths[segments, self._keys][0]

    def _snapshot(self, location: _Location) -> CData:
        copy = (steps := Steps()).read(location.c)
        self._workers.run(steps, 0)
        return copy

    def _prune(self, location: _Location) -> CData:
        """Gives a snapshot of it."""
        c = self._snapshot(location)
        used = (c.path, c.next_path, c.probed)
        location.paths = {key: path for key, path in location.paths.items() if path[0] in used}
        return c
