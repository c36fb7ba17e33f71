"""An offer ends at an idle candidate, or else at the least loaded one."""

import itertools
import struct
from dataclasses import replace

import pytest

from dataplane import Router, balance
from dataplane.experiments.balancing import response_times

from support import SRH, drops, only
from support.cluster import FORGED, SYN, VARIANTS, Cluster
from support.rack import SIDS, Rack

MODES = pytest.mark.parametrize("mode", ["6lb", "shell"])


class Loaded(Rack):
    """Its applications' loads are counters that the test sets."""

    def __init__(self, mode, folder, version=6, weights=None):
        self._counters = {name: balance.LoadCounter(folder / name) for name in SIDS}
        self._folder = folder
        super().__init__(mode, version, policy="least-loaded")
        self.balancer = Router(self.config(weights))
        self.advance(0)

    def agents_config(self):
        config = super().agents_config()
        agents = [
            dict(one) | {"load": "counter", "file": self._folder / one.dev}
            for one in config.sections["agents"][1]
        ]
        return type(config)(ports=config.ports, routes=config.routes, agents=agents)

    def set(self, **loads):
        for name, load in loads.items():
            self._counters[name].set(load)


@pytest.fixture
def make_rack(tmp_path):
    racks = []
    yield lambda mode, *more: racks.append(Loaded(mode, tmp_path, *more)) or racks[-1]
    for counter in (one for rack in racks for one in rack._counters.values()):
        counter.close()


@MODES
@pytest.mark.parametrize("version", [6, 4])
def test_every_mix_of_loads_ends_at_the_right_server(make_rack, mode, version):
    rack = make_rack(mode, version)
    ports = rack.ports_for("a", "b", "c")
    for loads in itertools.product(range(4), repeat=3):
        rack.set(**dict(zip("abc", loads, strict=True)))
        wanted = loads.index(0) if 0 in loads else 2 - loads[::-1].index(min(loads))
        assert rack.open(next(ports)) == "abc"[wanted], loads
    assert not drops(rack.agents) and not drops(rack.balancer)


def test_an_idle_candidate_spares_the_others_a_visit(make_rack):
    rack = make_rack("6lb")
    rack.set(a=2, b=0, c=0)
    assert rack.owner(rack.up(next(rack.ports_for("a", "b", "c")), "S")) == "b"
    assert [(rack.state(name).passed, rack.state(name).accepted) for name in "abc"] == [
        (1, 0),
        (0, 1),
        (0, 0),
    ]


@pytest.mark.parametrize(("load", "owner"), [(6, "a"), (8, "c")])
def test_loads_count_relative_to_weights(make_rack, load, owner):
    rack = make_rack("6lb", 6, {"a": 4, "b": 1, "c": 1})
    rack.set(a=load, b=3, c=1)
    assert rack.open(next(rack.ports_for("a", "b", "c"))) == owner


def test_a_crowded_server_that_has_won_takes_a_few_offers_at_once(make_rack):
    rack = make_rack("6lb")
    ports = rack.ports_for("a", "b", "c")
    rack.set(a=20, b=30, c=30)
    assert rack.open(next(ports)) == "a"
    rack.set(b=1)
    assert [rack.open(next(ports)) for _ in range(6)] == [*"aaaabb"]
    rack.set(b=30)
    assert rack.open(next(ports)) == "a"
    rack.set(a=21, b=1)
    assert rack.open(next(ports)) == "b"


@MODES
def test_an_offer_that_applications_refuse_tries_each_in_the_order_of_their_loads(make_rack, mode):
    rack = make_rack(mode)
    rack.set(a=1, b=3, c=2)
    port = next(rack.ports_for("a", "b", "c"))
    reached = [rack.owner(rack.up(port, "S"))]
    while reached[-1] != "client":
        reached += rack.send(rack.down(port, "RA"), reached[-1])
    assert reached == ["a", "c", "b", "client"]


def test_an_agent_that_gives_no_load_is_the_last_resort(make_rack):
    """One of the first release passes an offer on unchanged."""
    rack = make_rack("6lb")
    rack.set(b=3, c=2)
    port = next(rack.ports_for("a", "b", "c"))
    offer = only(rack.balancer.process("in0", rack.up(port, "S")), "out0")
    assert offer[SRH].tag == 3 << 8
    assert bytes(offer)[54 + 8 + 5 * 16 :][:40] == struct.pack(
        "!BB6x6H20x", 252, 38, *[1, 0xFFFF] * 3
    )
    offer[SRH].segleft, offer.payload.dst = 2, SIDS["b"]
    only(rack.agents.process("up", offer), "c")
    assert [*rack.send(rack.down(port, "RA"), "c"), *rack.send(rack.down(port, "RA"), "b")] == [
        *"ba"
    ]


@pytest.mark.long
@pytest.mark.parametrize("mode", VARIANTS)
def test_a_syn_flood_resets_no_connection_and_lets_new_ones_in(mode):
    cluster = Cluster(mode)
    connections = cluster.open(30)
    syn = cluster.segment(connections[0], SYN)
    for number in range(6000):
        forged = replace(syn, source=FORGED + number.to_bytes(12))
        cluster._to_balancer("in0", forged.frame())
    cluster.settle()
    assert cluster.send(connections) == connections
    cluster.send(new := cluster.strangers(20), SYN, 0)
    assert cluster.send(new) == new
    assert not any(one.was_reset for one in connections + new)


@pytest.mark.parametrize("mode", ["least-loaded", "shell-least-loaded-signed", "least-loaded-gue4"])
def test_a_full_segment_finds_its_owner_in_a_list_that_leaves_less_than_1280_bytes(mode):
    cluster = Cluster(mode, count=20, history=7, timeout=1)
    connections = cluster.open(30)
    for first in range(1, 17, 4):
        cluster.reload(
            **{name: int(not 0 <= int(name[1:]) - first < 8) for name in cluster.servers}
        )
    cluster.advance(3)
    assert cluster.send(connections, size=1208) == connections
    assert "too_big" not in drops(cluster.balancer)


@pytest.mark.slow
@MODES
def test_48_servers_behind_four_balancers_answer_within_one_and_a_half_service_times(mode):
    service = {"balancers": 4, "mode": mode, "policy": "least-loaded"}
    latency = response_times.measure(response_times.Run(0.87, 1, service=service))
    assert not latency.failed
    assert 1.12 < latency.mean_ms / 1000 / response_times.SERVICE_TIME < 1.5
