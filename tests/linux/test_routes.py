"""The router's table follows the kernel's."""

import json
import os
import random
import socket
from contextlib import suppress
from ipaddress import ip_address, ip_network

import pytest

from dataplane import Config, Drop, behaviour
from dataplane.engine.observe.routes import RouteReader

from support.linux_router import FAR, NEAR
from support.traffic import wait_until

pytestmark = pytest.mark.live
LINKS = {"eth0": 1, "eth1": 2}
REFUSALS = {"blackhole": "blackhole", "unreachable": "unreachable", "prohibit": "prohibited"}


def our_routes(site):
    """By prefix and metric, the paths of the first route. Linux's listing may leave others out."""
    found, cursor = {}, []
    while cursor is not None:
        with site.router.core.context.lock:
            records, cursor = RouteReader(site.router.core.tables).page(cursor)
        for one in (
            one for one in records if one["origin"] == "linux" and "dev lo" not in one["line"]
        ):
            paths = sorted((path["path"], path["weight"]) for path in one["paths"])
            found.setdefault((one["prefix"], one["metric"]), paths)
    return found


def path_of(hop):
    via = hop.get("gateway") or hop.get("via", {}).get("host")
    return f"via {via} dev {hop['dev']}" if via else f"dev {hop['dev']}"


def kernel_routes(site):
    found = {}
    for version, default in ((4, "0.0.0.0/0"), (6, "::/0")):
        for one in json.loads(site.box.run(f"ip -{version} -j route").stdout):
            if one["dst"].startswith("fe80") or (one.get("dev") == "lo" and "type" not in one):
                continue
            paths = (
                [(f"route refuses: {REFUSALS[one['type']]}", 1)]
                if "type" in one
                else sorted((path_of(x), x.get("weight", 1)) for x in one.get("nexthops", [one]))
            )
            prefix = str(ip_network(one["dst"].replace("default", default)))
            paths = paths if paths[1:] else [(paths[0][0], 1)]
            found.setdefault((prefix, one.get("metric", 0)), paths)
    return found


def await_equal(site, seconds=10):
    with suppress(AssertionError):
        wait_until(lambda: our_routes(site) == kernel_routes(site), seconds)
    ours, kernels = our_routes(site), kernel_routes(site)
    differing = (one for one in ours | kernels if ours.get(one) != kernels.get(one))
    assert {one: (ours.get(one), kernels.get(one)) for one in differing} == {}


class Commands:
    """Random lines for `ip`. The kernel refuses many."""

    def __init__(self, seed):
        self.chance = chance = random.Random(seed)
        self.prefixes = [
            ip_network(
                (int(ip_address(base)) | chance.getrandbits(10) << shift, length), strict=False
            )
            for base, shift, lengths in (
                ("100.0.0.0", 14, range(8, 19)),
                ("fd00::", 102, range(16, 27)),
            )
            for length in chance.choices(lengths, k=15)
        ]

    def via(self, version):
        (dev, link), host = self.chance.choice([*LINKS.items()]), self.chance.randint(3, 5)
        address = f"10.0.{link}.{host}" if version == 4 else f"2001:db8:0:{link}::{host}"
        return f"via {address} dev {dev}"

    def route(self):
        pick, prefix = self.chance.choice, self.chance.choice(self.prefixes)
        version, verb = prefix.version, pick(["add", "append", "replace", "del", "prepend"])
        head = f"{prefix} metric {pick([5, 5, 9])}"
        several = (
            f"nexthop {self.via(version)} weight {pick([1, 3])}" for _ in range(pick([2, 3]))
        )
        foreign = self.via(6).replace("via", "via inet6")
        paths = [self.via(version)] * 3 + [
            " ".join(several),
            foreign,
            "dev eth1",
            f"nhid {pick(range(1, 9))}",
        ]
        if self.chance.random() < 0.15:
            return f"route {verb} {pick([*REFUSALS])} {head}"
        return f"route {verb} {head} {pick(paths + [''] * 5 * (verb == 'del'))}"

    def other(self):
        pick = self.chance.choice
        own, members = pick(range(1, 7)), self.chance.sample(range(1, 7), 2)
        restore = (
            "address replace 10.0.2.1/24 dev eth1\naddress replace 2001:db8:0:2::1/64 dev eth1"
        )
        return pick(
            [f"nexthop replace id {own} {self.via(6 if own > 2 else 4)}"] * 9
            + [f"nexthop replace id {pick([7, 8])} group {members[0]},2/{members[1]}"] * 5
            + [f"nexthop del id {pick(range(1, 9))}"] * 2
            + [f"link set eth1 down\nlink set eth1 up\n{restore}"]
            + [f"address del 10.0.2.1/24 dev eth1\n{restore}"]
        )

    def some(self, count):
        return [self.route() if self.chance.random() < 0.85 else self.other() for _ in range(count)]

    def address(self):
        prefix = self.chance.choice(self.prefixes)
        return prefix[self.chance.randrange(prefix.num_addresses)]


@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", "3"))))
def test_random_tables_agree_with_the_kernel(site, seed):
    commands = Commands(seed)
    site.ip(*commands.some(100))
    router = site.start()
    for _ in range(12):
        site.ip(*commands.some(40))
        await_equal(site)
    for address in (commands.address() for _ in range(60)):
        done, ours = site.box.run(f"ip -j route get {address}", check=False), site.route(address)
        if done.returncode:
            assert not ours or ours["paths"][0]["path"].startswith("route refuses")
        else:
            assert path_of(*json.loads(done.stdout)) in [one["path"] for one in ours["paths"]]
    assert router.counters().features["linux_overflows"] == 0


def test_an_overflow_is_made_up_for_by_reading_again(site):
    router = site.start()
    (reader,) = (one._reader for one in router.core.context.features.values())
    reader.notices.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    lines = [f"100.{n >> 8}.{n & 255}.0/24 via {FAR[4]}" for n in range(2000)]
    lines += [f"fd00:{n:x}::/32 via {FAR[6]}" for n in range(2000)]
    for verb, some in (("add", lines), ("del", lines[::3])):
        with router.core.context.lock:
            site.ip(*(f"route {verb} {line}" for line in some))
        await_equal(site, 30)
    features = router.counters().features
    assert features["linux_overflows"] >= 2 and features["linux_routes"] > 2666


@behaviour("Watch")
def watch(packet):
    return Drop("seen") if packet.ttl == 9 else packet


def test_own_routes_win_and_a_reload_leaves_learned_ones_alone(site):
    site.far.run("ip address add 100.1.0.1/32 dev lo")
    site.ip(f"route add 100.1.0.0/16 via {FAR[4]}", f"route add 100.0.0.0/8 via {NEAR[4]}")
    keys = {"plugins": [watch], "routes": ["100.1.0.0/16 metric 999 action Watch"]}
    router = site.start(**keys)
    site.assert_each_arrives_once("100.1.0.1", 5)
    assert router.counters().behaviours["Watch"] == 5
    router.apply("route add 7.0.0.0/8 via 100.2.0.1")  # which a learned route resolves
    assert NEAR[4] in site.route("7.0.0.1")["paths"][0]["path"]
    router.reconfigure(Config(**site.keys()))
    assert (
        site.route("100.1.0.1")["line"] == f"100.1.0.0/16 proto boot metric 0 via {FAR[4]} dev eth1"
    )
    assert router.core.rib.lines() == []
    router.reconfigure(Config(ports=site.keys()["ports"]))
    site.await_route("100.1.0.1", lambda route: not route)
    router.reconfigure(Config(**site.keys()))
    await_equal(site)


@pytest.mark.parametrize("driver", ["packet", "xdp"])
def test_a_route_that_it_cannot_carry_out_is_left_to_the_kernel(site, driver, caplog):
    site.far.run("ip address add 100.1.0.1/32 dev lo")
    site.far.run("ip address add 100.1.7.1/32 dev lo")
    site.ip(f"route add 100.0.0.0/8 via {NEAR[4]}", f"route add 100.1.7.0/24 via {FAR[4]}")
    router = site.start(driver, ports={"eth0": site.keys(driver)["ports"]["eth0"]})
    router.apply("route add blackhole 100.1.9.0/24")
    for _ in range(2):
        site.ip(f"route replace 100.1.0.0/16 via {FAR[4]}")
        site.await_route("100.1.0.1", lambda route: route.get("left_to_kernel"))
    assert site.route("100.1.0.1")["unsupported"] == "eth1 is not a port"
    assert caplog.text.count("eth1 is not a port") == 1
    site.assert_each_arrives_once("100.1.0.1")
    assert site.forwarded_by_linux() == 100
    site.near.run("ping -c 1 -W 0.1 100.1.9.1", check=False)
    assert (site.forwarded_by_linux(), router.counters().drops["blackhole"]) == (100, 1)
    router.apply(f"port add eth1 shared true driver {driver}")
    site.assert_each_arrives_once("100.1.0.1")
    assert site.forwarded_by_linux() == 100
    router.apply("port remove eth1")
    site.assert_each_arrives_once("100.1.7.1")
    assert site.forwarded_by_linux() == 200


def test_too_many_such_routes_are_dropped_and_take_no_shorter_prefix(site, caplog):
    lines = (f"route add 100.{n >> 8}.{n & 255}.0/24 tos 4 via {FAR[4]}" for n in range(300))
    site.ip(f"route add default via {FAR[4]}", *lines)
    router = site.start()
    routes = {one: site.route(one) for one in (f"100.{n >> 8}.{n & 255}.1" for n in range(300))}
    assert {one["unsupported"] for one in routes.values()} == {"it matches `tos 0x4`"}
    dropped = [address for address, one in routes.items() if not one["left_to_kernel"]]
    assert len(dropped) == 44 and caplog.text.count("44 unsupported routes") == 1
    site.near.run(f"ping -c 1 -W 0.1 {dropped[0]}", check=False)
    assert (router.counters().drops["unsupported_route"], site.forwarded_by_linux()) == (1, 0)
    site.far.run(f"ip address add {(left := min(routes.keys() - dropped))}/32 dev lo")
    site.assert_each_arrives_once(left)


def test_a_subnet_on_lo_is_the_hosts(site, caplog):
    site.ip(f"route add default via {FAR[4]}", "address add 10.6.0.1/24 dev lo")
    router = site.start(plugins=[watch])
    site.near.run("ping -c 1 -W 5 10.6.0.77")
    router.apply("route add 10.6.0.0/25 action Watch")
    assert "behind this plugin is unsupported" in caplog.text
