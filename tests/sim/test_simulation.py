import numpy as np
import pytest
from pytest import approx
from scapy.layers.inet6 import UDP, IPv6

from dataplane.balance.models import Chain, Hunting
from dataplane.experiments.balancing import response_times
from dataplane.experiments.balancing.response_times import VIP, farm
from dataplane.sim import Simulation
from dataplane.topology import Topology

from support import assert_accounted


def times(topology, seed=1):
    simulation = Simulation(topology, seed)
    simulation.run()
    for router in (*simulation.routers.values(), *simulation.hosts.values()):
        assert_accounted(router)
    return simulation.requests("client")[1]


def line(link=None, cores=1, vip=VIP, **stream):
    return Topology(
        hosts={"client": {}, "server": {"cores": cores}},
        routers=["r"],
        links=[{"ends": ("client", "r")} | (link or {}), ("r", "server")],
        services=[{"vip": vip, "port": 80, "balancers": ["r"], "servers": ["server"]}],
        requests=[{"client": "client", "vip": vip, "port": 80, "service_time": 0} | stream],
    )


@pytest.mark.long
@pytest.mark.parametrize("mode", ["maglev", "6lb", "shell", "chain"])
def test_one_seed_gives_one_result(mode):
    topology = farm(6, {"rate": 40, "count": 2000, "service_time": 0.1}, mode=mode)
    first, again, other = (times(topology, seed) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("port", ["70-90", [80, 443]])
def test_servers_listen_on_all_ports_of_their_service(port):
    stream = {"rate": 40, "count": 50, "service_time": 0.1}
    assert np.array_equal(times(farm(3, stream, port=port)), times(farm(3, stream)))


@pytest.mark.parametrize("vip", [VIP, "203.0.113.1"])
def test_a_request_takes_two_round_trips(vip):
    first, *others = times(line({"delay": 0.01}, vip=vip, rate=5, count=50))
    assert others == approx([0.04] * 49)
    assert first == approx(0.06)  # it waits for its neighbour's address


def burst(**link):
    """Sends 100 frames of 1,000 bytes at once, and says how many have arrived after a time."""
    simulation = Simulation(Topology(routers=["a", "b"], links=[{"ends": ("a", "b")} | link]))
    packet = IPv6(src="2001:db8:9::1", dst="2001:db8:0:1::2") / UDP() / bytes(938)
    simulation.routers["a"].send(IPv6(src="2001:db8:0:1::1", dst=packet.dst))
    simulation.run(2)  # the neighbours know each other now
    simulation.routers["a"].process("b", [packet] * 100)

    def arrived(seconds):
        simulation.run(seconds)
        return simulation.routers["b"].counters().drops.get("closed_port", 0)

    return arrived, simulation


def test_a_link_has_a_rate_and_a_delay():
    arrived, _ = burst(rate=8e6, delay=0.5)
    assert [arrived(0.5), arrived(0.0505), arrived(0.05)] == [0, 50, 100]


def test_a_link_has_a_queue():
    arrived, simulation = burst(rate=8e6, queue=20_000)
    assert arrived(1) == approx(20, abs=1)
    assert simulation.routers["a"].counters().drops["port_full"] == 100 - arrived(0)


def test_a_link_loses_its_share_and_requests_are_sent_again():
    simulation = Simulation(line({"loss": 0.02}, rate=100, count=5000))
    simulation.run()
    ends = simulation.hosts["client"].counters().ports["eth0"]
    sent = ends.sent + simulation.routers["r"].counters().ports["client"].sent
    assert simulation.lost / sent == approx(0.02, abs=0.003)
    assert 0 < np.mean(simulation.requests("client")[1]) < 0.2


@pytest.mark.parametrize(("cores", "mean"), [(1, 1 / (1 - 0.6)), (2, 1 / (1 - 0.6**2))])
def test_a_server_is_an_mmc_queue(cores, mean):
    found = times(line(cores=cores, rate=60 * cores, count=100_000, service_time=0.01))
    assert found.mean() == approx(mean / 100, rel=0.04)


@pytest.mark.long
@pytest.mark.parametrize("mode", ["6lb", "shell"])
def test_hunting_matches_its_model(mode):
    stream = {"rate": 0.7 * 48, "count": 60_000, "service_time": 1}
    found = times(farm(48, stream, mode=mode, agent={"threshold": 2}, health=False))
    model = Hunting(0.7, 2)
    assert [found.mean(), np.percentile(found, 90)] == approx(
        [model.mean(), model.percentile(90)], rel=0.04
    )


def test_a_chain_matches_its_model():
    stream = {"rate": 18, "count": 60_000, "service_time": 0.1}
    found = times(farm(3, stream, mode="chain", agent={"threshold": 2})) * 10
    model = Chain(1.8, 3, 2)
    assert [found.mean(), np.percentile(found, 90)] == approx(
        [model.mean(), model.percentile(90)], rel=0.04
    )


@pytest.mark.slow
def test_the_gain_with_48_servers_at_87_percent():
    maglev, *hunting = (
        response_times.measure(response_times.Run(0.87, 1, service=response_times.MODES[mode]))
        for mode in ("maglev", "6lb", "shell")
    )
    assert {(one.requests, one.failed) for one in (maglev, *hunting)} == {(80_000, 0)}
    assert min(one.gain_over(maglev) for one in hunting) >= 2.2


def test_requests_that_nobody_answers_fail():
    assert np.isnan(times(line({"loss": 1}, rate=10, count=20))).all()


def test_routers_can_be_changed_in_a_run():
    simulation = Simulation(line(rate=10, seconds=20))
    simulation.run(10)
    simulation.routers["r"].reconfigure(simulation.config("r", services=[]))
    simulation.run()
    starts, found = simulation.requests("client")
    assert np.array_equal(np.isnan(found), starts > 10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: line(rate=1), "it needs one end"),
        (lambda: line(rate=1e9, seconds=1e3), "send fewer"),
        (lambda: Simulation(line(rate=1, count=1), -1), "is not a seed"),
        (lambda: Simulation(line(rate=1, count=1)).run(-1), "only moves forward"),
        (lambda: Simulation(line(rate=1, count=1)).requests("server"), "sends no requests"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
