"""Unmodified Linux clients and servers, through the P4 programs on bmv2."""

import select
import sys
import tomllib
from collections import Counter

import pytest

from dataplane import InputError
from dataplane.lab.switch import PROGRAMS

from support import ROOT, need
from support.farm import exchange
from support.p4 import need_p4
from support.traffic import MEGABYTE, assert_bulk_tcp, connect, listen, member, udp

pytestmark = pytest.mark.live
KEYS = tomllib.loads((ROOT / "examples" / "p4-lab.toml").read_text())
KEYS = {key: KEYS[key] for key in ("hosts", "routers", "links", "services")}
VIP, SERVERS = "2001:db8:f::1", ["web1", "web2", "web3"]


def by_host(router, behaviour):
    return router.counters().behaviours.get(behaviour, 0)


@pytest.mark.parametrize("timestamps", [1, 0])
def test_http_through_the_shell_balancer_to_the_agents(make_lab, tmp_path, timestamps):
    need_p4(*PROGRAMS)
    need("curl")
    lab = make_lab(**KEYS)
    client = lab.hosts["client"]
    client.namespace.sysctl({"net.ipv4.tcp_timestamps": timestamps})
    for name in SERVERS:
        (tmp_path / name).mkdir()
        (tmp_path / name / "who").write_text(f"{name}\n")
        serve = [sys.executable, "-m", "http.server", "80", "-b", "::", "-d", tmp_path / name]
        lab.hosts[name].start(serve)
    for name in SERVERS:
        lab.hosts[name].wait_for_port(80)
    answers = client.run(["curl", "-sSfg", "-m", "20", *[f"http://[{VIP}]/who"] * 200]).stdout
    assert (len(answers.split()), set(answers.split())) == (200, set(SERVERS))
    # A reset has no timestamps, so a few may go by the host.
    left = by_host(lab.routers["edge"], "Balance")
    assert left < 10 if timestamps else left >= 400


def test_bulk_tcp_and_a_change_of_servers_under_open_connections(make_lab):
    need_p4(*PROGRAMS)
    (pool,) = KEYS["services"]
    lab = make_lab(**KEYS | {"services": [pool | {"weights": {"web2": 0, "web3": 0}}]})
    client, edge = lab.hosts["client"], lab.routers["edge"]
    assert_bulk_tcp(client, lab.hosts["web1"], VIP, 80, 4 * MEGABYTE)
    listeners = {name: listen(lab.hosts[name], VIP, 80) for name in SERVERS}

    def open_some():
        for _ in range(30):
            near = connect(client, VIP, 80)
            (ready,) = select.select(listeners.values(), [], [], 10)[0]
            far = ready.accept()[0]
            far.settimeout(10)
            yield next(name for name in SERVERS if listeners[name] is ready), near, far

    connections = [*open_some()]
    (service,) = lab.plan.keys["edge"]["services"]
    for weights, used in (((1, 1, 1), SERVERS), ((0, 1, 1), SERVERS[1:])):
        backends = [
            {"sid": lab.agent(name), "weight": weight}
            for name, weight in zip(SERVERS, weights, strict=True)
        ]
        edge.reconfigure(lab.config("edge", services=[service | {"backends": backends}]))
        before = by_host(edge, "Balance")
        connections += open_some()
        assert sorted(Counter(name for name, *_ in connections[-30:])) == used
        for _, near, far in connections:
            exchange(near, far)
        assert by_host(edge, "Balance") == before
    for one in (*listeners.values(), *(end for _, *ends in connections for end in ends)):
        one.close()


def test_bulk_tcp_through_insertion_and_end_to_a_linux_host(make_lab):
    need_p4(*PROGRAMS)
    steer = "{server}/128 encap seg6 mode inline segs {second.sid},{server.sid}"
    lab = make_lab(
        hosts=["client", "server"],
        routers={"first": {"p4": "srv6", "routes": [steer]}, "second": {"p4": "srv6"}},
        links=[["client", "first"], ["first", "second"], ["second", "server"]],
    )
    assert_bulk_tcp(
        lab.hosts["client"], lab.hosts["server"], lab.address("server"), size=4 * MEGABYTE
    )
    # The host answers the first full packets with Packet Too Big, and then sees no more.
    assert 0 < by_host(lab.routers["first"], "seg6.inline") < 50
    assert by_host(lab.routers["second"], "End") == 0


def test_reliable_multicast_across_a_p4_router(make_lab):
    need_p4(*PROGRAMS)
    group = {"group": "ff3e::1", "sources": ["source"], "receivers": ["a", "b"], "reliable": True}
    lab = make_lab(
        hosts=["source", "a", "b"],
        routers={"in": {}, "core": {"p4": "bier"}, "ra": {}, "rb": {}},
        links=[
            ["source", "in"],
            ["in", "core"],
            ["core", "ra"],
            ["core", "rb"],
            ["ra", "a"],
            ["rb", "b"],
        ],
        groups=[group],
    )
    with (
        member(lab.hosts["a"], "ff3e::1") as first,
        member(lab.hosts["b"], "ff3e::1") as second,
        udp(lab.hosts["source"], "::", 5001) as sender,
    ):
        sender.setsockopt(41, 18, 16)  # IPV6_MULTICAST_HOPS
        for number in range(200):
            sender.sendto(b"%d" % number, ("ff3e::1", 5000))
            assert (first.recv(100), second.recv(100)) == (b"%d" % number,) * 2
    assert by_host(lab.routers["core"], "BIER") == 0


def test_a_lab_says_which_program_is_missing(make_lab, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(
        InputError, match=r"routers\.edge: p4 needs p4c-bm2-ss, which is not on PATH"
    ):
        make_lab(**KEYS)
