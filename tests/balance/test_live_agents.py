"""6LB, SHELL and chains between unmodified Linux clients and servers."""

import socket
import time
from collections import Counter

import pytest
from scapy.layers.inet import TCP

from dataplane import balance

from support.farm import PORT, QUICK, Busy, exchange
from support.traffic import (
    assert_bulk_tcp,
    connect,
    sniff_one,
    stalled,
    tcp_counter,
    wait_until,
    wire,
)

pytestmark = pytest.mark.live
AGENT_MODES = ["6lb", "shell", "chain"]
MODES = ["maglev", *AGENT_MODES]
TCP_REPAIR, TCP_TIMESTAMP = 19, 24


@pytest.mark.parametrize(("version", "driver"), [(6, "veth"), (4, "veth"), (6, "tap")])
@pytest.mark.parametrize("mode", MODES)
def test_bulk_tcp_both_ways_and_the_server_answers_directly(make_farm, mode, version, driver):
    farm = make_farm(mode, 1, version, driver, health=False)
    assert_bulk_tcp(farm.client, farm.lab.hosts["s1"], farm.vip)
    assert 20 << 20 < farm.balancer.counters().ports["edge"].received_bytes < 30 << 20


@pytest.mark.parametrize("version", [6, 4])
@pytest.mark.parametrize("mode", MODES)
def test_too_big_reaches_the_server_that_owns_the_flow_through_any_balancer(
    make_farm, mode, version
):
    farm = make_farm(mode, version=version, agent={"threshold": 1})
    farm.listen()
    connections = [farm.open() for _ in range(9)]
    farm.move_to("lb2")
    edge = farm.lab.config("edge")
    narrow = f"{farm.lab.address('client', version)} dev client mtu 1300"
    routes = [farm._route("lb2"), narrow, *edge.routes[1:]]
    farm.lab.routers["edge"].reconfigure(farm.lab.config("edge", routes=routes))
    for _, near, far in connections:
        far.sendall(bytes(5000))
        assert len(near.makefile("rb").read(5000)) == 5000
    assert farm.lab.routers["edge"].counters().drops["too_big"] >= 2


@pytest.mark.parametrize("mode", ["6lb", "shell"])
def test_a_busy_server_passes_offers_on(make_farm, mode):
    farm = make_farm(mode, 2, agent={"threshold": 3})
    farm.listen()
    connections = [farm.open() for _ in range(6)]
    assert Counter(name for name, *_ in connections) == {"s1": 3, "s2": 3}
    for name, near, far in connections:
        exchange(near, far)
        if name == "s2":
            far.close()
            near.close()
    wait_until(lambda: farm.agent("s2").connections == 0)
    assert [farm.open()[0] for _ in range(3)] == ["s2"] * 3


def test_a_chain_fills_its_instances_in_order(make_farm):
    farm = make_farm("chain", agent={"threshold": 2})
    farm.listen()
    assert [farm.open()[0] for _ in range(7)] == ["s1", "s1", "s2", "s2", "s3", "s3", "s3"]


@pytest.mark.parametrize("version", [6, 4])
@pytest.mark.parametrize("mode", ["6lb", "shell"])
def test_a_fresh_balancer_and_then_another_list_break_no_connection(make_farm, mode, version):
    farm = make_farm(mode, 6, version, weights={"s6": 0})
    farm.listen()
    connections = [farm.open() for _ in range(1000)]
    with Busy(connections) as busy:
        busy.await_round()
        assert "Balance" not in farm.lab.routers["lb2"].counters().behaviours
        farm.move_to("lb2")
        busy.await_round()
        assert busy.broken == []
        # The ends of the leaving server's connections would wait for each other.
        doomed = [one for one in connections if one[0] == "s1"]
        for _, _, far in doomed:
            far.settimeout(0.01)
        farm.set_weights({"s2": 0, "s3": 1, "s4": 1, "s5": 1, "s6": 1})
        busy.await_round()
    assert busy.broken == ["s1"] * len(doomed)
    assert len(doomed) > 100
    assert {farm.open()[0] for _ in range(60)} == {"s3", "s4", "s5", "s6"}


@pytest.mark.parametrize("mode", MODES)
def test_two_workers_break_no_connection_while_tables_are_swapped(make_farm, mode):
    farm = make_farm(mode, workers=2, buckets=1024, health=QUICK | {"fall": 10})
    farm.listen()
    farm.await_health("up", "up", "up")
    with Busy([farm.open() for _ in range(30)]) as busy:
        farm.listeners.pop("s3").close()  # for a swap that the probes cause
        farm.await_health("up", "up", "refusing")
        for turn in range(10):
            farm.set_weights({"s1": turn % 2, "s2": 1, "s3": 1})
            farm.lab.routers["s1-agent"].reconfigure(farm.lab.config("s1-agent"))
            exchange(*farm.open()[1:])
            busy.await_round()
    assert busy.broken == []
    features = farm.balancer.counters().features
    assert min(features["worker_0_received"], features["worker_1_received"]) > 100


@pytest.mark.parametrize(("cookies", "candidates"), [(1, 2), (2, 2), (2, 4)])
def test_linux_rejects_no_timestamp_of_a_thousand_shell_handshakes(make_farm, cookies, candidates):
    farm = make_farm("shell", 4, host={"net.ipv4.tcp_syncookies": cookies}, candidates=candidates)
    farm.listen()
    for _ in range(1000):
        _, near, far = farm.open()
        exchange(near, far)
        info = far.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 8)
        # A cookie keeps the client's window scale in its timestamp.
        assert info[6] & 15 == near.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 8)[6] >> 4
    servers = [farm.lab.hosts[name] for name in farm.names]
    assert [tcp_counter(host, "TSEcrRejected") for host in servers] == [0] * 4
    assert sum(tcp_counter(host, "SyncookiesRecv") for host in servers) == 1000 * (cookies == 2)
    assert tcp_counter(farm.client, "TCPSynRetrans") == 0
    assert sum(farm.agent(name).passed for name in farm.names) > 100
    assert farm.balancer.counters().features["flows"] == 0


@pytest.mark.parametrize("edge", [2**31, 2**32], ids=["labelled", "own"])
def test_shell_goes_on_across_a_timestamp_wrap(make_farm, edge):
    """The server's clock is set ahead in steps that the client's PAWS takes for time passing."""
    farm = make_farm("shell", 2, agent={"threshold": 0})
    farm.listen()
    name, near, far = farm.open()
    host = farm.lab.hosts[name]

    def clock():
        return far.getsockopt(socket.IPPROTO_TCP, TCP_TIMESTAMP) % 2**32

    while (ahead := (edge - 200 - clock()) % 2**32) < 2**32 - 10_000 and ahead > 10:
        far.setsockopt(socket.IPPROTO_TCP, TCP_REPAIR, 1)
        value = (clock() + min(ahead, 2**28)) % 2**32 & ~1
        far.setsockopt(socket.IPPROTO_TCP, TCP_TIMESTAMP, value.to_bytes(4, "little"))
        far.setsockopt(socket.IPPROTO_TCP, TCP_REPAIR, -1)
        exchange(near, far)
    with wire(host) as sniffer:
        while not 50 < (clock() - edge) % 2**32 < 2**30:
            exchange(near, far)
            for _ in range(2):
                tcp = sniff_one(sniffer, TCP)[TCP]
                if tcp.dport == PORT and "Timestamp" in dict(tcp.options):
                    assert (clock() + 1 - dict(tcp.options)["Timestamp"][1]) % 2**32 < 60_000
    assert tcp_counter(farm.client, "PAWSEstab") == 0


@pytest.mark.parametrize("version", [6, 4])
def test_shell_serves_clients_without_timestamps(make_farm, version):
    farm = make_farm(
        "shell", 2, version, client={"net.ipv4.tcp_timestamps": 0}, agent={"threshold": 0}
    )
    farm.listen()
    for _ in range(20):
        exchange(*farm.open()[1:], bytes(1000))


@pytest.mark.parametrize("mode", AGENT_MODES)
@pytest.mark.parametrize("threshold", [0, 100])
def test_an_agent_whose_application_is_down_passes_the_offer_on(make_farm, mode, threshold):
    farm = make_farm(mode, 2, health=False, agent={"threshold": threshold})
    farm.listen("s1" if threshold == 0 else "s2")
    for _ in range(20):
        exchange(*farm.open()[1:])
    assert tcp_counter(farm.client, "TCPSynRetrans") == 0


@pytest.mark.parametrize("version", [6, 4])
@pytest.mark.parametrize("mode", MODES)
def test_health_checks_follow_the_data_path(make_farm, mode, version, caplog):
    """s1 has no listener, s2 has one but not the VIP, and s3's machine is gone."""
    farm = make_farm(mode, 4, version, health=QUICK)
    farm.listen("s2", "s3", "s4")
    farm.lab.hosts["s2"].run(f"ip address del {farm.vip}/{128 if version == 6 else 32} dev lo")
    farm.lab.routers["s3-agent"].close()
    farm.await_health("refusing", "silent" if mode == "maglev" else "refusing", "silent", "up")
    assert {farm.open()[0] for _ in range(30)} == {"s4"}
    assert "is down" in caplog.text
    farm.listen("s1")
    wait_until(lambda: balance.servers(farm.balancer)[0].takes_new_flows)
    assert "s1" in {farm.open()[0] for _ in range(30)}


@pytest.mark.parametrize("mode", MODES)
def test_a_service_with_no_server_up_refuses_promptly(make_farm, mode):
    farm = make_farm(mode, 2, health=QUICK)
    for expected in ("refusing", "silent"):
        farm.await_health(expected, expected)
        # A solicitation that was sent as its link came up is repeated only after a second.
        wait_until(lambda: not any(one.counters().held for one in farm.lab.routers.values()))
        with farm.client.socket() as attempt, pytest.raises(ConnectionRefusedError):
            attempt.settimeout(0.9)
            attempt.connect((farm.vip, PORT))
        for name in farm.names:
            farm.lab.routers[f"{name}-agent"].close()


@pytest.mark.parametrize("mode", MODES)
def test_a_flow_that_no_server_owns_is_reset_from_the_vip(make_farm, mode):
    farm = make_farm(mode, 2, weights={"s2": 0})
    farm.listen()
    _, near, _ = farm.open()
    farm.set_weights({"s2": 1})
    near.sendall(b"anyone?")
    with pytest.raises(ConnectionResetError):
        near.recv(1)


@pytest.mark.parametrize("mode", AGENT_MODES)
def test_a_draining_server_keeps_its_flows_and_says_when_they_have_ended(make_farm, mode):
    farm = make_farm(mode, 2, weights={"s2": 0})
    farm.listen()
    _, near, far = farm.open()
    farm.set_weights({"s1": 0, "s2": 1})
    assert {farm.open()[0] for _ in range(20)} == {"s2"}
    near.shutdown(socket.SHUT_WR)
    far.sendall(b"half open")
    assert near.recv(100) == b"half open"
    assert not balance.servers(farm.balancer)[0].drained
    far.close()
    wait_until(lambda: balance.servers(farm.balancer)[0].drained)


@pytest.mark.parametrize("mode", ["maglev", "6lb", "shell"])
def test_the_query_says_where_a_flow_has_gone(make_farm, mode):
    farm = make_farm(mode, 4, agent={"threshold": 0})
    farm.listen()
    for _ in range(10):
        name, near, _ = farm.open()
        found = balance.where(
            farm.balancer, "[{}]:{}".format(*near.getsockname()), f"[{farm.vip}]:{PORT}"
        )
        assert found.candidates[-1] == farm.lab.agent(name)
        assert found.server == (None if mode == "shell" else farm.lab.agent(name))


def test_one_agent_serves_several_services(make_lab):
    pool = {"balancers": ["r"], "servers": ["a"]}
    services = [
        ("2001:db8:f::1", 80, "6lb"),
        ("2001:db8:f::1", 81, "shell"),
        ("203.0.113.1", 80, "chain"),
    ]
    lab = make_lab(
        hosts=["client", "a"],
        routers=["r"],
        links=[["client", "r"], ["r", "a"]],
        services=[pool | {"vip": vip, "port": port, "mode": mode} for vip, port, mode in services],
    )
    for vip, port, _ in services:
        assert_bulk_tcp(lab.hosts["client"], lab.hosts["a"], vip, port, size=1 << 20)
    with pytest.raises(ConnectionRefusedError):
        connect(lab.hosts["client"], "203.0.113.1", 81)


def test_a_balancer_that_has_stalled_does_not_take_its_servers_for_dead(make_farm, caplog):
    farm = make_farm("6lb", 2, health={"interval": 0.1, "fall": 5})
    farm.lab.routers["lb2"].close()
    farm.await_health("refusing", "refusing")  # servers begin as up, before any probe gets through
    farm.listen()
    farm.await_health("up", "up")
    caplog.clear()
    with stalled(farm.balancer):
        time.sleep(1)
    farm.open()
    assert "is down" not in caplog.text
