"""A test of a behaviour in one call. pytest finds the fixture by itself."""

from collections.abc import Callable, Iterable
from typing import Any

import pytest

from dataplane.control.config import Config
from dataplane.engine.rib.feature import Context
from dataplane.engine.rib.settings import Settings
from dataplane.engine.runtime.memory import Router

__all__ = ["Output", "compare_forms", "run_packets"]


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


def _config(routes: Iterable[Any], keys: dict[str, Any]) -> Config:
    routes = [routes] if isinstance(routes, str) else list(routes)
    if "ports" in keys:
        return Config(routes=routes, **keys)
    return Config(routes=routes + DEFAULT_ROUTES, ports=PORTS, **keys)


def _run_packets(
    packets: Any, routes: Iterable[Any] = (), *, port: str = "in0", **keys: Any
) -> Output:
    router = Router(_config(routes, keys))
    return Output(router.process(port, packets), router)


class InterpretingRouter(Router):
    """It ignores `compiled=True`, and gives those functions Scapy packets."""

    def _make_context(self, config: Settings) -> Context:
        context = super()._make_context(config)
        context.compiles = False
        return context


def results_of(router: Router) -> dict[str, Any]:
    """All that a behaviour can have done since the last call."""
    maps = [one["map"] for one in router.core.state.maps()]
    return {
        "frames": router.take_by_port(raw=True),
        "drops": router.counters().drops,
        "counters": router.core.state.counters(),
        "maps": {name: dict(router.map(name).items()) for name in maps},
    }


def _compare_forms(
    events: Any, routes: Iterable[Any] = (), *, port: str = "in0", **keys: Any
) -> Output:
    from dataplane.compiler.install import programs_of
    from dataplane.engine.plugins.packets import dissect

    config, sent = _config(routes, keys), dict[str, list[Any]]()
    routers = Router(config), InterpretingRouter(config)
    if not programs_of(routers[0].core.tables):
        raise ValueError("no behaviour has compiled=True here; route the packets through one")
    for number, event in enumerate(events if isinstance(events, list) else [events]):
        where, packet = event if isinstance(event, tuple) else (port, event)
        for router in routers:
            if isinstance(packet, int | float):
                router.advance_to(round((router.time + packet) * 1e9))
            else:
                router.receive_frames(where, router.frames_of(where, packet))
        compiled, interpreted = map(results_of, routers)
        for key in (key for key in compiled if compiled[key] != interpreted[key]):
            raise AssertionError(
                f"the {key} differ after item {number}, {packet!r}\n"
                f"compiled: {compiled[key]}\nScapy:    {interpreted[key]}"
            )
        for name, frames in compiled["frames"].items():
            sent.setdefault(name, []).extend(map(dissect, frames))
    return Output(sent, routers[0])


@pytest.fixture
def compare_forms() -> Callable[..., Output]:
    """Like `run_packets`, but it runs compiled behaviours both as C and on Scapy packets.

    The test fails at the first packet after which frames, drops, maps or counters differ. The list
    may also hold `(port, packet)`, and numbers of seconds that pass.
    """
    return _compare_forms


@pytest.fixture
def run_packets() -> Callable[..., Output]:
    """run_packets(packets, routes=(), port="in0", **config): Scapy packets in, frames by port out.

    Unless `ports` is given, the router has in0 (2001:db8:a::1/64, 192.0.2.1/24) and out0
    (2001:db8:b::1/64, 198.51.100.1/24), knows host 2 on each, and routes by default to out0's.
    """
    return _run_packets
