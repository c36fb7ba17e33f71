"""Two routers that have everything between them, frames for all of it, and their mutants."""

import random
from typing import Any

from scapy.layers.inet import ICMP, TCP, UDP, IPOption_RR
from scapy.layers.inet6 import (
    ICMPv6EchoRequest,
    ICMPv6MLQuery,
    ICMPv6MLQuery2,
    ICMPv6ND_NA,
    ICMPv6ND_NS,
    ICMPv6NDOptSrcLLAddr,
    ICMPv6PacketTooBig,
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrFragment,
    IPv6ExtHdrHopByHop,
)
from scapy.layers.l2 import ARP, GRE, Dot1Q, Ether
from scapy.layers.vxlan import VXLAN

from dataplane import Router, behaviour
from dataplane.bier.layers import BIER
from dataplane.engine.native import ffi, lib

from support import (
    CLIENT,
    CLIENT_MAC,
    FAR,
    IN_MAC,
    SRH,
    arriving,
    assert_accounted,
    ip4,
    ip6,
    multicast,
    router,
    srv6,
)

VIP, SID, WORKLOAD, MOVING = "2001:db8:f::1", "fc00::e", "2001:db8:1::1", "2001:db8:1::2"
VIP4, MODES = "203.0.113.1", {81: "6lb", 82: "shell", 83: "chain", 84: "6lb"}
PROBED = 84  # nobody answers probes, so that service soon has no servers
AGENTS = [{"sid": "fc00::a1"}, {"sid": "fc00::a2"}]
SIGNING_AGENTS, SECRET = [{"sid": "fc00::a3"}, {"sid": "fc00::a4"}], {"secret": "12345678"}
IN_UDP = {"encap": "gue", "port": "90-91"}
UDP_AGENTS, TUNNELLED = ["10.9.0.1", "10.9.0.2"], {92: "ipip", 93: "gue"}
# Nothing is attached to this port, so its frames can take the short way in.
PLAIN = {"hotplug": True, "mac": IN_MAC}
STAMPS = [("Timestamp", (5, 7))]
SIDS = {
    f"fc00:0:{number:x}::": action
    for number, action in enumerate(
        [
            "End flavors psp,usp,usd,next-csid",
            "End.X nh6 2001:db8:b::2 flavors usd",
            "End.DT46 table main",
            "End.DX2 oif out0",
            "End.B6 srh segs fc00::e hmac 7",
            "End.B6.Encaps srh segs fc00:0:3::",
            "End.AD nh6 2001:db8:b::2 nh4 198.51.100.2 label 5",
            "End.Replicate branch fc00:0:3:: branch fc00:1::4,fc00:1::5 oif out0",
            "End.FWP",
            "End.BFW",
        ],
        1,
    )
}
FORWARDING, BUFFERING = [*SIDS][-2:]
_ODD_BYTES = (0, 1, 2, 4, 8, 43, 44, 60, 255)
_CHECKSUM_AT = {6: 70, 17: 60, 58: 56}  # by the protocol behind Ethernet and IPv6
TUNNELS = {"fd03::1": "encap", "fd04::1": "l2encap", "10.3.0.1": "encap.red", "10.4.0.1": "l2encap"}


@behaviour("Touch", batch=True, offloads=True)
def touch(batch):
    batch.srh.flags |= batch.tcp.flags
    batch.ipv6.payload_length -= batch.udp.length & 1
    batch.srh.segment(batch.srh.segments_left)


def everything(make=router, **in0):
    return make(
        f"{SID} encap seg6local action End",
        "fd00::/16 encap seg6 mode inline segs fc00::e,fc00:1::1",
        "fd01::/16 nexthop via 2001:db8:b::2 nexthop via 2001:db8:b::3",
        "fd02::/16 action Touch",
        "::/0 via 2001:db8:b::2 count",
        *(f"{sid}/48 encap seg6local action {action}" for sid, action in SIDS.items()),
        *(f"{to} encap seg6 mode {mode} segs fc00:1::1 hmac 7" for to, mode in TUNNELS.items()),
        srv6={"hmac_keys": [{"id": 7, "secret": "x"}]},
        mobility={
            "workloads": [{"address": WORKLOAD, "dev": "vm"}],
            "hosts": {
                "far": {"forward": "fc00:1::f"},
                "near": {"forward": FORWARDING, "buffer": BUFFERING},
            },
            "locations": {MOVING: "far"},
        },
        ports={"vm": PLAIN, "app": {"neighbours": {"fe80::2": CLIENT_MAC}}},
        plugins=[touch],
        in0=in0 | {"neighbours": dict.fromkeys((CLIENT, "192.0.2.2", "fe80::2"), CLIENT_MAC)},
        out0={"mtu": 1280},
        icmp={"rate": 10**9, "burst": 10**6},
        services=[
            {"vip": VIP, "protocol": protocol, "port": 80, "backends": [{"sid": "fd00::1"}]}
            for protocol in ("tcp", "udp")
        ]
        + [
            {"vip": vip, "port": port, "mode": mode, "backends": AGENTS, "health": port == PROBED}
            for vip in (VIP, VIP4)
            for port, mode in MODES.items()
        ]
        + [
            {"vip": vip, "backends": [{"address": one} for one in addresses]} | keys
            for vip in (VIP, VIP4)
            for addresses, keys in (
                (
                    UDP_AGENTS,
                    IN_UDP | {"policy": "least-loaded", "health": {"path": "/", "fall": 100}},
                ),
                *(
                    (["10.8.0.1", "fd09::1"], {"port": port, "encap": encap})
                    for port, encap in TUNNELLED.items()
                ),
                (
                    ["10.8.0.1"],
                    {
                        "port": 92,
                        "encap": "gue",
                        "protocol": "udp",
                        "health": {"send": "", "expect": "x"},
                    },
                ),
                (
                    [one["sid"] for one in SIGNING_AGENTS],
                    {"port": 94, "mode": "shell"} | SECRET,
                ),
            )
        ],
        agents=[
            {"sid": one["sid"], "vip": vip, "port": port, "via": "fe80::2", "dev": dev}
            for one, dev in zip(AGENTS, ("in0", "app"), strict=True)
            for vip in (VIP, VIP4)
            for port in MODES
        ]
        + [
            {"sid": one["sid"], "vip": vip, "port": 94, "via": "fe80::2", "dev": dev} | SECRET
            for one, dev in zip(SIGNING_AGENTS, ("in0", "app"), strict=True)
            for vip in (VIP, VIP4)
        ]
        + [
            {"address": address, "vip": vip, "via": "fe80::2", "dev": dev, "peers": "0.0.0.0/0"}
            | IN_UDP
            for address, dev in zip(UDP_AGENTS, ("in0", "app"), strict=True)
            for vip in (VIP, VIP4)
        ],
        flows={"capacity": 100, "agent_capacity": 100},
        bier={
            "id": 1,
            "neighbours": [{"via": "2001:db8:b::2", "ids": [2, 300]}],
            "ingress": [{"group": group, "ids": [1, 2, 300]} for group in ("ff3e::1", "239.0.0.1")],
        },
    )


TRANSPORTED = [
    *(ip6(to) / TCP() / bytes(40) for to in (FAR, VIP, "fd00::1", "fd01::1", "fd02::1")),
    *(ip6(to) / IPv6ExtHdrHopByHop() / UDP(dport=80) / bytes(1240) for to in (VIP, "fd00::1")),
    ip6("ff3e::1") / UDP() / bytes(40),
    ip4("239.0.0.1", options=[IPOption_RR()]) / UDP() / bytes(1300),
    ip4(options=[IPOption_RR()]) / TCP() / bytes(1300),
    srv6(SID, SID, "fd02::1") / IPv6ExtHdrDestOpt() / ip4() / TCP() / bytes(40),
    *((ip6 if ":" in to else ip4)(to) / TCP() / bytes(40) for to in TUNNELS),
    ip6(MOVING) / TCP() / bytes(40),
    ip6() / UDP() / VXLAN() / Ether(src=CLIENT_MAC, dst=CLIENT_MAC) / ip4() / TCP() / bytes(40),
    ip4() / GRE(chksum_present=1) / ip6() / UDP() / bytes(40),
    *(
        packet
        for port in (*MODES, 90, *TUNNELLED, 94)
        for up, down in ((ip6(VIP), ip6(FAR, VIP)), (ip4(VIP4), ip4(src=VIP4)))
        for packet in (
            up / TCP(dport=port, options=STAMPS),
            down / TCP(sport=port, dport=20, flags="SA", options=STAMPS),
            up / TCP(dport=port, flags="A", ack=1, options=STAMPS) / bytes(40),
        )
    ),
    *(
        srv6(
            *([sid] if ".D" in action or "Repl" in action else [sid, WORKLOAD]),
            nh=143 if "DX2" in action else 41,
        )
        / (Ether(src=CLIENT_MAC, dst=CLIENT_MAC) / ip6() if "DX2" in action else ip6())
        / TCP()
        for sid, action in SIDS.items()
    ),
]
SEEDS = [
    *TRANSPORTED,
    ip6(VIP) / IPv6ExtHdrFragment(m=1) / UDP(dport=80),
    ip6(VIP) / ICMPv6PacketTooBig() / ip6(CLIENT, VIP) / IPv6ExtHdrDestOpt() / TCP(sport=80),
    ip6("2001:db8:a::1") / ICMPv6PacketTooBig() / ip6("fc00:1::1", "2001:db8:a::1") / ip4() / TCP(),
    ip6(CLIENT, FAR) / ICMPv6PacketTooBig() / srv6("fc00:1::1", "fd00::1") / TCP(),
    ip4("192.0.2.1")
    / ICMP(type=3, code=4, nexthopmtu=1400)
    / ip4("10.8.0.1", "192.0.2.1")
    / ip4(VIP4)
    / TCP(),
    ip4("192.0.2.1", VIP4)
    / ICMP(type=3, code=3)
    / ip4(VIP4, "192.0.2.1")
    / UDP(sport=20000, dport=92),
    ip4("192.0.2.1", VIP4) / UDP(sport=92, dport=20000) / b"x",
    ip4(VIP4) / UDP(dport=92) / bytes(1300),
    ip4(UDP_AGENTS[0]) / UDP(dport=6080, chksum=0) / ip4(VIP4) / TCP(dport=90),
    ip6("fc00:0:1:2:3::") / ip4() / UDP(),
    ip6("2001:db8:a::1") / ICMPv6EchoRequest(data="x"),
    ip6("2001:db8:a::") / IPv6ExtHdrDestOpt() / ICMPv6EchoRequest(),
    *(
        ip6("ff02::1", "fe80::2", hlim=1) / IPv6ExtHdrHopByHop() / query
        for query in (ICMPv6MLQuery(), ICMPv6MLQuery2(mladdr="ff02::2"))
    ),
    ip6("fc00:0:3::", tc=3) / ip4(tos=2) / UDP(),
    ip4("192.0.2.1") / ICMP(),
    ip6("ff02::1:ff00:1", hlim=255) / ICMPv6ND_NS(tgt="2001:db8:a::1") / ICMPv6NDOptSrcLLAddr(),
    ip6("2001:db8:a::1", hlim=255) / ICMPv6ND_NA(tgt=CLIENT),
    ARP(hwsrc=CLIENT_MAC, psrc="192.0.2.9", pdst="192.0.2.1"),
    Dot1Q(vlan=0) / ip6(),
    BIER.to([1, 2, 3]) / ip6("ff3e::1") / UDP(),
    BIER.to([1]) / ip4() / UDP(),
]
FRAMES = [bytes(arriving(seed)) for seed in SEEDS]


OTHER_SIDS = {
    f"fd07::{number}": action
    for number, action in enumerate(
        [
            "End.B6.Encaps.Red srh segs fc00:9::1,fc00:9::2",
            "End.DT4 table main",
            "End.DT6 table main",
            "End.DX4 nh4 198.51.100.2",
            "End.DX6 nh6 2001:db8:b::2",
            "End.T table main",
        ],
        1,
    )
}


_JOINED = {
    "ingress": [
        {"group": "ff0e::/16", "membership": True, "reliable": True},
        {"group": "239.0.0.0/8", "membership": True},
    ],
    "egress": [
        {"group": one, "ports": ["in0"], "membership": True} for one in ("ff0e::/16", "239.0.0.0/8")
    ],
}
_GROUP_MESSAGES = [
    multicast.report("ff0e::1"),
    multicast.report("ff0e::2", 5, [CLIENT]),
    multicast.report("ff0e::1", 3),
    multicast.report("239.0.0.1"),
    multicast.query("fe80::1"),
    multicast.query("192.0.2.2", "239.0.0.1"),
]


def the_rest(**sections: Any) -> Router:
    """Reliable multicast, meters, impairments, and the behaviours that `everything` lacks."""
    return router(
        *(f"{sid} encap seg6local action {action}" for sid, action in OTHER_SIDS.items()),
        "fd08::1 encap seg6 mode l2encap.red segs fc00:9::1,fc00:9::2",
        "fd08::3 nexthop via 2001:db8:b::2 nexthop via fe80::2 dev vm",
        "fd08::2 via 2001:db8:b::2 mtu 1280",
        ports={"vm": PLAIN, "app": {"mac": IN_MAC, "external": True}},
        meter={"ports": ["in0"], "pairs": 16},
        impair={"out0": {"rate": "10M", "jitter": 0.01, "loss": 0.1, "duplicate": 0.1, "seed": 1}},
        bier={
            "id": multicast.OWN,
            "neighbours": [
                {"via": "2001:db8:b::2", "ids": [1, 2, 3, 4, 300]},
                {"via": "fe80::3", "dev": "vm", "ids": [3, 4], "metric": 1},
            ],
            "ingress": [
                {"group": multicast.GROUP, "ids": [2, 3, 300], "reliable": True},
                *_JOINED["ingress"],
            ],
            "egress": [{"group": "ff00::/8", "ports": ["in0", "vm"]}, *_JOINED["egress"]],
            "reliable": {"sids": "fc00:{id}::b1e", "peerstrings": 2, "window": 64, "flows": 16},
        },
        **sections,
    )


_INNER = ip6() / TCP(), ip4() / TCP(), Ether(src=CLIENT_MAC, dst=CLIENT_MAC) / ip6()
_PEERS = {"near": multicast.bits(2, 3), "far": multicast.bits(4)}
OTHER_FRAMES = [
    bytes(arriving(packet))
    for packet in (
        *(
            srv6(sid, *more) / one
            for sid in OTHER_SIDS
            for more in ([], ["fd08::1"])
            for one in _INNER
        ),
        *(make(n) for make in (multicast.data, multicast.repair) for n in (0, 1, 5, 70)),
        multicast.data(3, **_PEERS),
        multicast.heartbeat(9),
        *_GROUP_MESSAGES,
        *(BIER.to([multicast.OWN], bfir_id=3) / one for one in _GROUP_MESSAGES),
        ip6("ff0e::1") / UDP(),
        ip4("239.0.0.1") / UDP(),
        *(ip6("fd08::3") / UDP(sport=port, dport=9) for port in range(4)),
        multicast.nack(3, 0, 0b1011),
        multicast.nack(3, 0, 0b1011, (multicast.OWN, 4, multicast.SOURCE)),
        *(ip6("fd08::2") / UDP() / bytes(size) for size in (0, 1240)),
    )
] + [bytes(multicast.from_host(0))]


def assert_none_leaked(tested: Router) -> None:
    """A frame that was lost counts as held for ever, so time passes until none is. Only the
    impaired link, which is the one egress hook, may never be empty."""
    c, hook = tested.core.workers.first, tested.core.workers.port("out0").hooks.egress
    link = ffi.cast("struct dp_impairment *", c.actions[hook].argument)

    def held() -> int:
        in_use = sum(
            lib.dp_pool_in_use(ffi.addressof(one.pool)) for one in tested.core.workers.each
        )
        return in_use - (link.waiting.count if hook else 0)

    for _ in range(100):
        tested.core.workers.settle()
        if not held():
            break
        tested.advance(0.37, raw=True)  # out of step with heartbeats and probes
    assert not held(), "a frame has leaked"
    assert_accounted(tested)


def with_right_checksums(frame):
    """Or mutants would seldom get past the checks on IPv4's header and on what IPv6 carries."""
    ethertype = frame[12:14]
    if ethertype == b"\x08\x00" and len(frame) >= 34:
        at = 24
        covered = frame[14:at] + frame[at + 2 : 14 + (frame[14] & 15) * 4]
    elif ethertype == b"\x86\xdd" and len(frame) >= 58 and frame[20] in _CHECKSUM_AT:
        at, pseudo = _CHECKSUM_AT[frame[20]], frame[18:20] + b"\0" + frame[20:21]
        covered = pseudo + frame[22:at] + frame[at + 2 :] + bytes(len(frame) % 2)
    else:
        return frame
    if at + 2 <= len(frame):
        frame[at : at + 2] = (-int.from_bytes(covered) % 0xFFFF).to_bytes(2)
    return frame


def cut(frame: bytearray, share: float) -> bytearray:
    """Among its headers. Its IP header agrees, so that it gets past the parser."""
    frame = frame[: int(share * min(len(frame), 200))]
    if frame[12:14] == b"\x86\xdd" and len(frame) >= 54:
        frame[18:20] = (len(frame) - 54).to_bytes(2)
    elif frame[12:14] == b"\x08\x00" and len(frame) >= 34:
        frame[16:18] = (len(frame) - 14).to_bytes(2)
    return frame


def mutants(frames, count, seed, skip=0):
    rng = random.Random(seed)
    chance = rng.random  # several times as fast as randrange
    for model in rng.choices(frames, k=count):
        frame, reach = bytearray(model), min(len(model), 160)
        for _ in range(1 + int(chance() * 4)):
            odd = _ODD_BYTES[int(chance() * len(_ODD_BYTES))]
            frame[int(chance() * reach)] = odd if chance() < 0.9 else int(chance() * 256)
        head, frame = frame[:skip], frame[skip:]
        if chance() < 0.3:
            frame = cut(frame, chance())
        yield bytes(head + with_right_checksums(frame))


def messages():
    """Those between balancers and agents."""
    seeds = []
    for task in range(17):
        for to, sender in (("fc00::a1", "2001:db8:a::1"), ("2001:db8:a::1", "fc00::a1")):
            for turn, flags in enumerate((0x01, 0x40, 0x80)):
                tag = task << 8 | flags
                tcp = TCP(sport=81, dport=82, flags="S" if task % 2 else "A", options=STAMPS)
                rest = ["fc00::a2"] * ((task + turn) % 3)
                seeds += [
                    ip6(to, VIP)
                    / SRH(addresses=[VIP, *rest, to, sender], segleft=len(rest) + 1, tag=tag)
                    / tcp,
                    ip6(to)
                    / SRH(addresses=[*rest, to, sender], segleft=len(rest), tag=tag)
                    / ip4(VIP4, VIP4)
                    / tcp,
                ]
        for to, sender in ((UDP_AGENTS[0], "192.0.2.1"), ("192.0.2.1", UDP_AGENTS[0])):
            path = [f"::ffff:{one}" for one in (*UDP_AGENTS[1:] * (task % 2), to, sender)]
            srh = SRH(addresses=path, segleft=task % 2, tag=task << 8 | 0x80 * (task > 7), nh=4)
            loads = bytes([252, 38, *[0] * 6, *[0, 1, 0, 2] * 8])
            listed = bytes([4, 2 * len(path) + 5]) + bytes(srh)[2:] + loads
            inner = (ip4(VIP4, VIP4), ip6(VIP, VIP))[task % 3 == 0] / TCP(
                sport=90, dport=90, flags="SA"[task > 4]
            )
            seeds.append(
                ip4(to, sender)
                / UDP(dport=6080, chksum=0)
                / (b"\0\x2b\0\0" + listed + bytes(inner))
            )
    return [bytes(arriving(seed)) for seed in seeds]
