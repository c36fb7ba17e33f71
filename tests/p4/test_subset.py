"""The SUME tops keep to what SDNet takes."""

import subprocess

import pytest

from dataplane.p4.design import Design
from dataplane.p4.project import SOURCES

from support.p4 import cases, export, need_p4
from support.p4.subset import Program, preprocessed

PROGRAMS = ["shell", "srv6", "bier"]
CASES = {
    **{f"shell-{limit}": cases.shell(limit, 1 << limit - 7) for limit in (8, 11, 13, 15)},
    "srv6": cases.srv6(),
    "bier": cases.bier(),
    "bier-64": cases.bier(64),
}


def p4test(top):
    need_p4("p4test")
    words = ["p4test", "--Werror", "-I", top.parent / "open", top]
    done = subprocess.run(words, capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


@pytest.mark.parametrize("program", PROGRAMS)
def test_p4test_takes_each_top_without_a_warning(program):
    p4test(SOURCES / f"{program}_sume.p4")


@pytest.mark.parametrize("program", PROGRAMS)
def test_each_top_is_in_the_subset(program, tmp_path):
    assert [*Program(preprocessed(SOURCES / f"{program}_sume.p4", tmp_path)).faults()] == []


@pytest.fixture(scope="module", params=CASES)
def project(request, tmp_path_factory):
    case, folder = CASES[request.param], tmp_path_factory.mktemp("project") / "out"
    export(case.steps[0], folder, "sume", *case.options)
    design = Design.load(folder)
    return design, folder / "src" / f"{design.top}.p4"


def test_p4test_takes_what_is_exported(project):
    p4test(project[1])


def test_what_is_exported_is_in_the_subset_and_its_entries_fit(project, tmp_path):
    design, top = project
    program = Program(preprocessed(top, tmp_path))
    assert [*program.faults()] == []
    tables = program.tables()
    assert {name: (*vars(one).values(),) for name, one in tables.items()} == {
        name: (one.kind, one.keys, action, one.values, design.settings[one.size_setting])
        for one in design.tables
        for name, action in one.instances
    }
    # The flow skips lines that it does not know, and masks values that are too wide.
    for line in top.with_name("commands.txt").read_text().splitlines():
        command, name, *words = line.split(" ")
        table = tables[name]
        kind = {"exact": "cam", "lpm": "lpm", "ternary": "tcam"}[table.kind]
        assert command == f"table_{kind}_add_entry"
        if kind == "tcam":
            assert int(words.pop(0)) < table.size
        action, *keys = words[: words.index("=>")]
        assert (action, len(keys)) == (table.action, len(table.keys))
        numbers = [*zip(words[words.index("=>") + 1 :], table.values, strict=True)]
        numbers += zip(keys, table.keys, strict=True) if kind != "lpm" else ()
        assert all(int(one, 0) >> width == 0 for word, width in numbers for one in word.split("/"))


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("bit<64> edges", "bit<64> edges; varbit<8> more", "varbit"),
        (
            "transition parse_ethernet",
            "verify(true, error.NoError); transition parse_ethernet",
            "errors",
        ),
        ("meta.via = via;", "meta.via = via; exit;", "exit"),
        ("select(hdr.first_option.lead)", "select(packet.lookahead<bit<32>>())", "lookahead"),
        ("packet.extract(hdr.block_3)", "packet.advance(64)", "advance"),
        ("packet.extract(hdr.block_3)", "packet.extract(hdr.block_3, 64)", "advance"),
        (
            "struct digest_t",
            "bit<8> twice(in bit<8> x) { return x + x; }\nstruct digest_t",
            "functions",
        ),
        ("segments << 4", "segments * 16", "arithmetic"),
        ("segment_h segment_3;", "segment_h[4] segment_3;", "stacks"),
        ("default: accept", "default: reject", "reject"),
        ("transition parse_block_1", "transition parse_block_3", "parser loop"),
        ("meta.via = via;", "if (via != 0) { meta.via = via; }", "if or extern in an action"),
        ("@Xilinx_ControlWidth(0)", "", "extern's annotations"),
        ("void hash_lrc", "void hash_crc", "unknown extern"),
        ("bit<16> result", "bit<32> result", "hash too wide"),
        ("bit<256> unused", "bit<80> unused", "digest"),
        ("Region(16384)", "Region(1024)", "packet region"),
        (
            "set_sid_0(address_t sid)",
            "set_sid_0(address_t sid, address_t next)",
            "segments_0: value",
        ),
        ("typedef bit<12> wire_t", "typedef bit<8> wire_t", "ports: key"),
        ("size = 131072", "size = 1048576", "history: size"),
        ("size = 255", "size = 65536", "routes: size"),
        ("meta.via: exact", "meta.via: ternary", "neighbours: match kinds"),
        ("history.apply();", "history.apply(); history.apply();", "history: applied twice"),
        ("size = 65536;", "size = 65536; const entries = {}", "candidates: properties"),
    ],
)
def test_the_check_rejects(old, new, fault, tmp_path):
    text = preprocessed(SOURCES / "shell_sume.p4", tmp_path)
    assert old in text
    assert fault in Program(text.replace(old, new)).faults()
