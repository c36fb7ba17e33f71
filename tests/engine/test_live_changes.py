"""Changes of a router with two workers, while real traffic passes."""

import itertools
import os
import sys
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest

from dataplane import Config, LiveRouter, Setup, behaviour, section

from support import assert_accounted
from support.traffic import assert_bulk_tcp, udp, wait_until

pytestmark = pytest.mark.live
VIP = "2001:db8:f::1"
LINE = {"hosts": ["a", "b"], "links": [("a", "r"), ("r", "b")]}


def test_every_kind_of_change_under_traffic_loses_nothing(make_lab):
    lab = make_lab(routers={"r": {"workers": 2}}, **LINE)
    router, (a, b), far = lab.routers["r"], lab.hosts.values(), lab.address("b")
    many = [f"fd00:{n:x}::/32" for n in range(300)]
    batches = [
        f"route add {far} dev b metric 5 count",
        f"route add fd01::1 via {far}\nroute add fd02::/16 via fd01::1",
        [f"route add {prefix} via fd01::1" for prefix in many],
        f"route replace {far} dev b metric 5 mtu 1500",
        "address add 2001:db8:77::1/64 dev b",
        "neighbour add 2001:db8:77::2 lladdr 02:00:00:00:77:02 dev b",
        f"service add [{VIP}]:80 health false backends fd02::1,fd02::2",
        "server set fd02::3 weight 2",
        "route add fc00:77::e encap seg6local action End",
        "server remove fd02::1",
        "route remove fd01::1",
        f"service remove [{VIP}]:80",
        "neighbour remove 2001:db8:77::2 dev b\naddress remove 2001:db8:77::1/64 dev b",
        [f"route remove {prefix}" for prefix in (*many, "fd02::/16", "fc00:77::e")],
        f"route remove {far} metric 5",
    ]
    assert_bulk_tcp(a, b, far, 7001, size=1000)
    with ThreadPoolExecutor(1) as thread, udp(b, "::", 9) as receiver:
        bulk = thread.submit(assert_bulk_tcp, a, b, far)
        for number, batch in enumerate(itertools.cycle(batches)):
            with udp(a, "::", 0) as sender:
                sender.sendto(b"", (VIP, 80))
                sender.sendto(b"%d" % number, (far, 9))
                router.apply(batch)
            assert int(receiver.recv(9)) == number
            if bulk.done() and number > 3 * len(batches):
                break
        bulk.result()
    features = router.counters().features
    assert min(features["worker_0_received"], features["worker_1_received"]) > 5


def test_a_port_comes_and_goes_under_traffic(make_lab):
    lab = make_lab(hosts=["a", "b", "c", "box"], links=[("box", name) for name in "abc"])
    a, b, c = (lab.hosts[name] for name in "abc")
    for number, host in enumerate((a, b, c), 1):
        host.run(f"ip -6 route add default via 2001:db8:0:{number}::9")
    ports = {
        f"eth{n}": {"addresses": [f"2001:db8:0:{n + 1}::9/64"], "mac": f"02:00:00:00:09:0{n}"}
        for n in range(2)
    }
    add = "port add eth2 addresses 2001:db8:0:3::9/64 mac 02:00:00:00:09:02"
    places, ended = dict.fromkeys(ports, lab.namespaces["box"]), threading.Event()

    def flood():
        with udp(c, "::", 0) as sender:
            while not ended.wait(0.001):
                sender.sendto(b"", (lab.address("a"), 9))

    with (
        LiveRouter(Config(ports=ports, workers=2), namespaces=places) as router,
        ThreadPoolExecutor(2) as threads,
    ):
        threads.submit(flood)
        bulk = threads.submit(assert_bulk_tcp, a, b, lab.address("b"))
        try:
            for _ in range(3):
                router.apply(add)
                assert_bulk_tcp(a, c, lab.address("c"), 7001, size=100_000)
                router.apply("port remove eth2")
                assert [*router.counters().ports] == [*ports]
        finally:
            ended.set()
        bulk.result()
    assert_accounted(router)


def test_an_endless_plugin_loses_only_its_own_packets(make_lab, caplog):
    ended = threading.Event()

    @behaviour("Endless")
    def endless(packet):
        while not ended.is_set():
            pass

    @behaviour("Quick")
    def quick(packet):
        return packet

    lab = make_lab(routers=["r"], plugins=[endless, quick], **LINE)
    router, (a, b), far = lab.routers["r"], lab.hosts.values(), lab.address("b")
    router.apply("route add fd00::/8 action Endless")
    try:
        with udp(a, "::", 0) as sender, udp(b, "::", 9) as receiver:
            for number in range(3000):
                sender.sendto(b"", ("fd00::1", 9))
                time.sleep(0.01 * (number % 100 == 0))
            assert_bulk_tcp(a, b, far, size=2_000_000)
            router.apply(f"route add {far} action Quick")
            sender.sendto(b"through", (far, 9))
            assert receiver.recv(9) == b"through"
        wait_until(lambda: "the plugin Endless has not returned" in caplog.text)
        assert "the plugin Endless is too slow" in caplog.text
        assert router.counters().drops["Endless_busy"] > 0
    finally:
        ended.set()


def test_only_workers_are_pinned(make_lab):
    allowed, seen = os.sched_getaffinity(0), {}

    @behaviour("Look")
    def look(packet):
        seen["behaviour"] = os.sched_getaffinity(0)

    @section("look")
    def timer(setup: Setup, settings: dict):
        setup.every(0.01, lambda: seen.update(timer=os.sched_getaffinity(0)))

    keys = {"cpus": [max(allowed)], "look": {}, "routes": ["fd00::/8 action Look"]}
    lab = make_lab(routers={"r": keys}, plugins=[look, timer], **LINE)
    with udp(lab.hosts["a"], "::", 0) as sender:
        sender.sendto(b"", ("fd00::1", 9))
    wait_until(lambda: len(seen) == 2)
    assert seen == {"behaviour": allowed, "timer": allowed}
    assert all(os.sched_getaffinity(one.native_id) == allowed for one in threading.enumerate())
    tasks = (os.sched_getaffinity(int(task)) for task in os.listdir("/proc/self/task"))
    assert {max(allowed)} in tasks


def test_reloads_let_go_of_old_plugin_modules(make_lab, tmp_path):
    (path := tmp_path / "leaky.py").write_text(
        "import dataplane\nclass Data: pass\nDATA = Data()\n"
        "@dataplane.behaviour('Mine')\ndef mine(packet): return packet\n"
    )
    lab, loaded = make_lab(routers=["r"], **LINE), weakref.WeakSet()
    for _ in range(10):
        keys = {"plugins": [str(path)], "routes": ["fd00::/8 action Mine"]}
        lab.routers["r"].reconfigure(lab.config("r", **keys))
        loaded.add(sys.modules["dataplane_plugin_leaky"].DATA)
    wait_until(lambda: len(loaded) == 1)
