"""IPIP and GUE to stock servers, and messages in UDP. Scapy says what the bytes must be."""

import itertools

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP, defragment, fragment
from scapy.layers.inet6 import ICMPv6DestUnreach, ICMPv6PacketTooBig, IPv6, fragment6
from scapy.layers.inet6 import IPv6ExtHdrFragment as Fragment

from dataplane import Router

from support import CLIENT, CLIENT4, config, drops, only
from support.cluster import SECRET, SYN, Cluster
from support.rack import VIP, VIP4

LAYERS, CLIENTS, VIPS = {4: IP, 6: IPv6}, {4: CLIENT4, 6: CLIENT}, {4: VIP4, 6: VIP}
OWN, GATEWAYS = {4: "198.51.100.1", 6: "2001:db8:b::1"}, {4: "198.51.100.2", 6: "2001:db8:b::2"}
SERVERS = {4: ["10.9.0.1", "10.9.0.2"], 6: ["fd09::1", "fd09::2"]}


class Tunnel:
    def __init__(self, encap, inner, outer):
        self.encap, self.inner, self.outer = encap, inner, outer
        self.overhead = {4: 20, 6: 40}[outer] + 8 * (encap == "gue")
        service = {"vip": VIPS[inner], "port": 80, "encap": encap}
        service["backends"] = [{"address": one} for one in SERVERS[outer]]
        services = [service, service | {"protocol": "udp"}]
        self.router = Router(config(in0={"external": True}, services=services))

    def ip(self, **fields):
        return LAYERS[self.inner](src=CLIENTS[self.inner], dst=VIPS[self.inner], **fields)

    def open(self, frame):
        """The server, and the packet that its kernel would take out."""
        outer = LAYERS[self.outer](bytes(frame)[14:])
        inner = bytes(outer)[self.overhead :]
        if self.outer == 4:
            model = IP(tos=outer.tos, id=outer.id, flags=outer.flags)
        else:
            model = IPv6(tc=outer.tc, fl=outer.fl)
        model.src, model.dst = OWN[self.outer], outer.dst
        if self.encap == "gue":
            model /= UDP(sport=outer[UDP].sport, dport=6080, chksum=0 if self.outer == 4 else None)
            assert outer[UDP].sport >= 49152
        else:
            setattr(model, "proto" if self.outer == 4 else "nh", {4: 4, 6: 41}[self.inner])
        assert bytes(outer) == bytes(model / inner)
        assert outer.dst in SERVERS[self.outer]
        return outer.dst, LAYERS[self.inner](inner)

    def send(self, packets):
        return [self.open(one) for one in self.router.process("in0", packets).get("out0", ())]


@pytest.fixture(params=itertools.product(["ipip", "gue"], [4, 6], [4, 6]), ids=str)
def tunnel(request):
    return Tunnel(*request.param)


def forwarded(packet):
    packet = packet.copy()
    setattr(packet, "ttl" if packet.version == 4 else "hlim", 63)
    return bytes(packet)


def test_packets_arrive_whole_and_keep_their_server(tunnel):
    marked = tunnel.ip(**{"tos" if tunnel.inner == 4 else "tc": 0xBA})
    servers = set()
    for port in range(1, 20):
        segments = [
            marked / TCP(sport=port, dport=80, flags=one) / bytes([port] * port) for one in "SAAF"
        ]
        frames = [only(tunnel.router.process("in0", one), "out0") for one in segments]
        assert {one.payload.tos if tunnel.outer == 4 else one.payload.tc for one in frames} == {
            0xBA
        }
        ends = [*map(tunnel.open, frames)]
        assert [bytes(packet) for _, packet in ends] == [*map(forwarded, segments)]
        (server,) = {server for server, _ in ends}
        servers.add(server)
    assert servers == {*SERVERS[tunnel.outer]}


@pytest.mark.parametrize("checksum", [None, 0])
def test_datagrams_arrive_whole(tunnel, checksum):
    for _ in range(3):
        datagram = tunnel.ip() / UDP(sport=5, dport=80, chksum=checksum) / b"odd"
        assert [bytes(one) for _, one in tunnel.send(datagram)] == [forwarded(datagram)]


def test_flows_differ_in_what_the_network_spreads_them_by():
    tunnel = Tunnel("gue", 4, 4)
    packets = [
        tunnel.ip() / TCP(sport=port, dport=80, flags=f) for f in "SAA" for port in range(50)
    ]
    ports = [one[UDP].sport for one in tunnel.router.process("in0", packets)["out0"]]
    assert len({*ports}) in range(45, 51)


def test_near_the_mtu_a_packet_is_delivered_or_its_sender_learns_the_size_that_fits(tunnel):
    start = tunnel.ip(**{"flags": "DF"} if tunnel.inner == 4 else {}) / TCP(dport=80, flags="A")
    most = 1500 - tunnel.overhead
    for size in (most - 1, most, most + 1, 1500):
        packet = start / bytes(size - len(start))
        out = tunnel.router.process("in0", packet)
        if size <= most:
            assert bytes(tunnel.open(only(out, "out0"))[1]) == forwarded(packet)
        else:
            error = only(out, "in0")
            assert (error.nexthopmtu if tunnel.inner == 4 else error.mtu) == most
            assert bytes(packet)[:200] in bytes(error)


@pytest.mark.parametrize("outer", [4, 6])
@pytest.mark.parametrize("encap", ["ipip", "gue"])
def test_ipv4_without_df_is_fragmented_inside_the_tunnel(encap, outer):
    tunnel = Tunnel(encap, 4, outer)
    datagram = tunnel.ip() / UDP(sport=1, dport=80) / bytes(range(256)) / bytes(1216)
    pieces = [packet for _, packet in tunnel.send(datagram)]
    assert len(pieces) == 2
    assert bytes(defragment(pieces)[0][UDP]) == bytes(datagram[UDP])


def test_fragments_reach_the_server_of_their_flow_in_either_order(tunnel):
    for port in range(1, 9):
        ((server, _),) = tunnel.send(tunnel.ip() / UDP(sport=port, dport=80))
        rest = UDP(sport=port, dport=80) / bytes(3000)
        if tunnel.inner == 4:
            pieces = fragment(tunnel.ip(id=port) / rest, 1000)
        else:
            pieces = fragment6(tunnel.ip() / Fragment(id=port) / rest, 1280)
        ends = [end for one in pieces[:: (-1) ** port] for end in tunnel.send(one)]
        assert [name for name, _ in ends] == [server] * len(pieces)


def too_big(version, source, destination, mtu):
    error = ICMP(type=3, code=4, nexthopmtu=mtu) if version == 4 else ICMPv6PacketTooBig(mtu=mtu)
    return LAYERS[version](src=source, dst=destination) / error


def test_an_error_about_an_answer_reaches_the_server_that_sent_it(tunnel):
    client, vip = CLIENTS[tunnel.inner], VIPS[tunnel.inner]
    for port in range(1, 9):
        ((server, _),) = tunnel.send(tunnel.ip() / TCP(sport=port, dport=80))
        answer = LAYERS[tunnel.inner](src=vip, dst=client) / TCP(sport=80, dport=port)
        error = too_big(tunnel.inner, client, vip, 1300) / bytes(answer)[:-12]
        assert [name for name, _ in tunnel.send(error)] == [server]


def test_an_error_about_the_tunnel_reaches_the_client_with_its_own_mtu(tunnel):
    packet = tunnel.ip() / TCP(dport=80, flags="A") / bytes(1380)
    quote = bytes(only(tunnel.router.process("in0", packet), "out0"))[14:540]
    error = too_big(tunnel.outer, GATEWAYS[tunnel.outer], OWN[tunnel.outer], 1400) / quote
    told = only(tunnel.router.process("out0", error), "in0")
    assert (told.nexthopmtu if tunnel.inner == 4 else told.mtu) == 1400 - tunnel.overhead
    assert forwarded(packet)[:100] in bytes(told)
    assert not tunnel.router.process("in0", error)  # from outside


def test_a_server_that_refuses_the_tunnel_does_not_end_a_clients_attempt(tunnel):
    sent = only(tunnel.router.process("in0", tunnel.ip() / TCP(dport=80)), "out0").payload
    refusal = ICMP(type=3, code=3) if tunnel.outer == 4 else ICMPv6DestUnreach(code=4)
    for source, reached in ((sent.dst, []), (GATEWAYS[tunnel.outer], ["in0"])):
        error = LAYERS[tunnel.outer](src=source, dst=sent.src) / refusal / bytes(sent)
        assert [*tunnel.router.process("out0", error)] == reached


@pytest.mark.parametrize("encap", ["ipip", "gue"])
def test_servers_of_both_families_share_a_service_in_any_order(encap):
    def places(addresses):
        backends = [{"address": one} for one in addresses]
        router = Router(
            config(services=[{"vip": VIP4, "port": 80, "encap": encap, "backends": backends}])
        )
        syns = [IP(src=CLIENT4, dst=VIP4) / TCP(sport=port, dport=80) for port in range(60)]
        return [only(router.process("in0", one), "out0").payload.dst for one in syns]

    everyone = SERVERS[4] + SERVERS[6]
    assert places(everyone) == places(everyone[::-1])
    assert {*places(everyone)} == {*everyone}


def test_an_agent_takes_maglevs_packets_in_gue():
    cluster = Cluster("least-loaded-gue4", 4)
    connections = cluster.open(20)
    cluster._service |= {"mode": "maglev", "policy": "threshold"}
    cluster.reload()
    cluster.advance(5)
    connections += cluster.open(20)
    assert cluster.send(connections) == connections and len(connections) == 40
    assert cluster.health() == ["up"] * 4


def first_offer(cluster):
    syn = cluster.segment(cluster.strangers(1)[0], SYN).frame()
    frame = only(cluster.balancer.process("in0", syn), "out0")
    address = frame[30:34] if frame[12] == 8 else frame[38:54]
    return cluster._by_sid[address], frame


def test_an_agent_hears_only_its_peers_and_says_whom_it_has_refused(caplog):
    server, frame = first_offer(Cluster("least-loaded-gue4", 4))
    forged = IP(frame[14:])
    forged.src, forged.chksum = "10.8.0.1", None
    for _ in range(3):
        assert not server.agent.process("up", frame[:14] + bytes(forged))
    assert drops(server.agent) == {"unknown_peer": 3}
    assert caplog.text.count("with 10.8.0.1: it is not among the agent's peers") == 1


def test_an_agent_passes_no_offer_to_a_stranger():
    server, frame = first_offer(Cluster("least-loaded-gue4", 4))
    at = 14 + 20 + 8 + 4 + 8 + 2 * 16 + 12  # the second candidate
    offer = frame[:at] + bytes([10, 8, 0, 1]) + frame[at + 4 :]
    for port in range(3):  # it keeps them, though it is no longer idle
        only(server.agent.process("up", offer[:-31] + bytes([port]) + offer[-30:]), "app")
    server.agent.set_link("app", up=False)
    assert not server.agent.process("up", offer)
    assert drops(server.agent) == {"unknown_peer": 1}


def test_a_balancer_hears_an_agent_only_from_that_agents_address():
    cluster = Cluster("least-loaded-gue4", 4)
    server, frame = first_offer(cluster)
    server.receive(frame)
    (report,) = cluster.in_flight
    forged = IP(report[14:])
    forged.src, forged.chksum = "10.9.0.77", None
    assert not cluster.balancer.process("out0", report[:14] + bytes(forged))
    assert drops(cluster.balancer) == {"stray_message": 1}
    assert [*cluster.balancer.process("out0", report)] == ["in0"]


@pytest.mark.parametrize("mode", ["chain-gue4-signed", "shell-least-loaded-signed"])
def test_no_change_to_a_signed_list_or_flow_gets_past_an_agent(mode):
    server, frame = first_offer(Cluster(mode))
    start, tcp = (46, len(frame) - 32) if "gue" in mode else (54, len(frame) - 32)
    end = tcp - 40 * ("gue" in mode)
    client = end + 23 if "gue" in mode else 37
    for at in (*range(start + 4, end), client, tcp + 1):
        out = server.agent.process("up", frame[:at] + bytes([frame[at] ^ 1]) + frame[at + 1 :])
        assert "app" not in out, at
    assert "app" in server.agent.process("up", frame)


@pytest.mark.parametrize(
    ("keys", "health", "text"),
    [
        ({"secret": None}, "refusing", "its agent does not sign with the service's secret"),
        ({"secret": "another secret"}, "silent", "not signed with the agent's secret"),
        ({"port": 81}, "refusing", "its agent does not have this VIP and port"),
    ],
)
def test_a_server_whose_agent_disagrees_is_down(keys, health, text, caplog):
    cluster = Cluster("least-loaded", secret=SECRET)
    cluster.agent_keys |= keys
    cluster.servers["s1"].restart()
    cluster.advance(8)
    assert cluster.health() == [health, "up", "up", "up"] and text in caplog.text
    assert len(cluster.open(20)) == 20
