"""Flows that have not proved themselves give way, and established ones never do."""

from ipaddress import IPv6Address

import pytest
from scapy.layers.inet import TCP, UDP
from scapy.layers.inet6 import IPv6ExtHdrFragment, fragment6

from dataplane import Router
from dataplane.balance import saving
from dataplane.balance.install import Balancer
from dataplane.engine.workers.steps import Steps

from support import arriving, config, drops, ip6
from support.rack import SIDS, VIP, Rack

OLD, NEW = "fc00::a", "fc00::b"
CAPACITY = 4096
FLOODS = {"ACK": ["A"], "SYN": ["S"], "SYN, RST": ["S", "R"], "ACK, RST": ["A", "RA"]}


def settings(*sids, **keys):
    """Only the last server takes new flows."""
    backends = [{"sid": sid, "weight": int(sid == sids[-1])} for sid in sids]
    service = {"vip": VIP, "port": 80, "backends": backends} | keys
    return config(services=[service], flows={"capacity": CAPACITY})


def send(router, ports, *kinds):
    """A packet of each kind from each port: TCP's flags, or None for UDP. Returns their servers."""
    layers = (TCP(dport=80, flags=kind) if kind else UDP(dport=80) for kind in kinds)
    models = [bytes(arriving(ip6(VIP) / layer)) for layer in layers]
    frames = [one[:54] + port.to_bytes(2) + one[56:] for port in ports for one in models]
    return [str(IPv6Address(one[38:54])) for one in router.process("in0", frames)["out0"]]


def kept(router, ports, kind="A", **keys):
    router.reconfigure(settings(OLD, NEW, **keys))
    return send(router, ports, kind).count(OLD)


@pytest.mark.long
@pytest.mark.parametrize("flood", FLOODS.values(), ids=FLOODS)
@pytest.mark.parametrize("start", [["S", "A", "A"], ["A", "A"]], ids=["new", "taken over"])
def test_connections_before_and_after_a_flood_keep_their_server(flood, start):
    router = Router(settings(OLD))
    send(router, range(1000), *start)
    send(router, range(10_000, 16_000), *flood)
    assert router.counters().features["flows"] == CAPACITY
    send(router, range(1000, 3000), *start)
    send(router, range(20_000, 60_000), *flood)
    assert kept(router, range(3000)) == 3000


def test_a_handshake_outlasts_a_flood_of_acks():
    router = Router(settings(OLD))
    send(router, range(10_000, 16_000), "A")
    send(router, range(500), "S")
    send(router, range(20_000, 60_000), "A")
    assert kept(router, range(500)) >= 495


def test_single_datagrams_give_way_to_flows():
    router = Router(settings(OLD, protocol="udp"))
    send(router, range(10_000, 16_000), None)
    send(router, range(2000), None, None)
    send(router, range(20_000, 60_000), None)
    assert kept(router, range(2000), None, protocol="udp") == 2000


def test_a_table_of_established_flows_evicts_none():
    router = Router(settings(OLD))
    send(router, range(CAPACITY - 100), "S", "A")
    tracked = router.counters().features["flows"]
    send(router, range(10_000, 20_000), "S", "A", "A")
    assert kept(router, range(CAPACITY - 100)) == tracked > CAPACITY - 110


def test_a_restart_does_not_make_unproven_flows_established():
    before, after = Router(settings(OLD)), Router(settings(OLD))
    send(before, range(1000), "S", "A")
    send(before, range(10_000, 16_000), "A")
    tables = [one.core.context.feature(Balancer)._tables for one in (before, after)]
    saved = saving.save_flows(before.core.workers, tables[0]) | {"elapsed": 1}
    saved["tables"] = [{"flows": one["flows"].text()} for one in saved["tables"]]
    saving.restore_flows(after.core.workers.each, tables[1], saved, steps := Steps())
    after.core.workers.run(steps)
    assert after.counters().features["flows"] == CAPACITY
    send(after, range(1000, 3000), "S", "A")
    assert kept(after, range(3000)) == 3000


@pytest.mark.parametrize("mode", ["6lb", "chain"])
@pytest.mark.parametrize(("flags", "seconds"), [("R", 0), ("A", 30)], ids=["RST", "blind ACK"])
def test_a_handshake_that_is_not_completed_leaves_the_balancers_table(mode, flags, seconds):
    rack = Rack(mode)
    rack.send(rack.down(1, "SA"), rack.owner(rack.up(1, "S")))
    rack.send(rack.up(1, flags, ack=12345))
    rack.advance(seconds)
    assert rack.balancer.counters().features["flows"] == 0


@pytest.mark.parametrize("mode", ["6lb", "shell", "chain"])
def test_a_flood_of_acks_costs_an_agent_neither_connections_nor_handshakes(mode):
    rack = Rack(mode, flows={"capacity": 500, "agent_capacity": 500})
    owners = {port: rack.open(port) for port in range(1, 21)}
    handshakes = {port: rack.owner(rack.up(port, "S")) for port in range(21, 41)}
    for port, name in handshakes.items():
        rack.send(rack.down(port, "SA"), name)
    ack = bytes(arriving(rack.up(1)))
    rack.send([syn[:54] + ack[54:] for syn in rack.syns(3000)])
    assert {port: rack.owner(rack.up(port)) for port in range(1, 41)} == owners | handshakes
    assert rack.open(99) in SIDS
    assert sum(rack.state(name).connections for name in SIDS) == 41


def orphans(ids, each):
    """Fragments whose first ones never come."""
    model = bytes(arriving(ip6(VIP) / IPv6ExtHdrFragment(offset=5, nh=17) / b"x"))
    return [model[:58] + number.to_bytes(4) + model[62:] for number in ids] * each


def pieces(number):
    whole = ip6(VIP) / IPv6ExtHdrFragment(id=number) / UDP(dport=80) / bytes(2000)
    return fragment6(whole, 1280)


def test_fragments_that_wait_in_vain_give_way_to_a_newcomer():
    router = Router(settings(OLD, protocol="udp"))
    router.process("in0", orphans(range(100, 132), 32))
    assert router.counters().held == 1024
    assert len(router.process("in0", pieces(1)[::-1])["out0"]) == 2
    assert drops(router) == {"fragment_queue_full": 32}


def test_fragments_without_a_first_do_not_push_out_a_datagram_under_way():
    router = Router(settings(OLD, protocol="udp"))
    first, second = pieces(1)
    router.process("in0", first)
    router.advance(0.01)
    router.process("in0", orphans(range(100, 20_000), 1))
    assert len(router.process("in0", second)["out0"]) == 1
