"""The manual's programs and files work. Its commands are in test_commands.py."""

import shutil
import subprocess
import sys
import tomllib

import pytest
from scapy.layers.inet import TCP

from dataplane import Config, Router
from dataplane.dsrp import ControllerSettings, NodeSettings
from dataplane.topology import Topology

from support import ROOT, ip6, need, only, router
from support.manual import PAGES, blocks, fences, named
from support.planning import shared


def pages_with(language):
    return [page for page in PAGES if blocks(page, language)]


def test_every_kind_of_example_has_a_test():
    found = {(page, language) for page in PAGES for language, _ in fences(page)}
    assert {one for one in found if one[1] not in ("python", "toml", "sh", "mermaid")} == {
        ("plugins.md", "c"),
        ("plugins.md", "text"),
        ("srv6.md", "text"),
        ("commands.md", "text"),
        ("operating.md", "text"),
        ("architecture.md", "text"),
        ("fleet.md", "bird"),  # in test_fleet.py
        # The commands of these pages read them.
        ("aggregation.md", "csv"),
        ("placement.md", "json"),
        ("planning.md", "json"),
        ("service-routing.md", "json"),
    }


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.live] * ("Lab(" in PAGES[page].read_text()))
        for page in pages_with("python")
        if page != "testing.md"  # qemu/test_rig.py runs its example
    ],
)
def test_python(page, tmp_path):
    need(*["ping"] * ("ping -c" in PAGES[page].read_text()))
    for name in ("firewall.py", "policer.py"):
        shutil.copy(ROOT / "examples" / name, tmp_path)
    if page == "experiments.md":
        shutil.copy(shared("zoo/BtEurope.graphml"), tmp_path)
    for name, text in named(page).items():
        (tmp_path / name).write_text(text)
    for number, code in enumerate(blocks(page, "python")):
        (tmp_path / f"test_{number}.py").write_text(f"{code}\n\ndef test_it_ran():\n    pass\n")
    done = subprocess.run(
        [sys.executable, "-m", "pytest"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout


def install(points, folder, monkeypatch):
    """Stands for pip, with examples/mark.py as the module."""
    ((group, entries),) = points.items()
    ((name, module),) = entries.items()
    (file := folder / f"{module.replace('.', '/')}.py").parent.mkdir()
    file.write_text((ROOT / "examples/mark.py").read_text())
    (info := folder / "example-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: example\nVersion: 1\n")
    (info / "entry_points.txt").write_text(f"[{group}]\n{name} = {module}\n")
    monkeypatch.syspath_prepend(folder)


@pytest.mark.parametrize("page", pages_with("toml"))
def test_toml(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in named(page).items():
        (tmp_path / name).write_text(text)
    for text in blocks(page, "toml"):
        keys = tomllib.loads(text)
        (file := tmp_path / "example.toml").write_text(text)
        if "project" in keys:
            install(keys["project"]["entry-points"], tmp_path, monkeypatch)
            marking = router("fd00::/8 action Mark")
            assert only(marking.process("in0", ip6("fd00::1")), "out0").tc == 46 << 2
        elif "system" in keys:
            assert ControllerSettings.load(file).system == keys["system"]
        elif "locator" in keys:
            assert NodeSettings.load(file).name == keys["name"]
        elif "hosts" in keys or "shape" in keys:
            assert Topology.load(file).links
        elif "linux" in keys and "services" in keys:  # they need the interface's address
            Router(
                Config(ports={"eth0": {"addresses": ["10.9.0.10/24"]}}, services=keys["services"])
            )
        elif "ports" in keys:
            Router(Config.load(file))
        else:  # a part of a router's file
            ports = {name: {} for name in keys.get("meter", {}).get("ports", ())}
            router(*keys.pop("routes", ()), ports=ports, **keys)


def test_the_plugins_route_lines():
    (text,) = blocks("plugins.md", "text")
    lines = [line.split("  ")[0] for line in text.splitlines()]
    marking = router(*lines, plugins=[str(ROOT / "examples/mark.py")])
    assert only(marking.process("in0", ip6("2001:db8:7::1")), "out0").tc == 10 << 2


def test_segment_lists_share_a_prefix():
    (line,) = blocks("srv6.md", "text")
    for letter in "ABC":
        line = line.replace(letter, f"fc00::{letter.lower()}")
    flows = [ip6("fd00::1") / TCP(sport=port) for port in range(400)]
    firsts = [frame.payload.dst for frame in router(line).process("in0", flows)["out0"]]
    assert (set(firsts), round(firsts.count("fc00::a") / 100)) == ({"fc00::a", "fc00::c"}, 3)


def test_the_trace_is_what_the_example_router_tells():
    example = Router(Config.load(ROOT / "examples/router.toml"))
    example.trace(1)
    example.process("in0", ip6("fd00:5::1") / TCP())
    assert [f"{one}\n" for one in example.traces()] == blocks("commands.md", "text")
