"""`dataplane run` in a host between two others, as its operator meets it."""

import json
import os
import signal
import socket
import subprocess
import threading
import tomllib

import jsonschema
import pytest

from dataplane import InputError
from dataplane.control.schema import config_schema

from support import DATAPLANE, ROOT, dataplane, manual, need
from support.site import KEYS, SERVER, VIP, Site
from support.traffic import assert_bulk_tcp, udp, wait_until


@pytest.mark.live
@pytest.mark.parametrize("workers", [1, 2])
def test_looking_at_a_router(lab, tmp_path, workers):
    need("tshark")
    site = Site(lab, tmp_path, workers=workers)
    assert_bulk_tcp(site.near, site.far, SERVER, size=1_000_000)
    sender, stop = site.near.socket(type=socket.SOCK_DGRAM), threading.Event()

    def send():
        while not stop.wait(0.01):
            for port in (7, 9):
                sender.sendto(b"x", ("fd00::1", port))

    threading.Thread(target=send, daemon=True).start()
    try:
        (story,) = site.ask("trace", "udp", "port", 9)["traces"]
        assert "> 9" in story["steps"][1]
        assert "sent on out0" in story["steps"][-1]
        assert 50 < site.ask("top", "--interval", 0.5)["ports"]["in0"]["received"] < 250
        site.run("capture", "--out", tmp_path / "c.pcapng", "--count", 6, "udp", "port", 7)
        assert (
            "cannot make it" in site.run("capture", "--out", tmp_path / "c.pcapng", status=2).stderr
        )
        endless = subprocess.Popen(
            [*DATAPLANE, "capture", "--control", site.path, "--out", "-"], stdout=subprocess.PIPE
        )
        piped = subprocess.run(
            ["tshark", "-r", "-", "-c", "3"], stdin=endless.stdout, capture_output=True
        )
        endless.stdout.close()
        assert (len(piped.stdout.splitlines()), endless.wait(20)) == (3, 0)
    finally:
        stop.set()
    fields = ["frame.interface_name", "frame.packet_flags_direction", "ipv6.hlim", "udp.dstport"]
    words = [word for field in fields for word in ("-e", field)]
    shown = subprocess.check_output(
        ["tshark", "-r", tmp_path / "c.pcapng", "-T", "fields", *words], text=True
    )
    assert {tuple(line.split()) for line in shown.splitlines()} == {
        ("in0", "0x00000001", "64", "7"),
        ("out0", "0x00000002", "63", "7"),
    }
    assert (
        "no packet has matched" in site.run("trace", "--seconds", 0.1, "port", 1, status=1).stderr
    )
    assert site.ask("show", "routes")["routes"] == KEYS["routes"]
    assert site.ask("show", "services")["services"][0]["sid"] == SERVER
    assert site.ask("where", "[2001:db8::7]:9", f"[{VIP}]:80")["candidates"] == [SERVER]
    assert "has 0 balanced flows" in site.run("show", "flows").stdout
    received = site.ask("show", "ports")["ports"][0]["received_bytes"]
    samples = site.metrics()
    assert samples["dataplane_received_bytes_total", "in0"] >= received > 1_000_000
    assert samples["dataplane_server_up", f"[{VIP}]:80/tcp", SERVER] == 1
    assert site.box.run("curl -s http://[2001:db8:0:1::1]:9464/", check=False).returncode == 7


@pytest.mark.live
def test_changing_a_router_loses_no_packet(lab, tmp_path):
    site = Site(lab, tmp_path)
    client, line = site.client, "fd01::/64 via 2001:db8:0:2::2"
    assert site.ask("route", "add", *line.split()) == {
        "added": [line],
        "removed": [],
        "changed": [],
    }
    assert "replace it" in site.run("route", "add", line, status=2).stderr
    assert client.add_route("blackhole fd01::/64", replace=True).removed == [line]
    site.run("server", "set", "2001:db8:0:2::3", "--weight", 0)
    assert [one["weight"] for one in site.ask("show", "services")["services"]] == [1, 0]
    for change, message in (
        (lambda: client.add_route("fd02::/64 via 2001:db8:7::1"), "no port's subnet"),
        (lambda: client.remove_route("fd03::/64"), "no routes for"),
        (lambda: client.set_server(SERVER, -1), "weight"),
        (lambda: client.remove_server("fd00::1"), "not its server"),
        (lambda: client.set_server(SERVER, 1, service=f"[{VIP}]:81"), "name one service"),
        (lambda: client.add_route("x" * 2**20), "at most 1 MB"),
        (lambda: client.command("route.add", line=5, replace=False), "malformed"),
    ):
        with pytest.raises(InputError, match=message):
            change()
    site.write(routes=["nonsense"])
    assert "routes[0]" in site.run("reload", status=2).stderr
    assert client.routes() == [*KEYS["routes"], "blackhole fd01::/64"]
    site.write(icmp={"rate": 5})
    assert site.ask("reload") == {
        "added": ["icmp"],
        "removed": ["blackhole fd01::/64", f"2001:db8:0:2::3 in [{VIP}]:80/tcp"],
        "changed": [],
    }
    assert "--weight" in site.run("server", "set", SERVER, status=2).stderr
    assert client.set_server(SERVER, 5).changed == [f"{SERVER} in [{VIP}]:80/tcp"]
    assert "not known to have drained" in site.run("server", "remove", SERVER).stderr
    site.run("route", "add", "ip", "-6", "route", "add", "default", "via", SERVER)
    assert site.ask("route", "remove", "default")["removed"][0].endswith(f"default via {SERVER}")
    client.add_route("blackhole 10.10/16")
    assert client.remove_route("10.10/16").removed == ["blackhole 10.10/16"]

    with udp(site.far, SERVER, 9) as receiver, site.near.socket(type=socket.SOCK_DGRAM) as sender:
        changes = (
            client.reload,
            lambda: client.add_route(line),
            lambda: client.remove_route("fd01::/64"),
        )
        changer = threading.Thread(target=lambda: [change() for change in changes * 20])
        changer.start()
        count = 0
        while changer.is_alive():
            count += 1
            sender.sendto(count.to_bytes(4), (SERVER, 9))
            assert receiver.recv(9) == count.to_bytes(4)
    assert count > 60
    assert site.process.stderr.count("reloaded") == 21


@pytest.mark.live
def test_an_interrupted_trace_tells_what_it_has(lab, tmp_path):
    site = Site(lab, tmp_path)
    words = ["trace", "udp", "--count", 1000, "--seconds", 60, "--control", site.path]
    tracer = site.box.start([*DATAPLANE, *words])

    def is_refused():
        try:
            site.client.trace(1, "port 1", 0.001)
        except InputError:
            return True
        return False

    def has_started():
        nonlocal tracer
        if tracer.poll():  # it met one of the tries above
            tracer = site.box.start([*DATAPLANE, *words])
        return is_refused()

    wait_until(has_started, 60)
    with udp(site.far, SERVER, 9) as receiver, site.near.socket(type=socket.SOCK_DGRAM) as sender:
        for _ in range(20):
            sender.sendto(b"x", (SERVER, 9))
            receiver.recv(9)
    tracer.send_signal(signal.SIGINT)
    assert tracer.wait(20) == 0
    assert "UDP" in tracer.stdout


@pytest.mark.live
def test_the_units_capabilities_are_enough_and_the_doctor_sees_what_is_not(lab, tmp_path):
    unit = (ROOT / "examples/dataplane@.service").read_text()
    (capability,) = (
        line.partition("=CAP_")[2].lower() for line in unit.splitlines() if "BoundingSet" in line
    )
    wrapper = ["setpriv", f"--bounding-set=-all,+{capability}", "--inh-caps=-all"]
    with lab.hosts["box"].socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("\0manager")
        manager.settimeout(10)
        site = Site(lab, tmp_path, [*wrapper, "env", "NOTIFY_SOCKET=@manager"])
        assert manager.recv(99) == b"READY=1"
    assert_bulk_tcp(site.near, site.far, SERVER, size=1_000_000)
    site.process.send_signal(signal.SIGTERM)
    assert site.process.wait(10) == 0

    def findings(*words, wrapper=()):
        done = site.box.run([*wrapper, *DATAPLANE, "doctor", *words, "--json"], check=False)
        return json.loads(done.stdout)["findings"]

    assert findings(site.file, "--server", "eth0", "--vip", "2001:DB8:0:1::2") == []
    site.box.run("ip link set eth1 down")
    site.box.run("ip address add 2001:db8:0:1::9/64 dev eth0")
    site.box.namespace.sysctl({"net.ipv6.conf.eth0.seg6_enabled": 0, "net.ipv4.tcp_timestamps": 0})
    found = "\n".join(
        findings(
            site.file,
            "--server",
            "eth0",
            f"--vip={VIP}",
            wrapper=["setpriv", "--bounding-set=-all", "--inh-caps=-all"],
        )
    )
    for words in (
        "eth1 is down",
        "kernel has 2001:db8:0:1::9",
        "CAP_NET_RAW",
        "eth0/seg6_enabled=1",
        "tcp_timestamps=1",
        f"ip address add {VIP}/128",
    ):
        assert words in found
    assert len(findings("--server", "eth0", "--agent")) == 1
    assert "eth1 is down" in findings("--server", "eth1", "--agent")[0]


def test_the_schema_takes_the_examples_and_finds_mistakes():
    schema = config_schema()
    jsonschema.Draft202012Validator.check_schema(schema)
    texts = [(ROOT / "examples" / name).read_text() for name in ("router.toml", "shell.toml")]
    texts += [text for page in manual.PAGES for text in manual.blocks(page, "toml")]
    for keys in map(tomllib.loads, texts):
        if not keys.keys() & {"peers", "locator", "routers"}:  # those are other kinds of files
            jsonschema.validate({"version": 1, "ports": {}} | keys, schema)
    for keys in (
        {"version": 2},
        {"ports": {"a": {"mut": 1}}},
        {"services": [{"vip": VIP}]},
        {"workers": 0},
    ):
        assert not jsonschema.Draft202012Validator(schema).is_valid(KEYS | keys)


def test_commands_are_completed():
    words = {
        "_DATAPLANE_COMPLETE": "complete_bash",
        "COMP_WORDS": "dataplane plan a",
        "COMP_CWORD": "2",
    }
    assert dataplane(env=os.environ | words).stdout.split() == ["aggregate"]
