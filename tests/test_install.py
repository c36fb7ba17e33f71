"""Each way of installing gives a package that works outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig

import pytest

from support import ROOT, need

pytestmark = pytest.mark.slow
C_PLUGIN = """
import dataplane
assert "site-packages" in dataplane.__file__
open("sink.c", "w").write('''#include <dataplane.h>
static void sink(struct dp_worker *w, struct dp_frame *f, const void *a) { dp_drop(w, f, "sunk"); }
DP_BEHAVIOUR(all, sink)''')
@dataplane.behaviour("Sink", function=dataplane.CFunction("all", "sink.c"))
class Sink(dataplane.Action): pass
router = dataplane.Router(dataplane.Config(ports={"a": {"ingress": [Sink()]}}))
router.process("a", bytes(60))
assert router.counters().drops == {"sunk": 1}
"""


def run(*command, cwd, **variables):
    env = os.environ | {name: str(value) for name, value in variables.items()}
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    need("git")
    folder = tmp_path_factory.mktemp("sources") / "repository"
    unwanted = shutil.ignore_patterns(".*", "build", "dist", "*.egg-info", "*.so", "__pycache__")
    shutil.copytree(ROOT, folder, ignore=unwanted)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    for words in (["init"], ["add", "."], [*identity, "commit", "--no-gpg-sign", "-m", "All"]):
        run("git", *words, cwd=folder)
    (folder / ".venv").symlink_to(sys.prefix)
    (folder / "scripts/setup").write_text("#!/bin/sh\n")  # these tests run in a complete one
    run("scripts/wheel", cwd=folder)
    (wheel,), (sdist,) = folder.glob("dist/*-cp311-abi3-manylinux*.whl"), folder.glob("dist/*.gz")
    return {"wheel": wheel, "sdist": sdist, "git": f"git+file://{folder}"}


@pytest.mark.parametrize("kind", ["wheel", "sdist", "git"])
def test_it_installs_and_runs_the_demo(sources, kind, tmp_path):
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    # One kind fetches the dependencies, to show that the list is whole. The others borrow ours.
    borrow = [] if kind == "wheel" else ["--no-deps"]
    run("env/bin/pip", "install", "--no-compile", *borrow, sources[kind], cwd=tmp_path)
    if borrow:
        (packages,) = tmp_path.glob("env/lib/*/site-packages")
        (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    report = json.loads(run("env/bin/dataplane", "demo", "--json", cwd=tmp_path))
    assert (report["failed"], report["multicast_delivered"]) == (0, 600)
    run("env/bin/python", "-c", C_PLUGIN, cwd=tmp_path)
    export = ["p4", "export", ROOT / "examples" / "shell.toml", "--target", "sume", "--out", "p4"]
    run("env/bin/dataplane", *export, cwd=tmp_path)
    assert (tmp_path / "p4" / "src" / "shell" / "logic.p4").exists()


@pytest.mark.parametrize("kind", ["wheel", "git"])
@pytest.mark.parametrize("tool", ["pipx", "uv"])
def test_a_tool_installs_it_and_the_demo_needs_no_compiler(sources, tool, kind, tmp_path):
    places = {"PIPX_HOME": tmp_path, "UV_TOOL_DIR": tmp_path / "venvs"}
    places |= dict.fromkeys(("PIPX_BIN_DIR", "PIPX_MAN_DIR", "UV_TOOL_BIN_DIR"), tmp_path / "bin")
    words = ["tool", "install"] if tool == "uv" else ["install", "--pip-args=--no-compile"]
    compiler = {"CC": "false"} if kind == "wheel" else {}
    command = [sys.executable, "-m", tool, *words, "--python", sys.executable, sources[kind]]
    run(*command, cwd=tmp_path, **places, **compiler)
    bare = {"PATH": tmp_path / "bin", "CC": "false", "XDG_CACHE_HOME": tmp_path}
    report = json.loads(run(tmp_path / "bin/dataplane", "demo", "--json", cwd=tmp_path, **bare))
    assert (report["failed"], report["multicast_delivered"]) == (0, 600)
