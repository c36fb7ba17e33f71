"""A router's counters, for Prometheus."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from dataplane.engine.observe.counters import Counters
from dataplane.engine.observe.routes import counted_routes, list_neighbours
from dataplane.engine.rib.feature import Metric
from dataplane.engine.runtime.core import Core
from dataplane.inputs import MAIN_TABLE, InputError, parse_endpoint

_TRAFFIC = {
    "received": ("received_frames", "Frames that a port has received"),
    "received_bytes": ("received_bytes", "Bytes that a port has received"),
    "sent": ("sent_frames", "Frames that a port has sent"),
    "sent_bytes": ("sent_bytes", "Bytes that a port has sent"),
    "missed": ("missed_frames", "Frames that the kernel dropped because the router fell behind"),
}


def _of_counters(counters: Counters) -> Iterator[Metric]:
    ports = counters.ports.items()
    up = {(name,): one.up for name, one in ports}
    yield Metric("port_up", "Whether a port's link is up", ["port"], up)
    for field, (name, text) in _TRAFFIC.items():
        rows = {(port,): getattr(one, field) for port, one in ports}
        yield Metric(name, text, ["port"], rows, is_counter=True)
    for name, text, label, values, is_counter in (
        ("dropped_frames", "Frames that were dropped", "reason", counters.drops, True),
        (
            "behaviour_frames",
            "Frames that a behaviour was given",
            "behaviour",
            counters.behaviours,
            True,
        ),
        ("feature", "The features' own counts and levels", "name", counters.features, False),
    ):
        yield Metric(name, text, [label], {(key,): one for key, one in values.items()}, is_counter)
    yield Metric("held_frames", "Frames that are waiting", [], {(): counters.held})


def _of_tables(core: Core) -> Iterator[Metric]:
    sizes = {
        (_table(table.number), str(version)): len(prefixes)
        for table in core.tables.by_id
        for version, prefixes in table.prefixes.items()
    }
    yield Metric("prefixes", "The prefixes in a routing table", ["table", "ip_version"], sizes)
    counted, labels = [*counted_routes(core.tables)], ["table", "prefix", "metric"]
    for kind, what in (("sid", "SID"), ("route", "route with `count`")):
        chosen = [one for one in counted if one.is_sid == (kind == "sid")]
        for unit in ("packets", "bytes"):
            rows = {(_table(r.table), r.prefix, str(r.metric)): getattr(r, unit) for r in chosen}
            text = f"{unit.title()} that have matched a {what}"
            yield Metric(f"{kind}_{unit}", text, labels, rows, is_counter=True)
    states = Counter((one["port"], one["state"]) for one in list_neighbours(core.workers))
    yield Metric("neighbours", "A port's neighbours in each state", ["port", "state"], states)


def _table(number: int) -> str:
    return "main" if number == MAIN_TABLE else str(number)


class _Router(Collector):
    def __init__(self, core: Core) -> None:
        self._core = core

    def collect(self) -> Iterator[CounterMetricFamily | GaugeMetricFamily]:
        core = self._core
        with core.context.reading():
            metrics = [*_of_counters(core.counters()), *_of_tables(core), *core.state.metrics()]
            metrics += (
                one for feature in core.context.features.values() for one in feature.metrics()
            )
        for metric in metrics:
            kind = CounterMetricFamily if metric.is_counter else GaugeMetricFamily
            family = kind(f"dataplane_{metric.name}", metric.text, labels=metric.labels)
            for key, value in metric.rows.items():
                family.add_metric(key, value)
            yield family


@contextmanager
def serve_metrics(core: Core, where: str) -> Iterator[None]:
    """`where` is an address and a port, or a port alone for loopback."""
    address, port = parse_endpoint(f"127.0.0.1:{where}" if where.isdecimal() else where)
    registry = CollectorRegistry()
    registry.register(_Router(core))
    ProcessCollector(registry=registry)
    try:
        server, _ = start_http_server(port, str(address), registry)
    except OSError as error:
        raise InputError(
            f"--metrics {where}: cannot listen there ({error.strerror}); choose another"
        ) from None
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
