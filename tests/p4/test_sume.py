"""An exported SUME project passes its own test data, with bmv2 standing in for the board."""

import re
from collections import Counter
from pathlib import Path

import pytest
from scapy.utils import RawPcapReader

from dataplane.lab.switch import compile_p4
from dataplane.p4.design import Design

from support.p4 import cases, export, need_p4
from support.p4.equality import hold_against_engine
from support.p4.rig import Rig

CASES = {"shell": cases.shell(limit=13), "srv6": cases.srv6(), "bier": cases.bier()}
AROUND = bytes(12) + b"\x88\xb6"
WIRES = dict(zip(cases.MACS, (0x01, 0x04, 0x10, 0x40), strict=True))


def frames(path):
    with RawPcapReader(str(path)) as capture:
        return [frame for frame, _ in capture]


class Board(Rig):
    def __init__(self, folder):
        need_p4("p4c-bm2-ss")
        top = folder / "src" / "sume.p4"
        text = re.sub(r"(@Xilinx.*\n){2}extern.*", '#include "open/fold.p4"', top.read_text())
        text = text.replace("<core.p4>", "<v1model.p4>").partition("\nSimpleSumeSwitch(")[0]
        top.write_text(text + Path(__file__).with_suffix(".p4").read_text())
        source = top.with_name(f"{Design.load(folder).top}.p4")
        super().__init__(compile_p4(source, "-I", top.with_name("open")), [1])
        self._handles = {}

    def load(self, path):
        """From the flow's commands to bmv2's."""
        lines = []
        for line in path.read_text().splitlines():
            command, table, rest = (line + " ").split(" ", 2)
            handles = self._handles.setdefault(table, {})
            if command == "table_cam_add_entry":
                action, rest = rest.split(" ", 1)
                key, values = rest.split("=>")
                if key in handles:
                    lines += [f"table_modify {table} {action} {handles[key][0]} {values}"]
                else:
                    lines += [f"table_add {table} {action} {rest}"]
                    handles[key] = len(handles), action, len(values.split())
            elif command == "table_cam_delete_entry":
                handle, action, count = handles[rest]
                lines += [f"table_modify {table} {action} {handle}" + " 0" * count]
            elif command == "table_tcam_add_entry":
                lines += [f"table_add {table} {rest.split(' ', 1)[1].replace('/', '&&&')} 1"]
            elif command == "table_lpm_add_entry":
                lines += [f"table_add {table} {rest}"]
            else:
                assert command in ("table_tcam_clean", "table_lpm_load_dataset")
                whole = path.with_name("commands.txt").read_text()
                rows = re.findall(rf"table_lpm_add_entry ({table} .*)", whole)
                lines += [f"table_clear {table}", *(f"table_add {row}" for row in rows)]
        self.tell(lines)

    def run(self, tuples, packets):
        sent = [
            (1, AROUND + bytes.fromhex(one) + frame)
            for one, frame in zip(tuples, packets, strict=True)
        ]
        return [(out[14:30].hex(), out[30:]) for _, out in self.exchange(sent)]


@pytest.fixture(params=CASES)
def project(request, tmp_path):
    case = CASES[request.param]
    export(case.steps[0], tmp_path / "0", "sume", *case.options)
    return case, tmp_path / "0"


@pytest.mark.long
def test_the_test_data_has_the_flows_formats(project):
    data = project[1] / "testdata"
    arriving, leaving = frames(data / "src.pcap"), frames(data / "dst.pcap")
    given, expected = ((data / f"Tuple_{name}.txt").read_text() for name in ("in", "expect"))
    assert re.fullmatch(r"([0-9a-f]{32}\n)+", given)
    assert re.fullmatch(r"(0{64} [0-9a-f]{32}\n)+", expected)
    applied, wanted, fates = [], [], Counter()
    for one, other, before, after in zip(
        given.splitlines(), expected.splitlines(), arriving, leaving, strict=True
    ):
        in_port, out_port = int(other[-6:-4], 16), int(other[-8:-6], 16)
        assert (int(one, 16), int(other[-4:], 16)) == (in_port << 16 | len(before), len(after))
        fates[bool(in_port & 0x55), bool(out_port & 0x55)] += 1
        if in_port & 0x55 and out_port & 0x55:
            applied.append((in_port, before))
            wanted.append((out_port, after))
    assert min(fates[True, True], fates[True, False], fates[False, True]) >= 4
    for side, pairs in (("applied", applied), ("expected", wanted)):
        for number, wire in enumerate(WIRES.values()):
            path = data / f"nf{number}_{side}.pcap"
            assert (frames(path) if path.exists() else []) == [
                one for at, one in pairs if at == wire
            ]


@pytest.mark.live
@pytest.mark.parametrize("entries", ["commands.txt", "load.txt", "commands_simulation.txt"])
def test_the_top_gives_the_expected_packets_and_tuples(project, entries):
    folder = project[1]
    data = folder / "testdata"
    with Board(folder) as board:
        board.load(folder / "src" / entries)
        out = board.run((data / "Tuple_in.txt").read_text().split(), frames(data / "src.pcap"))
    tuples = (data / "Tuple_expect.txt").read_text().split()[1::2]
    assert out == list(zip(tuples, frames(data / "dst.pcap"), strict=True))


@pytest.mark.live
def test_the_top_follows_updates_and_gives_the_engines_bytes(project):
    case, folder = project
    names = {wire: name for name, wire in WIRES.items()}
    names |= {wire << 1: f"host of {name}" for name, wire in WIRES.items()}

    def steps(board):
        for step, keys in enumerate(case.steps):
            here = folder.with_name(str(step))
            if step:
                export(keys, here, "sume", "--since", folder.with_name(str(step - 1)))
            board.load(here / ("update.txt" if step else "src/commands.txt"))
            rows = list(case.frames(step, 1000))
            tuples = [f"{WIRES[port] << 16 | len(frame):032x}" for port, frame, _ in rows]
            out = board.run(tuples, [frame for _, frame, _ in rows])
            assert all(int(one[-4:], 16) == len(frame) for one, frame in out)
            yield [
                (port, frame, must and case.program != "bier", [(names[int(one[-8:-6], 16)], sent)])
                for (port, frame, must), (one, sent) in zip(rows, out, strict=True)
            ]

    with Board(folder) as board:
        assert hold_against_engine(case, steps(board))["equal"] > 500
