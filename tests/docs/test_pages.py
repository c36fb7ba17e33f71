"""The manual agrees with the tree."""

import importlib
import re

from support import ROOT, manual

PAGES = manual.PAGES.values()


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
