"""Merged frames as Linux hands them over: in tunnels, behind an SRH, and beyond 64 KB."""

import random
import struct

import pytest
from scapy.contrib.geneve import GENEVE
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6ExtHdrDestOpt, IPv6ExtHdrHopByHop, Jumbo
from scapy.layers.l2 import GRE, Dot1AD, Dot1Q, Ether
from scapy.layers.sctp import SCTP, SCTPChunkData
from scapy.layers.vxlan import VXLAN
from scapy.packet import Raw
from scapy.utils import rdpcap, wrpcap

from dataplane.engine.native import lib
from dataplane.engine.port import Link, Offloads
from dataplane.engine.runtime.replay import replay

from support import (
    FAR,
    OUT_MAC,
    SRH,
    arriving,
    config,
    drops,
    ip4,
    ip6,
    leaving,
    only,
    router,
    srv6,
)
from support.virtio import NEEDS_CHECKSUM, TCPV4, TCPV6, offloaded, process_offloaded

DATA = random.Random(1).randbytes(3001)
BIG = random.Random(2).randbytes(200_001)
ETHER = Ether(src="62:00:00:00:00:01", dst="46:00:00:00:00:02")  # these look like IP versions
# Each gives the headers of the nth segment, in front of the inner IP header.
TUNNELS = {
    "vxlan": lambda n: ip6() / UDP(sport=5) / VXLAN(vni=7) / ETHER,
    "vxlan without checksum": lambda n: ip4(id=n) / UDP(sport=5, chksum=0) / VXLAN() / ETHER,
    "vxlan on another port": lambda n: ip4(id=n) / UDP(dport=8472) / bytes(8) / ETHER / Dot1Q(),
    "geneve": lambda n: ip6() / UDP(sport=5) / GENEVE(optionlen=63) / bytes(252) / ETHER,
    "gue": lambda n: ip4(id=n) / UDP(sport=5, dport=6080) / b"\0\4\0\0",
    "fou": lambda n: ip6() / UDP(sport=5, dport=5555),
    "gre": lambda n: ip4(id=n) / GRE(key_present=1, key=9),
    "gretap with checksum": lambda n: ip6(nh=47) / GRE(chksum_present=1) / ETHER,
    "ipip": lambda n: ip4(id=n),
    "mpls": lambda n: ip4(id=n, proto=137) / MPLS(),
    "vxlan behind an srh": lambda n: srv6("fc00::1", FAR) / UDP(sport=5) / VXLAN() / ETHER,
    "vxlan inside srv6": lambda n: srv6("fc00::1") / ip6() / UDP(sport=5) / VXLAN() / ETHER,
}


def forwarded(packet):
    packet = packet.copy()
    setattr(packet, "ttl" if isinstance(packet, IP) else "hlim", 63)
    return bytes(leaving(packet))


def wide(*routes, **keys):
    return router(*routes, out0={"mtu": 2000}, **keys)


@pytest.mark.parametrize("flags", [1, 2], ids=["from a sender", "merged by a NIC"])
@pytest.mark.parametrize("inner", [lambda n: ip6(), lambda n: ip4(id=100 + n)], ids=["6", "4"])
@pytest.mark.parametrize("tunnel", TUNNELS.values(), ids=TUNNELS)
def test_tcp_in_any_tunnel_leaves_as_its_segments_would(tunnel, inner, flags):
    def packet(n, data):
        return tunnel(n) / inner(n) / TCP(seq=1400 * n, flags="A") / data

    out = process_offloaded(wide(), offloaded(packet(0, DATA), 1400, flags))
    assert out["out0"] == [forwarded(packet(n, DATA[1400 * n :][:1400])) for n in range(3)]


def test_udp_inside_udp_is_cut_at_the_inner_header():
    def packet(data):
        return TUNNELS["vxlan"](0) / ip6() / UDP(dport=443) / data

    out = process_offloaded(wide(), offloaded(packet(DATA), 1200))
    assert out["out0"] == [forwarded(packet(DATA[at:][:1200])) for at in (0, 1200, 2400)]


def test_a_tunnels_checksum_is_finished_even_for_a_single_segment():
    packet = TUNNELS["vxlan"](0) / ip4() / TCP() / b"short"
    frame = bytearray(offloaded(packet, 1400))
    frame[10 + 14 + 40 + 6 : 10 + 14 + 40 + 8] = b"\1\1"
    assert only(process_offloaded(wide(), bytes(frame)), "out0") == forwarded(packet)


@pytest.mark.parametrize("tags", [Dot1AD(vlan=5) / Dot1Q(vlan=6), MPLS()], ids=["qinq", "mpls"])
def test_a_bridged_port_cuts_frames_that_are_not_ip_outside(tags):
    def packet(n, data):
        return tags / ip4(id=n) / TCP(seq=1400 * n, flags="A") / data

    tested = wide(in0={"ingress": ["encap seg6 mode l2encap.red segs fc00::2"]})
    out = process_offloaded(tested, offloaded(packet(0, DATA), 1400))["out0"]
    expected = [bytes(arriving(packet(n, DATA[1400 * n :][:1400]))) for n in range(3)]
    assert [frame[14 + 40 :] for frame in out] == expected


def test_a_merged_frame_that_holds_no_such_packet_is_dropped():
    frame = offloaded(ip6() / UDP() / bytes(36) / TCP(chksum=1) / DATA, 1400)
    assert process_offloaded(tested := wide(), frame) == {}
    assert drops(tested) == {"bad_offload": 1}


def with_offloads(tested, offloads):
    """A memory port shows what it is given, so checksums that it is to finish stay unfinished."""
    tested.core.ports.set_link("out0", Link(OUT_MAC, offloads=offloads))
    return tested


def test_gro_behind_an_srh_has_its_checksum_corrected():
    merged = bytearray(offloaded(srv6("fc00::e", FAR) / TCP() / DATA, 1000))
    at = len(merged) - len(DATA) - 4
    merged[at : at + 2] = offloaded(ip6("fc00::e") / TCP() / DATA)[at - 40 :][:2]
    tested = with_offloads(router("fc00::e encap seg6local action End"), Offloads.WITH_SRH)
    sent = only(process_offloaded(tested, bytes(merged)), "out0")
    assert sent[at - 10 :] == offloaded(ip6(FAR) / TCP() / DATA)[at - 40 :]


@pytest.mark.parametrize("size", [0, 1000], ids=["one packet", "merged"])
@pytest.mark.parametrize(
    ("network", "is_plain"),
    [
        (ip6(), True),
        (ip4(), True),
        (ip6("fd00::1"), False),
        (ip6("fd01::1"), False),
        (srv6("fc00::1", FAR), False),
        (srv6(FAR), False),
        (ip6() / IPv6ExtHdrDestOpt(), False),
        (TUNNELS["vxlan"](0) / ip4(), False),
    ],
    ids=lambda value: value.summary() if hasattr(value, "summary") else value,
)
def test_a_nic_is_left_only_plain_tcp_to_finish(network, is_plain, size):
    routes = (
        "fd00::/16 encap seg6 mode inline segs fc00::1",
        "fd01::/16 encap seg6 mode encap segs fc00::1",
    )
    frame = offloaded(network / TCP() / DATA[: 3000 if size else 500], size)
    on_wire = process_offloaded(router(*routes), frame)["out0"]
    sent = process_offloaded(with_offloads(router(*routes), Offloads.HARDWARE), frame)["out0"]
    if is_plain:
        assert [one[14 + len(network) :] for one in sent] == [frame[10 + 14 + len(network) :]]
    else:
        assert sent == on_wire


@pytest.mark.parametrize(("offloads", "count"), [(Offloads.SOFTWARE, 4), (Offloads.WITH_SRH, 1)])
def test_a_veth_gets_gso_frames_with_an_srh_only_if_it_asks(offloads, count):
    tested = with_offloads(router("fd00::/16 encap seg6 mode inline segs fc00::1"), offloads)
    frame = offloaded(ip6("fd00::1") / TCP() / bytes(4000), 1000)
    assert len(process_offloaded(tested, frame)["out0"]) == count


@pytest.mark.parametrize("guessed", [True, False])
def test_segments_whose_size_is_a_guess_are_cut_to_fit(guessed):
    tested = router("fd00::/16 encap seg6 mode inline segs fc00::1")
    tested.core.ports.set_link("in0", Link(OUT_MAC, guesses_gso_size=guessed))
    sent = process_offloaded(tested, offloaded(ip6("fd00::1") / TCP() / bytes(4000), 1440))
    assert [len(one) for one in sent.get("out0", ())] == [1514, 1514, 1314] * guessed
    assert drops(tested) == ({} if guessed else {"too_big": 1})


def test_accurate_ecn_keeps_cwr_in_every_segment():
    frame = bytearray(offloaded(ip6() / TCP(flags="CA") / DATA, 1400))
    frame[1] = TCPV6
    sent = process_offloaded(router(), bytes(frame))["out0"]
    assert [str(Ether(one)[TCP].flags) for one in sent] == ["AC"] * 3


@pytest.mark.parametrize("offloads", Offloads)
def test_sctp_gets_its_crc(offloads):
    packet = ip6() / SCTP(sport=1, dport=2) / SCTPChunkData(data=DATA[:100])
    frame = bytearray(bytes(arriving(packet)))
    frame[54 + 8 : 54 + 12] = bytes(4)
    header = struct.pack("=BBHHHH", NEEDS_CHECKSUM, 0, 0, 0, 54, 8)
    out = process_offloaded(with_offloads(router(), offloads), header + frame)
    assert only(out, "out0") == forwarded(packet)


def big_tcp(headers, kind):
    """Its lengths are 0, as Linux writes them."""
    start = len(arriving(headers))
    frame = bytes(arriving(headers / TCP(flags="PA", chksum=0))) + BIG
    return struct.pack("=BBHHHH", NEEDS_CHECKSUM, kind, 0, 1300, start, 16) + frame


@pytest.mark.parametrize(
    ("headers", "kind", "segment"),
    [
        (ip6(plen=0, nh=6), TCPV6, lambda n: ip6()),
        (
            ip6(plen=0) / IPv6ExtHdrHopByHop(nh=6, options=[Jumbo(jumboplen=len(BIG) + 28)]),
            TCPV6,
            lambda n: ip6(),
        ),
        (ip4(len=0, id=0), TCPV4, lambda n: ip4(id=n)),
        (
            ip6(plen=0) / UDP(sport=5, len=0) / VXLAN(vni=7) / ETHER / ip4(len=0, id=0),
            TCPV4,
            lambda n: TUNNELS["vxlan"](n) / ip4(id=n),
        ),
    ],
    ids=["ipv6", "ipv6 with a jumbo option", "ipv4", "vxlan"],
)
def test_big_tcp_leaves_as_its_segments_would(headers, kind, segment):
    expected = [
        segment(n) / TCP(seq=at, flags="A" if at + 1300 < len(BIG) else "PA") / BIG[at:][:1300]
        for n, at in enumerate(range(0, len(BIG), 1300))
    ]
    out = process_offloaded(tested := router(), big_tcp(headers, kind))
    assert out["out0"] == [*map(forwarded, expected)]
    assert drops(tested) == {}


def test_big_tcp_stays_merged_and_has_room_for_an_srh():
    tested = router("2001:db8:99::/48 encap seg6 mode inline segs fc00::1,fc00::2")
    frames = [big_tcp(ip6(plen=0, nh=6), TCPV6)] * 70  # their pieces are more than one batch
    sent = process_offloaded(with_offloads(tested, Offloads.WITH_SRH), *frames)["out0"]
    assert len(sent) == 4 * 70 > lib.DP_BATCH
    pieces = [Ether(frame) for frame in sent[-4:]]
    assert all(piece.plen == len(piece[SRH]) for piece in pieces)
    assert b"".join(piece[Raw].load for piece in pieces) == BIG


def replayed(tmp_path, frame):
    wrpcap(str(tmp_path / "in.pcap"), [frame], linktype=1, snaplen=2**19)
    counters = replay(config(), [("in0", tmp_path / "in.pcap")], tmp_path)
    return [bytes(one) for one in rdpcap(str(tmp_path / "out0.pcap"))], counters.drops


@pytest.mark.parametrize(
    "network", [ip6(), ip4(), srv6("fc00::1", FAR), TUNNELS["vxlan"](0) / ip4()], ids=range(4)
)
@pytest.mark.parametrize("transport", [TCP(), UDP()], ids=["tcp", "udp"])
def test_replay_finishes_the_checksums_of_a_capture(tmp_path, network, transport):
    packet = network / transport / b"odd"
    assert replayed(tmp_path, offloaded(packet)[10:]) == ([forwarded(packet)], {})


@pytest.mark.parametrize("network", [lambda n: ip6(), lambda n: TUNNELS["gre"](n) / ip4(id=n)])
def test_replay_cuts_merged_tcp_to_the_mtu_of_its_port(tmp_path, network):
    size = 1500 - len(network(0) / TCP())
    segments = [network(n) / TCP(seq=size * n) / DATA[size * n :][:size] for n in range(3)]
    captured = offloaded(network(0) / TCP() / DATA)[10:]
    assert replayed(tmp_path, captured) == ([*map(forwarded, segments)], {})


def test_replay_takes_big_tcp(tmp_path):
    sent, lost = replayed(tmp_path, big_tcp(ip6(plen=0, nh=6), TCPV6)[10:])
    assert (b"".join(frame[74:] for frame in sent), lost) == (BIG, {})


def test_replay_leaves_a_real_jumbo_frame_and_a_wrong_checksum_alone(tmp_path):
    assert replayed(tmp_path, bytes(arriving(ip6() / TCP() / DATA))) == ([], {"too_big": 1})
    wrong = ip6() / TCP(chksum=1)
    assert replayed(tmp_path, bytes(arriving(wrong))) == ([forwarded(wrong)], {})


def test_replay_does_not_touch_a_packet_that_a_datagram_only_quotes(tmp_path):
    mirror = ip6() / UDP(dport=37008) / offloaded(ip4() / TCP())[10:]
    assert replayed(tmp_path, bytes(arriving(mirror))) == ([forwarded(mirror)], {})
