"""The manual agrees with the tree."""

import importlib
import re

from support import ROOT, manual

PAGES = manual.PAGES.values()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", page.read_text(), flags=re.S), re.M)
    return {re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings}


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", page.read_text()):
            file = page.parent / (target or page.name)
            assert file.exists() and (not anchor or anchor in anchors(file)), (
                f"{page.name}: {target}#{anchor}"
            )


def test_the_index_leads_to_every_page():
    linked = re.findall(r"([\w-]+\.md)\)", manual.PAGES["index.md"].read_text())
    assert manual.PAGES.keys() - {*linked} == {"README.md", "index.md"}


def test_the_picture_has_the_measured_figures():
    shown = re.findall(r">(\d\.\d\d)<", (ROOT / "docs/speed.svg").read_text())
    page = manual.PAGES["performance.md"].read_text()
    assert len(shown) == 8 and all(f"| {one} (" in page for one in shown)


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
