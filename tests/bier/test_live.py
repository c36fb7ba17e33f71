import socket
import subprocess
from contextlib import ExitStack
from ipaddress import ip_address

import pytest
from scapy.utils import wrpcap

from dataplane.bier import topics
from dataplane.bier.membership.messages import Kind, Query, Record, write_query, write_reports
from dataplane.engine.native import packed
from dataplane.experiments import PROGRAM
from dataplane.experiments.multicast import viewers

from support import built_in_lab, need
from support.traffic import kernel_counter, member, udp, wait_until

pytestmark = pytest.mark.live


@pytest.mark.parametrize("driver", ["veth", "tap"])
@pytest.mark.parametrize("group", ["ff3e::1", "239.1.1.1"])
def test_ordinary_multicast_sockets_work_across_bier(make_lab, driver, group):
    places = {"source": "in", "near": "in", "far1": "out", "far2": "out", "outsider": "left"}
    receivers = ["near", "far1", "far2"]
    lab = make_lab(
        hosts=list(places),
        routers=["in", "left", "right", "out"],
        links=[
            *({"ends": ends, "driver": driver} for ends in places.items()),
            *((end, middle) for end in ("in", "out") for middle in ("left", "right")),
        ],
        groups=[{"group": group, "sources": ["source"], "receivers": receivers}],
    )
    with ExitStack() as stack:
        sockets = [stack.enter_context(member(lab.hosts[name], group)) for name in receivers]
        outsider = stack.enter_context(member(lab.hosts["outsider"], group))
        sender = stack.enter_context(udp(lab.hosts["source"], "::" if ":" in group else "", 0))
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 8)
        if ":" in group:
            sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 8)

        def assert_delivered(data):
            sender.sendto(data, (group, 5000))
            assert [sock.recv(9000) for sock in sockets] == [data] * 3

        for number in range(50):
            assert_delivered(bytes([number]) * 1001)
        if ":" in group:  # the first that is too big teaches the sender's kernel to fragment
            sender.sendto(bytes(1450), (group, 5000))
            wait_until(lambda: kernel_counter(lab.hosts["source"], "Icmp6InPktTooBigs"))
        assert_delivered(bytes(1450))
        assert_delivered(bytes(8000))
        outsider.setblocking(False)
        with pytest.raises(BlockingIOError):
            outsider.recv(1)


def test_the_iptv_lab():
    need("bird")
    report = built_in_lab("iptv")
    assert (report["channels"], report["lost_by_stayers"], report["unwatched"]) == (20, 0, 0)
    assert report["leave_ms"] > 1000, "the taps see no datagram"
    assert [(one["reliable_lost"], one["duplicated"]) for one in report["cuts"].values()] == [
        (0, 0)
    ] * 2


OLDER = {
    "current": {},
    "IGMPv2 and MLDv1": {
        "net.ipv4.conf.eth0.force_igmp_version": 2,
        "net.ipv6.conf.eth0.force_mld_version": 1,
    },
}


@pytest.mark.parametrize("sysctls", OLDER.values(), ids=OLDER)
def test_viewers_behind_a_snooping_switch(make_lab, sysctls):
    """One leaves and the other stays, and then each end of the domain loses its state."""
    groups, names = ["ff0e::1:1", "239.1.1.1"], ["stays", "leaves"]
    ends = {"sources": ["source"], "receivers": ["switch"], "membership": True}
    lab = make_lab(
        hosts={"source": {}, "switch": {}} | {name: {"sysctls": sysctls} for name in names},
        routers=["in", "out"],
        links=[
            *[("source", "in"), ("in", "out"), ("out", "switch")],
            *((name, "switch") for name in names),
        ],
        groups=[{"group": group} | ends for group in groups],
    )
    lab.hosts["switch"].run(
        "ip link add br0 up type bridge mcast_igmp_version 3 mcast_mld_version 2"
    )
    for number in range(3):
        lab.hosts["switch"].run(f"ip link set eth{number} master br0")
    for name in names:
        lab.hosts[name].run("ip route add default dev eth0")
    lab.hosts["source"].start([*PROGRAM, "broadcast", viewers.PORT, 100, *groups])

    def joined(router):
        return len(topics.members.function(lab.routers[router].core).document["members"])

    def assert_flowing(viewings):
        counts = [len(one.numbers) + 20 for one in viewings]
        audience.watch(
            20, lambda: all(len(v.numbers) > n for v, n in zip(viewings, counts, strict=True))
        )
        assert all(len(one.numbers) > count for one, count in zip(viewings, counts, strict=True))

    with viewers.Audience(lab) as audience:
        stay, leave = ([audience.join(name, *one) for one in enumerate(groups)] for name in names)
        assert_flowing([*stay, *leave])
        for one in leave:
            audience.leave(one)
        audience.watch(3)
        assert_flowing(stay)
        assert [sum(one.gaps()) for one in stay] == [0, 0]
        for name in ("in", "out"):
            bare = lab.plan.keys[name]["bier"] | {"ingress": [], "egress": []}
            lab.routers[name].reconfigure(lab.config(name, bier=bare))
            assert joined(name) == 0
            audience.watch(0.1)
            lab.routers[name].reconfigure(lab.config(name))
            assert_flowing(stay)
        for one in stay:
            audience.leave(one)
        wait_until(lambda: joined("in") == joined("out") == 0)


def test_tshark_reads_the_queries_and_the_reports_of_routers(tmp_path):
    need("tshark")
    group, source = (packed(ip_address(one)) for one in ("232.1.1.1", "10.0.0.1"))
    group6, source6 = (packed(ip_address(one)) for one in ("ff3e::8000:1", "fe80::1"))
    records = [Record(Kind.ALLOW, group, [source]), Record(Kind.BLOCK, group6, [source6])]
    packets = [
        *write_query(Query(source, group, [source], 0.3, 125), 4),
        *write_query(Query(source6, group6, [source6], 0.3, 125), 6),
        *write_reports(records),
    ]
    wrpcap(str(tmp_path / "pcap"), packets, linktype=101)
    fields = "igmp.checksum.status igmp.maddr igmp.saddr igmp.record_type icmpv6.checksum.status"
    fields += " icmpv6.mld.multicast_address icmpv6.mldr.mar.record_type _ws.expert.message"
    command = [
        "tshark",
        "-r",
        tmp_path / "pcap",
        "-Tfields",
        *(f"-e{one}" for one in fields.split()),
    ]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert [line.split() for line in lines] == [
        ["1", "232.1.1.1", "10.0.0.1"],
        ["1", "ff3e::8000:1"],
        ["1", "232.1.1.1", "10.0.0.1", "5"],
        ["1", "6"],
    ]
