"""Runs a case on bmv2, and holds bmv2's answers against the engine.

`python -m support.p4.equality`, in tests/, makes the recording anew.
"""

import hashlib
import json
import re
import tempfile
from collections import Counter
from pathlib import Path

from dataplane import Config, Router
from dataplane.p4 import commands
from dataplane.p4.board import Board
from dataplane.p4.compiler import compile_design
from dataplane.p4.project import SOURCES
from dataplane.p4.targets import BMV2

from support import ROOT, dataplane
from support.p4 import cases, export, need_p4
from support.p4.rig import Rig

RECORDING = ROOT / "tests" / "p4" / "test_recording.jsonl"
RECORDED = {"shell": (cases.shell(), 30), "srv6": (cases.srv6(), 40), "bier": (cases.bier(), 30)}
_WIRES = {name: BMV2.wire(number) for number, name in enumerate(cases.MACS)}
_NAMES = {wire: name for name, wire in _WIRES.items()}
_NAMES |= {BMV2.host(number): "host of " + name for number, name in enumerate(cases.MACS)}


def ask_bmv2(case, count, folder):
    """For each step, rows of: the port, the frame, whether it must be handled, and the answers."""
    need_p4("p4c-bm2-ss")
    first = folder / "0"
    export(case.steps[0], first, "bmv2", *case.options)
    built = dataplane("p4", "build", first, "--json")
    assert built.stderr == ""
    with Rig(Path(json.loads(built.stdout)["outputs"][0]), _NAMES) as rig:
        for step, keys in enumerate(case.steps):
            if step:
                export(keys, folder / str(step), "bmv2", "--since", folder / str(step - 1))
            entries = folder / str(step) / ("update.txt" if step else "src/commands.txt")
            rig.tell(entries.read_text().splitlines())
            rows = [(*row, []) for row in case.frames(step, count)]
            for port, frame in rig.exchange([(_WIRES[row[0]], row[1]) for row in rows]):
                rows[cases.serial_of(frame)][3].append((_NAMES[port], frame))
            yield rows


def hold_against_engine(case, steps):
    """Counts the frames that went to the host as they came, and those that the engine agrees on."""
    router, tally = Router(Config(**case.steps[0])), Counter()

    def engine(port, frame):
        return [(out, one) for out, some in router.process(port, frame).items() for one in some]

    for keys, rows in zip(case.steps, steps, strict=True):
        router.reconfigure(Config(**keys))
        for port, frame, must, answers in rows:
            host = f"host of {port}"
            if answers == [(host, frame)]:
                assert not must, f"left to the host: {port} {frame.hex()}"
                tally["left"] += 1
                continue
            # The host gets a BIER packet's copy for its own bit.
            sent = [
                one
                for pair in answers
                for one in (engine(port, pair[1]) if pair[0] == host else [pair])
            ]
            assert answers, f"lost: {port} {frame.hex()}"
            assert _shown(sent) == _shown(engine(port, frame)), f"{port} {frame.hex()}"
            tally["equal"] += 1
    return tally


def _shown(pairs):
    return sorted((port, frame.hex()) for port, frame in pairs)


def digests():
    """Of the P4 sources without comments, and of the entries that the recorded cases give."""
    sources, entries = hashlib.sha256(), hashlib.sha256()
    for path in sorted(SOURCES.rglob("*.p4")):
        code = re.sub(r"//.*", "", path.read_text())
        sources.update(f"{path.relative_to(SOURCES)}\0{code}\0".encode())
    for case, _ in RECORDED.values():
        former = None
        for keys in case.steps:
            design = compile_design(Board(Config(**keys), BMV2, False), former=former)
            lines = commands.update(former, design) if former else commands.whole(design)
            entries.update("\n".join(lines).encode())
            former = design
    return {"sources": sources.hexdigest(), "entries": entries.hexdigest()}


def record():
    lines = [digests()]
    for name, (case, count) in RECORDED.items():
        with tempfile.TemporaryDirectory() as folder:
            for step, rows in enumerate(ask_bmv2(case, count, Path(folder))):
                for port, frame, must, answers in rows:
                    shown = [
                        [out, "" if one == frame else one.hex()] for out, one in sorted(answers)
                    ]
                    lines.append([name, step, port, frame.hex(), must, shown])
    RECORDING.write_text("".join(f"{json.dumps(line)}\n" for line in lines))


if __name__ == "__main__":
    record()
