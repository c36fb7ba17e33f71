"""Sockets in simulated networks: whom they wait for, and how fast they go."""

from types import SimpleNamespace

import pytest

from dataplane import InputError
from dataplane.bier import Socket
from dataplane.bier.reliable.rate import RateControl
from dataplane.engine.native import lib

from support import router
from support.multicast import PORT, Bulk, bfr_id, drain, listener, tree

DATAGRAM_BITS = 1300 * 8


def goodput(bulk):
    assert set(bulk.states().values()) == {"complete"}
    assert set(bulk.got.values()) == {bulk.count}
    return bulk.count * DATAGRAM_BITS / bulk.simulation.time


def test_each_set_of_destinations_gets_its_own_datagrams():
    simulation = tree((3,))
    readers = {name: listener(simulation, name) for name in simulation.hosts}
    ids = {name: bfr_id(simulation, name) for name in simulation.hosts}
    with Socket(simulation.hosts["source"]) as sock:
        sock.sendto(b"both", ([ids["h1"], ids["h2"]], PORT))
        sock.sendto(b"self", (f"{ids['source']}, {ids['h2']}", PORT))
        sock.sendto(b"elsewhere", ([ids["h3"]], PORT + 1))
        simulation.run(0.1)
        got = {name: sorted(data for data, _ in drain(one)) for name, one in readers.items()}
    assert got == {"source": [b"self"], "h1": [b"both"], "h2": [b"both", b"self"], "h3": []}
    simulation.run(0.1)
    ((data, origin),) = drain(readers["h1"])
    assert (data, origin.source, origin.whole) == (b"", ids["source"], False)


@pytest.mark.parametrize("queue", [30_000, 1 << 20])
def test_it_finds_the_pace_of_a_narrow_link(queue):
    simulation = tree((2,), first={"rate": 30e6, "queue": queue}, delay=0.001)
    assert goodput(Bulk(simulation, 10_000).run()) > 0.75 * 30e6
    assert simulation.hosts["source"].counters().drops.get("port_full", 0) < 700


@pytest.mark.long
@pytest.mark.parametrize("bursts", [{}, {"burst": 100}, {"burst_seconds": 0.0025}], ids=str)
def test_loss_that_is_not_congestion_does_not_make_it_crawl(bursts):
    simulation = tree(rate=100e6, loss=0.02, **bursts)
    assert goodput(Bulk(simulation, 8000).run()) > 0.5 * 100e6


def test_a_slow_lossy_link_is_filled():
    bulk = Bulk(tree(rate=5e6, loss=0.02, burst_seconds=0.0025), 10**6).run(4)
    before = min(bulk.got.values())
    assert (min(bulk.run(8).got.values()) - before) * DATAGRAM_BITS / 8 > 0.6 * 5e6


@pytest.mark.parametrize(("used", "delay"), [(0.8, 0), (0.9, 20_000)])
def test_a_busy_host_or_a_longer_way_is_no_narrow_link(used, delay):
    """All that is sent arrives. An early delay ends the quick start."""
    control, sent = RateControl(100e6, lossless=True), 0
    for tick in range(1, 1000):
        sent += round(control.rate * used / 800)
        counts = {"tally": sent, "seen": sent // 1500, "originals": sent // 1500}
        trip = 1000 + (0 if tick < 3 else 20_000 if tick < 12 else delay)
        member = SimpleNamespace(id=1, clock=tick * 10_000, round_trip=trip, **counts)
        control.update(tick / 100, sent, [member], 0.01)
    assert control.rate > 70e6


def test_it_slows_down_when_a_link_narrows():
    simulation = tree((2,), rate=100e6, queue=50_000)
    bulk = Bulk(simulation, 10**6).run(0.6)
    port = simulation.routers["core"].core.workers.port("source")
    for wire in simulation._wires[2:]:
        wire.channel.byte_time *= 10
    bulk.run(3)
    before = port.received_bytes
    bulk.run(2)
    assert 6e6 < (port.received_bytes - before) * 8 / 2 < 13e6


def test_it_keeps_to_a_given_rate():
    assert 3e6 < goodput(Bulk(tree((2,), loss=0.02), 1000, rate="5 Mbit/s").run()) < 5e6


def test_a_dead_receiver_holds_up_nobody():
    def ends(**keys):
        bulk = Bulk(tree((3,), rate=100e6), 12_000, patience=1, **keys).run()
        return bulk, max(time for _, time in bulk.ended.values())

    (_, all_alive), (bulk, one_dead) = ends(), ends(absent=["h2"])
    assert bulk.states() == {"h1": "complete", "h2": "silent", "h3": "complete"}
    assert one_dead < 1.05 * all_alive


def test_a_stuck_receiver_is_left_behind_and_told():
    bulk = Bulk(tree((2,), reliable={"window": 256}), 3000, patience=0.5)
    stuck = bulk.readers.pop("h2")
    bulk.run(5)
    assert bulk.got["h1"] == 3000
    *data, (_, last) = drain(stuck)
    bulk.readers["h2"], bulk.got["h2"] = stuck, len(data)
    bulk.run()
    assert bulk.states()["h2"] == "left_behind"
    assert last.whole is False or bulk.ended["h2"][0] is False


def test_the_only_receiver_is_waited_for_however_slow():
    bulk = Bulk(tree((1,), reliable={"window": 64}), 500, patience=0.5)
    slow = bulk.readers.pop("h1")
    assert bulk.run(20).sent < 100
    bulk.readers["h1"] = slow
    assert bulk.run().states() == {"h1": "complete"}


def test_a_lossless_sender_learns_that_nobody_is_there():
    with pytest.raises(ConnectionError):
        Bulk(tree((1,), reliable={"window": 64}), 500, absent=["h1"]).run()


def test_a_sender_gives_up_on_a_receiver_that_only_its_heartbeats_reach():
    simulation = tree((1,), reliable={"window": 64})
    port = simulation.routers["core"].core.workers.port("h1")
    port.mtu = 1300
    lib.dp_port_changed(port)
    with pytest.raises(ConnectionError):
        Bulk(simulation, 500).run(20)


def test_a_slow_receiver_does_not_hold_a_stream_up():
    simulation = tree((2,), rate=100e6, queue=50_000)
    simulation._wires[-2].channel.byte_time *= 100
    bulk = Bulk(simulation, 8000, lossless=False).run(4)
    assert (bulk.got["h1"], bulk.ended["h1"][0]) == (8000, True)


def test_a_stream_reports_its_gaps():
    simulation = tree((2,), reliable={"retries": 1}, loss=0.1)
    bulk = Bulk(simulation, 2000, lossless=False).run()
    assert set(bulk.states().values()) == {"partial"}
    assert set(bulk.got.values()) == {2000}
    assert all(one.lost and one.lost + one.delivered == 2000 for one in bulk.receipts.values())


def test_a_source_numbers_across_the_wrap():
    bulk = Bulk(tree((2,), loss=0.05), 600)
    endpoint, flow = bulk.sender.endpoint, bulk.sender._flow(bulk.to)
    lib.dp_reliable_stop(endpoint.workers.first, endpoint.c)
    flow._sender.c.end = 2**32 - 300
    for member in flow._shared_members:
        member.delivered = flow._sender.c.end
    lib.dp_sender_open(endpoint.workers.first, endpoint.c, flow._sender.c)
    assert goodput(bulk.run())


def test_misuse_gets_a_clear_error():
    with pytest.raises(InputError, match=r"add a \[bier.reliable\] section"):
        Socket(router())
    simulation = tree((2,))
    sock = listener(simulation, "h1")
    for call, kind, message in [
        (lambda: listener(simulation, "h1"), OSError, "in use"),
        (lambda: Socket(simulation.hosts["h2"]).recvfrom(), OSError, "bind"),
        (lambda: sock.sendto(b"", ([2], PORT)), OSError, "1 to 1360 bytes"),
        (lambda: sock.sendto(bytes(1361), ([2], PORT)), OSError, "1 to 1360 bytes"),
        (lambda: sock.sendto(b"x", ([2, 70, 71], PORT)), InputError, "leads to 70-71"),
        (lambda: sock.sendto(b"x", ([], PORT)), InputError, "at least 1"),
        (lambda: sock.sendto(b"x", ([2], 0)), InputError, "not a port"),
        (lambda: (sock.close(), sock.sendto(b"x", ([2], PORT))), OSError, "closed"),
    ]:
        with pytest.raises(kind, match=message):
            call()
