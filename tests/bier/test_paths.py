"""BIFTs that pass over dead links, and that follow the routes."""

import pytest
from scapy.layers.inet6 import UDP

from dataplane import Config, Router
from dataplane.bier import topics
from dataplane.bier.layers import BIER

from support import ip6

MAC = "02:00:00:00:00:02"
PORTS = {
    name: {"addresses": [f"2001:db8:{name}::1/64"], "neighbours": {f"2001:db8:{name}::2": MAC}}
    for name in "abcd"
}


def via(name):
    return f"2001:db8:{name}::2"


def ways(router, ids, entropy=0, length=256):
    """By BFR-id, the port of its one copy."""
    packet = BIER.to(ids, entropy=entropy, length=length) / ip6("ff3e::1") / UDP()
    out = router.process("d", packet)
    pairs = [
        (one, port)
        for port, frames in out.items()
        for frame in frames
        if BIER in frame
        for one in frame[BIER].ids()
    ]
    assert len(pairs) == len(dict(pairs))
    return dict(pairs)


def static(length=256, ports=PORTS):
    neighbours = [
        {"via": via("a"), "ids": [1, 2, 64]},
        {"via": via("b"), "ids": [2, 3, 64]},
        {"via": via("c"), "ids": [1, 2], "metric": 1},
    ]
    return Router(Config(ports=ports, bier={"neighbours": neighbours, "bitstring_length": length}))


@pytest.mark.parametrize("length", [64, 256, 1024])
def test_only_the_bits_of_a_dead_link_move(length):
    router, ids = static(length), [1, 2, 3, 64]
    before = [ways(router, ids, entropy, length) for entropy in range(20)]
    assert {one[2] for one in before} == {"a", "b"}
    router.set_link("a", False)
    for entropy in range(20):
        assert ways(router, ids, entropy, length) == {1: "c", 2: "b", 3: "b", 64: "b"}
    router.set_link("b", False)
    assert ways(router, ids, 0, length) == {1: "c", 2: "c"}
    for name in "ab":
        router.set_link(name, True)
    assert [ways(router, ids, entropy, length) for entropy in range(20)] == before


def test_a_neighbour_that_does_not_answer_is_passed_over():
    router = static(ports=PORTS | {"a": {"addresses": ["2001:db8:a::1/64"]}})
    assert ways(router, [1]) == {}
    router.advance(4)
    assert ways(router, [1]) == {1: "c"}
    assert topics.bift.function(router.core).document["bift"][:2] == [
        {"ids": [1], "via": via("a"), "dev": "a", "backup": False, "up": False},
        {"ids": [1], "via": via("c"), "dev": "c", "backup": True, "up": True},
    ]


def test_a_bfr_id_goes_where_its_prefix_does():
    prefixes = {"1": "fc00:1::1", "2": "fc00:2::1/128", "3": via("c")}
    routes = [f"fc00::/16 via {via('a')}"]
    router = Router(Config(ports=PORTS, routes=routes, bier={"prefixes": prefixes}))
    assert ways(router, [1, 2, 3]) == {1: "a", 2: "a", 3: "c"}
    router.apply([f"route add fc00:2::/32 via {via('b')}"])
    assert ways(router, [1, 2, 3]) == {1: "a", 2: "b", 3: "c"}
    router.apply([f"route add fc00:2::/32 via {via('c')} metric 2000"])
    router.set_link("b", False)
    assert ways(router, [2]) == {2: "c"}
    router.apply([f"route add fc00:1::/32 nexthop via {via('a')} nexthop via {via('c')}"])
    assert {ways(router, [1], entropy)[1] for entropy in range(20)} == {"a", "c"}
    router.apply(["route add blackhole fc00:1::1/128"])
    assert ways(router, [1, 3]) == {3: "c"}
