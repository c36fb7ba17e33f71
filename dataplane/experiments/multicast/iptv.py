"""Twenty channels, viewers who join and leave, and links that are cut under them."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from dataplane.experiments import PROGRAM
from dataplane.experiments.multicast.viewers import PORT, Audience, Viewing
from dataplane.inputs import checked
from dataplane.lab.lab import Lab
from dataplane.topology import Group, Topology

RATE = 100  # datagrams a second, in each channel
# In each family, the first channel is reliable and the last five are source-specific.
CHANNELS = [
    address
    for number in range(1, 11)
    for address in (
        f"ff{'3' if number > 5 else '0'}e::8000:{number}",
        f"{232 if number > 5 else 239}.1.1.{number}",
    )
]
_RELIABLE, _SPECIFIC, _KEPT = range(2), range(10, 20), (0, 1, 2, 3, 10, 11)
_UNICAST, _LEAVE_SECONDS = len(CHANNELS), 3
_PARALLEL = ("head", "head+3")
# The links to tap, by one end and its interface, with the viewers behind each.
_LINKS = {
    **{("core", one): {"anna", "ben", "cleo"} for one in _PARALLEL},
    ("east", "core"): {"anna", "ben"},
    ("west", "core"): {"cleo"},
    **{(name, "eth0"): {name} for name in ("anna", "ben", "cleo")},
}


@dataclass(frozen=True)
class Cut:
    """An outage is the longest run of datagrams that a stream has lost."""

    multicast_ms: int
    unicast_ms: int
    reliable_lost: int
    duplicated: int


@dataclass(frozen=True)
class Outcome:
    """The times are the longest. `unwatched` counts datagrams on links with no viewer behind them,
    other than those within three seconds of a leave."""

    channels: int
    joins: int
    join_ms: int
    leave_ms: int
    lost_by_stayers: int
    unwatched: int
    cuts: dict[str, Cut]

    @property
    def ok(self) -> bool:
        harm = (one.reliable_lost + one.duplicated for one in self.cuts.values())
        return not (self.lost_by_stayers or self.unwatched or any(harm))


def topology() -> Topology:
    plain = Topology.load(Path(__file__).with_name("iptv.toml"))
    keys = {"sources": ["studio"], "receivers": ["anna", "ben", "cleo"], "membership": True}
    groups = (
        checked(Group, keys | {"group": address, "reliable": index in _RELIABLE})
        for index, address in enumerate(CHANNELS)
    )
    return plain.model_copy(update={"groups": (*groups,)})


class _Run:
    def __init__(self, lab: Lab, audience: Audience) -> None:
        self._lab, self._audience = lab, audience
        self.viewings: list[Viewing] = []

    def join(self, host: str, channel: int) -> Viewing:
        address = CHANNELS[channel]
        studio = self._lab.address("studio", 6 if ":" in address else 4)
        one = self._audience.join(host, channel, address, studio if channel in _SPECIFIC else None)
        self._audience.watch(10, lambda: one.first)
        if not one.first:
            raise OSError(f"{host} does not get {address}")
        self.viewings.append(one)
        return one

    def overstays(self) -> list[float]:
        """For each datagram on a link that nobody needed, the seconds since the last leave."""
        found = []
        for (node, interface), behind in _LINKS.items():
            for channel in range(len(CHANNELS)):
                some = [
                    one for one in self.viewings if one.stream == channel and one.host in behind
                ]
                for time in self._audience.seen[f"{node} {interface}", channel]:
                    leaves = [one.left or math.inf for one in some if one.joined <= time]
                    found.append(time - max(leaves, default=-math.inf))
        return [one for one in found if one > 0]

    def cut(self, viewings: list[Viewing], action: Callable[[], object]) -> Cut:
        starts = [len(one.numbers) for one in viewings]
        with ThreadPoolExecutor(1) as thread:
            done = thread.submit(action)
            self._audience.watch(10, done.done)
        done.result()
        self._audience.watch(1)
        counts = [len(one.numbers) + RATE // 10 for one in viewings]
        self._audience.watch(20, lambda: all(map(_has, viewings, counts)))
        if not all(map(_has, viewings, counts)):
            raise OSError("a stream does not come back after a link is cut")
        gaps = {one.stream: one.gaps(start) for one, start in zip(viewings, starts, strict=True)}
        unicast, reliable = gaps.pop(_UNICAST), [gaps.pop(one) for one in _RELIABLE]
        return Cut(
            max(map(max, gaps.values())) * 1000 // RATE,
            max(unicast) * 1000 // RATE,
            sum(map(sum, reliable)),
            sum(len(one.numbers) - len({*one.numbers}) for one in viewings),
        )


def _has(viewing: Viewing, count: int) -> bool:
    return len(viewing.numbers) >= count


def run() -> Outcome:
    with Lab(topology()) as lab, Audience(lab) as audience:
        run, everything = _Run(lab, audience), range(len(CHANNELS))
        for node, interface in _LINKS:
            audience.tap(f"{node} {interface}", node, interface)
        unicast = audience.join("anna", _UNICAST, lab.address("anna"))
        lab.hosts["studio"].start([*PROGRAM, "broadcast", PORT, RATE, *CHANNELS, "{anna}"])
        audience.watch(20, lambda: _has(unicast, RATE // 2))
        kept = [run.join("anna", one) for one in _KEPT]
        for viewing in [run.join(host, one) for one in everything for host in ("ben", "cleo")]:
            audience.watch(0.02)
            audience.leave(viewing)
        audience.watch(_LEAVE_SECONDS + 0.5)
        overstays, lost = run.overstays(), sum(sum(one.gaps()) for one in kept)
        watched = [
            unicast,
            *kept,
            *(run.join("anna", one) for one in everything if one not in _KEPT),
        ]
        loads = [sum(len(audience.seen[f"core {one}", n]) for n in everything) for one in _PARALLEL]
        busier = 1 + loads.index(max(loads))
        cuts = {
            "parallel_link": run.cut(watched, lambda: lab.set_link("head", "core", False, busier)),
            "only_link": run.cut(watched, lambda: lab.set_link("core", "east", False)),
        }
    return Outcome(
        len(CHANNELS),
        len(run.viewings),
        round(1000 * max((one.first or math.inf) - one.joined for one in run.viewings)),
        round(1000 * max((one for one in overstays if one < math.inf), default=0)),
        lost,
        sum(one > _LEAVE_SECONDS for one in overstays),
        cuts,
    )
