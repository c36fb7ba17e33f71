"""A router that starts from its state file goes on with the connections of the one before."""

import json
import shutil
import time

import pytest

from dataplane import Config, InputError, LiveRouter, balance

from support import ROOT
from support.farm import QUICK, Busy, exchange
from support.traffic import tcp_counter


def restart(lab, name, state, config=None):
    old = lab.routers[name]
    old.close()
    places = dict.fromkeys(old.core.settings.ports, lab.namespaces[name])
    new = LiveRouter(config or old.core.settings, state=state, namespaces=places)
    lab.routers[name] = lab._resources.enter_context(new)


@pytest.mark.live
@pytest.mark.parametrize("mode", ["maglev", "6lb", "shell"])
def test_a_restart_under_load_resets_no_connection(make_farm, tmp_path, mode):
    farm = make_farm(mode, 6, weights={"s4": 0, "s5": 0, "s6": 0})
    names = ["lb1", *(f"{name}-agent" for name in farm.names)]
    for name in names:
        restart(farm.lab, name, tmp_path / name)
    farm.listen()
    connections = [farm.open() for _ in range(100)]
    farm.set_weights({"s1": 1, "s2": 1, "s3": 1, "s4": 5})
    connections += [farm.open() for _ in range(100)]
    farm.set_weights(dict.fromkeys(farm.names, 1))
    with Busy(connections) as busy:
        busy.await_round()
        for name in names:
            restart(farm.lab, name, tmp_path / name)
        busy.await_round()
    assert busy.broken == []
    assert mode == "maglev" or sum(farm.agent(name).connections for name in farm.names) == 200
    assert (tmp_path / "lb1").stat().st_mode & 0o777 == 0o600
    restart(farm.lab, "lb1", None)  # which shows that the file was needed
    with pytest.raises(OSError):
        for _, near, far in connections:
            near.settimeout(1), far.settimeout(1)
            exchange(near, far)


@pytest.mark.live
@pytest.mark.parametrize("version", [6, 4])
@pytest.mark.parametrize("mode", ["6lb", "shell", "chain"])
def test_agents_without_a_state_file_find_their_connections_again(make_farm, mode, version):
    farm = make_farm(mode, version=version, agent={"threshold": 5})
    farm.listen()
    connections = [farm.open() for _ in range(30)]
    farm.move_to("lb2")
    for name in farm.names:
        restart(farm.lab, f"{name}-agent", None)
    farm.await_health("up", "up", "up")
    for number, (_, near, far) in enumerate(connections):
        sender, receiver = (near, far) if number % 2 else (far, near)
        sender.sendall(data := bytes(1 if number % 3 else 20_000))
        assert receiver.makefile("rb").read(len(data)) == data
    with Busy(connections) as busy:
        busy.await_round()
    assert busy.broken == []
    assert sum(farm.agent(name).connections for name in farm.names) == 30
    assert not tcp_counter(farm.client, "PAWSEstab")


@pytest.mark.live
@pytest.mark.parametrize("mode", ["maglev", "6lb", "shell", "chain"])
def test_a_silent_server_keeps_its_connections_through_any_balancer(make_farm, mode):
    keys = {"table": "rendezvous"} if mode == "maglev" else {}
    farm = make_farm(mode, health=QUICK, agent={"threshold": 5}, **keys)
    farm.listen()
    connections = [farm.open() for _ in range(30)]
    farm.lab.set_link("edge", "s1-agent", up=False)
    for balancer in ("lb1", "lb2"):
        farm.move_to(balancer)
        farm.await_health("silent", "up", "up")
        for _, near, _ in connections:
            near.sendall(b"x")
        time.sleep(0.5)  # for a retransmission
    farm.lab.set_link("edge", "s1-agent", up=True)
    for _, near, far in connections:
        assert far.makefile("rb").read(2) == b"xx"
        exchange(near, far)


SERVICE = {"vip": "2001:db8:f::1", "port": 80, "mode": "shell", "buckets": 16, "health": False}


def start(lab, state, servers, **keys):
    service = SERVICE | {"backends": [{"sid": f"fc00::{n}"} for n in servers]} | keys
    config = Config(ports={"b": {"addresses": ["2001:db8::1/64"]}}, services=[service])
    restart(lab, "a", state, config)
    return [
        balance.where(lab.routers["a"], f"[fd00::1]:{port}", "[2001:db8:f::1]:80")
        for port in range(1, 40)
    ]


@pytest.fixture
def lab(make_lab):
    return make_lab(routers=["a", "b"], links=[("a", "b")])


@pytest.mark.live
def test_a_state_file_of_version_1_opens(lab, tmp_path):
    start(lab, tmp_path / "made", "12")
    expected = start(lab, tmp_path / "made", "1234")
    assert any(one.history for one in expected)
    shutil.copy(ROOT / "tests/balance/version_1.json", tmp_path / "old")
    assert start(lab, tmp_path / "old", "1234") == expected


@pytest.mark.live
def test_a_damaged_file_is_left_alone_and_another_key_starts_afresh(lab, tmp_path, caplog):
    start(lab, tmp_path / "s", "12")
    assert not any(one.history for one in start(lab, tmp_path / "s", "1234", key="other"))
    assert "hashes otherwise" in caplog.text
    lab.routers["a"].close()
    good = (tmp_path / "s").read_text()
    for text, message in (
        (good.replace("fc00::1", "fc00::9"), "damaged"),
        (good[:50], "no state file"),
        (json.dumps(json.loads(good) | {"version": 3}), "has version 3; upgrade"),
    ):
        (tmp_path / "s").write_text(text)
        with pytest.raises(InputError, match=message):
            start(lab, tmp_path / "s", "12")
        assert (tmp_path / "s").read_text() == text
