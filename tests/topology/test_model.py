import json

import pytest
from scapy.layers.inet import UDP

from dataplane import Config, InputError, Router
from dataplane.deploy.plan import Plan
from dataplane.lab import Lab, Topology
from dataplane.lab.wired import WiredRouters

from support import ROOT, dataplane, ip6

EXAMPLE = (ROOT / "examples/lab.toml").read_text()


def test_equal_paths_share_the_flows():
    links = [("a", "r1"), ("r2", "b"), ("r1", "r2"), ("r1", "r2")]
    plan = Plan(Topology(hosts=["a", "b"], routers=["r1", "r2"], links=links))
    network = WiredRouters(plan)
    source, destination = (str(plan.addressing.address(host)) for host in "ab")
    packets = [ip6(destination, source) / UDP(sport=port) for port in range(100)]
    assert len(network.send("a", packets)["b"]) == 100
    ports = network.routers["r1"].counters().ports
    assert min(ports["r2"].sent, ports["r2+4"].sent) > 30


def test_show_gives_configurations_that_load():
    report = json.loads(dataplane("lab", "show", "demo", "--json").stdout)
    assert len(report["interfaces"]) == 24
    assert list(Config(**report["routers"]["core"]).ports) == ["edge", "east", "west"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"rack", "web1"', '"rack", "wbe1"', r"links\[2\]: there is no node 'wbe1'.*'web1'"),
        ('"rack", "web1"', '"rack", "rack"', "both ends"),
        ('["edge", "rack"],', '{ ends = ["edge", "rack"], driver = "tap" },', "host to a router"),
        ('routers = ["edge"', 'routers = ["web1", "edge"', "both a host and a router"),
        ('routers = ["edge"', 'routers = ["idle", "edge"', "routers.idle: it has no link"),
        ("port = 80", "prot = 80", r"routers.edge: services\[0\]: unknown key 'prot'"),
        ('host = "web1"', 'host = "edge"', "there is no host 'edge'"),
        ("/mark.py", "{nobody.sid}", "there is no node 'nobody'"),
    ],
)
def test_a_wrong_lab_is_named_with_its_key_and_fix(tmp_path, old, new, message):
    path = tmp_path / "lab.toml"
    path.write_text(EXAMPLE.replace(old, new, 1))
    with pytest.raises(InputError, match=f"^{path}: .*{message}"):
        plan = Plan(Topology.load(path))
        Router(plan.config("edge"))


def test_a_lab_refuses_conditions_that_no_router_could_apply():
    with pytest.raises(InputError, match="only a router can apply"):
        Lab(Topology(hosts=["a", "b"], links=[{"ends": ["a", "b"], "loss": 0.1}]))
