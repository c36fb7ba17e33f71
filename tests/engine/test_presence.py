"""How the router makes itself known on a link: MLD, announcements, and whom it answers for."""

import pytest
from scapy.layers.inet import UDP
from scapy.layers.inet6 import (
    HBHOptUnknown,
    ICMPv6EchoReply,
    ICMPv6EchoRequest,
    ICMPv6MLQuery,
    ICMPv6MLQuery2,
    ICMPv6MLReport,
    ICMPv6MLReport2,
    ICMPv6ND_NA,
    ICMPv6ND_NS,
    ICMPv6NDOptDstLLAddr,
    ICMPv6NDOptSrcLLAddr,
    ICMPv6ParamProblem,
    IPv6,
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrHopByHop,
    RouterAlert,
    in6_chksum,
)
from scapy.layers.l2 import ARP, Ether

from dataplane.engine.native import lib
from dataplane.engine.port import Link

from support import CLIENT, CLIENT4, CLIENT_MAC, IN_MAC, SRH, drops, ip6, only, router

OWN, LINK_LOCAL, ANYCAST = "2001:db8:a::1", "fe80::ff:fe00:1", "2001:db8:a::"
VIP, VIP4, SID = "2001:db8:a::80", "192.0.2.80", "2001:db8:a::e"
GROUPS = ["ff02::2", *(f"ff02::1:ff00:{low}" for low in ("0", "1", "e", "80"))]


def announce(tested):
    workers = tested.core.workers
    lib.dp_announce(workers.first, workers.port("in0"))


def balancer(**keys):
    """It has VIPs and a SID in the subnets of in0, and others elsewhere."""
    services = [
        {"vip": vip, "port": 80, "health": False, "backends": [{"sid": "2001:db8:b::2"}]}
        for vip in (VIP, VIP4, "2001:db8:f::99", "203.0.113.80")
    ]
    sids = (f"{sid} encap seg6local action End" for sid in (SID, "fc00::77"))
    return router(*sids, services=services, **keys)


def mld(message, source="fe80::9", destination="ff02::1", hlim=1):
    alert = IPv6ExtHdrHopByHop(options=[RouterAlert()])
    return ip6(destination, source, hlim=hlim) / alert / message


def reported(frames):
    return [
        record.dst
        for frame in frames
        if ICMPv6MLReport2 in frame
        for record in frame[ICMPv6MLReport2].records[0].iterpayloads()  # as Scapy reads them
    ]


def test_a_general_query_is_answered_in_time_with_every_group():
    tested = balancer()
    assert tested.process("in0", [mld(ICMPv6MLQuery2(mrd=1000))] * 50) == {}
    report = only(tested.advance(1), "in0")
    assert reported([report]) == GROUPS
    assert (report.dst, report[IPv6].src, report.hlim) == ("33:33:00:00:00:16", LINK_LOCAL, 1)
    records = report.records[0].iterpayloads()
    assert {(record.rtype, record.sources_number) for record in records} == {(2, 0)}
    assert RouterAlert in report
    assert in6_chksum(58, report[IPv6], bytes(report[ICMPv6MLReport2])) == 0
    assert drops(tested) == {}


def test_a_query_for_one_group_is_answered_only_if_the_router_is_in_it():
    tested = balancer()
    for group, answered in (("ff02::1:ff00:81", False), ("ff02::1:ff00:80", True)):
        tested.process("in0", mld(ICMPv6MLQuery2(mladdr=group), destination=group))
        assert (group in reported(tested.advance(10).get("in0", []))) == answered


def test_a_querier_of_version_1_gets_reports_of_version_1_until_it_is_gone():
    tested = balancer()
    for query in (ICMPv6MLQuery(), ICMPv6MLQuery2()):
        tested.process("in0", mld(query))
        reports = tested.advance(10)["in0"]
        assert [(one[IPv6].dst, one[ICMPv6MLReport].mladdr) for one in reports] == [
            (group, group) for group in GROUPS
        ]
    tested.advance(260)
    tested.process("in0", mld(ICMPv6MLQuery2()))
    assert reported(tested.advance(10)["in0"]) == GROUPS


@pytest.mark.parametrize("wrong", [{"source": CLIENT}, {"hlim": 2}])
def test_a_query_from_beyond_the_link_is_ignored(wrong):
    tested = balancer()
    tested.process("in0", mld(ICMPv6MLQuery2(), **wrong))
    assert (tested.advance(20), drops(tested)) == ({}, {"bad_mld_query": 1})


def test_many_groups_are_reported_in_frames_that_fit():
    addresses = [f"2001:db8:a::1:{n:x}/64" for n in range(1500)]
    tested = router(in0={"addresses": addresses, "mtu": 1280})
    tested.process("in0", mld(ICMPv6MLQuery2()))
    groups = reported(tested.advance(10)["in0"])
    assert len(groups) == 1503
    assert set(groups) > {f"ff02::1:ff01:{n:x}" for n in range(1500)}


def test_addresses_are_announced_three_times_and_counted_apart():
    tested = balancer()
    assert tested.advance(10) == {}  # only a live router does it by itself
    announce(tested)
    for seconds in (0.5, 1, 1):
        frames = tested.advance(seconds)["in0"]
        assert reported(frames) == GROUPS
        arps = [(one.dst, one.op, one.psrc, one.pdst, one.hwsrc) for one in frames if ARP in one]
        assert arps == [("ff:ff:ff:ff:ff:ff", 1, own, own, IN_MAC) for own in ("192.0.2.1", VIP4)]
        adverts = [one for one in frames if ICMPv6ND_NA in one]
        assert sorted(one.tgt for one in adverts) == [OWN, VIP, SID]
        assert {
            (one[IPv6].dst, one.hlim, one.R, one.S, one.O, one[ICMPv6NDOptDstLLAddr].lladdr)
            for one in adverts
        } == {("ff02::1", 255, 1, 0, 1, IN_MAC)}
    assert tested.advance(1000) == {}
    counters = tested.counters()
    assert (counters.features["announcements"], counters.ports["in0"].sent) == (18, 0)
    assert drops(tested) == {}


def test_an_external_port_announces_no_sid():
    tested = balancer(in0={"external": True})
    announce(tested)
    adverts = [one.tgt for one in tested.advance(0)["in0"] if ICMPv6ND_NA in one]
    assert adverts == [OWN, VIP]


def test_arp_is_answered_for_a_vip_in_the_ports_subnet_only():
    tested = balancer()
    asking = [ARP(hwsrc=CLIENT_MAC, psrc=CLIENT4, pdst=vip) for vip in (VIP4, "203.0.113.80")]
    answer = only(tested.process("in0", asking), "in0")
    assert (answer.op, answer.psrc, answer.hwsrc) == (2, VIP4, IN_MAC)
    assert tested.process("out0", asking) == {}


def test_another_balancers_announcement_of_the_vip_is_not_answered():
    tested = balancer()
    assert tested.process("in0", ARP(hwsrc=CLIENT_MAC, psrc=VIP4, pdst=VIP4)) == {}
    assert drops(tested) == {}


def solicit(target):
    message = ICMPv6ND_NS(tgt=target) / ICMPv6NDOptSrcLLAddr(lladdr=CLIENT_MAC)
    return ip6("ff02::1:ff00:0", hlim=255) / message


def test_the_subnet_router_anycast_address_is_served():
    tested = router()
    answer = only(tested.process("in0", solicit(ANYCAST)), "in0")
    assert (answer.tgt, answer.S, answer.O) == (ANYCAST, 1, 0)
    reply = only(tested.process("in0", ip6(ANYCAST) / ICMPv6EchoRequest()), "in0")
    assert (ICMPv6EchoReply in reply, reply[IPv6].src) == (True, OWN)


@pytest.mark.parametrize(
    ("routes", "port"),
    [
        ([], {"addresses": [f"{OWN}/127"]}),
        ([], {"neighbours": {ANYCAST: CLIENT_MAC}}),
        ([f"fd00::/8 via {ANYCAST}"], {}),
        ([f"{ANYCAST}/80 encap seg6local action End"], {}),
    ],
)
def test_that_address_stays_with_whoever_has_it(routes, port):
    assert router(*routes, in0=port).process("in0", solicit(ANYCAST)) == {}


def option(header, kind):
    return header(options=[HBHOptUnknown(otype=kind, optdata=b"1234")])


@pytest.mark.parametrize("header", [IPv6ExtHdrHopByHop, IPv6ExtHdrDestOpt])
@pytest.mark.parametrize(
    ("kind", "destination", "answer"),
    [
        (0x1E, OWN, ICMPv6EchoReply),
        (0x5E, OWN, None),
        (0x9E, OWN, ICMPv6ParamProblem),
        (0x9E, "ff02::1", ICMPv6ParamProblem),
        (0xDE, OWN, ICMPv6ParamProblem),
        (0xDE, "ff02::1", None),
    ],
)
def test_an_unknown_option_says_itself_what_is_to_be_done(header, kind, destination, answer):
    tested = router()
    out = tested.process("in0", ip6(destination) / option(header, kind) / ICMPv6EchoRequest())
    assert [answer in one for one in out.get("in0", [])] == ([True] if answer else [])
    if answer is ICMPv6ParamProblem:
        assert (out["in0"][0][answer].code, out["in0"][0].ptr) == (2, 42)
    assert drops(tested) == ({} if kind == 0x1E else {"unknown_option": 1})


def test_a_sid_obeys_only_the_options_that_are_meant_for_it():
    unknown = option(IPv6ExtHdrDestOpt, 0x9E)
    tested = router(
        "fc00::e encap seg6local action End", "fc00::d encap seg6local action End.DT6 table 254"
    )
    srh = SRH(addresses=["fd00::1", "fc00::e"], segleft=1)
    for passing in (ip6() / unknown / UDP(), ip6("fc00::e") / srh / unknown / UDP()):
        only(tested.process("in0", passing), "out0")
    for refused in (ip6("fc00::e") / unknown / srh / UDP(), ip6("fc00::d") / unknown / ip6()):
        assert only(tested.process("in0", refused), "in0")[ICMPv6ParamProblem].code == 2


def test_a_new_mac_is_in_every_frame_and_the_link_local_address_stays():
    tested, mac = router(), "02:00:00:00:00:99"
    tested.core.ports.set_link("in0", Link(mac))
    announce(tested)
    frames = tested.advance(0)["in0"] + tested.process("out0", ip6(CLIENT, "fd00::1"))["in0"]
    assert {one[Ether].src for one in frames} == {mac}
    assert {one.tgt for one in frames if ICMPv6ND_NA in one} == {OWN, LINK_LOCAL}
