import re

import pytest

from dataplane import InputError, balance

from support import router

VIP = "2001:db8:f::1"
SERVICE = {"vip": VIP, "port": 80, "backends": [{"sid": "fc00::a"}]}
AGENT = {"sid": "fc00::a", "vip": VIP, "port": 80, "via": "2001:db8:b::2"}
HOOKS = {"start": "true", "stop": "true"}


def servers(count):
    return [{"sid": f"fc00::1:{number:x}"} for number in range(count)]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"mode": "6lb", "protocol": "udp"}, "use maglev for UDP"),
        ({"candidates": 3}, "candidates: mode maglev has no use for it"),
        ({"mode": "shell", "hash": "source"}, "hash: mode shell has no use for it"),
        ({"mode": "shell", "candidates": 9}, "candidates"),
        ({"mode": "shell", "buckets": 1 << 24}, "multiply to over"),
        ({"buckets": (1 << 24) + 1}, "16777216"),
        ({"backends": servers(16001)}, "at most 16000"),
        ({"table": "rendezvous", "buckets": 1 << 24, "backends": servers(1025)}, "multiply to"),
        ({"backends": [{"sid": "fc00::a", "weight": 65536}]}, "65535"),
        ({"mode": "shell", "history": 8}, "equal to 7"),
        ({"timeout": 28801}, "28800"),
        ({"scale": HOOKS}, "scale: mode maglev has no use for it"),
        ({"mode": "chain", "scale": HOOKS | {"least": 2}}, "more instances than"),
        ({"mode": "chain", "scale": HOOKS | {"stop": []}}, "write a command here"),
        ({"mode": "chain", "backends": [{"sid": "fc00::a", "weight": 2}]}, "weights of 0 or 1"),
        ({"mode": "chain", "backends": servers(63)}, "at most 62"),
        ({"protocol": "udp", "health": True}, "add the `port`"),
        ({"health": {"source": "192.0.2.1"}}, "use an IPv6 address"),
        ({"health": {"intervall": 1}}, "intervall"),
    ],
)
def test_a_wrong_service_is_named(keys, message):
    with pytest.raises(InputError, match=rf"services\[0\].*{re.escape(message)}"):
        router(services=[SERVICE | keys])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"via": None}, "leads to no application"),
        ({"dev": "eth9"}, "there is no port 'eth9'"),
        ({"threshold": -1}, 'a whole number, or "dynamic"'),
        ({"threshold": True}, 'a whole number, or "dynamic"'),
        ({"load": "counter"}, "give both, or neither"),
        ({"load": "counter", "file": "load"}, "not an absolute path"),
        ({"netns": "/run/netns/a"}, "goes with load"),
        ({"sid": VIP}, "is the VIP"),
        ({"sid": "fc00::b"}, "out0 has an agent for [2001:db8:f::1]:80 already"),
    ],
)
def test_a_wrong_agent_is_named(keys, message):
    with pytest.raises(InputError, match=rf"agents.*\[1\].*{re.escape(message)}"):
        router(agents=[AGENT, AGENT | keys])


@pytest.mark.parametrize(("key", "most"), [("capacity", 1 << 28), ("agent_capacity", 1 << 26)])
def test_a_flow_table_has_a_bound(key, most):
    with pytest.raises(InputError, match=rf"flows\.{key}.*{most}"):
        router(flows={key: most + 1})


@pytest.mark.long
def test_the_most_servers_are_taken():
    balancer = router(services=[SERVICE | {"backends": servers(16000)}])
    assert sum(one.takes_new_flows for one in balance.servers(balancer)) == 16000
