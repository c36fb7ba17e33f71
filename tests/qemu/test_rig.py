"""The QEMU rig does what other tests rely on."""

import signal
import sys

import pytest

from dataplane.experiments.migration.guest import KERNEL
from dataplane.lab import Lab, Topology

from support import ROOT, need
from support.manual import blocks
from support.qemu import Guest

pytestmark = [pytest.mark.live, pytest.mark.qemu]


@pytest.fixture(scope="module")
def guest(namespaces):
    with Lab(Topology(hosts=["box"])) as lab, Guest(lab.hosts["box"], {}) as guest:
        yield guest


def test_the_guest_runs_this_checkout_on_debians_kernel(guest):
    assert guest.run("uname -r").strip() == KERNEL.resolve().name
    find = "from importlib.util import find_spec; print(find_spec('dataplane').origin)"
    assert guest.run(f'{sys.executable} -c "{find}"').strip() == f"{ROOT}/dataplane/__init__.py"


def test_the_guest_cannot_change_the_hosts_files(guest, tmp_path):
    (file := tmp_path / "file").write_text("original")
    assert guest.run(f"cat {file}") == "original"
    guest.busybox("mount -o remount,rw /host")  # QEMU must refuse, not only the guest's kernel
    for change in (f"echo changed >{file}", f"rm {file}", f"touch {tmp_path}/new"):
        with pytest.raises(AssertionError, match="Read-only file system"):
            guest.run(change)
    assert {one.name: one.read_text() for one in tmp_path.iterdir()} == {"file": "original"}


def test_a_script_ends_at_its_first_failure(guest):
    with pytest.raises(AssertionError, match=r"(?s)exit status 3 .*\nbefore\n$"):
        guest.run("echo before >&2\n(exit 3)\necho after")


def test_a_program_runs_in_the_background(guest):
    program = guest.start("sh -c 'echo ready; exec sleep 600'")
    program.await_output("ready")
    assert (program.output, program.poll()) == ("ready\n", None)
    program.send_signal(signal.SIGTERM)
    with pytest.raises(AssertionError, match=r"\nready\n$"):
        program.await_output("more")
    assert program.poll() == 128 + signal.SIGTERM


def test_modules_load_by_name_and_on_demand(guest):
    guest.load("ipip")
    guest.run("ip link add name red type vrf table 7")
    assert {"ipip", "vrf"} <= set(guest.run("ls /sys/module").split())


def test_a_guest_that_does_not_reply_is_ended(make_lab):
    box = make_lab(hosts=["box"]).hosts["box"]
    with Guest(box, {}, options=["-S"]) as paused:
        with pytest.raises(AssertionError, match="no reply from the guest"):
            paused.run("true", timeout=0.2)
        assert paused._qemu.wait(60) == -signal.SIGKILL


def test_qemus_own_error_is_shown(make_lab):
    box = make_lab(hosts=["box"]).hosts["box"]
    with Guest(box, {"nic": "e2000"}) as broken, pytest.raises(AssertionError, match="'e2000' is"):
        broken.run("true")


def test_the_manuals_example(make_lab):
    need("curl")
    (code,) = blocks("testing.md", "python")
    exec(code, example := {})
    example["test_a_host_reaches_the_guest"](make_lab)
