"""A chain that starts and stops its instances, in virtual time."""

import sys

import numpy as np
import pytest

from dataplane import balance
from dataplane.experiments.balancing.response_times import farm
from dataplane.sim import Simulation

from support.rack import SIDS, Rack

A, B, C = SIDS.values()


def chain(calls, **scale):
    hooks = {
        "start": lambda sid: calls.append(f"+{sid}"),
        "stop": lambda sid: calls.append(f"-{sid}"),
    }
    rack = Rack("chain", agent={"window": 1}, scale=hooks | scale)
    rack.advance(0.25)
    return rack


def crowd(rack, ports):
    """Opens connections, and lets one window end."""
    owners = {port: rack.open(port) for port in ports}
    rack.advance(1)
    return owners


def test_a_full_last_instance_gets_a_successor_and_an_idle_one_drains_before_it_goes():
    rack = chain(calls := [])
    assert set(crowd(rack, range(1, 5)).values()) == {"a"}
    assert calls == [f"+{B}"]
    assert rack.open(5) == "b"
    rack.advance(10)
    assert [one.takes_new_flows for one in balance.servers(rack.balancer)] == [True, False, False]
    assert (calls, rack.owner(rack.up(5))) == ([f"+{B}"], "b")
    rack.close(5, "b")
    rack.advance(10)
    assert calls == [f"+{B}", f"-{B}"]
    features = rack.balancer.counters().features
    assert (features["instances_started"], features["instances_stopped"]) == (1, 1)


def test_a_draining_instance_is_taken_back_when_the_load_returns():
    rack = chain(calls := [], initial=2)
    assert [rack.open(port) for port in (1, 2)] == ["a", "b"]
    rack.advance(2.5)
    assert rack.where(9).candidates == [A]
    crowd(rack, range(3, 9))
    assert (calls, rack.where(9).candidates) == ([], [A, B])


def test_draining_ends_at_the_timeout_and_the_least_instances_stay():
    rack = chain(calls := [], initial=3, least=2, timeout=20)
    assert [rack.open(port) for port in (1, 2, 3)] == ["a", "b", "c"]
    rack.advance(15)
    assert calls == []
    rack.advance(60)
    assert calls == [f"-{C}"]


def test_a_hook_that_fails_adds_no_instance_and_is_tried_again(caplog):
    rack = chain([], start=[sys.executable, "-c", "raise SystemExit(3)"])
    for first in (1, 11):
        crowd(rack, range(first, first + 4))
    assert rack.where(9).candidates == [A]
    assert rack.balancer.counters().features["scale_hooks_failed"] == 2
    assert f"the hook for {B} has failed" in caplog.text


def test_a_command_gets_the_instance_in_its_environment_and_no_shell(tmp_path):
    code = "import os, sys; print(*map(os.getenv, sys.argv[2:]), file=open(sys.argv[1], 'w'))"
    path = tmp_path / "$(x); y"
    names = [f"DATAPLANE_{name}" for name in ("SID", "VIP", "PORT")]
    crowd(rack := chain([], start=[sys.executable, "-c", code, str(path), *names]), range(1, 5))
    assert path.read_text().split() == [B, rack.vip, "80"]


def test_a_reload_keeps_the_instances():
    rack = chain([])
    crowd(rack, range(1, 5))
    rack.balancer.reconfigure(rack.config())
    assert rack.where(9).candidates == [A, B]


def test_a_chain_follows_a_rising_and_falling_load_and_fails_no_request():
    counts = [1]
    scale = {
        "start": lambda _: counts.append(counts[-1] + 1),
        "stop": lambda _: counts.append(counts[-1] - 1),
    }
    stream = {"rate": [1, 35, 35, 1, 1], "seconds": 2000, "service_time": 0.1}
    agent = {"threshold": 2, "window": 20}
    simulation = Simulation(farm(8, stream, mode="chain", scale=scale, agent=agent))
    simulation.run()
    assert max(counts) in (5, 6)
    assert counts[-1] == 1
    assert np.mean(simulation.requests("client")[1]) == pytest.approx(0.2, abs=0.05)


def test_a_spare_replaces_an_instance_that_has_died_and_least_is_reached():
    calls = []
    scale = {"start": calls.append, "stop": calls.remove, "least": 2}
    stream = {"rate": 5, "seconds": 60, "service_time": 0.01}
    simulation = Simulation(farm(4, stream, mode="chain", scale=scale))
    simulation.run(20)
    assert len(calls) == 1
    simulation.routers["m0"].set_link("s0", up=False)
    simulation.run(20)
    serving = [one.takes_new_flows for one in balance.servers(simulation.routers["lb1"])]
    assert (len(calls), serving) == (2, [False, True, True, False])


def test_a_simulation_runs_no_command(tmp_path):
    scale = {"start": ["touch", str(tmp_path / "ran")], "stop": "false", "least": 2}
    stream = {"rate": 5, "seconds": 5, "service_time": 0.01}
    simulation = Simulation(farm(2, stream, mode="chain", scale=scale))
    simulation.run()
    assert simulation.routers["lb1"].counters().features["instances_started"] == 1
    assert not (tmp_path / "ran").exists()


def test_a_dynamic_threshold_is_2_in_a_chain():
    rack = Rack("chain", agent={"threshold": "dynamic"})
    assert [rack.open(port) for port in range(1, 7)] == list("aabbcc")
