"""HTTP and UDP health checks, against a server that the test plays."""

import io
import random
from http.client import HTTPResponse
from unittest.mock import Mock

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP

from dataplane import InputError, Router, balance

from support import config, drops
from support.cluster import ACK, Cluster
from support.rack import VIP4

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
CHUNKED = b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n"
FIRST = 2**32 - 20  # the server's sequence numbers wrap


class Checked:
    """A balancer with one server behind IPIP."""

    def __init__(self, protocol="tcp", **health):
        service = {"vip": VIP4, "port": 80, "protocol": protocol, "encap": "ipip", "health": health}
        self.router = Router(config(services=[service | {"backends": [{"address": "10.9.0.1"}]}]))
        self.sent = []

    def _probes(self, out):
        probes = [IP(bytes(one)[34:]) for one in out.get("out0", ())]
        assert all(one.payload.dst == "10.9.0.1" for one in out.get("out0", ()))
        self.sent += probes
        return probes

    def tick(self):
        return self._probes(self.router.advance(1 if self.sent else 0))[-1]

    def answer(self, probe, rest):
        return self._probes(self.router.process("out0", IP(src=probe.dst, dst=probe.src) / rest))

    def segment(self, probe, flags, offset, ack, data=b""):
        ports = {"sport": probe.dport, "dport": probe.sport}
        tcp = TCP(**ports, flags=flags, seq=(FIRST + offset) % 2**32, ack=ack % 2**32)
        return self.answer(probe, tcp / data)

    def serve(self, parts, closes=True):
        """One HTTP check. Returns its request."""
        syn = self.tick()
        (request,) = self.segment(syn, "SA", 0, syn.seq + 1)
        offset, ack = 1, request.seq + len(request.load)
        for part in parts:
            if any(one[TCP].flags == "R" for one in self.segment(syn, "A", offset, ack, part)):
                return request.load
            offset += len(part)
        if closes:
            self.segment(syn, "FA", offset, ack)
        return request.load

    def state(self):
        (one,) = self.router.command("services.report")
        return one["health"], one["reason"]


def verdict(parts, closes=True, **health):
    checked = Checked(path="/healthz", fall=1, **health)
    for _ in range(2):
        checked.serve(parts, closes)
    state = checked.state()
    checked.serve([OK if "status" not in health else OK.replace(b"200", b"418")])
    assert checked.state() == ("up", None)
    assert not drops(checked.router)
    assert sum(one[TCP].flags == "R" for one in checked.sent) >= 3
    return state


@pytest.mark.parametrize(
    ("health", "host"),
    [({}, VIP4), ({"port": 81}, f"{VIP4}:81"), ({"host": "a.example"}, "a.example")],
)
def test_the_request_names_its_path_and_host(health, host):
    lines = Checked(path="/up?x=1", **health).serve([OK]).decode().split("\r\n")
    assert lines[:2] == ["GET /up?x=1 HTTP/1.1", f"Host: {host}"]
    assert lines[-3:] == ["Connection: close", "", ""]


@pytest.mark.parametrize(
    ("answer", "closes"),
    [
        (OK, False),
        (b"HTTP/1.0 200 OK\r\n\r\nuntil it closes", True),
        (b"HTTP/1.1 200\ncontent-LENGTH:0\n\n", False),
        (b"HTTP/1.1 204 No Content\r\n\r\n", False),
        (b"HTTP/1.1 301 Moved\r\nX-Content-Length: 9\r\nContent-Length: 0\r\n\r\n", False),
        (b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n" + OK, False),
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n", False),
        (CHUNKED + b"0A;x=1\r\n0\r\n\r\n56789\r\n0\r\nA: b\r\n\r\n", False),
    ],
)
@pytest.mark.parametrize("size", [1, 1000])
def test_a_good_answer_passes_however_it_is_cut(answer, closes, size):
    parts = [answer[at : at + size] for at in range(0, len(answer), size)]
    assert verdict(parts, closes) == ("up", None)


@pytest.mark.parametrize(
    ("parts", "closes", "reason"),
    [
        ([OK.replace(b"200", b"503")], True, "HTTP status 503"),
        ([OK.replace(b"200", b"999")], True, "HTTP status 999"),
        ([], False, "does not end within the interval"),
        ([b"HTTP/1.1 200 OK\r\n\r\n", b"drip"], False, "does not end within the interval"),
        ([b"HTTP/1.1 200 OK\r\n\r\n", *[bytes(1400)] * 200], False, "over 256 KiB"),
        ([b"HTTP/1.1 200 OK\r\nContent-Length: 4294967298\r\n\r\nok"], True, "before its answer"),
        ([CHUNKED, b"5\r\n0\r\n\r\n\r\n"], True, "before its answer is complete"),
        ([CHUNKED, b"no size"], True, "not HTTP/1"),
        ([OK[:-1]], True, "before its answer is complete"),
        ([], True, "before its answer is complete"),
        ([b"SSH-2.0-OpenSSH\r\n"], False, "not HTTP/1"),
        ([b"HTTP/1.1 2000 OK\r\n\r\n"], True, "not HTTP/1"),
        ([random.Random(1).randbytes(999)], True, "not HTTP/1"),
    ],
)
def test_a_bad_answer_takes_its_server_down_and_is_named(parts, closes, reason, caplog):
    health, found = verdict(parts, closes)
    assert health == "refusing" and reason in found and reason in caplog.text


def test_mutated_answers_pass_only_if_pythons_client_finds_them_good():
    rng, checked, passed = random.Random(1), Checked(path="/", fall=1), 0
    for _ in range(150):
        answer = bytearray(OK)
        answer[rng.randrange(len(answer))] = rng.choice(b"\r\n :0259aH\xff")
        for _ in range(2):
            checked.serve([bytes(answer)])
        if checked.state()[0] == "up":
            passed += 1
            (
                response := HTTPResponse(Mock(makefile=lambda _, data=answer: io.BytesIO(data)))
            ).begin()
            assert 200 <= response.status < 400 and response.read() is not None, answer
    assert 20 < passed < 130


def test_only_the_expected_statuses_pass():
    assert verdict([OK], status=[418, "500-503"])[0] == "refusing"


def test_segments_count_once_and_in_order():
    checked = Checked(path="/", fall=1)
    for _ in range(2):
        syn = checked.tick()
        (request,) = checked.segment(syn, "SA", 0, syn.seq + 1)
        ack = request.seq + len(request.load)
        for start, end, acked in ((20, 30, 0), (0, 10, 10), (0, 10, 10), (5, 20, 20)):
            (reply,) = checked.segment(syn, "A", 1 + start, ack, OK[start:end])
            assert reply.ack == (FIRST + 1 + acked) % 2**32
        assert checked.segment(syn, "A", 21, ack, OK[20:])[0][TCP].flags == "R"
    assert checked.state() == ("up", None)


def test_a_late_answer_does_not_count_for_the_next_check():
    checked, late = Checked(path="/", fall=2), None
    for _ in range(4):
        syn = checked.tick()
        (request,) = checked.segment(syn, "SA", 0, syn.seq + 1)
        if late:
            checked.segment(syn, "FA", 1, late, OK)
        late = request.seq + len(request.load)
    assert checked.state()[0] == "refusing"


@pytest.mark.parametrize(
    ("health", "sent", "answer", "state"),
    [
        ({"send": "ping"}, b"ping", UDP() / b"anything", "up"),
        ({"send": ""}, b"", UDP(), "up"),
        ({"send_hex": "00 ff", "expect": "pong"}, b"\0\xff", UDP() / b"a pong!", "up"),
        ({"send": "ping", "expect_hex": "00ff"}, b"ping", UDP() / b"pong", "refusing"),
        ({"send": "ping"}, b"ping", ICMP(type=3, code=3), "refusing"),
        ({"send": "ping"}, b"ping", None, "silent"),
    ],
)
def test_a_udp_check_goes_by_the_answer(health, sent, answer, state):
    checked = Checked("udp", **health)
    for _ in range(5):
        probe = checked.tick()
        assert (
            bytes(probe.payload)
            == bytes(IP(src=probe.src, dst=VIP4) / UDP(sport=probe.sport, dport=80) / sent)[20:]
        )
        if isinstance(answer, UDP):
            checked.answer(probe, UDP(sport=80, dport=probe.sport) / answer.payload)
        elif answer:
            checked.answer(probe, answer / bytes(probe))
    assert checked.state()[0] == state


@pytest.mark.parametrize("keys", [{"health": False}, {"protocol": "udp"}])
def test_a_server_without_checks_is_not_shown_as_up(keys):
    service = {"vip": VIP4, "port": 80, "backends": [{"sid": "fc00::1"}]} | keys
    (server,) = balance.servers(Router(config(services=[service])))
    assert (server.health, server.takes_new_flows) == ("unchecked", True)


@pytest.mark.parametrize(
    ("health", "text"),
    [
        ({"path": "healthz"}, 'like "/healthz"'),
        ({"path": "/a HTTP/1.0\r\nX: y"}, "%XX"),
        ({"path": "/", "host": "a\r\nX: y"}, "www.example.com"),
        ({"status": 200}, "add path"),
        ({"path": "/", "status": 99}, "200-599"),
        ({"path": "/", "send": "x"}, "keep one"),
        ({"expect": "x"}, "add `send`"),
        ({"send_hex": "0"}, "two hexadecimal digits"),
        ({"send": "x"}, "add its `port`"),
        ({"send": "é" * 600, "port": 53}, "at most 1024 bytes"),
    ],
)
def test_a_wrong_check_is_named(health, text):
    with pytest.raises(InputError, match=text):
        Checked(**health)


def bypass(cluster, name, to):
    """The host's answers to those addresses go straight onto the network."""
    server = cluster.servers[name]
    through = server.receive

    def receive(frame, port="up"):
        if port == "app" and to(frame[38:54]):
            cluster.in_flight.append(frame)
        else:
            through(frame, port)

    server.receive = receive
    return lambda: vars(server).pop("receive")


@pytest.mark.parametrize("mode", ["6lb", "shell", "least-loaded"])
@pytest.mark.parametrize("only_clients", [False, True])
def test_a_server_whose_answers_bypass_its_agent_is_down_and_both_say_why(
    mode, only_clients, caplog
):
    cluster = Cluster(mode)
    fix = bypass(cluster, "s1", lambda address: address == cluster.client or not only_clients)
    for _ in range(9):
        cluster.send(cluster.open(20), ACK)
        cluster.advance(1)
    assert cluster.health() == ["refusing", "up", "up", "up"]
    assert "do not pass the agent, so its connections fail" in caplog.text
    assert "is down: its application's answers do not pass its agent" in caplog.text
    assert len(cluster.send(cluster.open(20))) == 20
    fix()
    cluster.advance(35)
    assert cluster.health() == ["up"] * 4
