import numpy as np
import pytest
from scapy.layers.inet import TCP, UDP

from dataplane import Drop, Route, behaviour

from support import FAR, SRH, drops, ip4, ip6, leaving, only, router, srv6

SID = "fc00::e"


def run(function, packets, prefix="fd00::/8"):
    tested = router(Route(prefix, action=behaviour("Test", batch=True)(function)()))
    return tested.process("in0", packets), tested


def test_end_in_numpy_equals_end_in_c():
    def end(batch):
        batch.drop(batch.srh.segments_left == 0, "no_segments_left")
        batch.srh.segments_left -= 1
        batch.ipv6.destination = batch.srh.segment(batch.srh.segments_left)

    paths = [[SID, *(f"fc00:{n}::1" for n in range(1, count)), FAR] for count in range(1, 7)]
    packets = [*(srv6(*path) / UDP() for path in paths), ip6(SID) / UDP()] * 50
    ours, tested = run(end, packets, SID)
    built_in = router(f"{SID} encap seg6local action End").process("in0", packets)
    assert list(map(bytes, ours["out0"])) == list(map(bytes, built_in["out0"]))
    assert drops(tested) == {"no_segments_left": 50}


def test_the_views_are_the_engines_own_buffers():
    def scribble(batch):
        for packet in batch:
            assert not packet.flags.owndata
            packet[-1] = len(batch) - 1

    out, _ = run(scribble, [ip6("fd00::1") / b"x"] * 300)
    assert [bytes(frame)[-1] for frame in out["out0"]] == [255] * 256 + [43] * 44


def test_a_missing_header_reads_as_zeros_and_ignores_writes():
    seen = {}

    def look(batch):
        batch.tcp.window = 7
        batch.srh.tag = 9
        seen.update(tcp=batch.tcp.window.tolist(), present=batch.tcp.present.tolist())
        seen.update(far=batch.srh.segment(200).tobytes(), before=batch.srh.segment(-1).tobytes())

    packets = [ip6("fd00::1") / one for one in (TCP(), UDP(), SRH(addresses=["fd00::1"]))]
    packets.append(ip6("fd00::1", nh=6) / bytes(19))
    out, _ = run(look, packets)
    assert seen == {
        "tcp": [7, 0, 0, 0],
        "present": [True, False, False, False],
        "far": bytes(64),
        "before": bytes(64),
    }
    assert bytes(out["out0"][1]) == bytes(leaving(ip6("fd00::1", hlim=63) / UDP()))


def test_ipv4_is_rerouted_and_its_header_checksum_fixed():
    def redirect(batch):
        batch.drop(batch.ipv4.source == batch.address("192.0.2.66"), "unwanted")
        batch.ipv4.destination = "203.0.113.1"

    out, tested = run(redirect, [ip4("10.0.0.1", "192.0.2.66"), ip4("10.0.0.1")], "10.0.0.0/8")
    assert bytes(only(out, "out0")) == bytes(leaving(ip4("203.0.113.1", ttl=63)))
    assert drops(tested) == {"unwanted": 1}


def test_headers_can_be_pushed_and_pulled():
    def wrap(batch):
        lengths = batch.lengths
        batch.push(40)
        batch.header([("all", "V40")]).all = np.void(bytes(ip6(nh=41)))
        batch.header([("length", ">u2")], 4).length = lengths

    inner = ip6("fd00::1") / UDP()
    assert bytes(only(run(wrap, inner)[0], "out0")) == bytes(
        leaving(ip6() / ip6("fd00::1", hlim=63) / UDP())
    )
    out, _ = run(lambda batch: batch.push(-40), ip6("fd00::1") / ip4())
    assert bytes(only(out, "out0")) == bytes(leaving(ip4(ttl=63)))


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda batch: 1 / 0, "Test_raised"),
        (lambda batch: batch.ipv6.no_such_field, "Test_raised"),
        (lambda batch: Drop("ignored"), "Test_raised"),
        (lambda batch: batch.push(2000), "no_headroom"),
        (lambda batch: batch.push(-41), "truncated"),
        (lambda batch: setattr(batch.ipv6, "payload_length", 999), "truncated"),
    ],
)
def test_a_failing_batch_is_dropped_and_the_router_goes_on(function, reason):
    out, tested = run(function, [ip6("fd00::1"), ip6(), ip6("fd00::2")])
    only(out, "out0")
    assert drops(tested) == {reason: 2}
