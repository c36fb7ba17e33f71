"""Each limit is accepted at its edge, and refused beyond it with a message that names it."""

import copy
import math
import os
from pathlib import Path

import pytest

from dataplane import Config, InputError, Route, behaviour
from dataplane.bier import Socket
from dataplane.engine.observe.capture import PcapWriter, map_capture, read_capture
from dataplane.files.storage import MAX_FILE_BYTES, parse_json, parse_toml
from dataplane.inputs import parse_rate, parse_seconds, split_words

from support import arriving, assert_accounted, config, ip6, router

FRAME = bytes(arriving(ip6()))
TUNNEL = "fd00::/64 encap seg6 mode encap segs "
KEYS = {
    "ports": {"wan": {}},
    "icmp": {},
    "srv6": {},
    "bier": {"id": 1, "reliable": {"sids": "fc00:{id}::1", "retry": 3600, "aggregation": 0}},
    "impair": {"out0": {}},
    "meter": {"ports": ["in0"]},
    "mobility": {"buffer": {}},
}


@behaviour("Pass", batch=True)
def passing(batch):
    pass


def sids(count):
    return [f"fc00::{number + 1:x}" for number in range(count)]


def with_key(path, value):
    *tables, key = path.split(".")
    table = keys = {name: copy.deepcopy(KEYS[name]) for name in tables[:1]}
    for name in tables:
        table = table[name]
    table[key] = value
    return router(**keys)


@pytest.mark.parametrize(
    ("path", "most"),
    {
        "workers": 32,
        "ports.wan.mtu": 65535,
        "ports.wan.vlan": 4094,
        "icmp.rate": 10**9,
        "icmp.burst": 10**6,
        "srv6.proxy_flows": 2**24,
        "bier.id": 65535,
        "bier.bift_id": 2**20 - 1,
        "bier.ttl": 255,
        "bier.mtu": 65535,
        "bier.reliable.retries": 255,
        "bier.reliable.peer_tries": 100,
        "bier.reliable.retry": 3600,
        "bier.reliable.source_hold": 3600,
        "bier.reliable.timeout": 3600,
        "bier.reliable.repair_rate": 10**9,
        "bier.reliable.flows": 4096,
        "bier.reliable.window": 32768,
        "impair.out0.delay": 3600,
        "impair.out0.jitter": 3600,
        "impair.out0.queue": 2**30,
        "impair.out0.burst": 10**9,
        "impair.out0.burst_seconds": 3600,
        "meter.pairs": 65536,
        "mobility.overdue": 10**6,
        "mobility.buffer.packets": 8192,
        "mobility.buffer.bytes": 2**32,
        "mobility.buffer.seconds": 3600,
        "mobility.buffer.release_rate": 10**9,
    }.items(),
)
def test_a_number_ends_at_its_limit(path, most):
    made = with_key(path, most)
    made.process("in0", FRAME)
    assert_accounted(made)
    with pytest.raises(InputError, match=rf"{path}: .* {most}$"):
        with_key(path, most + 1)
    for wild in (2**64 + 1, -(2**64), 1e300, math.inf, math.nan):
        with pytest.raises(InputError, match=path):
            with_key(path, wild)


def nested(depth):
    return "[" * (depth - 1) + "]" * (depth - 1)


def toml(text):
    return parse_toml(f"version = 1\n{text}", 1)


COUNTED = {
    "ports": (1024, lambda n: Config(ports={f"p{one}": {} for one in range(n)})),
    "hooks": (32, lambda n: router(in0={"ingress": ["Pass"] * n}, plugins=[passing])),
    "metric": (2**32 - 1, lambda n: config(f"::/0 dev in0 metric {n}")),
    "route mtu": (65535, lambda n: config(f"::/0 dev in0 mtu {n}")),
    "weight": (256, lambda n: config(f"::/0 nexthop dev in0 weight {n}")),
    "paths": (256, lambda n: router("::/0" + " nexthop dev in0" * n)),
    "metrics": (256, lambda n: router(*(f"fd00::/8 dev in0 metric {one}" for one in range(n)))),
    "segments": (64, lambda n: router(TUNNEL + ",".join(sids(n)))),
    "tag": (65535, lambda n: router(f"{TUNNEL}fc00::1 tag {n}")),
    "srh": (1280, lambda n: router(f"{TUNNEL}{','.join(sids(64))} tlvs 124:{'00' * (n - 1034)}")),
    "branches": (
        256,
        lambda n: router(" branch ".join(["fc01::1 action End.Replicate", *sids(n)])),
    ),
    "keys": (
        256,
        lambda n: config(srv6={"hmac_keys": [{"id": one + 1, "secret": "s"} for one in range(n)]}),
    ),
    "secret": (1024, lambda n: config(srv6={"hmac_keys": [{"id": 1, "secret": "s" * n}]})),
    "range": (
        65535,
        lambda n: config(bier={"neighbours": [{"via": "fe80::1", "ids": [f"9-{n}"]}]}),
    ),
    "traces": (1024, lambda n: router().trace(n)),
    "clock": (2**32, lambda n: router().advance(n)),
    "toml lists": (32, lambda n: toml(f"a = {nested(n)}")),
    "toml keys": (32, lambda n: toml(".".join("a" * n) + " = 1")),
    "json lists": (32, lambda n: parse_json(f'{{"a": {nested(n)}}}')),
    "digits": (40, lambda n: toml(f"a = [{'9' * n}]")),
    "quoted line": (65536, lambda n: split_words("'a'".ljust(n))),
}


@pytest.mark.parametrize("name", COUNTED)
def test_a_count_ends_at_its_limit(name):
    most, make = COUNTED[name]
    make(most)
    with pytest.raises(InputError, match=rf"(at most|to|than|at) {most}\b"):
        make(most + 1)


def neighbours(count, ids):
    return config(bier={"neighbours": [{"via": "fe80::1", "ids": ids}] * count})


BEYOND = {
    "endless key": ("32 levels", lambda: toml("a" + ".'a'" * 10**5 + " = 1")),
    "endless list": ("32 levels", lambda: toml(f"a = {nested(10**5)}")),
    "endless number": ("40 digits", lambda: toml("a = " + "9" * 5000)),
    "endless hex": ("40 digits", lambda: toml("a = 0x" + "f" * 5000)),
    "endless json": ("40 digits", lambda: parse_json(f'{{"a": {"9" * 5000}}}')),
    "endless rate": ("1e15", lambda: parse_rate("1" * 10**6 + "x")),
    "endless delay": ("3600", lambda: parse_seconds("1" * 10**6 + "x")),
    "endless key id": ("hmac", lambda: config(f"{TUNNEL}fc00::1 hmac 0x{'f' * 5000}")),
    "negative metric": ("use 0 to", lambda: Route("::/0", dev="in0", metric=-1)),
    "ids of a list": ("65535 ids", lambda: neighbours(1, ["1-65535"] * 5000)),
    "ids in all": ("4194304 ids", lambda: neighbours(65, ["1-65535"])),
    "list": ("65536 items", lambda: config(srv6={"domain": ["::/0"] * 65537})),
    "routes": ("4000000 routes", lambda: toml("routes = [" + '"",\n' * 4_000_001 + "]")),
    "cache": ("4194304", lambda: with_key("bier.reliable.cache", 2**22 + 1)),
    "timeout": ("0 or more", lambda: Socket(with_key("bier.id", 1)).settimeout(math.nan)),
    "locations": (
        "16384 items",
        lambda: config(mobility={"locations": dict.fromkeys(sids(16385), "m")}),
    ),
    "next hops": (
        "16384 next hops",
        lambda: router(in0={"neighbours": dict.fromkeys(sids(16383), "02:00:00:00:00:09")}),
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", BEYOND)
def test_what_lies_beyond_a_limit_is_refused_briefly(name):
    words, make = BEYOND[name]
    with pytest.raises(InputError, match=words) as refusal:
        make()
    assert len(str(refusal.value)) < 500


def test_routes_are_counted(monkeypatch):
    running = router()
    monkeypatch.setattr("dataplane.engine.rib.transaction.MAX_ROUTES", 20)
    with pytest.raises(InputError, match="a routing table has at most 20 prefixes;"):
        running.apply([f"route add fd00:{number}::/64 dev in0" for number in range(20)])


def test_a_refused_reload_uses_up_no_routing_tables(monkeypatch):
    monkeypatch.setattr("dataplane.engine.rib.tables.MAX_TABLES", 3)
    running = router()
    with pytest.raises(InputError, match="at most 3 routing tables"):
        running.reconfigure(config(*(f"::/0 dev in0 table {number}" for number in (1, 2, 3))))
    running.reconfigure(config("::/0 dev in0 table 4"))
    assert "out0" in running.process("in0", FRAME)


def test_a_file_that_is_too_large_is_not_read(tmp_path):
    with open(tmp_path / "large", "wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="larger than 256 MB"):
        Config.load(tmp_path / "large")
    with pytest.raises(InputError, match="larger than 256 MB"):
        config(plugins=[tmp_path / "large"])


def test_a_capture_may_exceed_memory_or_be_a_pipe(tmp_path):
    with open(tmp_path / "huge", "wb") as file:
        PcapWriter(file, nanoseconds=False).write(0, FRAME)
        file.truncate(1 << 36)
    assert next(read_capture(map_capture(tmp_path / "huge"))) == (0, FRAME)
    (tmp_path / "huge").unlink()
    out, into = os.pipe()
    with open(out), open(into, "wb") as file:
        PcapWriter(file, nanoseconds=False).write(0, FRAME)
        file.close()
        assert [*read_capture(map_capture(Path(f"/dev/fd/{out}")))] == [(0, FRAME)]
    with pytest.raises(InputError, match="not a pcap"):
        map_capture(Path("/dev/zero"))


@pytest.mark.parametrize(
    "keys", [[{"id": 1, "secret": "hush" * 300}], [{"id": 1, "secret": "hush"}] * 300]
)
def test_a_refusal_shows_no_secret(keys):
    with pytest.raises(InputError, match="at most") as refusal:
        config(srv6={"hmac_keys": keys})
    assert "hush" not in str(refusal.value)
