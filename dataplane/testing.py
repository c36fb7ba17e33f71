"""A test of a behaviour in one call. pytest finds the fixture by itself."""

from collections.abc import Callable, Iterable
from typing import Any

import pytest

from dataplane.control.config import Config
from dataplane.engine.runtime.memory import Router

__all__ = ["Output", "run_packets"]


def _port(number: int, ipv6: str, ipv4: str) -> dict[str, object]:
    peer = f"02:00:00:00:0{number}:02"
    return {
        "addresses": [f"{ipv6}1/64", f"{ipv4}1/24"],
        "neighbours": {f"{ipv6}2": peer, f"{ipv4}2": peer},
    }


PORTS = {
    "in0": _port(0, "2001:db8:a::", "192.0.2."),
    "out0": _port(1, "2001:db8:b::", "198.51.100."),
}
# With a high metric, so that a test's own default route wins.
DEFAULT_ROUTES = [f"default via {via} metric 9999" for via in ("2001:db8:b::2", "198.51.100.2")]


class Output(dict[str, list[Any]]):
    """The frames that left, by port. A port that sent none reads as an empty list."""

    def __init__(self, frames: dict[str, list[Any]], router: Router) -> None:
        super().__init__(frames)
        self.router = router
        self.drops = router.counters().drops

    def __missing__(self, port: str) -> list[Any]:
        self.router.core.workers.port_index(port)
        return []


def _run_packets(
    packets: Any, routes: Iterable[Any] = (), *, port: str = "in0", **keys: Any
) -> Output:
    routes = [routes] if isinstance(routes, str) else list(routes)
    if "ports" not in keys:
        keys["ports"], routes = PORTS, routes + DEFAULT_ROUTES
    router = Router(Config(routes=routes, **keys))
    return Output(router.process(port, packets), router)


@pytest.fixture
def run_packets() -> Callable[..., Output]:
    """run_packets(packets, routes=(), port="in0", **config): Scapy packets in, frames by port out.

    Unless `ports` is given, the router has in0 (2001:db8:a::1/64, 192.0.2.1/24) and out0
    (2001:db8:b::1/64, 198.51.100.1/24), knows host 2 on each, and routes by default to out0's.
    """
    return _run_packets
