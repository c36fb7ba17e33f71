"""What a router tells of its work: counters and traces."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.worker import Worker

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
    held: int
    features: dict[str, int]


@dataclass(frozen=True)
class Trace:
    """The trace of one received frame, and of all that it gave rise to."""

    steps: tuple[str, ...]

    def __str__(self) -> str:
        return "\n  ".join(self.steps)


def _text(characters: object) -> str:
    return bytes(ffi.string(characters)).decode(errors="replace")


def read_counters(
    worker: Worker, missed: Mapping[str, int], gauges: Mapping[str, Callable[[], int]]
) -> Counters:
    def total(field: str, parts: Iterable[CData] = worker.workers) -> int:
        return sum(getattr(part, field) for part in parts)

    drops: Counter[str] = Counter()
    behaviours: Counter[str] = Counter()
    for c in worker.workers:
        rows = ffi.new("struct dp_drop_count[]", lib.DP_MAX_REASONS)
        for row in rows[0 : lib.dp_list_drops(c, rows)]:
            drops[_text(row.reason)] += row.count
        for (name, *_), number in worker.behaviours.items():
            behaviours[name] += c.behaviours[number].packets
    ports = {}
    for name in worker.names:
        each = worker.port_of_each(name)
        traffic = {key: total(key, each) for key in _TRAFFIC}
        ports[name] = PortCounters(up=each[0].up, missed=missed.get(name, 0), **traffic)
    in_pools = sum(lib.dp_pool_in_use(ffi.addressof(c.pool)) for c in worker.workers)
    features = {"icmp_rate_limited": total("errors_limited")}
    if announced := total("announced"):
        features["announcements"] = announced
    if len(worker.workers) > 1:
        features["handed_over"] = total("handed_out")
        for index, c in enumerate(worker.workers):
            features[f"worker_{index}_received"] = total("received", c.ports[0 : c.port_count])
    return Counters(
        ports=ports,
        drops=dict(sorted(drops.items())),
        behaviours=dict(+behaviours),
        made=total("made"),
        consumed=total("consumed"),
        held=in_pools + total("handed_out") - total("handed_in"),
        features=features | {key: read() for key, read in gauges.items()},
    )


def read_traces(worker: Worker) -> list[Trace]:
    tracer = worker.c.tracer
    traces: list[list[str]] = [[] for _ in range(min(tracer.started, tracer.wanted))]
    for step in tracer.steps[0 : min(tracer.count, lib.DP_MAX_TRACE_STEPS)]:
        traces[step.trace].append(_text(step.text))
    return [Trace(tuple(steps)) for steps in traces if steps]
