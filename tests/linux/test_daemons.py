"""Labs whose routes come from BIRD and FRR."""

import json

import pytest

from dataplane import InputError, balance
from dataplane.bench import bgp
from dataplane.experiments import PROGRAM
from dataplane.lab import Topology
from dataplane.sim import Simulation

from support import built_in_lab, dataplane
from support.linux_router import need_daemons
from support.traffic import assert_bulk_tcp, connect, listen, wait_until

live = pytest.mark.live
SQUARE = {
    "hosts": {"a": {}, "b": {"addresses": ["fd00::b"]}},
    "routers": ["r1", "r2", "r3"],
    "links": [("a", "r1"), ("r1", "r3"), ("r1", "r2"), ("r2", "r3"), ("r3", "b")],
}


@live
@pytest.mark.parametrize(
    ("daemon", "protocol"), [("bird", "ospf"), ("frr", "isis"), ("frr", "bgp")]
)
def test_each_protocol_carries_traffic_and_finds_another_path(make_lab, daemon, protocol, caplog):
    """The built-in lab runs the other two."""
    need_daemons(daemon)
    service = {"vip": "2001:db8:f::1", "port": 80, "balancers": ["r2"], "servers": ["b"]}
    routing = {"daemon": daemon, "protocol": protocol, "bfd": 1}
    lab = make_lab(**SQUARE, services=[service], routing=routing)
    a, b = lab.hosts["a"], lab.hosts["b"]
    assert "has no route" not in caplog.text
    with listen(b, "2001:db8:f::1", 80):
        wait_until(
            lambda: (
                (one := balance.servers(lab.routers["r2"])[0]).health == "up"
                and one.takes_new_flows
            ),
            30,
        )
        connect(a, "2001:db8:f::1", 80).close()
    lab.set_link("r1", "r3", up=False)
    for port, address in enumerate(("fd00::b", lab.address("b", 4)), 7000):
        wait_until(
            lambda to=address: not a.run(f"ping -c 1 -W 0.3 {to}", check=False).returncode, 60
        )
        assert_bulk_tcp(a, b, address, port, size=2_000_000)
    assert lab.routers["r2"].counters().ports["r3"].sent_bytes > 4_000_000


@live
def test_the_built_in_lab():
    need_daemons("bird", "frr")
    report = built_in_lab("dynamic-routing")
    assert report["ok"] and len(report["runs"]) == 4
    assert all(one["freeze_ms"] > 0 for one in report["runs"])


@live
@pytest.mark.parametrize(
    ("daemon", "text", "asked"),
    [
        ("bird", "protocol static own { ipv6; route fd07::/16 via {a}; }", "show route"),
        ("frr", "ipv6 route fd07::/16 {a}", "show ipv6 route"),
    ],
)
def test_users_extend_the_configuration(make_lab, daemon, text, asked):
    need_daemons(daemon)
    keys = {"hosts": ["a"], "routers": ["r"], "links": [("a", "r")]}
    lab = make_lab(**keys, routing={"daemon": daemon, "protocol": "bgp", "extra": {"r": text}})
    wait_until(lambda: "fd07::/16" in lab.daemons["r"].ask(asked))
    with pytest.raises(InputError, match=r"(?s)routing: r: .*(nonsense|bird\.conf:\d+)"):
        make_lab(**keys, routing={"daemon": daemon, "config": "nonsense here"})


def test_show_prints_their_configurations_and_a_simulation_leaves_them_out():
    shown = json.loads(dataplane("lab", "show", "dynamic-routing", "--json").stdout)
    assert "protocol bgp" in shown["daemons"]["r1"]
    assert shown["routers"]["r1"]["ports"]["r2"] == {"shared": True}
    simulation = Simulation(Topology(**SQUARE, routing="frr"))
    assert len(simulation.routers["r1"].core.rib.lines()) > 5
    with pytest.raises(ValueError, match="no IS-IS"):
        Topology(**SQUARE, routing={"daemon": "bird", "protocol": "isis"})


@live
def test_a_table_from_bgp_stays_equal_through_withdrawals_flaps_and_an_overflow():
    """The benchmark's row, which compares the tables after each, with fewer routes."""
    need_daemons("bird")
    row = bgp.full_table(1, False, ipv4=10_000, ipv6=2_000)
    assert row["routes"] == 12_000 and row["overflows"] > 0


@live
@pytest.mark.parametrize("driver", ["veth", "xdp"])
def test_bier_and_6lb_work_on_shared_ports(make_lab, driver):
    need_daemons("bird")
    keys = SQUARE | {"links": [{"ends": one, "driver": driver} for one in SQUARE["links"]]}
    service = {
        "vip": "2001:db8:f::1",
        "port": 80,
        "mode": "6lb",
        "balancers": ["r1"],
        "servers": ["b"],
    }
    group = {"group": "ff3e::7", "sources": ["a"], "receivers": ["b"]}
    lab = make_lab(
        **keys,
        services=[service],
        groups=[group],
        routing={"daemon": "bird", "protocol": "bgp", "bfd": 0},
    )
    a, b = lab.hosts["a"], lab.hosts["b"]
    receiver = b.start([*PROGRAM, "listen", "ff3e::7", 5000, 20])
    b.wait_for_port(5000)
    a.run([*PROGRAM, "stream", "ff3e::7", 5000, 20])
    receiver.wait(30)
    assert json.loads(receiver.stdout) == [*range(20)]
    with listen(b, "2001:db8:f::1", 80):
        wait_until(lambda: balance.servers(lab.routers["r1"])[0].health == "up", 30)
    assert_bulk_tcp(a, b, "2001:db8:f::1", 80, size=2_000_000)
    assert lab.routers["r1"].counters().features["flows"] == 1
