"""hash = "xor", against its definition."""

import random
from ipaddress import IPv6Address, ip_address

import pytest
from scapy.layers.inet import TCP
from scapy.layers.inet6 import IPv6

from dataplane import balance
from dataplane.balance.ports import endpoint

from support import ip4, ip6, only, router

BACKENDS = [{"sid": f"fc00:{n}::1"} for n in range(1, 40)]


def fold(client, vip, client_port, width):
    def wide(address):
        return int(address) | (0xFFFF << 32) * (address.version == 4)

    bits, folded = wide(client) << 168 | wide(vip) << 40 | 6 << 32 | client_port << 16 | 80, 0
    while bits:
        bits, folded = bits >> width, folded ^ bits % 2**width
    return folded


@pytest.mark.long
@pytest.mark.parametrize("width", range(1, 25))
def test_the_bucket_is_the_xor_of_the_flows_words(width):
    rng = random.Random(width)
    vips = [IPv6Address(1 << 125 | rng.getrandbits(125)), ip_address("203.0.113.80")]
    common = {"port": 80, "hash": "xor", "buckets": 2**width, "backends": BACKENDS[:1]}
    tested = router(services=[common | {"vip": vip} for vip in vips])
    for vip in vips * 50:
        client, port = type(vip)(rng.getrandbits(vip.max_prefixlen)), rng.randrange(1, 65536)
        found = balance.where(tested, endpoint(client, port), endpoint(vip, 80))
        assert found.bucket == fold(client, vip, port, width)


@pytest.mark.parametrize("vip", ["2001:db8:f::1", "203.0.113.80"])
@pytest.mark.parametrize("mode", ["maglev", "6lb", "shell"])
def test_packets_follow_it(mode, vip):
    tested = router(
        services=[{"vip": vip, "port": 80, "mode": mode, "hash": "xor", "backends": BACKENDS}]
    )
    header = ip6(vip) if ":" in vip else ip4(vip)
    for port in range(40000, 40100):
        ends = endpoint(ip_address(header.src), port), endpoint(ip_address(vip), 80)
        first = balance.where(tested, *ends).candidates[0]
        for flags in "SAA":
            segment = TCP(sport=port, flags=flags, options=[("Timestamp", (1, 2))])
            assert only(tested.process("in0", header / segment), "out0")[IPv6].dst == first
