import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import tomli_w

from dataplane import InputError

from support import DATAPLANE, ROOT, dataplane, need
from support.traffic import assert_bulk_tcp, wait_until

pytestmark = pytest.mark.live
# Without CAP_SYS_ADMIN a lab must go the way of an ordinary user, through a user namespace.
UNPRIVILEGED = ["setpriv", "--bounding-set", "-all,+setfcap"] if os.geteuid() == 0 else []
NO_NAMESPACES = [
    *("unshare", "--user", "--map-root-user", "sh", "-c"),
    'echo 0 >/proc/sys/user/max_net_namespaces && exec "$@"',
    "sh",
]


def run_demo(*prefix):
    done = subprocess.run([*prefix, *DATAPLANE, "demo", "--json"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert (report["requests"], report["failed"], sum(report["served"].values())) == (60, 0, 60)
    assert report["multicast_delivered"] == report["multicast_expected"] == 600
    assert len(report["served"]) == 3
    assert min(report["served"].values()) > 0
    hunt = report["sixlb"]
    assert (hunt["failed"], sum(hunt["served"].values())) == (0, hunt["requests"])
    assert any("SRH inserted" in step for step in report["trace"])
    return report["ports"], done.stderr


def test_the_demo_carries_real_traffic_without_privilege():
    need(*UNPRIVILEGED[:1])
    assert run_demo(*UNPRIVILEGED) == ("veth", "")


def test_without_namespaces_the_demo_says_so_and_uses_memory_ports():
    need("unshare")
    ports, said = run_demo(*NO_NAMESPACES)
    assert ports == "memory"
    assert "run as root, or allow user namespaces" in said


def test_the_example_lab_serves_a_file_to_curl():
    need("curl", "python3")
    report = json.loads(dataplane("lab", "run", ROOT / "examples/lab.toml", "--json").stdout)
    assert report["commands"][-1]["stdout"] == (ROOT / "examples/mark.py").read_text()
    assert report["routers"]["edge"]["behaviours"]["Balance"] > 2


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ('run = "false"', "false ended with status 1"),
        ('run = "sleep 60"\ntimeout = 0.1', "timed out"),
    ],
)
def test_a_failing_command_fails_the_lab(tmp_path, command, message):
    (tmp_path / "l.toml").write_text(
        f'version = 1\nhosts = ["a"]\n[[commands]]\nhost = "a"\n{command}'
    )
    assert message in dataplane("lab", "run", tmp_path / "l.toml", status=1).stderr


def test_commands_stay_text(make_lab):
    host = make_lab(hosts=["a", "b"], links=[("a", "b")]).hosts["a"]
    assert host.run("echo $HOME; `id` {other} {b.ipv4}").stdout == "$HOME; `id` {other} 10.0.1.2\n"
    with pytest.raises(InputError, match="there is no program 'no-such'"):
        host.run("no-such")


def processes_in(namespace):
    found = []
    for entry in Path("/proc").glob("[0-9]*/ns/pid"):
        try:
            found += [entry] if os.readlink(entry) == namespace else []
        except OSError:
            continue
    return found


def test_nothing_is_left_after_sigkill():
    script = """
from dataplane.lab import Lab, Topology
lab = Lab(Topology(hosts=["a"], routers=["r"], links=[("a", "r")]))
lab.hosts["a"].run(["sh", "-c", "trap '' TERM HUP; setsid sleep 100 &"])
print(lab.hosts["a"].run("readlink /proc/self/ns/pid").stdout, flush=True)
input()
"""
    mounts = Path("/proc/self/mounts").read_text()
    pipe = subprocess.PIPE
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=pipe, stdout=pipe, text=True
    ) as owner:
        namespace = owner.stdout.readline().strip()
        assert len(processes_in(namespace)) == 2
        owner.send_signal(signal.SIGKILL)
    wait_until(lambda: not processes_in(namespace))
    assert Path("/proc/self/mounts").read_text() == mounts


def test_a_closed_lab_holds_no_descriptor(make_lab):
    before = set(os.listdir("/proc/self/fd"))
    lab = make_lab(hosts=["a"], routers=["r"], links=[("a", "r")])
    lab.hosts["a"].run("true")
    lab.close()
    assert set(os.listdir("/proc/self/fd")) <= before


def test_routes_follow_the_costs(make_lab):
    lab = make_lab(
        hosts=["a", "b"],
        routers=["r1", "r2", "detour"],
        links=[
            ("a", "r1"),
            ("r2", "b"),
            {"ends": ["r1", "r2"], "cost": 3},
            ("r1", "detour"),
            ("detour", "r2"),
        ],
    )
    assert_bulk_tcp(lab.hosts["a"], lab.hosts["b"], lab.address("b", 4), size=100_000)
    assert lab.routers["r1"].counters().ports["r2"].sent == 0


@pytest.mark.live
def test_its_routers_take_commands(tmp_path):
    (tmp_path / "mark.py").write_text((ROOT / "examples/mark.py").read_text())
    service = {"vip": "2001:db8:f::1", "port": 80, "balancers": ["r"], "servers": ["b"]}
    lines = [
        "dataplane server set {b.sid} --weight 3 --control sockets/r",
        "dataplane route add blackhole fd00::/8 --control sockets/r",
        "sed -i s/46/10/ mark.py",
        "sed -i.old s/1400/1300/ lab.toml",
        "sh -c 'dataplane reload --control sockets/r 2>&1 | grep start.the.lab.anew'",
        "mv lab.toml.old lab.toml",
        "dataplane reload --control sockets/r --json",
    ]
    keys = {"version": 1, "hosts": ["a", "b"], "routers": ["r"], "plugins": ["mark.py"]}
    keys |= {
        "links": [{"ends": ["a", "r"], "delay": 0.001, "mtu": 1400}, ["r", "b"]],
        "services": [service],
    }
    keys |= {"commands": [{"host": "a", "run": line} for line in lines]}
    (tmp_path / "lab.toml").write_text(tomli_w.dumps(keys))
    words = ["lab", "run", "lab.toml", "--control", "sockets", "--json"]
    done = dataplane(*words, cwd=tmp_path, env={"PATH": os.defpath})
    changes = json.loads(json.loads(done.stdout)["commands"][-1]["stdout"])
    assert (changes["added"], changes["removed"]) == ([], ["blackhole fd00::/8"])
    plugin, server = changes["changed"]
    assert (plugin[:7], plugin[-7:]) == ("plugin ", "mark.py")
    assert server.endswith("in [2001:db8:f::1]:80/tcp")
    assert [*(tmp_path / "sockets").iterdir()] == []
