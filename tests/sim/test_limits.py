import pytest

from dataplane import InputError
from dataplane.inputs import checked
from dataplane.sim import Simulation
from dataplane.topology import Topology

from support.commands import dataplane

PAIR = {"hosts": ["a", "b"], "routers": ["r"], "links": [("a", "r"), ("r", "b")]}
STREAM = {"source": "a", "to": "b", "rate": 8e6, "seconds": 1}
REQUESTS = {"client": "a", "vip": "2001:db8:f::1", "port": 80, "service_time": 0, "rate": 100}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"hosts": ["a", "b", *(f"h{n}" for n in range(4094))]}, "up to 4096 nodes"),
        ({"links": [("a", "r")] * 1025}, "over 1024 links"),
        ({"hosts": {"a": {"cores": 257}, "b": {}}}, "equal to 256"),
        ({"streams": [STREAM] * 10_001}, "up to 10000"),
        ({"streams": [STREAM | {"seconds": 1e6 + 1}]}, "over 1000000000 datagrams"),
        ({"streams": [STREAM | {"start": 1e7 + 1}]}, "equal to 10000000"),
        ({"streams": [STREAM | {"size": 1515}]}, "use up to 1514"),
        ({"requests": [REQUESTS | {"count": 10**8 + 1}]}, "equal to 100000000"),
        ({"requests": [REQUESTS | {"count": 10**8, "rate": 1}]}, "over 10000000 s"),
        ({"requests": [REQUESTS | {"count": 1, "service_time": 3601}]}, "equal to 3600"),
        (
            {"requests": [REQUESTS | {"count": 6 * 10**7, "client": name} for name in "ab"]},
            "over 100000000 in all",
        ),
    ],
)
def test_a_simulation_beyond_a_limit_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Simulation(checked(Topology, PAIR | keys))


@pytest.mark.parametrize(
    ("name", "seconds", "message"),
    [(__file__, 1e7 + 1, "up to 10000000 s"), ("multicast-scale", 1e-9, "0.01 to 3600")],
    ids=["file", "figure"],
)
def test_seconds_are_checked_first(name, seconds, message):
    status, _, error = dataplane("sim", "run", name, "--seconds", seconds)
    assert status == 2
    assert message in error


def test_only_what_is_on_the_links_at_once_is_limited(monkeypatch):
    def simulation(delay):
        links = [("a", "r"), {"ends": ("r", "b"), "delay": delay}]
        stream = STREAM | {"seconds": 4, "size": 1514}
        return Simulation(Topology(**PAIR | {"links": links, "streams": [stream]}))

    monkeypatch.setattr("dataplane.sim.simulation.MAX_BYTES_IN_FLIGHT", 1 << 20)
    near = simulation(0.001)
    near.run()
    assert near.streams()[0].ratio == 1
    with pytest.raises(InputError, match="over 1 MB are on the links"):
        simulation(1.2).run()


def test_an_unknown_router_has_no_configuration():
    with pytest.raises(InputError, match="there is no router 'a'"):
        Simulation(Topology(**PAIR)).config("a")
