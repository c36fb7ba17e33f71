"""The C code under ASan and UBSan."""

import os
import shutil
import subprocess
import sys

import pytest

from support import ROOT, cannot_run

pytestmark = pytest.mark.slow
SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g"]


def run(command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
    return done.stdout.strip()


@pytest.fixture(scope="module")
def runtime():
    path = run(["cc", "-print-file-name=libasan.so"])
    if not os.path.isabs(path):
        cannot_run("the compiler has no AddressSanitizer")
    return path


def test_the_c_tests(runtime, tmp_path):
    sources = [*ROOT.glob("csrc/**/*.c"), ROOT / "tests/c/test_core.c"]
    flags = ["-std=c11", "-D_GNU_SOURCE", "-O1", f"-I{ROOT / 'csrc'}", *SANITIZE]
    run(["cc", *flags, "-o", tmp_path / "test", *sources, "-lm"])
    assert run([tmp_path / "test"]) == "passed"


def test_the_memory_port_tests(runtime, tmp_path):
    for name in ("csrc", "dataplane", "examples", "tests"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("*.so"))
    for name in ("setup.py", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    flags = {"CFLAGS": " ".join(SANITIZE), "LDFLAGS": SANITIZE[0]}
    run(
        [sys.executable, "setup.py", "build_ext", "--inplace"], cwd=tmp_path, env=os.environ | flags
    )

    env = os.environ | {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"}
    python = {"cwd": tmp_path, "env": env}
    where = run([sys.executable, "-c", "import dataplane; print(dataplane.__file__)"], **python)
    assert where.startswith(str(tmp_path))
    folders = [
        f"tests/{name}"
        for name in (
            "engine",
            "srv6",
            "balance",
            "bier",
            "mobility",
            "impair",
            "sim",
            "planning",
            "meter",
        )
    ]
    options = [
        "-q",
        "-x",
        "-s",
        "-m",
        "not live and not slow",
        "--ignore=tests/engine/test_capture.py",
        "--ignore=tests/planning/test_services.py",
        "--deselect=tests/planning/test_placement.py::test_local_search_comes_near_algorithm_4",
    ]
    assert " passed" in run([sys.executable, "-m", "pytest", *options, *folders], **python)
