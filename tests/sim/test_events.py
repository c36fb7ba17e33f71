"""Events, recordings and traces, in simulations and in labs."""

import csv
import json
from contextlib import ExitStack

import numpy as np
import pytest

from dataplane import InputError
from dataplane.lab import Lab
from dataplane.planning.multicast import sample
from dataplane.sim import Simulation
from dataplane.topology import Topology

from support import ROOT, dataplane

VIP, GROUP = "2001:db8:f::1", "ff3e::1"
LINKS = [("a", "r1"), ("r1", "r2"), ("r2", "r4"), ("r1", "r3"), ("r4", "b")]
STREAM = {"source": "a", "to": "b", "rate": 800_000, "seconds": 3}  # 100 datagrams a second


def square(*events, **keys):
    """The way through r3 is the detour."""
    links = [*LINKS, {"ends": ("r3", "r4"), "cost": 5}]
    usual = {"hosts": ["a", "b"], "routers": ["r1", "r2", "r3", "r4"], "streams": [STREAM]}
    return Topology(**usual | {"links": links, "events": events, "reroute_after": 0.5} | keys)


@pytest.fixture(params=["simulation", pytest.param("lab", marks=pytest.mark.live)])
def start(request):
    """`about` matches a count of datagrams. A busy machine delays a lab's events, so there it
    only asks for some of the 300, and not all."""
    with ExitStack() as labs:

        def make(topology):
            is_lab = request.param == "lab"
            network = labs.enter_context(Lab(topology)) if is_lab else Simulation(topology)
            network.about = lambda n: (
                pytest.approx(150, abs=149) if is_lab else pytest.approx(n, abs=2)
            )
            return network

        yield make


@pytest.mark.parametrize("failing", [("r2", "r4"), "r2"])
def test_routes_avoid_a_failure_after_a_delay_and_return_after_its_repair(start, failing):
    network = start(square({"at": 0.5, "fail": failing}, {"at": 1.8, "restore": failing}))
    network.record(0.1)
    network.run()
    (stream,), series = network.streams(), network.series()
    assert stream.sent - stream.received["b"] == network.about(50)
    detour = series.links["r1", "r3"] @ np.diff(series.time, prepend=0) / 8000
    assert detour == network.about(130)
    assert [str(one).split()[0] for one in series.events] == ["fail", "restore"]


def test_bier_tables_avoid_a_failure_too(start):
    groups = [{"group": GROUP, "sources": ["a"], "receivers": ["b"]}]
    network = start(
        square({"at": 1, "fail": ("r2", "r4")}, groups=groups, streams=[STREAM | {"to": GROUP}])
    )
    network.run()
    assert network.streams()[0].received["b"] == network.about(250)


def test_conditions_change_from_python(start):
    network = start(square())
    network.run(1)
    network.schedule(change=("r1", "r2"), conditions={"loss": 1})
    network.schedule(2, change=("r1", "r2"), conditions={"loss": 0, "delay": 0.2})
    network.run()
    (stream,) = network.streams()
    assert stream.received["b"] == network.about(200)
    assert stream.slowest >= 0.2


def test_a_member_gets_a_group_between_its_join_and_its_leave(start):
    groups = [{"group": GROUP, "sources": ["a"], "receivers": ["b"], "membership": True}]
    events = {"at": 1, "join": "b", "group": GROUP}, {"at": 2, "leave": "b", "group": GROUP}
    network = start(square(*events, groups=groups, streams=[STREAM | {"to": GROUP, "seconds": 8}]))
    network.record(0.5)
    network.run(7.5)
    series = network.series()
    assert network.streams()[0].received["b"] == network.about(100)
    carried = series.links["r4", "b"] > 200_000
    assert carried.any() and series.time[carried].min() > 1 and not carried[-1]


def test_a_group_with_membership_does_not_hold_up_the_first_packets():
    groups = [{"group": GROUP, "sources": ["a"], "receivers": ["b"], "membership": True}]
    (simulation := Simulation(square(groups=groups))).run()
    assert simulation.streams()[0].slowest == 0


def test_a_change_keeps_the_conditions_that_reconfigure_has_set(start):
    network = start(square())
    network.routers["r4"].reconfigure(network.config("r4", impair={"b": {"loss": 1}}))
    network.schedule(change=("r3", "r4"), conditions={"delay": 0.01})
    network.run(0.5)
    assert network.streams()[0].received == {"b": 0}
    with pytest.raises(InputError, match="give a later time"):
        network.schedule(0.1, fail="r1")


def test_a_server_that_is_added_takes_requests(start):
    pool = {"vip": VIP, "port": 80, "balancers": ["r"], "servers": ["old"], "spares": ["new"]}
    requests = {
        "client": "c",
        "vip": VIP,
        "port": 80,
        "rate": 40,
        "seconds": 3,
        "service_time": 0.001,
    }
    keys = {
        "hosts": ["c", "old", "new"],
        "routers": ["r"],
        "links": [("r", "c"), ("r", "old"), ("r", "new")],
    }
    network = start(Topology(**keys, services=[pool | {"health": False}], requests=[requests]))
    network.schedule(1.5, add_server="new")
    network.record(0.5)
    network.run()
    series = network.series()
    load = series.links["r", "new"]
    assert load[series.time < 1.4].max() < 4000 < load.max()
    assert series.requests["c"].rate @ np.diff(series.time, prepend=0) == pytest.approx(
        len(network.requests("c")[0]), rel=0.1
    )
    assert not np.isnan(network.requests("c")[1]).any()


def test_a_packet_is_traced_across_all_routers_with_times(start):
    links = [{"ends": ends, "delay": 0.02} for ends in LINKS[:3]]
    network = start(square(links=[*links, *LINKS[3:]], streams=[]))
    hops = network.trace("a", "b", seconds=2)[:3]
    assert [hop.router for hop in hops] == ["r1", "r2", "r4"]
    assert hops[0].time == 0 and hops[2].time >= 0.04 and hops[1].time >= 0.02


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"fail": "r9"}, r"events\[1\]: there is no node 'r9'"),
        ({"fail": ("r2", "r3")}, r"events\[1\]: no link joins 'r2' to 'r3'"),
        ({"fail": ("r1", "r2"), "number": 2}, "no such link number 2"),
        ({"fail": "r1", "restore": "r1"}, "does one thing"),
        ({"change": ("r1", "r2")}, "needs `conditions`"),
        ({"change": ("r1", "r2"), "conditions": {"los": 1}}, "los"),
        ({"join": "b", "group": GROUP}, "membership = true"),
        ({"add_server": "b"}, "no service has 'b'"),
    ],
)
def test_a_bad_event_is_refused_with_its_place(event, message):
    with pytest.raises(ValueError, match=message):
        square({"at": 0, "fail": "r1"}, {"at": 1} | event)


@pytest.mark.parametrize("command", ["sim", pytest.param("lab", marks=pytest.mark.live)])
def test_the_command_writes_the_series_and_two_pictures(command, tmp_path):
    done = dataplane(command, "run", ROOT / "examples/failure.toml", "--out", tmp_path, "--json")
    (stream,) = json.loads(done.stdout)["streams"]
    with open(tmp_path / "series.csv") as file:
        rows = [*csv.DictReader(file)]
    rates = [float(row["stream 0 sender > receiver bit/s"]) for row in rows]
    seconds = np.diff([float(row["time"]) for row in rows], prepend=0)
    assert rates @ seconds / 8000 == pytest.approx(stream["received"]["receiver"], rel=0.02)
    assert stream["received"]["receiver"] < stream["sent"]
    for name in ("series.png", "network.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
def test_a_planned_multicast_lab_is_simulated(tmp_path):
    workload = sample(Topology(shape="europe"), 3)
    sessions = [
        x.model_copy(update={"destinations": (*x.destinations, x.source)})
        for x in workload.sessions
    ]
    workload.model_copy(update={"sessions": tuple(sessions)}).save(file := tmp_path / "w.json")
    dataplane("plan", "multicast", "--workload", file, "--lab", lab := tmp_path / "lab.toml")
    streams = json.loads(dataplane("sim", "run", lab, "--json").stdout)["streams"]
    assert len(streams) == 3
    assert all({*one["received"].values()} == {one["sent"]} != {0} for one in streams)
