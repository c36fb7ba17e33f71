"""Whole moves of a real interface."""

import json
import select
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager

import pytest

from dataplane import Client, InputError, mobility
from dataplane.control.operator import Operator
from dataplane.control.server import serve
from dataplane.experiments.migration import migration

from support import DATAPLANE, built_in_lab, dataplane
from support.traffic import assert_bulk_tcp, udp, wait_until

pytestmark = pytest.mark.live
VM = "2001:db8:1::1"


@pytest.fixture
def lab(make_lab):
    return make_lab(
        hosts=["client"],
        routers={"gateway": {"mobility": {"overdue": 1}}, "m1": {}, "m2": {}},
        links=[["client", "gateway"], ["gateway", "m1"], ["gateway", "m2"]],
        workloads={"vm": {"routers": ["m1", "m2"], "gateways": ["gateway"]}},
    )


@contextmanager
def losing_nothing(lab):
    """Yields the numbers as they arrive. In the end each must have come once."""
    stop, arrived, sent = threading.Event(), [], []
    with udp(lab.hosts["vm"], "::", 7000) as sink, udp(lab.hosts["client"], "::", 0) as source:

        def receive():
            while select.select([sink], [], [], 0)[0]:
                arrived.append(int(sink.recv(100)))
            return len(arrived) >= len(sent)

        def send():
            while not stop.wait(0.002):
                source.sendto(b"%d" % len(sent), (VM, 7000))
                sent.append(len(sent))
                receive()

        thread = threading.Thread(target=send)
        thread.start()
        try:
            wait_until(lambda: arrived)
            yield arrived
        finally:
            stop.set()
            thread.join()
        wait_until(receive)
    assert sorted(arrived) == sent


def test_the_built_in_lab_compares_the_three_ways():
    report = built_in_lab("migration")
    assert (report["buffered"]["lost"], report["buffered"]["reordered"]) == (0, 0)
    assert report["buffered"]["waited"] > 100
    assert report["baseline"]["lost"] > report["unbuffered"]["lost"] > 100
    assert [report[way]["broken"] for way in migration.WAYS] == [0, 0, 0]


@pytest.mark.slow
def test_fifty_moves_lose_and_reorder_nothing():
    outcome = migration.run("buffered", moves=50, notice=0)
    assert (outcome.lost, outcome.reordered, outcome.duplicated, outcome.broken) == (0, 0, 0, 0)
    assert outcome.waited > 50 * 100


def test_bulk_tcp_goes_on_through_moves(lab):
    done = threading.Event()

    def keep_moving():
        while not done.is_set():
            for to in ("m2", "m1"):
                mobility.move(lab.routers["gateway"], VM, to, lambda to=to: lab.replug("vm", to))
                done.wait(0.2)  # what a workload sends while down is lost, and TCP backs off

    mover = threading.Thread(target=keep_moving)
    mover.start()
    try:
        assert_bulk_tcp(lab.hosts["client"], lab.hosts["vm"], VM, size=100 << 20)
    finally:
        done.set()
        mover.join()
    assert lab.routers["gateway"].counters().features["moves_finished"] >= 2
    for name in ("m1", "m2"):
        assert "workload_absent" not in lab.routers[name].counters().drops


def test_a_hook_that_fails_midway_is_rolled_back_and_nothing_is_lost(lab):
    gateway = lab.routers["gateway"]

    def hook():
        lab.namespaces["m1"].call("unplug", name="vm", to_namespace=lab.namespaces["m2"].number)
        lab._plugged["vm"] = "m2"
        wait_until(lambda: lab.routers["m2"].counters().held > 20)
        raise OSError("no memory there")

    with losing_nothing(lab), pytest.raises(mobility.MoveError, match=r"rolled back to m1$"):
        mobility.move(gateway, VM, "m2", hook, undo=lambda: lab.replug("vm", "m1"))
    assert (mobility.locate(gateway, VM).state, mobility.locate(gateway, VM).host) == (
        "running",
        "m1",
    )
    assert gateway.counters().features["moves_rolled_back"] == 1


@pytest.mark.parametrize(("end", "host"), [(mobility.finish, "m2"), (mobility.abort, "m1")])
def test_a_move_that_never_ends_is_reported_and_can_be_ended(lab, caplog, end, host):
    gateway = lab.routers["gateway"]
    with losing_nothing(lab) as arrived:
        with pytest.raises(mobility.MoveError, match="stays migrating"):
            mobility.move(gateway, VM, "m2", timeout=0.1)
        with pytest.raises(InputError, match="finish or abort"):
            mobility.move(gateway, VM, "m2")
        lab.replug("vm", host, 0.05)
        before = len(arrived)
        wait_until(lambda: len(arrived) > before + 20)  # so its router has seen the link come up
        wrong = mobility.abort if end is mobility.finish else mobility.finish
        with pytest.raises(mobility.MoveError, match=f"is up on {host} and not"):
            wrong(gateway, VM)
        assert end(gateway, VM).host == host
        time.sleep(0.05)
    if end is mobility.finish:  # back at its origin, a workload gets new packets before old ones
        assert arrived == sorted(arrived)
    assert gateway.counters().features["moves_overdue"] == 1
    assert "does not end" in caplog.text


def test_a_destination_that_cannot_be_reached_changes_nothing(lab):
    lab.routers["m2"].close()
    with pytest.raises(mobility.MoveError, match="nothing was changed"):
        mobility.move(lab.routers["gateway"], VM, "m2", pytest.fail)
    assert mobility.locate(lab.routers["gateway"], VM).state == "running"


def test_the_command_runs_its_hook_and_reports(lab, tmp_path):
    control, asked = tmp_path / "control", tmp_path / "asked; to"
    note = "import os, sys; open(sys.argv[1], 'w').write(os.environ['DATAPLANE_TO'])"

    def hypervisor():
        wait_until(lambda: asked.exists() and asked.read_text())
        lab.replug("vm", asked.read_text(), 0.05)

    def migrate(*words, status=0):
        done = dataplane("migrate", VM, "--control", control, "--json", *words, status=status)
        return json.loads(done.stdout) if status < 2 else done.stderr

    with serve(Operator(lab.routers["gateway"]), control), losing_nothing(lab):
        assert control.stat().st_mode & 0o777 == 0o600
        assert "rolled back" in migrate("--to", "m2", "--hook", "false", status=1)["error"]
        assert "m2" in migrate("--to", "m3", status=2)
        threading.Thread(target=hypervisor).start()
        moved = migrate("--to", "m2", "--hook", f'{sys.executable} -c "{note}" "{asked}"')
        assert (moved["ok"], moved["state"], moved["host"]) == (True, "running", "m2")
    assert "no router answers" in migrate(status=2)


def test_undo_runs_although_the_gateway_is_lost(lab, tmp_path):
    undone = []
    with ExitStack() as control:
        control.enter_context(serve(Operator(lab.routers["gateway"]), tmp_path / "control"))

        def hook():
            control.close()
            raise OSError("no memory there")

        with pytest.raises(mobility.MoveError, match="there; the gateways are not rolled back"):
            mobility.move(
                Client(tmp_path / "control"), VM, "m2", hook, undo=lambda: undone.append(1)
            )
    assert undone == [1]


def test_an_interrupted_command_ends_the_children_of_its_hook(lab, tmp_path):
    control, lock = tmp_path / "control", tmp_path / "lock"
    hook = f"sh -c 'flock {lock} sh -c \"echo started; sleep 60\"; true'"
    words = [*DATAPLANE, "migrate", VM, "--control", control, "--to", "m2", "--hook", hook]
    with (
        serve(Operator(lab.routers["gateway"]), control),
        subprocess.Popen(words, stdout=subprocess.PIPE) as run,
    ):
        assert run.stdout.readline() == b"started\n"
        run.terminate()
        assert run.wait(30) == 1
    subprocess.run(["flock", "--wait", "10", lock, "true"], check=True)
