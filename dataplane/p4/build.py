"""Runs the tool chain that is installed on a project."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

from dataplane.inputs import InputError
from dataplane.p4.design import Design

_SETTINGS = "source tools/settings.sh of P4->NetFPGA"
_PROGRAMS = {
    "bmv2": {"p4c-bm2-ss": "install p4c with its bmv2 back end"},
    "sume": {
        "p4c-sdnet": "install Xilinx SDNet, and source its settings64.sh",
        "sdnet": "install Xilinx SDNet, and source its settings64.sh",
        "vivado": "install Vivado, and source its settings64.sh",
        "xsdk": "install Vivado with its SDK, and source its settings64.sh",
        "make": "install GNU make",
    },
}
_FOLDERS = {"SUME_FOLDER": "lib/hw/contrib/cores", "SUME_SDNET": "templates/sss_p4_proj/Makefile"}


@dataclass
class Report:
    """`missing` has the fix for each thing. `ran` are the commands, of which the last may have
    failed."""

    ok: bool = False
    missing: dict[str, str] = field(default_factory=dict)
    ran: list[str] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)


def missing_programs(programs: dict[str, str]) -> dict[str, str]:
    return {name: fix for name, fix in programs.items() if not shutil.which(name)}


def _missing_from_flow() -> dict[str, str]:
    missing = {}
    for name, inside in _FOLDERS.items():
        if not os.environ.get(name):
            missing[f"${name}"] = _SETTINGS
        elif not Path(os.environ[name], inside).exists():
            missing[f"${name}/{inside}"] = f"set {name} in tools/settings.sh of P4->NetFPGA"
    for name in ("python", "python2"):
        probe = [name, "-c", "import sys, scapy; sys.exit(sys.version_info[0] != 2)"]
        if not shutil.which(name) or subprocess.run(probe, capture_output=True).returncode:
            missing[f"Python 2 as `{name}`"] = "the flow's scripts need it on PATH, with Scapy"
    return missing


def build(folder: Path) -> Report:
    """The tools write to standard error. Open ones check what they can, even if others lack."""
    design = Design.load(folder)
    top, is_sume = f"src/{design.top}.p4", design.target.name == "sume"
    if not (folder / top).exists():
        raise InputError(f"{folder}: it has no {top}; give a whole project, and not an update")
    report = Report(missing=missing_programs(_PROGRAMS[design.target.name]))
    report.missing |= _missing_from_flow() if is_sume else {}
    steps = [["p4test", "-I", "src/open", top]] if is_sume and shutil.which("p4test") else []
    if not report.missing:
        steps += [
            ["make", "bitstream"] if is_sume else ["p4c-bm2-ss", "-o", f"{design.top}.json", top]
        ]
    for words in steps:
        report.ran.append(" ".join(words))
        if subprocess.run(
            words, cwd=folder, stdin=subprocess.DEVNULL, stdout=sys.stderr
        ).returncode:
            return report
    pattern = "simple_sume_switch/bitfiles/*.bit" if is_sume else f"{design.top}.json"
    report.outputs = [] if report.missing else sorted(map(str, folder.glob(pattern)))
    report.ok = bool(report.outputs)
    return report
