"""A router's counters, for Prometheus."""

from collections.abc import Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from dataplane import balance
from dataplane.engine.router import BaseRouter
from dataplane.inputs import InputError, parse_endpoint

_TRAFFIC = {
    "received": ("received_frames", "Frames that a port has received"),
    "received_bytes": ("received_bytes", "Bytes that a port has received"),
    "sent": ("sent_frames", "Frames that a port has sent"),
    "sent_bytes": ("sent_bytes", "Bytes that a port has sent"),
    "missed": ("missed_frames", "Frames that the kernel dropped because the router fell behind"),
}
Rows = dict[tuple[str, ...], float]


def _family(
    kind: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    text: str,
    labels: list[str],
    rows: Rows,
) -> Metric:
    family = kind(f"dataplane_{name}", text, labels=labels)
    for key, value in rows.items():
        family.add_metric(key, value)
    return family


class _Router(Collector):
    def __init__(self, router: BaseRouter) -> None:
        self._router = router

    def collect(self) -> Iterator[Metric]:
        count, gauge, counters = CounterMetricFamily, GaugeMetricFamily, self._router.counters()
        ports = counters.ports.items()
        yield _family(
            gauge,
            "port_up",
            "Whether a port's link is up",
            ["port"],
            {(name,): one.up for name, one in ports},
        )
        for field, (metric, text) in _TRAFFIC.items():
            yield _family(
                count, metric, text, ["port"], {(name,): getattr(one, field) for name, one in ports}
            )
        for kind, metric, text, label, values in (
            (count, "dropped_frames", "Frames that were dropped", "reason", counters.drops),
            (
                count,
                "behaviour_frames",
                "Frames that a behaviour was given",
                "behaviour",
                counters.behaviours,
            ),
            (gauge, "feature", "The features' own counts and levels", "name", counters.features),
        ):
            yield _family(kind, metric, text, [label], {(key,): one for key, one in values.items()})
        yield _family(gauge, "held_frames", "Frames that are waiting", [], {(): counters.held})
        commands = self._router._setup.commands
        servers = balance.servers(self._router) if "services.servers" in commands else []
        labels = ["service", "sid"]
        yield _family(
            gauge,
            "server_up",
            "Whether a server passes its probes",
            labels,
            {(one.service, one.sid): one.health == "up" for one in servers},
        )
        yield _family(
            gauge,
            "server_weight",
            "A server's weight",
            labels,
            {(one.service, one.sid): one.weight for one in servers},
        )
        agents = balance.agents(self._router) if "agents.list" in commands else []
        for kind, field, text in (
            (gauge, "load", "An agent's load"),
            (gauge, "connections", "The connections that an agent owns"),
            (count, "accepted", "Offers that an agent has accepted"),
            (count, "passed", "Offers that an agent has passed on"),
        ):
            yield _family(
                kind,
                f"agent_{field}",
                text,
                labels,
                {(one.service, one.sid): getattr(one, field) for one in agents},
            )


@contextmanager
def serve_metrics(router: BaseRouter, where: str) -> Iterator[None]:
    """`where` is an address and a port, or a port alone for loopback."""
    address, port = parse_endpoint(f"127.0.0.1:{where}" if where.isdecimal() else where)
    registry = CollectorRegistry()
    registry.register(_Router(router))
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
