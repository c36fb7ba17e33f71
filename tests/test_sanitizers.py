"""The C code under ASan, UBSan and TSan, and on Arm."""

import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest

from support import ROOT, cannot_run, need
from support.manual import Reader

pytestmark = pytest.mark.slow
SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g"]
# These spend their time in Python or HiGHS, or on more of what the others do.
LEFT_OUT = [
    "balance/test_models.py",
    "bier/reliable/test_dissector.py",
    "bier/test_models.py",
    *(f"bier/reliable/test_seeds.py::test_sockets[range({start}" for start in (60, 120, 180, 240)),
    "compiler/test_language.py::test_the_second_start",
    "engine/test_capture.py",
    "planning/test_placement.py::test_local_search_comes_near_algorithm_4",
    "planning/test_placement.py::test_the_exact_front",
    "planning/test_reference.py::test_the_exact_solver",
    "planning/test_services.py",
    "sim/test_multicast.py::test_each_peerstring",
    "sim/test_multicast.py::test_figures",
    "sim/test_multicast.py::test_the_example",
    "sim/test_multicast.py::test_traffic_agrees",
]


def run(command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
    return done.stdout.strip()


def library(name):
    path = run(["cc", f"-print-file-name={name}"])
    if not os.path.isabs(path):
        cannot_run(f"the compiler has no {name}")
    return path


@pytest.fixture(scope="module")
def runtime():
    return library("libasan.so")


def build_copy(folder, flags, runtime, **variables):
    """Gives the options with which Python runs on it."""
    for name in ("csrc", "dataplane", "examples", "tests"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("*.so"))
    for name in ("setup.py", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    env = os.environ | {"CFLAGS": " ".join(flags), "LDFLAGS": flags[0]}
    run([sys.executable, "setup.py", "build_ext", "--inplace"], cwd=folder, env=env)
    python = {"cwd": folder, "env": os.environ | {"LD_PRELOAD": runtime, **variables}}
    where = run([sys.executable, "-c", "import dataplane; print(dataplane.__file__)"], **python)
    assert where.startswith(str(folder))
    return python


def test_the_c_tests(runtime, tmp_path):
    sources = [*ROOT.glob("csrc/**/*.c"), ROOT / "tests/c/test_core.c"]
    flags = ["-std=c11", "-D_GNU_SOURCE", "-O1", f"-I{ROOT / 'csrc'}", *SANITIZE]
    run(["cc", *flags, "-o", tmp_path / "test", *sources, "-lm"])
    assert run([tmp_path / "test"]) == "passed"


def test_the_c_tests_on_arm(tmp_path):
    need("aarch64-linux-gnu-gcc", "qemu-aarch64")
    sources = [*ROOT.glob("csrc/**/*.c"), ROOT / "tests/c/test_core.c"]
    flags = [
        "-std=c11",
        "-D_GNU_SOURCE",
        "-O1",
        "-Wall",
        "-Werror",
        f"-I{ROOT / 'csrc'}",
        "-static",
    ]
    run(["aarch64-linux-gnu-gcc", *flags, "-o", tmp_path / "test", *sources, "-lm"])
    assert run(["qemu-aarch64", tmp_path / "test"]) == "passed"


def test_the_memory_port_tests(runtime, tmp_path):
    # ASan looks for C++'s exceptions at its start, and Matplotlib throws some.
    preloaded = f"{runtime} {library('libstdc++.so.6')}"
    python = build_copy(tmp_path, SANITIZE, preloaded, ASAN_OPTIONS="detect_leaks=0")
    # Plugins are checked too. With that, optimising a generated program would take minutes.
    script = f'unset LD_PRELOAD; exec cc "$@" -O0 {" ".join(SANITIZE[:2])}'
    python["env"] |= {"CC": shlex.join(["sh", "-c", script, "cc"])}
    python["env"] |= {"PROGRAMS": os.environ.get("PROGRAMS", "1"), "XDG_CACHE_HOME": str(tmp_path)}
    packages = "engine srv6 balance bier mobility impair sim planning meter compiler"
    folders = [f"tests/{name}" for name in packages.split()]
    options = ["-q", "-x", "-s", "-m", "not live and not slow"]
    options += [f"--deselect=tests/{name}" for name in LEFT_OUT]
    assert " passed" in run([sys.executable, "-m", "pytest", *options, *folders], **python)


@pytest.mark.live
def test_table_swaps_under_load_have_no_race(tmp_path):
    flags, reports = ["-fsanitize=thread", "-g"], f"log_path={tmp_path}/race"
    python = build_copy(tmp_path, flags, library("libtsan.so"), TSAN_OPTIONS=reports)
    chosen = ["tests/engine/test_workers.py", "tests/balance/test_live_agents.py"]
    chosen += ["tests/engine/test_live_changes.py", "-k"]
    chosen += ["a_reload_loses_none and not xdp or tables_are_swapped or under_traffic"]
    assert "9 passed" in run([sys.executable, "-m", "pytest", "-q", *chosen], **python)
    assert [report.read_text() for report in tmp_path.glob("race.*")] == []


def test_short_runs_of_the_manuals_fuzzers_and_soak(tmp_path):
    need("clang")
    reader = Reader("testing.md", tmp_path)
    reader.enter_checkout()
    brief = ("corpus -max_total_time=600", f"{tmp_path}/corpus -seed=1 -runs=5000")
    fuzzed = reader.type("scripts/fuzz", swap=brief)
    edges = [*map(int, re.findall(r"DONE +cov: (\d+)", fuzzed.stderr))]
    assert [count > 500 for count in edges] == [True] * 3, "it does not see the C code"
    soaked = reader.type(swap=("100000000", "500000"))
    assert soaked.stdout.splitlines()[-1].startswith("500,000 frames, 10 configurations")
    assert len(reader.left) == 1  # ebpf/test_live.py runs it
