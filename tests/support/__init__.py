"""What the tests share: the reference router, packets, and how a test that cannot run ends."""

import functools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrSegmentRouting
from scapy.layers.l2 import Ether

from dataplane import Config, Router
from dataplane.testing import DEFAULT_ROUTES, PORTS

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
IN_MAC, OUT_MAC = "02:00:00:00:00:01", "02:00:00:00:01:01"
CLIENT_MAC, GATEWAY_MAC = "02:00:00:00:00:02", "02:00:00:00:01:02"
CLIENT, CLIENT4 = "2001:db8:a::2", "192.0.2.2"
FAR, FAR4 = "2001:db8:99::9", "203.0.113.9"
DATAPLANE = [sys.executable, "-m", "dataplane"]
SRH = IPv6ExtHdrSegmentRouting


def cannot_run(why):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(why)


def need(*programs):
    for program in programs:
        if not shutil.which(program):
            cannot_run(f"{program} is not installed")


def need_tun():
    if not os.access("/dev/net/tun", os.R_OK | os.W_OK):
        cannot_run("no access to /dev/net/tun")


def need_ebpf():
    need("clang")
    if os.geteuid():
        cannot_run("eBPF needs root")


def config(*routes, in0=None, out0=None, **keys):
    ports = {"in0": PORTS["in0"] | (in0 or {}), "out0": PORTS["out0"] | (out0 or {})}
    return Config(ports=ports | keys.pop("ports", {}), routes=[*routes, *DEFAULT_ROUTES], **keys)


def router(*routes, **keys):
    return Router(config(*routes, **keys))


def ip6(dst=FAR, src=CLIENT, **fields):
    return IPv6(src=src, dst=dst, **fields)


def ip4(dst=FAR4, src=CLIENT4, **fields):
    return IP(src=src, dst=dst, **fields)


def srv6(*path, left=None, **fields):
    """An IPv6 header and an SRH that visits `path`; by default it is at the first segment."""
    left = len(path) - 1 if left is None else left
    return ip6(path[-1 - left]) / SRH(addresses=list(reversed(path)), segleft=left, **fields)


def arriving(packet, dst=IN_MAC):
    return Ether(src=CLIENT_MAC, dst=dst) / packet


def leaving(packet):
    return Ether(src=OUT_MAC, dst=GATEWAY_MAC) / packet


def only(out, port):
    """The one frame that left, which must have done so by `port`."""
    assert {name: len(frames) for name, frames in out.items()} == {port: 1}
    return out[port][0]


def drops(router):
    assert_accounted(router)
    return router.counters().drops


def assert_accounted(router):
    counters = router.counters()
    came = counters.made + sum(port.received for port in counters.ports.values())
    went = counters.consumed + sum(port.sent for port in counters.ports.values())
    assert came == went + sum(counters.drops.values()) + counters.held


def dataplane(*words, status=0, **options):
    done = subprocess.run(
        [*DATAPLANE, *map(str, words)], capture_output=True, text=True, timeout=300, **options
    )
    assert done.returncode == status, done.stderr or done.stdout[-4000:]
    assert "Traceback" not in done.stderr
    return done


@functools.cache
def built_in_lab(name):
    """Its report. It runs once, for its feature's test and for the manual's."""
    return json.loads(dataplane("lab", "run", name, "--json").stdout)
