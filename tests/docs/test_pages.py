"""The manual's examples run."""

import importlib
import re
import subprocess
import sys

import pytest

from dataplane import Config, Router

from support import ROOT, need

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.live] * ("Lab(" in page.read_text()))
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_python_examples(page, tmp_path):
    need(*["ping"] * ("ping -c" in page.read_text()))
    (tmp_path / "cap.c").write_text("".join(blocks(page, "c")))
    for number, code in enumerate(blocks(page, "python")):
        (tmp_path / f"test_{number}.py").write_text(f"{code}\n\ndef test_it_ran():\n    pass\n")
    done = subprocess.run(
        [sys.executable, "-m", "pytest"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout


def test_whole_configurations_load():
    texts = [text for page in PAGES for text in blocks(page, "toml") if "[ports." in text]
    assert texts
    for text in texts:
        Router(Config.from_toml(text))


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https://)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_every_drop_reason_is_explained():
    manual = "".join(page.read_text() for page in PAGES)
    code = "".join(path.read_text() for path in (ROOT / "csrc").rglob("*.[ch]"))
    reasons = set(re.findall(r'"([a-z]+(?:_[a-z0-9]+)+)"', code))
    assert len(reasons) > 40
    assert {reason for reason in reasons if f"`{reason}`" not in manual} == set()


def test_the_list_of_public_names_is_whole():
    rows = re.findall(
        r"^\| \[`(\S+)`\]\S+ \| (.*) \|$", (ROOT / "docs/api.md").read_text(), re.MULTILINE
    )
    listed = {name: re.findall(r"`(\w+)`", names) for name, names in rows}
    assert listed == {name: importlib.import_module(name).__all__ for name in listed}
    exporting = (
        path.parent
        for path in (ROOT / "dataplane").rglob("__init__.py")
        if "__all__" in path.read_text()
    )
    packages = {".".join(path.relative_to(ROOT).parts) for path in exporting}
    assert packages - listed.keys() <= {"dataplane.engine.drivers"}
