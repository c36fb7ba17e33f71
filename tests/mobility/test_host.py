"""End.FWP and End.BFW, and the buffer."""

import pytest
from scapy.layers.inet import UDP
from scapy.layers.inet6 import ICMPv6ND_NA, ICMPv6ND_NS, ICMPv6NDOptDstLLAddr, IPv6

from dataplane import InputError, Router

from support import SRH, config, drops, ip6, only, srv6

FORWARD, BUFFER, OTHER, VM = "fc00::f", "fc00::b", "fc00:2::b", "2001:db8:1::1"
VM_MAC = "02:00:00:00:07:02"
SIDS = [f"{FORWARD} encap seg6local action End.FWP", f"{BUFFER} encap seg6local action End.BFW"]


def settings(port=None, workloads=(VM,), **buffer):
    port = {"hotplug": True, "neighbours": {VM: VM_MAC}} | (port or {})
    listed = [{"address": address, "dev": "vm"} for address in workloads]
    return config(*SIDS, ports={"vm": port}, mobility={"workloads": listed, "buffer": buffer})


def host(up=False, **keys):
    tested = Router(settings(**keys))
    tested.set_link("vm", up)
    return tested


def numbered(numbers, *path):
    return [srv6(*path or [BUFFER], VM) / UDP(sport=number, dport=2) for number in numbers]


def numbers_in(out, port="vm"):
    return [frame[UDP].sport for frame in out.get(port, ()) if UDP in frame]


@pytest.mark.parametrize("path", [[FORWARD, OTHER], [FORWARD], [BUFFER]])
def test_a_workload_that_is_present_gets_its_packet_without_the_srh(path):
    sent = only(host(up=True).process("in0", numbered([1], *path)), "vm")
    assert (sent.dst, bytes(sent[IPv6])) == (
        VM_MAC,
        bytes(ip6(VM, hlim=63) / UDP(sport=1, dport=2)),
    )


def test_forward_if_present_passes_on_what_it_cannot_deliver():
    tested = host()
    sent = only(tested.process("in0", numbered([1], FORWARD, OTHER)), "out0")
    assert (sent[IPv6].dst, sent[SRH].segleft) == (OTHER, 1)
    assert tested.process("in0", numbered([2], FORWARD)) == {}
    assert tested.process("in0", srv6(BUFFER, "2001:db8:1::9")) == {}
    assert drops(tested) == {"workload_absent": 1, "unknown_workload": 1}


def test_the_buffer_empties_when_the_link_comes_up_with_no_further_packet():
    tested = host()
    assert tested.process("in0", numbered(range(20))) == tested.advance(1) == {}
    tested.set_link("vm", True)
    assert numbers_in(tested.advance(0)) == list(range(20))
    assert tested.counters().features["migration_buffered"] == 20


def test_new_packets_queue_behind_a_buffer_that_is_emptying_at_its_pace():
    tested = host(release_rate=10_000)
    tested.process("in0", numbered(range(100)))
    tested.set_link("vm", True)
    first = numbers_in(tested.process("in0", numbered(range(100, 105))))
    assert first == list(range(10))
    assert first + numbers_in(tested.advance(0.02)) == list(range(105))


def test_a_workload_whose_mac_is_unknown_is_asked_for_until_it_answers():
    tested = host(port={"neighbours": {}})
    tested.process("in0", numbered(range(600)))
    tested.set_link("vm", True)
    asked = tested.advance(0.1)["vm"]
    assert len(asked) >= 4
    assert all(ICMPv6ND_NS in frame for frame in asked)
    answer = IPv6(src=VM, dst=asked[0][IPv6].src, hlim=255) / ICMPv6ND_NA(tgt=VM, S=1)
    early = numbers_in(tested.process("vm", answer / ICMPv6NDOptDstLLAddr(lladdr=VM_MAC)))
    assert early + numbers_in(tested.advance(0.1)) == list(range(600))


@pytest.mark.parametrize("bound", [{"packets": 30}, {"bytes": 30 * 48}])
def test_an_overflow_keeps_the_oldest_and_is_counted_and_reported(bound, caplog):
    tested = host(**bound)
    tested.process("in0", numbered(range(50)))
    tested.advance(1)
    tested.set_link("vm", True)
    assert numbers_in(tested.advance(0.1)) == list(range(30))
    assert drops(tested) == {"migration_buffer_full": 20}
    assert f"{VM} is full and has lost 20" in caplog.text


def test_each_packet_waits_no_longer_than_its_time(caplog):
    tested = host(seconds=2)
    tested.process("in0", numbered([1]))
    tested.advance(1.5)
    tested.process("in0", numbered([2]))
    tested.advance(1.6)
    tested.set_link("vm", True)
    assert numbers_in(tested.advance(0)) == [2]
    assert drops(tested) == {"migration_buffer_expired": 1}
    assert f"{VM} does not come up" in caplog.text


def test_a_move_that_is_turned_around_takes_the_buffer_along_at_its_pace():
    tested = host(release_rate=10_000)
    tested.process("in0", numbered(range(50)))
    assert tested.process("in0", numbered([50], FORWARD, OTHER)) == {}
    first, rest = tested.advance(0.0015), tested.advance(0.01)
    assert 10 <= len(first["out0"]) <= 12
    assert numbers_in(first, "out0") + numbers_in(rest, "out0") == list(range(51))
    assert {frame[IPv6].dst for frame in rest["out0"]} == {OTHER}


def test_the_buffer_outlives_a_configuration_but_not_its_workload():
    tested = host()
    tested.process("in0", numbered(range(5)))
    tested.reconfigure(settings(packets=100))
    assert tested.counters().held == 5
    tested.reconfigure(settings(workloads=()))
    assert (tested.counters().held, drops(tested)) == (0, {"workload_absent": 5})


@pytest.mark.parametrize(
    ("keys", "fix"),
    [
        ({"port": {"hotplug": False}}, "hotplug = true"),
        ({"workloads": (VM, VM)}, "given twice"),
        ({"packets": 10**6}, "mobility.buffer.packets"),
    ],
)
def test_bad_settings_are_refused(keys, fix):
    with pytest.raises(InputError, match=fix):
        host(**keys)
