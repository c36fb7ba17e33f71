"""The compiled functions in examples/: their two forms, and real TCP through them."""

import re
import socket
import time

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPerror
from scapy.layers.inet6 import ICMPv6EchoReply, ICMPv6EchoRequest, IPv6

from support import CLIENT, CLIENT4, FAR, FAR4, ROOT, SRH, ip4, ip6, need, srv6
from support.traffic import assert_bulk_tcp, connect, listen, sniff_one, udp, wire

PUBLIC = "203.0.113.1"
live = pytest.mark.live
DRIVERS = pytest.mark.parametrize("driver", ["veth", "tap", "xdp"])


def example(name):
    return [ROOT / f"examples/{name}.py"]


def everywhere(action):
    return [f"{prefix} action {action}" for prefix in ("::/0", "0.0.0.0/0", CLIENT, CLIENT4)]


def test_the_firewall_lets_in_only_answers(compare_forms):
    for ip, near, far in ((ip4, CLIENT4, FAR4), (ip6, CLIENT, FAR)):
        answer, other = (("out0", ip(near, far) / kind(sport=80, dport=9)) for kind in (TCP, UDP))
        events = [answer, ip(far, near) / TCP(sport=9, dport=80), 299, answer, other, 2, answer]
        out = compare_forms(events, everywhere("Firewall inside in0"), plugins=example("firewall"))
        assert (len(out["in0"]), len(out["out0"]), out.drops) == (1, 1, {"no_state": 3})
        assert out.router.counter("refused").value == 3


def test_the_nat_keeps_hosts_apart_and_translates_errors(compare_forms):
    routes = [f"0.0.0.0/0 action Nat44 inside in0 public {PUBLIC}"]
    events = [ip4(src=host) / UDP(sport=9, dport=80) for host in (CLIENT4, "192.0.2.3")]
    sent = compare_forms(events, routes, plugins=example("nat44"))["out0"]
    assert {one[IP].src for one in sent} == {PUBLIC} and sent[0].sport != sent[1].sport
    back = [UDP(sport=80, dport=sent[0].sport), ICMP(type=3, code=3) / sent[0][IP], UDP(dport=7)]
    events += [("out0", ip4(PUBLIC, FAR4) / one) for one in back]
    out = compare_forms(events, routes, plugins=example("nat44"))
    answer, error = out["in0"]
    assert (answer[IP].dst, answer.dport, out.drops) == (CLIENT4, 9, {"no_session": 1})
    assert (error[IP].dst, error[IPerror].src, error.sport) == (CLIENT4, CLIENT4, 9)


@pytest.mark.parametrize(("name", "reason"), [("firewall", "no_state"), ("nat44", "no_session")])
def test_the_routes_in_its_docstring_let_in_only_answers(run_packets, name, reason):
    routes = re.findall(r"^    (\S+ action .*)", example(name)[0].read_text(), re.MULTILINE)
    ports = {
        port: {"addresses": [f"{net}.2/24"], "neighbours": {f"{net}.1": "02:00:00:00:00:09"}}
        for port, net in (("lan", "10.0.0"), ("wan", "192.0.2"))
    }
    asking = ip4(src="10.0.0.1") / UDP(sport=9, dport=80)
    out = run_packets(asking, routes, port="lan", ports=ports, plugins=example(name))
    (sent,) = out["wan"]
    answers = [ip4(sent[IP].src, FAR4) / UDP(sport=port, dport=sent.sport) for port in (80, 81)]
    assert [one.sport for one in out.router.process("wan", answers)["lan"]] == [80]
    assert out.router.counters().drops == {reason: 1}


def test_the_policer_has_a_bucket_for_each_source(compare_forms):
    first, second = (ip6(src=host) / bytes(60) for host in (CLIENT, "2001:db8:a::3"))
    events = [first] * 3 + [second, 0.5, first, 0.5, first]
    out = compare_forms(events, everywhere("Police rate 100 burst 200"), plugins=example("policer"))
    assert (len(out["out0"]), out.drops) == (4, {"over_rate": 2})


def test_only_heavy_hitters_are_listed(compare_forms):
    events = [ip4(src=f"192.0.2.{n}") / bytes(80) for n in [*range(10, 30), *[2] * 6]]
    routes = everywhere("HeavyHitters threshold 500")
    out = compare_forms(events, routes, plugins=example("heavy_hitters"))
    assert dict(out.router.map("heavy")) == {CLIENT4: 600}


def test_each_node_leaves_its_stamp(compare_forms):
    routes = [f"fc00::{n} encap seg6local action EndStamp node {n}" for n in (1, 2)]
    events = [1.5, srv6("fc00::1", "fc00::2", FAR) / UDP(sport=9, dport=9) / b"data"]
    (frame,) = compare_forms(events, routes, plugins=example("telemetry"))["out0"]
    stamps = [tlv.value for tlv in frame[SRH].tlv_objects]
    assert stamps == [n.to_bytes(2) + (1_500_000).to_bytes(4) for n in (1, 2)]
    assert (frame[IPv6].dst, frame.load) == (FAR, b"data")


def test_the_echo_responder(compare_forms):
    events = [ip6() / ICMPv6EchoRequest(data=b"abc"), ip4() / ICMP() / b"abc", ip4() / UDP()]
    out = compare_forms(events, everywhere("Echo")[:2], plugins=example("echo"))
    six, four = out["in0"]
    assert (six[IPv6].src, six[ICMPv6EchoReply].data, four[ICMP].type) == (FAR, b"abc", 0)
    assert len(out["out0"]) == 1


@pytest.fixture
def line(make_lab):
    """a -- r -- b, with an example on r."""

    def make(name, *routes, driver="veth", mtu=1500, **keys):
        links = [
            {"ends": ["a", "r"], "driver": driver},
            {"ends": ["r", "b"], "driver": driver, "mtu": mtu},
        ]
        router = {"plugins": example(name), "routes": [*routes], **keys}
        lab = make_lab(hosts=["a", "b"], routers={"r": router}, links=links)
        return lab, lab.hosts["a"], lab.routers["r"], lab.hosts["b"]

    return make


def nat(line, **keys):
    action = f"action Nat44 inside a public {PUBLIC}"
    return line("nat44", f"10.0.2.2 {action}", f"{PUBLIC} {action}", **keys)


@live
@DRIVERS
@pytest.mark.parametrize("workers", [1, 2])
def test_tcp_leaves_through_the_firewall_and_cannot_enter(line, driver, workers):
    routes = [f"{host} action Firewall inside a" for host in ("{a}", "{b}")]
    lab, a, router, b = line("firewall", *routes, driver=driver, workers=workers)
    for port in range(7000, 7006):
        assert_bulk_tcp(a, b, lab.address("b"), port, size=3_000_000)
    assert len(router.map("flows")) == 6
    with listen(a, "::", 22), b.socket() as intruder, pytest.raises(TimeoutError):
        intruder.settimeout(0.3)
        intruder.connect((lab.address("a"), 22))
    assert router.counter("refused").value == router.counters().drops["no_state"] > 0


@live
@DRIVERS
def test_bulk_tcp_passes_the_nat(line, driver):
    _, a, router, b = nat(line, driver=driver)
    with listen(b, "10.0.2.2", 80) as server, connect(a, "10.0.2.2", 80), server.accept()[0] as far:
        assert far.getpeername()[0] == PUBLIC
    assert_bulk_tcp(a, b, "10.0.2.2")
    if driver != "xdp":  # which makes its peer segment
        assert router.counters().behaviours["Nat44"] < 7000, "GSO frames were cut"


@live
def test_path_mtu_discovery_and_traceroute_work_through_the_nat(line):
    _, a, _, b = nat(line, mtu=1300)
    with udp(a, "0.0.0.0", 0) as probe:
        probe.setsockopt(socket.SOL_IP, 11, 1)  # IP_RECVERR
        probe.connect(("10.0.2.2", 33434))
        for ttl, size, message in ((1, 9, "No route"), (9, 1400, "too long"), (9, 9, "refused")):
            probe.setsockopt(socket.SOL_IP, socket.IP_TTL, ttl)
            probe.send(bytes(size))
            with pytest.raises(OSError, match=message):
                probe.recv(9)
            probe.recvmsg(9, 99, socket.MSG_ERRQUEUE)
    assert_bulk_tcp(a, b, "10.0.2.2")


@live
def test_the_policer_holds_tcp_to_its_rate(line):
    lab, a, router, b = line("policer", "{b} action Police rate 2000000 burst 200000")
    start = time.monotonic()
    assert_bulk_tcp(a, b, lab.address("b"), size=1_200_000)
    assert time.monotonic() - start > 0.5  # a slow machine only makes this safer
    assert list(router.map("buckets")) == [lab.address("a")]


@live
def test_a_bulk_sender_is_a_heavy_hitter(line):
    routes = [f"{host} action HeavyHitters threshold 1000000" for host in ("{a}", "{b}")]
    lab, a, router, b = line("heavy_hitters", *routes)
    with listen(b, "::", 80), connect(a, lab.address("b"), 80):
        assert not router.map("heavy")
    assert_bulk_tcp(a, b, lab.address("b"))
    assert router.map("heavy")[lab.address("a")] > 1_000_000


@live
def test_linux_accepts_bulk_tcp_with_stamps(make_lab):
    head = [
        "2001:db8:7::7 encap seg6 mode inline segs fc00::7,{b.sid}",
        "fc00::7 via 2001:db8:0:2::2",
    ]
    stamp = ["fc00::7 encap seg6local action EndStamp node 7"]
    lab = make_lab(
        hosts={"a": {}, "b": {"addresses": ["2001:db8:7::7"]}},
        routers={"head": {"routes": head}, "r": {"routes": stamp, "plugins": example("telemetry")}},
        links=[["a", "head"], ["head", "r"], ["r", "b"]],
    )
    a, b = lab.hosts["a"], lab.hosts["b"]
    with wire(b) as sniffer:
        assert_bulk_tcp(a, b, "2001:db8:7::7")
        assert sniff_one(sniffer, SRH)[SRH].tlv_objects[0].value[:2] == b"\0\7"


@live
@pytest.mark.parametrize("version", [4, 6])
def test_linux_ping_accepts_the_echoes_and_tcp_passes(line, version):
    need("ping")
    server, nobody = {4: ("10.0.2.2", "10.9.9.9"), 6: ("2001:db8:0:2::2", "fd00::9")}[version]
    _, a, _, b = line("echo", f"{server} action Echo", f"{nobody} action Echo")
    assert " 0% packet loss" in a.run(f"ping -c 2 -i 0.2 -s 1001 {nobody}").stdout
    assert_bulk_tcp(a, b, server)
