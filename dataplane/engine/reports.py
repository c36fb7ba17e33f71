"""What a router tells of its work: counters and traces."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from dataplane.engine.native import ffi, lib
from dataplane.engine.worker import Worker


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
    held: int
    features: dict[str, int]


@dataclass(frozen=True)
class Trace:
    """The story of one received frame, and of all that it gave rise to."""

    steps: tuple[str, ...]

    def __str__(self) -> str:
        return "\n  ".join(self.steps)


def _text(characters: object) -> str:
    return bytes(ffi.string(characters)).decode(errors="replace")


def read_counters(
    worker: Worker, missed: Mapping[str, int], gauges: Mapping[str, Callable[[], int]]
) -> Counters:
    c = worker.c
    drops: Counter[str] = Counter()
    for row in c.drops:
        if row.count:
            drops[_text(row.reason)] += row.count
    behaviours: Counter[str] = Counter()
    for (name, _), number in worker.behaviours.items():
        behaviours[name] += c.behaviours[number].packets
    ports = {}
    for name in worker.names:
        port = worker.port(name)
        traffic = (port.received, port.received_bytes, port.sent, port.sent_bytes)
        ports[name] = PortCounters(port.up, *traffic, missed.get(name, 0))
    return Counters(
        ports=ports,
        drops=dict(sorted(drops.items())),
        behaviours=dict(+behaviours),
        made=c.made,
        consumed=c.consumed,
        held=lib.dp_pool_in_use(ffi.addressof(c.pool)),
        features={"icmp_rate_limited": c.errors_limited}
        | {key: read() for key, read in gauges.items()},
    )


def read_traces(worker: Worker) -> list[Trace]:
    tracer = worker.c.tracer
    stories: list[list[str]] = [[] for _ in range(tracer.started)]
    for step in tracer.steps[0 : tracer.count]:
        stories[step.trace].append(_text(step.text))
    return [Trace(tuple(steps)) for steps in stories if steps]
