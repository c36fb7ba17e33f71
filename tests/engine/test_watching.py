import pytest
from scapy.layers.inet import ICMP, TCP, UDP
from scapy.layers.inet6 import ICMPv6EchoRequest

from dataplane import InputError
from dataplane.engine.observe import watching

from support import FAR, arriving, ip4, ip6, router, srv6

PACKETS = {
    "tcp": ip6() / TCP(sport=1000, dport=80),
    "udp": ip4() / UDP(sport=80, dport=9),
    "ping6": ip6("2001:db8:98::1") / ICMPv6EchoRequest(),
    "ping4": ip4("203.0.113.200") / ICMP(),
    "inserted": srv6("fc00::1", "fd00::5") / TCP(sport=1, dport=443),
    "tunnel": srv6("fc00::1") / ip4("198.18.0.1") / UDP(sport=1, dport=53),
}


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("", "tcp udp ping6 ping4 inserted tunnel"),
        ("dev out0", ""),
        ("port 80", "tcp udp"),
        ("tcp and port 80 dev in0", "tcp"),
        ("icmp", "ping6 ping4"),
        (f"host {FAR}", "tcp"),
        ("net 2001:db8:98::/47", "tcp ping6"),
        ("net 203.0.113.128/25", "ping4"),
        ("host fd00::5 port 443", "inserted"),
        ("host 198.18.0.1 udp", "tunnel"),
        ("host fc00::1 port 53", "tunnel"),
    ],
)
def test_a_filter_chooses_the_same_frames_for_a_trace_and_a_capture(text, names):
    tested, frames = router(), {bytes(arriving(one)): name for name, one in PACKETS.items()}
    tested.trace(10, text)
    with watching.capturing(tested.core.context, text) as capture:
        tested.process("in0", [*frames])
        received = [frames[data] for _, _, sent, data in capture.take() if not sent]
    assert received == names.split()
    assert len(tested.traces()) == len(received)


def test_a_filter_reads_nothing_beyond_a_cut_frame():
    tested, whole = router(), bytes(arriving(PACKETS["tunnel"]))
    with watching.capturing(tested.core.context, "host 198.18.0.1 port 53") as capture:
        tested.process("in0", [whole[:length] for length in range(1, len(whole))])
        assert capture.take() == []


def test_a_full_capture_counts_what_it_misses_and_loses_no_frame(monkeypatch):
    monkeypatch.setattr(watching, "_BUFFER", 1000)
    tested = router()
    with watching.capturing(tested.core.context, "") as capture:
        assert len(tested.process("in0", [PACKETS["tcp"]] * 20)["out0"]) == 20
        assert (len(capture.take()), capture.missed) == (10, 30)
        with (
            pytest.raises(InputError, match="another capture"),
            watching.capturing(tested.core.context, ""),
        ):
            pass
        tested.process("in0", PACKETS["tcp"])
        assert [sent for _, _, sent, _ in capture.take()] == [False, True]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("src ::1", "no word 'src'"),
        ("port in0", "write `dev`"),
        ("tcp udp", "one of each"),
        ("dev x", "port"),
    ],
)
def test_a_bad_filter_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        router().trace(1, text)
