"""A router's counters."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress

from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.rib.tables import Tables
from dataplane.engine.workers.steps import Steps

_TRAFFIC = ("received", "received_bytes", "sent", "sent_bytes")


@dataclass(frozen=True)
class PortCounters:
    up: bool
    received: int
    received_bytes: int
    sent: int
    sent_bytes: int
    missed: int  # dropped by the kernel because the router fell behind


@dataclass(frozen=True)
class Counters:
    """In frames. Received and made add up to sent, dropped, consumed and held."""

    ports: dict[str, PortCounters]
    drops: dict[str, int]
    behaviours: dict[str, int]
    made: int  # copies, segments and the router's own packets
    consumed: int  # frames that did their work here, such as pings
    held: int  # by an owner that `features` names; a frame that a plugin has leaked is not
    features: dict[str, int]


def _text(characters: object) -> str:
    return bytes(ffi.string(characters)).decode(errors="replace")


@dataclass
class _Snapshot:
    """One worker's counters, all of the same moment."""

    worker: CData
    ports: CData
    held: dict[str, int]


def _snapshot(tables: Tables, index: int) -> _Snapshot:
    workers, steps = tables.workers, Steps()
    worker = workers.each[index]
    count = max(workers.indexes.values()) + 1
    copy, ports = steps.read(worker), steps.read(worker.ports[0:count])
    neighbours = steps.call(lib.dp_neighbours_held, worker)
    features = [*tables.context.features.values()] if index == 0 else []
    readers = {one.name: read for one in features if (read := one.held(steps))}
    workers.look(steps, index)
    held = {"neighbours": neighbours.value, "plugins": copy.at_plugins}
    return _Snapshot(copy, ports, held | {name: read() for name, read in readers.items()})


def read_counters(tables: Tables, missed: Mapping[str, int]) -> Counters:
    """No worker waits for another, or for Python."""
    workers = tables.workers
    with tables.context.reading():
        accelerated = tables.context.accelerator.count()
        snapshots = [_snapshot(tables, index) for index in range(len(workers.each))]
        indexes, behaviours = workers.indexes, workers.former_behaviours.copy()
        for number, unit in [*tables.behaviours.units.items()]:
            if unit.scope:
                counts = (one.worker.behaviours[number].packets for one in snapshots)
                behaviours[unit.scope.value] += sum(counts)
        gauges = [one.gauges() for one in [*tables.context.features.values()]]
        gauges.append(tables.context.accelerator.gauges())

    def total(field: str) -> int:
        return sum(getattr(one.worker, field) for one in snapshots)

    drops, held = Counter[str](), Counter[str](ebpf=accelerated)
    for one in snapshots:
        held.update(one.held)
        counts_by_place = memoryview(ffi.buffer(one.worker.drops)).cast("Q")[1::2]
        for place in compress(range(lib.DP_MAX_REASONS), counts_by_place):
            drops[_text(one.worker.drops[place].reason)] += counts_by_place[place]
    held["handover"] = total("handed_out") - total("handed_in")
    ports = {}
    for name, index in indexes.items():
        each = [one.ports[index] for one in snapshots]
        traffic = {key: sum(getattr(port, key) for port in each) for key in _TRAFFIC}
        ports[name] = PortCounters(up=each[0].up, missed=missed.get(name, 0), **traffic)
    features = {"icmp_rate_limited": total("errors_limited")}
    if announced := total("announced"):
        features["announcements"] = announced
    if len(snapshots) > 1:
        features["handed_over"] = total("handed_out")
        for index, one in enumerate(snapshots):
            features[f"worker_{index}_received"] = sum(port.received for port in one.ports)
    features |= {f"held_by_{owner}": count for owner, count in (+held).items()}
    for some in gauges:
        features |= some
    return Counters(
        ports=ports,
        drops=dict(sorted(drops.items())),
        behaviours=dict(+behaviours),
        made=total("made"),
        consumed=total("consumed"),
        held=sum(held.values()),
        features=features,
    )
