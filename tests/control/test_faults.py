"""`dataplane run` with a plugin that hangs or crashes."""

import signal
import socket

import pytest

from dataplane import InputError

from support import need, need_tun
from support.site import KEYS, VIP, Site
from support.traffic import udp, wait_until

pytestmark = pytest.mark.live
IN_C = """
#include <dataplane.h>
static void act(struct dp_worker *worker, struct dp_frame *frame, const void *argument) {
    %s;
    dp_continue(worker, frame);
}
DP_BEHAVIOUR(faulty, act)
"""
DECLARATION = """
from pathlib import Path
from dataplane import Action, CFunction, behaviour

@behaviour("Faulty", function=CFunction("faulty", Path(__file__).with_name("faulty.c")))
class Faulty(Action):
    pass
"""


def start(lab, folder, statement=None, python=DECLARATION, **keys):
    (folder / "faulty.c").write_text(IN_C % statement)
    (folder / "faulty.py").write_text(python)
    routes = [*KEYS["routes"], "fd09::/64 action Faulty"]
    return Site(lab, folder, plugins=["faulty.py"], routes=routes, **keys)


def provoke(site):
    with udp(site.near, "::", 0) as sender:
        sender.sendto(b"", ("fd09::1", 9))


def test_a_hung_worker_withdraws_the_vips_and_fails_the_watchdog(lab, tmp_path):
    need_tun()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(20)
        wrapper = ["env", f"NOTIFY_SOCKET={tmp_path}/notify", "WATCHDOG_USEC=400000"]
        site = start(
            lab,
            tmp_path,
            "for (volatile int n = 1; n;)",
            wrapper=wrapper,
            fleet={"bird": {"table": 7}},
        )

        def is_announced():
            return VIP in site.box.run("ip -6 route show table 7", check=False).stdout

        wait_until(is_announced)
        assert {systemd.recv(99) for _ in range(30)} == {b"READY=1", b"WATCHDOG=1"}
        provoke(site)
        site.await_log("worker 0 hangs in the behaviour Faulty")
        wait_until(lambda: not is_announced())
        systemd.settimeout(1)
        with pytest.raises(TimeoutError):
            for _ in range(1000):
                systemd.recv(99)
    assert site.client.counters().ports["in0"].received > 0
    with pytest.raises(InputError, match="hangs"):
        site.client.apply("route add blackhole fd01::/64")
    assert site.stop() == 1


@pytest.mark.parametrize("loop", ["while True: pass", "__import__('time').sleep(999)"])
def test_sigterm_ends_a_router_whose_python_plugin_never_returns(lab, tmp_path, loop):
    python = f"import dataplane\n@dataplane.behaviour('Faulty')\ndef faulty(packet):\n    {loop}\n"
    site = start(lab, tmp_path, python=python)
    provoke(site)
    site.await_log("the plugin Faulty has not returned")
    assert site.stop() == 0


@pytest.mark.parametrize(
    ("statement", "number"),
    [("*(volatile int *)argument = 1", signal.SIGSEGV), ("__builtin_abort()", signal.SIGABRT)],
)
def test_a_crash_names_the_behaviour(lab, tmp_path, statement, number):
    need("cc")
    site = start(lab, tmp_path, statement)
    provoke(site)
    assert site.process.wait(30) == -number
    assert f"crashed with {number.name} in the behaviour Faulty" in site.process.stderr
