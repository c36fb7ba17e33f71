"""Routes with several paths pass over a neighbour that has stopped answering."""

import pytest
from scapy.layers.inet import UDP
from scapy.layers.inet6 import ICMPv6ND_NA, ICMPv6ND_NS, ICMPv6NDOptDstLLAddr
from scapy.layers.l2 import ARP

from support import OUT_MAC, ip4, ip6, router

A, B, A4, B4 = "2001:db8:b::a", "2001:db8:b::b", "198.51.100.10", "198.51.100.11"
MACS = {A: "02:00:00:00:01:0a", B: "02:00:00:00:01:0b"}
MACS |= {A4: MACS[A], B4: MACS[B]}
FLOWS = range(1, 25)


class Link:
    """Two neighbours on out0, which answer while they are alive."""

    def __init__(self, *routes, network=None):
        self.router = router(*routes)
        self.dead, self.asked = set(), 0
        self._network = network or ip6("fd00::1")

    def second(self):
        """Sends a packet of each flow, lets a second pass, and returns which flows A and B got."""
        got = {A: set(), B: set()}
        packets = [self._network / UDP(sport=flow, dport=9) for flow in FLOWS]
        self._take(self.router.process("in0", packets), got)
        for _ in range(2):
            self._take(self.router.advance(0.5), got)
        return got

    def after(self, seconds):
        return [self.second() for _ in range(seconds)][-1]

    def _take(self, out, got):
        for frame in out.get("out0", []):
            if UDP in frame:
                got[A if frame.dst == MACS[A] else B].add(frame.sport)
                continue
            self.asked += 1
            target = frame.tgt if ICMPv6ND_NS in frame else frame.pdst
            if (mac := MACS[target]) not in map(MACS.get, self.dead):
                answer = (
                    ARP(op=2, hwsrc=mac, psrc=target, hwdst=OUT_MAC, pdst=frame.psrc)
                    if ARP in frame
                    else ip6("2001:db8:b::1", target, hlim=255)
                    / ICMPv6ND_NA(tgt=target, S=1)
                    / ICMPv6NDOptDstLLAddr(lladdr=mac)
                )
                self._take(self.router.process("out0", answer), got)


SEGMENTS = f"fc00:a::/32 via {A}", f"fc00:b::/32 via {B}"
ECMP = {
    "ipv6": lambda: Link(f"fd00::/8 nexthop via {A} nexthop via {B}"),
    "ipv4": lambda: Link(f"10.0.0.0/8 nexthop via {A4} nexthop via {B4}", network=ip4("10.0.0.1")),
    "with an mtu": lambda: Link(f"fd00::/8 mtu 1400 nexthop via {A} nexthop via {B}"),
    "segment lists": lambda: Link(
        "fd00::/8 nexthop encap seg6 mode encap segs fc00:a::1"
        " nexthop encap seg6 mode inline segs fc00:b::1",
        *SEGMENTS,
    ),
}


@pytest.mark.parametrize("make", ECMP.values(), ids=ECMP)
def test_ecmp_passes_over_a_silent_neighbour_and_takes_it_back(make):
    link = make()
    before = link.after(2)
    assert before[A] and before[B]
    link.dead.add(A)
    assert link.after(11) == {A: set(), B: set(FLOWS)}
    assert all(link.second()[B] == set(FLOWS) for _ in range(8))
    link.dead.clear()
    assert link.after(3) == before


def test_a_backup_route_takes_over_and_gives_way():
    link = Link(f"fd00::/8 via {A} metric 1", f"fd00::/8 via {B} metric 2")
    link.dead.add(A)  # from the start
    assert link.after(5) == {A: set(), B: set(FLOWS)}
    link.dead.clear()
    assert link.after(3) == {A: set(FLOWS), B: set()}


def test_a_segment_list_has_failed_once_all_paths_to_its_first_segment_have():
    link = Link(
        "fd00::/8 encap seg6 mode encap segs fc00::1 metric 1",
        f"fd00::/8 via {B} metric 2",
        f"fc00::/16 nexthop via {A} nexthop via inet {A4}",
    )
    assert link.after(2)[A] == set(FLOWS)
    link.dead.add(A)
    assert link.after(11)[B] == set(FLOWS)


def test_when_all_have_failed_the_first_to_answer_gets_everything():
    link = ECMP["ipv6"]()
    link.dead = {A, B}
    link.after(5)
    link.dead = {A}
    assert link.after(5) == {A: set(), B: set(FLOWS)}


def test_a_failed_neighbour_is_asked_for_only_while_packets_want_it():
    link = Link(f"fd00::/8 via {A} metric 1", "fd00::/8 via 2001:db8:b::2 metric 2")
    link.dead.add(A)
    link.after(5)
    link.asked = 0
    link.after(10)
    assert 7 <= link.asked <= 11
    assert len(link.router.advance(10**6).get("out0", [])) <= 3


def test_answers_that_the_router_may_have_lost_itself_are_asked_for_longer():
    link = ECMP["ipv6"]()
    before = link.after(2)
    link.dead.add(A)
    for _ in range(11):
        link.router.core.workers.first.input_losses += 1
        assert link.second() == before
