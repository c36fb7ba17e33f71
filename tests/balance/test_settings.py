import re

import pytest

from dataplane import InputError

from support import router

VIP = "2001:db8:f::1"
SERVICE = {"vip": VIP, "port": 80, "backends": [{"sid": "fc00::a"}]}
AGENT = {"sid": "fc00::a", "vip": VIP, "port": 80, "via": "2001:db8:b::2"}
HOOKS = {"start": "true", "stop": "true"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"mode": "6lb", "protocol": "udp"}, "use maglev for UDP"),
        ({"candidates": 3}, "candidates: mode maglev has no use for it"),
        ({"mode": "shell", "hash": "source"}, "hash: mode shell has no use for it"),
        ({"mode": "shell", "candidates": 9}, "candidates"),
        ({"mode": "shell", "buckets": 1 << 24}, "multiply to over"),
        ({"scale": HOOKS}, "scale: mode maglev has no use for it"),
        ({"mode": "chain", "scale": HOOKS | {"least": 2}}, "more instances than"),
        ({"mode": "chain", "scale": HOOKS | {"stop": []}}, "write a command here"),
        ({"mode": "chain", "backends": [{"sid": "fc00::a", "weight": 2}]}, "weights of 0 or 1"),
        ({"mode": "chain", "backends": [{"sid": f"fc00::{n}"} for n in range(63)]}, "at most 62"),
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
