"""A frame leaves with the engine's bytes, or is left to the engine as it came."""

import functools
import random

import pytest
from scapy.layers.inet import ICMP, TCP, UDP, IPOption_RR
from scapy.layers.inet6 import (
    ICMPv6EchoRequest,
    ICMPv6PacketTooBig,
    IPv6ExtHdrFragment,
    IPv6ExtHdrHopByHop,
)
from scapy.layers.l2 import Dot1Q
from scapy.packet import Padding

from dataplane.bier.layers import BIER

from support import CLIENT_MAC, FAR, FAR4, IN_MAC, arriving, config, ip4, ip6, srv6
from support.ebpf import KINDS, Twins
from support.everything import mutants

pytestmark = pytest.mark.live
VIP, VIP4 = "2001:db8:f::1", "203.0.113.1"
SIDS = [{"sid": f"fc00:1::{number}"} for number in range(1, 6)]
ADDRESSES = {4: [{"address": f"10.8.0.{n}"} for n in (1, 2)], 6: [{"address": "fd09::1"}]}
SERVICES = [
    {"port": 80},
    {"port": 81, "mode": "shell"},
    {"port": "1000-1099", "hash": "source"},
    {"port": 53, "protocol": "udp"},
    {"port": 82, "encap": "ipip", "backends": ADDRESSES[4]},
    {"port": 83, "encap": "gue", "backends": ADDRESSES[4]},
    {"port": 84, "encap": "ipip", "backends": ADDRESSES[6]},
    {"port": 85, "encap": "gue", "backends": ADDRESSES[6]},
]
ENDPOINTS = {
    "fc00:e::1": "End",
    "fc00:e::2": "End flavors psp,usp,usd",
    "fc00:e::3": "End.X nh6 fe80::3 dev side",
    "fc00:e::4": "End.T table 7",
    "fc00:e::5": "End.DT46 table 7",
    "fc00:e::6": "End.DX4 nh4 198.51.100.2",
    "fc00:e::7": "End.DT6 table main",
    "fc00:0:8::/48": "End flavors next-csid",
}
LONG = ",".join(f"fc00:1::{number}" for number in range(1, 10))
ROUTES = [
    "fd00::/16 encap seg6 mode inline segs fc00:1::1,fc00:1::2",
    f"fd01::/16 encap seg6 mode inline segs {LONG}",
    "fd02::/16 encap seg6 mode encap segs fc00:1::1,fd05::2 count",
    "fd03::/16 encap seg6 mode encap.red segs fd05::3",
    "10.3.0.0/16 encap seg6 mode encap segs fc00:e::1,fc00:1::1",
    "fd05::/16 nexthop via 2001:db8:b::2 weight 2 nexthop via fe80::3 dev side",
    "10.5.0.0/16 nexthop via 198.51.100.2 nexthop via inet6 fe80::3 dev side",
    "fd06::/16 via 2001:db8:b::2 mtu 1300",
    "fd07::/16 via 2001:db8:b::2 count",
    "blackhole fd07:1::/32",
    "fd08::/16 via 2001:db8:b::99",
    "fd0a::/16 dev tagged via fe80::3",
    "default via fe80::3 dev side table 7",
    "0.0.0.0/0 via inet6 fe80::3 dev side table 7",
    *(f"{sid} encap seg6local action {action}" for sid, action in ENDPOINTS.items()),
]


def settings(*routes, **keys):
    plain = {"mac": IN_MAC, "neighbours": {"fe80::3": CLIENT_MAC}}
    others = {"side": {"mtu": 1400}, "edge": {"external": True}, "red": {"table": 7}}
    others["tagged"] = {"vlan": 5}
    neighbours = [
        {"via": "2001:db8:b::2", "ids": [2, 3, 70, 300]},
        {"via": "198.51.100.2", "ids": [4, 70]},
        {"via": "fe80::3", "dev": "side", "ids": [5, 200, 301]},
    ]
    keys = {
        "ports": {name: plain | port for name, port in others.items()},
        "srv6": {"domain": ["fc00::/16"]},
        "bier": {"id": 1, "neighbours": neighbours},
        "services": [
            {"vip": vip, "backends": SIDS, "health": False} | service
            for vip in (VIP, VIP4)
            for service in SERVICES
        ],
    } | keys
    return config(*ROUTES, *routes, in0={"mac": IN_MAC}, **keys)


def to(address):
    return ip6(address) if ":" in address else ip4(address, flags="DF")


def ack(port, source=20, echo=6):
    return TCP(
        sport=source,
        dport=port,
        flags="A",
        options=[("NOP", None)] * 2 + [("Timestamp", (5, echo))],
    )


def frames(packets):
    return [bytes(arriving(packet)) for packet in packets]


@functools.cache
def usual():
    """What the programs must forward from in0."""
    places = [FAR, FAR4, "2001:db8:b::2", "198.51.100.2", "10.3.0.1", "10.5.0.1"]
    places += [f"fd0{number}::1" for number in (0, 1, 2, 3, 5, 6, 7)]
    inner = [ip6() / UDP() / bytes(20), ip4() / TCP() / bytes(9)]
    return frames(
        [
            *(to(one) / UDP(sport=port) / bytes(port) for one in places for port in range(4)),
            *(to(one) / TCP() / bytes(1100) for one in places),
            *(ip6(one, fl=77, tc=5) / ICMPv6EchoRequest() for one in places if ":" in one),
            *(ip4(one, tos=6) / ICMP() for one in places if "." in one),
            *(
                srv6(f"fc00:e::{n}", "fd05::1") / one
                for n in range(1, 5)
                for one in [TCP(), *inner]
            ),
            srv6("fc00:e::1", "fc00:e::2", "fc00:1::1", FAR) / UDP(),
            srv6("fc00:e::1", "fc00:e::5") / inner[1],
            srv6("fc00:1::1", FAR) / TCP(),
            *(head / one for head in (ip6("fc00:e::5"), srv6("fc00:e::2")) for one in inner),
            srv6("fc00:e::6") / inner[1],
            ip6("fc00:e::7") / ip6("fd02::1") / TCP(),
            ip6("fc00:0:8:1:2::") / inner[0],
            *(
                to(vip) / ack(port, source, source % 2) / bytes(source)
                for vip in (VIP, VIP4)
                for port in (80, 81, 1050, 82, 83, 84, 85)
                for source in range(1, 5)
            ),
            *(to(vip) / UDP(sport=source) for vip in (VIP, VIP4) for source in (1, 2)),
            ip4() / UDP() / Padding(bytes(18)),
        ]
    )


@functools.cache
def replicated():
    sets = [2], [2, 4, 5], [3, 70, 200], [300, 301]
    return frames(
        BIER.to(ids, entropy=n) / ip6("ff3e::1") / UDP() for ids in sets for n in range(4)
    )


@functools.cache
def rare():
    """What they must leave."""
    return frames(
        [
            *(to(one) / UDP() for one in ("2001:db8:a::1", "192.0.2.1", "ff02::1", "fd07:1::1")),
            *(to(one) / UDP() for one in ("fd08::1", "fd0a::1", "2001:db8:b::77")),
            *(to(one) / UDP() / bytes(size) for one, size in ((FAR, 1460), ("fd06::1", 1300))),
            *(ip6(hlim=1) / UDP(), ip4(ttl=1) / UDP(), ip4(chksum=1) / UDP(), Dot1Q() / ip6()),
            *(ip6(src="fe80::1") / UDP(), ip4(src="127.0.0.1") / UDP()),
            *(ip6() / one / UDP() for one in (IPv6ExtHdrFragment(m=1), IPv6ExtHdrHopByHop())),
            *(ip4(flags="MF") / UDP(), ip4(options=[IPOption_RR()]) / UDP()),
            ip6() / ICMPv6PacketTooBig() / srv6("fc00:1::1", FAR) / TCP(),
            srv6("fc00:e::1") / UDP(),
            srv6("fc00:e::1", "ff0e::1") / UDP(),
            ip6("fc00:e::5", tc=3) / ip6(tc=2) / UDP(),
            srv6("fc00:e::6") / ip6() / UDP(),
            *(to(VIP) / TCP(sport=9, dport=port, flags=f) for port in (80, 81) for f in "SR"),
            to(VIP) / TCP(dport=81, flags="A"),
            ip4(VIP4) / ack(82, 1),
            *(BIER.to(ids) / ip6("ff3e::1") / UDP() for ids in ([1, 2], [2, 9], [600])),
            BIER.to([2], ttl=1) / ip6("ff3e::1") / UDP(),
        ]
    )


def establish(twins, some):
    """A flow is proven by its second packet."""
    for frame in some * 2:
        twins.exchange("in0", frame)


@pytest.mark.parametrize("driver", KINDS)
def test_ten_thousand_frames_get_the_engines_bytes_or_are_left_to_it(driver):
    with Twins(settings(), driver) as twins:
        establish(twins, usual())
        for frame in usual() + replicated() * (driver != "xdp"):
            assert twins.exchange("in0", frame), frame.hex()
        for frame in rare():
            assert not twins.exchange("in0", frame), frame.hex()
        seeds, rng = usual() + replicated() + rare(), random.Random(1)
        for frame in mutants(seeds, 10_000, seed=1):
            if len(frame) >= 14:
                twins.exchange(rng.choices(["in0", "edge", "red"], [6, 2, 1])[0], frame)
        assert min(twins.tally.values()) > 2000
        twins.assert_counters_agree()
