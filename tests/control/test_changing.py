"""Batches, kept changes and the table in force, through the control socket of `dataplane run`."""

import json
import signal
import socket
from contextlib import suppress

import pytest

from dataplane import Client, InputError, Router
from dataplane.control.operator import Operator
from dataplane.control.server import serve

from support import config
from support.site import KEYS, SERVER, VIP, Site
from support.traffic import assert_bulk_tcp, udp, wait_until

LINES = [f"fd0{n}::/64 via {SERVER}" for n in range(1, 4)]
BLACKHOLE = "route add blackhole fd00::/8"


@pytest.fixture
def served(tmp_path):
    router, path = Router(config()), tmp_path / "control"
    with serve(Operator(router), path), Client(path) as client:
        yield router, path, client


def test_a_client_that_dies_midway_changes_nothing(served):
    _, path, client = served
    before, data = client.routes(), f"{BLACKHOLE}\n".encode()
    request = {
        "version": 1,
        "command": "batch",
        "arguments": {"size": 2 * len(data), "keep": False},
    }
    with socket.socket(socket.AF_UNIX) as dying:
        dying.connect(str(path))
        dying.sendall(json.dumps(request).encode() + b"\n" + data)
        dying.shutdown(socket.SHUT_WR)
        assert b"nothing has changed" in dying.recv(1000)
    assert client.routes() == before


def test_a_client_keeps_its_connection_through_refusals(served, monkeypatch):
    *_, client = served
    client.counters()
    monkeypatch.setattr(socket.socket, "connect", None)
    client.apply(BLACKHOLE)
    with pytest.raises(InputError, match="line 2"):
        client.apply(["route remove fd00::/8", "route remove fd00::/8"])
    assert client.get_route("fd00::1")["line"] == "blackhole fd00::/8"


def test_an_internal_error_is_called_that_and_logged(served, monkeypatch, caplog):
    router, _, client = served
    monkeypatch.setattr(router.core, "counters", lambda: {}["broken"])
    with pytest.raises(InputError, match="an internal error: KeyError"):
        client.counters()
    assert "Traceback" in caplog.text


@pytest.mark.live
@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL], ids=str)
def test_kept_changes_outlast_a_restart_and_the_others_are_named(lab, tmp_path, ending):
    (folder := tmp_path / "state").mkdir()
    site = Site(lab, tmp_path, options=["--state", state := folder / "state.json"])
    (batch := tmp_path / "batch").write_text(f"# two\nroute add {LINES[0]}\nroute add {LINES[1]}\n")
    assert site.ask("batch", batch, "--keep") == {"applied": 2}
    site.run("server", "set", "2001:db8:0:2::3", "--weight", 2, "--keep")
    site.run("server", "set", "2001:db8:0:2::4", "--weight", 1)
    wait_until(lambda: "2::4 weight 1" in state.read_text())
    site.process.send_signal(ending)
    site.process.wait(30)
    site.start()
    assert "the restart has undone" in site.process.stderr
    assert "'server set 2001:db8:0:2::4 weight 1'" in site.process.stderr
    for _ in range(2):
        assert site.client.routes() == [*KEYS["routes"], *LINES[:2]]
        assert [one["weight"] for one in site.ask("show", "services")["services"]] == [1, 2]
        site.client.reload()
    assert len(site.ask("forget")["forgotten"]) == 3
    assert len(site.client.reload().removed) == 3
    assert site.stop() == 0
    assert [*folder.iterdir()] == [state]
    assert json.loads(state.read_text())["version"] == 1


@pytest.mark.live
def test_a_save_writes_only_the_service_that_has_changed(lab, tmp_path):
    backends = [{"sid": f"fd00::{n}"} for n in range(1, 9)]
    services = [
        {"vip": VIP, "port": port, "mode": "shell", "health": False, "backends": backends[:port]}
        for port in (6, 7, 8)
    ]
    site = Site(lab, tmp_path, options=["--state", tmp_path / "state"], services=services)

    def parts():
        files = tmp_path.glob("state.parts/[!.]*")
        with suppress(FileNotFoundError):  # a save has just removed it
            return {(one.name, one.stat().st_mtime_ns) for one in files}
        return set()

    wait_until(lambda: len(parts()) == 3)
    before = parts()
    site.client.set_server("fd00::1", 5, service=f"[{VIP}]:8")
    wait_until(lambda: len(parts()) == 3 and parts() != before)
    assert len(parts() & before) == 2


@pytest.mark.live
def test_the_table_neighbours_and_counts_are_shown_and_are_metrics(lab, tmp_path):
    site, sid = Site(lab, tmp_path), "fc00::e"
    assert "--state" in site.run("route", "add", LINES[0], "--keep", status=2).stderr
    site.run("route", "add", f"{LINES[0]} count")
    site.run("route", "add", f"{sid} encap seg6local action End")
    site.run("address", "add", "2001:db8:7::1/64", "dev", "out0")
    assert_bulk_tcp(site.near, site.far, SERVER, size=1000)
    with udp(site.near, "::", 0) as sender:
        for to in ("fd01::1", "fd01::2", sid):
            sender.sendto(bytes(2), (to, 9))
    wait_until(lambda: site.ask("show", "sids")["sids"][0]["packets"] == 1)
    route = site.ask("route", "get", "fd01::7")["route"]
    assert (route["origin"], route["packets"], route["bytes"]) == ("command", 2, 100)
    assert "No route" in site.run("route", "get", "fd07::1", status=1).stdout
    table = {one["prefix"]: one["origin"] for one in site.ask("show", "routes")["table"]}
    assert (table["2001:db8:7::/64"], table["fd00::/64"]) == ("connected", "file")
    assert SERVER in site.run("show", "neighbours").stdout
    metrics = site.metrics()
    assert metrics["dataplane_route_bytes_total", "1024", "fd01::/64", "main"] == 100
    assert metrics["dataplane_sid_packets_total", "1024", f"{sid}/128", "main"] == 1
    assert metrics["dataplane_server_packets_total", f"[{VIP}]:80/tcp", SERVER] == 0
    assert metrics["dataplane_neighbours", "out0", "reachable"] >= 1


@pytest.mark.live
def test_a_router_starts_although_kept_changes_no_longer_fit(lab, tmp_path):
    site = Site(lab, tmp_path, options=["--state", tmp_path / "state"])
    site.box.run("ip link add spare type veth")
    site.client.apply(["port add spare", f"route add {LINES[0]}"], keep=True)
    assert site.stop() == 0
    site.box.run("ip link delete spare")
    site.start()
    assert "the kept change 'port add spare' is skipped" in site.process.stderr
    assert [one["skipped"] for one in site.ask("show", "changes")["changes"]] == [True, False]
    assert_bulk_tcp(site.near, site.far, SERVER, size=1000)
    assert site.client.get_route("fd01::1")["origin"] == "kept"
    assert site.client.get_route("fd77::1") is None
    assert "no port or SID" in site.run("route", "add", f"{LINES[1]} table 7").stderr
