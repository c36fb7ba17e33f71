"""A silent server's packets go to it or are dropped. They reach no host that would reset them."""

import pytest
from scapy.layers.inet import ICMP, IP, TCP, fragment

from dataplane import Router, balance

from support import FAR4, SRH, drops, only
from support.cluster import ACK, FIN, SYN, VARIANTS, Cluster
from support.rack import SIDS, Rack

MODES = pytest.mark.parametrize("mode", ["maglev", "6lb", "shell", "chain", *VARIANTS])
AGENTS = pytest.mark.parametrize("mode", ["6lb", "shell", "chain", *VARIANTS])
HUNTING = pytest.mark.parametrize("mode", ["6lb", "shell", "least-loaded", "shell-gue6"])
VERSIONS = pytest.mark.parametrize("version", [6, 4])


def of(name, connections):
    owned = [one for one in connections if one.owner == name]
    assert owned
    return owned


def assert_all_recover(cluster, connections):
    for server in cluster.servers.values():
        server.set_fault(None)
    cluster.advance(2)
    assert cluster.send(connections) == connections
    assert [one for one in connections if one.was_reset] == []


def silence(cluster, name, fault="flap"):
    cluster.servers[name].set_fault(fault)
    cluster.advance(5)


@pytest.mark.long
@MODES
@pytest.mark.parametrize("seed", range(6))
def test_random_pauses_flaps_and_restarts_reset_no_connection(mode, seed):
    """With odd seeds the balancer restarts too. Clients then connect only at first, and Maglev gets
    a stable table, since a fresh balancer cannot know the tables that it has missed."""
    forgets = seed % 2
    keys = {"table": "rendezvous"} if forgets and mode == "maglev" else {}
    cluster = Cluster(mode, (6, 6, 4)[seed % 3], seed=seed, workers=1 + seed // 3, **keys)
    rng, connections = cluster.random, cluster.open(40)
    # Maglev cannot tell an unplugged host behind an agent from one that refuses.
    faults = ["stall", "flap", "restart", *["unplugged"] * (not keys)]
    seen = set()
    for _ in range(40):
        server = rng.choice([*cluster.servers.values()])
        if server.fault:
            server.set_fault(None)
        elif (fault := rng.choice([*faults, None, None])) == "restart":
            server.restart()
            server.set_fault(rng.choice(["flap", None]))
        else:
            server.set_fault(fault)
        if forgets and rng.random() < 0.15:
            cluster.restart_balancer()
        for _ in range(rng.randrange(1, 4)):
            cluster.advance(rng.choice([0.25, 1, 2]))
            cluster.send(rng.sample(connections, 10), size=rng.choice([0, 1, 1200]))
            if not (owner := cluster.servers[(one := rng.choice(connections)).owner]).fault:
                owner.push(one)
            connections += [] if forgets else cluster.open(1)
        seen.update(cluster.health())
    assert "silent" in seen
    for _ in range(2):  # a host may be asked with headers alone, which it does not answer
        cluster.send(connections)
    assert_all_recover(cluster, connections)


@pytest.mark.long
@MODES
@VERSIONS
@pytest.mark.parametrize("fresh", [False, True], ids=["same balancer", "fresh balancer"])
def test_a_silent_servers_packets_reach_no_other_host(mode, version, fresh):
    cluster = Cluster(mode, version, **{"table": "rendezvous"} if mode == "maglev" else {})
    connections = cluster.open(60)
    silence(cluster, "s1")
    if fresh:
        cluster.restart_balancer()
    for _ in range(5):
        cluster.send(connections)
        cluster.advance(1)
    assert cluster.health() == ["silent", "up", "up", "up"]
    assert cluster.send(connections) == [one for one in connections if one.owner != "s1"]
    assert "s1" not in {one.owner for one in cluster.open(20)}
    assert_all_recover(cluster, connections)
    assert not cluster.strays


@MODES
def test_a_flow_that_expires_while_its_server_is_silent_is_not_reset(mode):
    cluster = Cluster(mode, timeout=5)
    connections = of("s1", cluster.open(40))
    silence(cluster, "s1")
    cluster.advance(10)
    cluster.send(connections)
    assert_all_recover(cluster, connections)


@MODES
def test_nothing_is_reset_while_all_servers_are_silent_but_new_connections(mode):
    cluster = Cluster(mode, timeout=1)
    connections = cluster.open(20)
    for name in cluster.servers:
        silence(cluster, name)
    cluster.send(connections)
    cluster.send(new := cluster.strangers(3), SYN, 0)
    assert all(one.was_reset for one in new)
    assert_all_recover(cluster, connections)


@pytest.mark.parametrize("fault", ["flap", "unplugged"])
@pytest.mark.parametrize("history", [1, 2])
@HUNTING
def test_a_server_that_the_history_has_lost_keeps_its_connections(mode, history, fault):
    cluster = Cluster(mode, count=6, history=history, timeout=1)
    connections = of("s1", cluster.open(60))
    for name in ("s1", "s2", "s3"):
        silence(cluster, name, fault)
        cluster.send(connections)
    cluster.reload(s2=None, s3=None)
    cluster.send(connections)
    assert not cluster.strays
    cluster.reload(s2=1, s3=1)
    assert_all_recover(cluster, connections)


@MODES
def test_reloads_while_a_server_is_silent_reset_none_of_its_connections(mode):
    cluster = Cluster(mode, count=6, timeout=1)
    cluster.reload(s5=None, s6=None)
    connections = of("s1", cluster.open(60))
    silence(cluster, "s1")
    for weights in ({"s5": 1}, {"s1": 0}, {"s2": None, "s6": 1}, {"s3": 0}):
        cluster.reload(**weights)
        cluster.advance(1)
        cluster.send(connections)
    assert not cluster.strays
    assert not any(one.was_reset for one in connections)


def test_maglev_waits_for_a_server_that_refused_before_it_fell_silent():
    cluster = Cluster("maglev", timeout=1)
    connections = of("s1", cluster.open(40))
    cluster.servers["s1"].listens = False
    cluster.advance(5)
    silence(cluster, "s1")
    cluster.send(connections)
    assert drops(cluster.balancer) == {"owner_unknown": len(connections)}


def test_maglev_takes_new_connections_in_a_silent_servers_buckets_during_a_flood():
    cluster = Cluster("maglev")
    silence(cluster, "s1")
    cluster.balancer.process("in0", Rack("maglev").syns(6000))
    connections = cluster.open(40)
    assert len(cluster.send(connections)) == 40


@MODES
def test_a_server_that_has_yet_to_rise_still_counts_as_silent(mode):
    keys = {"history": 1} if mode in ("6lb", "shell") else {}
    cluster = Cluster(mode, timeout=1, health={"rise": 5}, **keys)
    connections = of("s1", cluster.open(40))
    silence(cluster, "s1")
    cluster.servers["s1"].set_fault(None)
    cluster.advance(2)
    assert cluster.health()[0] == "refusing"
    cluster.send(connections)
    assert not cluster.strays


@MODES
def test_a_stray_syn_takes_no_connection_from_a_silent_server(mode):
    cluster = Cluster(mode)
    connections = of("s1", cluster.open(40))
    silence(cluster, "s1")
    cluster.send(connections, SYN, 0)
    cluster.send(connections)
    assert_all_recover(cluster, connections)


@MODES
def test_a_client_that_has_closed_can_use_its_port_again_while_the_server_is_silent(mode):
    cluster = Cluster(mode)
    connections = of("s1", cluster.open(40))
    silence(cluster, "s1")
    cluster.send(connections, FIN | ACK, 0)
    for one in connections:
        one.owner = None
    cluster.send(connections, SYN, 0)
    assert cluster.send(connections) == connections


@pytest.mark.long
@MODES
@VERSIONS
@pytest.mark.parametrize("size", [0, 1200])
@pytest.mark.parametrize("past", ["nothing", "silence", "refusal", "removal"])
def test_a_flow_that_no_server_owns_is_reset_at_once_if_none_is_silent(mode, version, size, past):
    cluster = Cluster(mode, version)
    if past != "nothing":
        silence(cluster, "s1")
    if past == "removal":
        cluster.reload(s1=None)
    else:
        cluster.servers["s1"].listens = past != "refusal"
        cluster.servers["s1"].set_fault(None)
    cluster.advance(2)
    cluster.send(strangers := cluster.strangers(30), size=size)
    assert all(one.was_reset for one in strangers)
    assert not any(balance.agents(one.agent)[0].connections for one in cluster.servers.values())


@AGENTS
def test_a_server_that_has_drained_holds_up_no_reset_when_it_is_switched_off(mode):
    cluster = Cluster(mode)
    cluster.reload(s1=0)
    cluster.advance(1)
    silence(cluster, "s1")
    cluster.send(strangers := cluster.strangers(30))
    assert all(one.was_reset for one in strangers)


@pytest.mark.long
@AGENTS
@VERSIONS
@pytest.mark.parametrize("first", ["client", "server", "full segment"])
@pytest.mark.parametrize("candidates", [2, 3])
def test_agents_and_balancer_that_restart_without_state_find_their_connections(
    mode, version, first, candidates
):
    cluster = Cluster(mode, version, **{} if "chain" in mode else {"candidates": candidates})
    connections = cluster.open(60)
    cluster.restart_balancer()
    for server in cluster.servers.values():
        server.restart()
    cluster.advance(30)
    for one in connections if first == "server" else ():
        cluster.servers[one.owner].push(one)
    for _ in range(2):
        answered = cluster.send(connections, size=1200 if first == "full segment" else 1)
    assert answered == connections
    cluster.strays.clear()
    assert_all_recover(cluster, connections)
    assert not cluster.strays
    assert sum(balance.agents(one.agent)[0].connections for one in cluster.servers.values()) == 60


def test_a_search_does_not_go_back_to_an_agent_that_has_not_asked_for_it():
    """Agents of the first release pass a search on unchanged, and would do so again."""
    rack = Rack("chain")
    search = only(rack.balancer.process("in0", rack.up(1)), "out0")
    search[SRH].segleft, search.payload.dst = 2, SIDS["b"]  # as such an agent at `a` leaves it
    reset = rack.down(1, "R")
    only(rack.agents.process("up", search), "c")
    assert list(rack.send(reset, "c")) == ["b"]
    assert list(rack.send(reset, "b")) == ["client"]


@pytest.mark.parametrize("mode", ["6lb", "shell", "chain"])
def test_icmp_errors_and_fragments_follow_a_silent_owner(mode):
    """The probes' answers are lost, but the agents work."""
    rack = Rack(mode, 4)
    owners = {port: rack.open(port) for port in range(1, 13)}
    rack.balancer = Router(rack.config(health=True))
    for _ in range(5):
        probes = rack.balancer.advance(1, raw=True)["out0"]
        heard = [one for one in probes if one[53] != 0xA]
        rack._settle(rack.agents.process("up", heard))
    assert balance.servers(rack.balancer)[0].health == "silent"
    for port, name in owners.items():
        error = IP(src=FAR4, dst=rack.vip) / ICMP(type=3, code=4) / bytes(rack.down(port))[:28]
        whole = rack.ip(rack.client, rack.vip, id=port) / rack.up(port)[TCP] / bytes(2000)
        assert [rack.owner(error), rack.owner(fragment(whole, 1000))] == [name, name]
