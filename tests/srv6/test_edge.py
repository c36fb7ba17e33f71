import pytest
from scapy.layers.inet import TCP, UDP
from scapy.layers.inet6 import ICMPv6EchoRequest, IPv6ExtHdrFragment, IPv6ExtHdrRouting

from dataplane.bier.layers import BIER

from support import FAR, SRH, drops, ip6, only, router, srv6

VIP, SERVER, SID, INSIDE = "fc00:f::1", "fd05::1", "fd09::e", "fc00:7::7"


def edge(external=True):
    return router(
        f"{SID} encap seg6local action End",
        f"fd00::/16 encap seg6 mode inline segs {SID},{INSIDE}",
        in0={"external": external, "addresses": ["2001:db8:a::1/64", "fc00:a::1/64"]},
        srv6={"domain": ["fc00::/16"]},
        services=[{"vip": VIP, "port": 80, "backends": [{"sid": SERVER}]}],
        bier={
            "id": 1,
            "neighbours": [{"via": "2001:db8:b::2", "ids": [2]}],
            "ingress": [{"group": "ff3e::1", "ids": [2]}],
        },
    )


@pytest.mark.parametrize(
    "packet",
    [
        srv6(SID, FAR),
        ip6(SERVER),
        ip6(INSIDE),
        srv6(FAR, "2001:db8:99::1", INSIDE),
        ip6() / SRH(addresses=[FAR], segleft=0) / SRH(addresses=[INSIDE], segleft=1),
        srv6(FAR, FAR) / SRH(addresses=[INSIDE], segleft=1),
        ip6() / IPv6ExtHdrFragment(m=1) / SRH(addresses=[INSIDE], segleft=1),
        ip6(nh=51) / (b"\x2b\x01" + bytes(10)) / bytes(SRH(addresses=[INSIDE], segleft=1)),
        ip6() / IPv6ExtHdrRouting(addresses=[INSIDE]),
        BIER.to([2]) / ip6("ff3e::1"),
        ip6("ff3e::1") / UDP(),
        ip6("2001:db8:a::1", src=INSIDE) / ICMPv6EchoRequest(),
    ],
)
def test_what_passes_an_internal_port_stops_at_an_external_one(packet):
    only(edge(external=False).process("in0", packet), "out0")
    tested = edge()
    assert tested.process("in0", packet) == {}
    assert drops(tested) == {"domain_edge": 1}


@pytest.mark.parametrize(
    ("packet", "port"),
    [
        (ip6(VIP) / TCP(dport=80), "out0"),
        (ip6("fd00::1"), "out0"),
        (srv6(FAR, "2001:db8:99::1"), "out0"),
        (ip6("fc00:a::1") / ICMPv6EchoRequest(), "in0"),
    ],
)
def test_vips_policies_transit_and_the_router_itself_stay_reachable(packet, port):
    only(edge().process("in0", packet), port)
