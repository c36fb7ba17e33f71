import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6

from dataplane import InputError, Route
from dataplane.srv6 import EndReplicate

from support import CLIENT, SRH, drops, ip4, ip6, only, router, srv6

SID = "fc00::5"
STREAM = ip6("ff3e::1") / UDP(sport=1, dport=2) / b"data"


def node(options, *routes):
    return router(f"{SID} encap seg6local action End.Replicate {options}", *routes)


def test_each_branch_gets_a_copy_for_its_own_sid():
    tested = node("branch fc00:1::5 branch fc00:2::5", f"fc00:2::/32 via {CLIENT}")
    sent = tested.process("in0", ip6(SID) / STREAM)
    assert {port: [bytes(one.payload) for one in frames] for port, frames in sent.items()} == {
        "out0": [bytes(ip6("fc00:1::5", hlim=63) / STREAM)],
        "in0": [bytes(ip6("fc00:2::5", hlim=63) / STREAM)],
    }


def test_a_branch_may_be_steered_along_a_path():
    action = EndReplicate(branches=[["fc00:8::e", "fc00:9::e", "fc00:1::5"]])
    sent = only(router(Route(SID, action=action)).process("in0", ip6(SID) / STREAM), "out0")
    assert (sent[IPv6].dst, sent[SRH].addresses) == ("fc00:8::e", ["fc00:9::e"])
    assert bytes(sent[SRH].payload) == bytes(ip6("fc00:1::5", hlim=63) / STREAM)


@pytest.mark.parametrize(
    ("inner", "mac"), [(STREAM, "33:33:00:00:00:01"), (ip4("239.0.0.1"), "01:00:5e:00:00:01")]
)
def test_a_bud_both_copies_and_delivers(inner, mac):
    sent = node("branch fc00:1::5 oif in0").process("out0", ip6(SID) / inner)
    assert [frame[IPv6].dst for frame in sent["out0"]] == ["fc00:1::5"]
    assert [(frame.dst, frame.payload.dst) for frame in sent["in0"]] == [(mac, inner.dst)]


def test_a_root_takes_a_group_into_its_own_tree():
    tested = node("branch fc00:1::5 oif in0,out0", f"ff3e::1 encap seg6 mode encap.red segs {SID}")
    sent = tested.process("in0", STREAM)
    assert list(sent) == ["out0"]
    assert sorted(frame[IPv6].dst for frame in sent["out0"]) == ["fc00:1::5", "ff3e::1"]


def test_a_leaf_follows_the_segment_behind_its_sid():
    tested = node("table main", "fc00::4 encap seg6local action End.DX4 nh4 192.0.2.2")
    assert IP in only(tested.process("in0", srv6(SID, "fc00::4") / ip4()), "in0")
    assert tested.process("in0", srv6(SID, "fc00:7::1") / ip4()) == {}
    assert drops(tested) == {"unknown_context": 1}


def test_copies_earn_no_storm_of_errors():
    tested = node("branch fc00:1::5 branch fc00:2::5 threshold 0", "unreachable fc00:2::/32")
    assert tested.process("in0", ip6(SID, hlim=1) / STREAM) == {}
    assert list(tested.process("in0", ip6(SID) / STREAM)) == ["out0"]
    assert drops(tested) == {"hop_limit_exceeded": 1, "unreachable": 1}


def test_the_threshold_keeps_far_packets_out():
    tested = node("branch fc00:1::5 threshold 60")
    assert len(tested.process("in0", [ip6(SID, hlim=n) / STREAM for n in (59, 60)])["out0"]) == 1
    assert drops(tested) == {"below_hop_limit_threshold": 1}


@pytest.mark.parametrize("options", ["", "branch fc00:1::5 branch fc00:1::5", f"branch {SID}"])
def test_no_copy_two_copies_and_loops_are_refused(options):
    with pytest.raises(InputError):
        node(options)
