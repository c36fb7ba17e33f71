"""A router whose state file cannot be written says so, and its stop fails."""

import shutil
import signal

import pytest

from dataplane import Config, LiveRouter

from support import DATAPLANE
from support.traffic import wait_until

pytestmark = pytest.mark.live


@pytest.fixture
def lab(make_lab):
    return make_lab(hosts=["a", "b"], links=[["a", "b"]])


def start(lab, state):
    places = {"eth0": lab.namespaces["a"]}
    return LiveRouter(Config(ports={"eth0": {}}), state=state, namespaces=places)


def test_close_raises_once_if_the_last_save_fails(lab, tmp_path):
    (folder := tmp_path / "gone").mkdir()
    router = start(lab, folder / "state.json")
    shutil.rmtree(folder)
    with pytest.raises(OSError, match=r"a restart may reset connections: .*state\.json"):
        router.close()
    router.close()


def test_a_failure_that_passes_does_not_fail_the_stop(lab, tmp_path, caplog):
    (folder := tmp_path / "away").mkdir()
    with start(lab, folder / "state.json") as router:
        shutil.rmtree(folder)
        router.core.context.unsaved.add("services")
        wait_until(lambda: "cannot write it" in caplog.text)
        folder.mkdir()
    assert (folder / "state.json").exists()


def test_run_exits_with_1_if_the_last_save_fails(lab, tmp_path):
    (folder := tmp_path / "gone").mkdir()
    (path := tmp_path / "r.toml").write_text("version = 1\nports.eth0 = {}\n")
    process = lab.hosts["a"].start([*DATAPLANE, "run", path, "--state", folder / "state.json"])
    wait_until(lambda: "forwarding on" in process.stderr, 60)
    shutil.rmtree(folder)
    process.send_signal(signal.SIGTERM)
    assert process.wait(30) == 1
    assert "the state was not saved" in process.stderr
    assert "Traceback" not in process.stderr
