"""One router as a querier and as an ingress, against messages that Scapy builds and reads."""

import pytest
from scapy.layers.igmp import IGMPv3_MQ, IGMPv3_MR
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import ICMPv6MLQuery2, ICMPv6MLReport2, IPv6
from scapy.layers.l2 import Ether

from dataplane import Config, InputError, Router
from dataplane.bier import topics
from dataplane.bier.layers import BIER

from support import drops
from support.multicast import older, query, report

FAMILIES = {
    6: ("ff0e::1", "2001:db8:5::1", "2001:db8:5::2"),
    4: ("239.1.1.1", "10.5.0.1", "10.5.0.2"),
}
RANGES = ("ff0e::/16", "239.0.0.0/8")
family = pytest.mark.parametrize(("group", "source", "other"), FAMILIES.values(), ids=["6", "4"])
groups = pytest.mark.parametrize("group", [one[0] for one in FAMILIES.values()])


def config(ports=None, **bier):
    """BFR 1 is the ingress, and 2 to 4 are egresses."""
    core = {"neighbours": {"fe80::2": "02:00:00:00:00:02"}}
    lan = {"addresses": ["fe80::5/64", "192.0.2.5/24"]}
    others = [one for one in range(1, 5) if one != bier["id"]]
    return Config(
        ports={"core": core, "lan": lan, "den": {}} | (ports or {}),
        bier={"neighbours": [{"via": "fe80::2", "dev": "core", "ids": others}]} | bier,
    )


def egress_config(listed=("lan", "den"), **keys):
    entries = [{"group": one, "ports": listed, "membership": True, "ids": [1]} for one in RANGES]
    return config(id=2, egress=entries, **keys)


def egress(**keys):
    router = Router(egress_config(**keys))
    router.advance(20, raw=True)
    return router


def ingress(ids=(), **keys):
    entries = [{"group": one, "membership": True} | ({"ids": ids} if ids else {}) for one in RANGES]
    return Router(config(id=1, ingress=entries, egress=[], **keys))


def datagram(group, source=None):
    source = source or FAMILIES[6 if ":" in group else 4][1]
    return (IPv6 if ":" in group else IP)(src=source, dst=group) / UDP(sport=1, dport=2)


def ports_for(router, group, source=None):
    out = router.process("core", BIER.to([2], bfir_id=1) / datagram(group, source))
    return sorted(port for port, frames in out.items() if any(UDP in one for one in frames))


def ids_for(router, group, source=None):
    out = router.process("lan", datagram(group, source))
    return [one for frame in out.get("core", ()) if UDP in frame for one in frame[BIER].ids()]


def tell(router, egress_id, message):
    router.process("core", BIER.to([1], bfir_id=egress_id) / message)


def told(out):
    """The records for the ingress."""
    found = []
    for frame in out.get("core", ()):
        assert (frame[BIER].ids(), frame[BIER].bfir_id) == ([1], 2)
        if ICMPv6MLReport2 in frame:
            found += [(one.rtype, one.dst, one.sources) for one in frame[ICMPv6MLReport2].records]
        else:
            found += [(one.rtype, one.maddr, one.srcaddrs) for one in frame[IGMPv3_MR].records]
    return found


def asked(out, port="lan"):
    """The groups of the queries."""
    frames = out.get(port, ())
    ipv6 = [one[ICMPv6MLQuery2].mladdr for one in frames if ICMPv6MLQuery2 in one]
    return ipv6 + [one[IGMPv3_MQ].gaddr for one in frames if IGMPv3_MQ in one]


def test_general_queries_are_as_the_rfcs_want_them():
    frames = egress().advance(125)["lan"]
    (mld,), (igmp,) = ([one for one in frames if kind in one] for kind in (IPv6, IP))
    assert (mld.dst, mld[IPv6].src, mld[IPv6].dst, mld.hlim) == (
        *("33:33:00:00:00:01", "fe80::5", "ff02::1", 1),
    )
    assert (mld.mrd, mld.QRV, mld.QQIC, mld.options[0].otype) == (10_000, 2, 125, 5)
    assert (igmp.dst, igmp[IP].src, igmp[IP].dst, igmp.ttl) == (
        *("01:00:5e:00:00:01", "192.0.2.5", "224.0.0.1", 1),
    )
    assert (igmp.mrcode, igmp.qrv, igmp.qqic, igmp[IP].options[0].option) == (100, 2, 125, 20)
    for frame, layers in ((mld, [mld[ICMPv6MLQuery2]]), (igmp, [igmp[IP], igmp[IP].payload])):
        sent = bytes(frame)
        for layer in layers:
            layer.delfieldval("cksum" if frame is mld else "chksum")
        assert bytes(frame) == sent


@groups
def test_a_group_leaves_only_where_a_host_has_joined(group):
    router = egress()
    assert (ports_for(router, group), drops(router)) == ([], {"bier_no_members": 1})
    assert told(router.process("lan", report(group))) == [(4, group, [])]
    assert ports_for(router, group) == ["lan"]
    assert told(router.process("den", report(group))) == []
    assert ports_for(router, group) == ["den", "lan"]


@groups
def test_a_leave_takes_effect_after_three_unanswered_queries(group):
    router = egress()
    router.process("lan", report(group))
    router.advance(1)
    questions = asked(router.process("lan", report(group, 3))) + asked(router.advance(2))
    assert (questions, ports_for(router, group)) == ([group] * 3, ["lan"])
    assert told(router.advance(0.11))[0] == (3, group, [])
    assert ports_for(router, group) == []


@groups
def test_a_host_that_answers_keeps_the_group_for_its_link(group):
    router = egress()
    router.process("lan", [report(group), report(group, 3)])
    router.advance(1.9)
    router.process("lan", report(group, 2))
    assert (3, group, []) not in told(router.advance(200))
    assert ports_for(router, group) == ["lan"]
    router.advance(61)
    assert ports_for(router, group) == []


@family
def test_source_specific_joins(group, source, other):
    router = egress()
    assert told(router.process("lan", report(group, 5, [source]))) == [(5, group, [source])]
    router.process("den", report(group))
    assert [ports_for(router, group, one) for one in (source, other)] == [["den", "lan"], ["den"]]
    router.process("lan", report(group, 6, [source]))
    assert (6, group, [source]) in told(router.advance(2.2))
    assert ports_for(router, group, source) == ["den"]


@pytest.mark.parametrize(
    ("group", "join", "leave"), [("ff0e::1", 131, 132), ("239.1.1.1", 0x16, 0x17)]
)
def test_hosts_of_the_older_versions(group, join, leave):
    router = egress()
    router.process("lan", older(group, join))
    assert ports_for(router, group) == ["lan"]
    router.process("lan", older(group, leave))
    router.advance(2.2)
    assert ports_for(router, group) == []


def test_leaves_are_ignored_while_a_host_of_igmpv1_is_there():
    router, group = egress(), "239.1.1.1"
    router.process("lan", [older(group, 0x12), older(group, 0x17)])
    router.advance(100)
    assert ports_for(router, group) == ["lan"]


@pytest.mark.parametrize(
    ("lower", "higher", "general"),
    [("fe80::4", "fe80::6", "::"), ("192.0.2.4", "192.0.2.6", "0.0.0.0")],
)
def test_the_lowest_address_is_the_querier(lower, higher, general):
    router = egress()
    router.process("lan", query(higher))
    assert general in asked(router.advance(125))
    for _ in range(4):
        router.process("lan", query(lower))
        assert general not in asked(router.advance(60))
    assert general in asked(router.advance(70))


def test_a_flood_of_joins_meets_its_ports_limit(caplog):
    router = egress(membership={"port_limit": 10})
    router.process("lan", [report(f"ff0e::{number}") for number in range(1, 31)])
    router.process("den", report("ff0e::99"))
    served = [number for number in range(1, 100) if ports_for(router, f"ff0e::{number}")]
    assert served == [*range(1, 11), 99]
    features = router.counters().features
    assert (features["membership_hosts"], features["membership_refused"]) == (11, 20)
    assert caplog.text.count("port lan has joined as many groups as it may") == 1


def test_hosts_are_asked_again_once_a_full_port_has_room():
    router = egress(membership={"port_limit": 1})
    router.advance(20)
    router.process("lan", [report("ff0e::1"), report("ff0e::2")])
    assert not asked(router.advance(10))
    router.process("lan", report("ff0e::1", 3))
    assert "::" in asked(router.advance(5))


def test_a_flood_of_reports_does_not_silence_another_port():
    router, frame = egress(), bytes(Ether(dst="33:33:00:00:00:16") / report("ff0e::1"))
    router.process("lan", [frame] * 3000)
    assert drops(router) == {"too_many_reports": 3000 - 1024}
    router.process("den", frame)
    assert ports_for(router, "ff0e::1") == ["den", "lan"]


@pytest.mark.parametrize("is_listed", [False, True])
def test_an_external_port_is_heard_only_if_it_is_listed(is_listed):
    router = egress(listed=["lan", *["den"] * is_listed], ports={"den": {"external": True}})
    router.process("den", report("ff0e::1"))
    assert ports_for(router, "ff0e::1") == ["den"] * is_listed
    assert bool(asked(router.advance(125), "den")) == is_listed


def test_bad_messages_join_nothing():
    router, cut, routed, wrong = egress(), *(report("239.1.1.1") for _ in range(3))
    cut[IGMPv3_MR].numgrp, routed.ttl, wrong.payload.chksum = 2, 2, 1
    router.process("lan", [cut, routed, wrong, report("238.1.1.1"), report("ff02::1:ff00:1")])
    assert drops(router) == {"bad_group_message": 2}
    features = router.counters().features
    assert (features["membership_malformed"], features["membership_hosts"]) == (1, 0)


def test_members_outlast_a_reload_but_not_their_link():
    router = egress()
    router.process("lan", report("ff0e::1"))
    router.process("den", report("ff0e::1"))
    router.reconfigure(egress_config(ttl=9))
    assert ports_for(router, "ff0e::1") == ["den", "lan"]
    router.reconfigure(egress_config(["lan"]))
    assert ports_for(router, "ff0e::1") == ["lan"]
    router.set_link("lan", False)
    assert (3, "ff0e::1", []) in told(router.advance(0.1))


def test_an_egress_answers_an_ingress_that_has_restarted():
    router = egress()
    router.process("lan", [report("ff0e::1"), report("239.1.1.1")])
    router.advance(1)
    question = next(one for one in ingress().advance(0.2)["core"] if ICMPv6MLQuery2 in one)
    router.process("core", BIER.to([2], bfir_id=1) / question[IPv6])
    assert sorted(told(router.advance(0.06))) == [(4, "239.1.1.1", []), (4, "ff0e::1", [])]


@family
def test_an_ingress_sends_to_the_routers_that_ask(group, source, other):
    router = ingress()
    assert (ids_for(router, group), drops(router)) == ([], {"bier_no_members": 1})
    tell(router, 2, report(group))
    tell(router, 4, report(group, 5, [source]))
    assert [ids_for(router, group, one) for one in (source, other)] == [[2, 4], [2]]
    tell(router, 2, report(group, 3))
    assert [ids_for(router, group, one) for one in (source, other)] == [[4], []]
    router.advance(34)
    assert ids_for(router, group, source) == []


def test_an_ingress_serves_only_its_ids_and_each_up_to_a_limit():
    router = ingress([2, 3], membership={"router_limit": 2})
    for egress_id, number in ((4, 1), (9, 1), (2, 1), (2, 2), (2, 3), (3, 3)):
        tell(router, egress_id, report(f"ff0e::{number}"))
    assert [ids_for(router, f"ff0e::{number}") for number in (1, 2, 3)] == [[2], [2], [3]]


def test_a_host_cannot_speak_for_a_router():
    router = ingress(ports={"den": {"external": True}})
    router.process("den", [BIER.to([1], bfir_id=2) / report("ff0e::1"), report("ff0e::1")])
    assert ids_for(router, "ff0e::1") == []


def test_show():
    router = egress()
    router.process("lan", report("232.1.1.1"))
    router.process("lan", report("239.1.1.1", 5, ["10.5.0.1"]))
    router.advance(10)
    channel = {"group": "239.1.1.1", "source": "10.5.0.1"}
    assert topics.groups.function(router.core).document == {
        "groups": [channel | {"ids": [], "ports": ["lan"], "origin": "joined"}]
    }
    assert topics.members.function(router.core).document == {
        "members": [channel | {"port": "lan", "id": None, "expires": 250}]
    }


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"ingress": [{"group": "ff0e::1"}]}, "or `membership = true`"),
        ({"egress": [{"group": "ff0e::1", "ports": [], "ids": [2]}]}, "add `membership = true`"),
        ({"egress": [{"group": "ff0e::1", "ports": [], "membership": True, "ids": [9]}]}, "to 9"),
        ({"prefixes": {"2": "fc00::2"}, "egress": []}, "a neighbour lists 2 too"),
        ({"prefixes": {"9": "fc00::2"}}, "list the ports that have hosts"),
        ({"membership": {"port_limit": 0}}, "port_limit"),
    ],
)
def test_bad_settings(keys, message):
    with pytest.raises(InputError, match=message):
        Router(config(id=1, **keys))
