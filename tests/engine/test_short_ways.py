"""Whatever is done another way for speed gives the same frames."""

import random
from ipaddress import IPv4Network

import pytest
from scapy.layers.inet import TCP, UDP, IPOption_NOP
from scapy.layers.inet6 import IPv6ExtHdrHopByHop

from dataplane.bench import cases
from dataplane.bench.ours import Ours
from dataplane.engine.native import lib

from support import arriving, ip4, ip6, router, srv6

VIPS = ["2001:db8:f::1", "2001:db8:f::2", "203.0.113.1"]
BACKENDS = [{"sid": f"fc00:5::{n}"} for n in range(1, 6)]


def busy_router():
    kinds = [(80, "tcp", "maglev"), (81, "tcp", "shell"), (82, "tcp", "6lb"), (80, "udp", "maglev")]
    return router(
        "fd00:1::/32 encap seg6 mode inline segs fc00:1::1,fc00:2::1",
        "fd00:2::/32 encap seg6 mode encap segs fc00:1::1",
        "10.2.0.0/16 encap seg6 mode encap segs fc00:1::1",
        "unreachable 10.3.0.0/16",
        "fc00:9::e encap seg6local action End",
        srv6={"source": "2001:db8:b::1"},
        icmp={"burst": 1000},  # different flows may spend it in another order
        services=[
            {"vip": vip, "port": port, "protocol": protocol, "mode": mode, "backends": BACKENDS}
            for vip in VIPS
            for port, protocol, mode in kinds
        ],
    )


def traffic(draw):
    frames, targets = (
        [],
        [*VIPS, *VIPS[:1] * draw.choice([0, 40]), "fd00:1::1", "fd00:2::1", "fd00:3::1"],
    )
    targets += ["10.1.0.1"] * draw.choice([1, 40]) + ["10.2.0.1", "10.3.0.1", "192.0.2.1"]
    for _ in range(400):
        target, port = draw.choice(targets), draw.choice([80] * 9 + [81, 82, 83])
        header = (ip6 if ":" in target else ip4)(target)
        if ":" in target and draw.random() < 0.2:
            odd = [ip6(target, hlim=1), ip6(target, src="fe80::1"), header / IPv6ExtHdrHopByHop()]
            header = draw.choice([*odd, srv6("fc00:9::e", target)])
        elif ":" not in target and draw.random() < 0.3:
            odd = [
                {"ttl": 1},
                {"chksum": 1},
                {"len": 999},
                {"len": 20},
                {"flags": "MF"},
                {"frag": 1},
            ]
            odd += [{"src": one} for one in ("127.0.0.1", "224.0.0.1", "0.0.0.0", "169.254.0.1")]
            header = ip4(target, **draw.choice([*odd, {"options": IPOption_NOP()}, {"ttl": 2}]))
        stamps = [("NOP", None), ("NOP", None), ("Timestamp", (1, draw.randrange(4)))]
        segment = TCP(
            sport=draw.randrange(20), dport=port, flags=draw.choice("AAAAAASF"), options=stamps
        )
        frames.append(bytes(arriving(header / draw.choice([segment] * 4 + [UDP(dport=port)]))))
    return frames


def in_any_order(out):
    """The router numbers its own ICMP errors in the order in which it makes them."""

    def plain(frame):
        is_own = frame[12:14] == b"\x08\x00" and frame[26:30] == bytes([192, 0, 2, 1])
        return frame[:18] + frame[20:24] + frame[26:] if is_own else frame

    return {port: sorted(map(plain, sent)) for port, sent in out.items()}


@pytest.mark.parametrize("seed", range(4))
def test_traced_frames_take_the_long_way_to_the_same_end(seed):
    frames, fast, slow = traffic(random.Random(seed)), busy_router(), busy_router()
    for _ in range(2):
        slow.trace(len(frames))
        expected = {}
        for frame in frames:
            for port, sent in slow.process("in0", frame).items():
                expected[port] = expected.get(port, []) + sent
        out = {}
        for at in range(0, len(frames), 20):
            for port, sent in fast.process("in0", frames[at : at + 20]).items():
                out[port] = out.get(port, []) + sent
        assert in_any_order(out) == in_any_order(expected)
        assert fast.counters().drops == slow.counters().drops


@pytest.mark.parametrize("target", ["fd00:1::1", "fd00:2::1", "fd00:3::1", VIPS[0]])
def test_a_flow_keeps_its_order_though_its_packets_take_different_ways(target):
    draw, tested = random.Random(1), busy_router()
    headers = [ip6(target)] * 9 + [ip6(target) / IPv6ExtHdrHopByHop()]
    frames = [
        bytes(arriving(draw.choice(headers) / TCP(flags=draw.choice("AAAAF")) / number.to_bytes(2)))
        + bytes(draw.random() < 0.05)
        for number in range(300)
    ]
    sent = tested.process("in0", frames)["out0"]
    assert [int.from_bytes(frame[-2:]) for frame in sent] == list(range(300))


def test_a_large_table_is_looked_up_in_stages_with_the_same_result():
    side = Ours(cases.large_table(6000))
    assert side.router.core.workers.tables.fibs[0].ipv6.large
    for _ in range(8):
        assert side.measure(256)


def test_so_is_one_of_ipv4():
    draw = random.Random(1)
    nets = {IPv4Network((draw.randrange(11 << 16, 100 << 16) << 8, 24)) for _ in range(20_000)}
    tested = router(*(f"{net} via 192.0.2.2" for net in nets))
    assert tested.core.workers.tables.fibs[0].ipv4.large
    some = [net[7] for net in list(nets)[:100]]
    others = [
        one for one in (address + 256 for address in some) if IPv4Network((one - 7, 24)) not in nets
    ]
    out = tested.process("in0", [bytes(arriving(ip4(str(one)))) for one in some + others])
    assert [frame[30:34] for frame in out["in0"]] == [one.packed for one in some]
    assert len(out["out0"]) == len(others)


@pytest.mark.parametrize("vectors", range(lib.dp_best_vectors() + 1))
@pytest.mark.parametrize("peerstrings", [0, 2])
def test_each_kind_of_vector_code_replicates_rightly(vectors, peerstrings):
    side = Ours(cases.bier(peerstrings))
    side.router.core.tables.graph.units["bier"].scope.value.c.vectors = vectors
    assert side.measure(256)  # which checks every byte
