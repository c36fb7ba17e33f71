"""`dataplane p4 export` and `build`, as a user meets them."""

import json
import re
import shutil

import pytest

from dataplane import Config, InputError
from dataplane.p4 import commands, project
from dataplane.p4.board import Board
from dataplane.p4.compiler import compile_design
from dataplane.p4.design import Design
from dataplane.p4.targets import BMV2, SUME

from support import ROOT, dataplane
from support.p4 import cases, export

EXAMPLE = ROOT / "examples" / "shell.toml"
SERVICE = {"vip": "2001:db8:f::1", "port": 80, "mode": "shell", "hash": "xor", "buckets": 256}


def shell(servers=(1, 2, 3), **keys):
    backends = [{"sid": f"fc00:1::{number:x}"} for number in servers]
    return cases.base() | {"services": [SERVICE | {"backends": backends} | keys]}


def routed(*routes, **keys):
    return cases.base(routes=routes) | keys


def ported(name, **keys):
    base = cases.base()
    return base | {"ports": base["ports"] | {name: base["ports"].get(name, {}) | keys}}


def bier(*neighbours, **keys):
    rows = [{"via": via, "ids": ids} for via, ids in neighbours]
    return cases.base() | {"bier": {"neighbours": rows, **keys}}


def design_of(keys, target=SUME, leave=False, **options):
    return compile_design(Board(Config(**keys), target, leave), **options)


INLINE = "fd00::/64 encap seg6 mode inline segs "
TWO_SIZES = shell()
TWO_SIZES["services"] += shell(port=81, buckets=512)["services"]
HOST_CAN = [
    (shell(history=5), "history is 5, and the board's limit is 4"),
    (shell(candidates=5), "candidates is 5, and the board's limit is 4"),
    (shell(hash="flow"), 'set hash = "xor"'),
    (shell(mode="6lb"), "no flow table, which 6lb needs"),
    (shell(vip="192.0.2.80"), "balances IPv6 only"),
    (TWO_SIZES, "one width of hash"),
    (routed(INLINE + ",".join(["fc00:1::1"] * 5)), "5 segments, and the board's limit is 4"),
    (
        routed(INLINE + "fc00:1::1 hmac 1", srv6={"hmac_keys": [{"id": 1, "secret": "s"}]}),
        "no TLVs or HMAC",
    ),
    (routed("fc00:9::e encap seg6local action End flavors psp"), "End has no flavours"),
    (routed("fc00:9::e encap seg6local action End.DT6 table main"), "has no End.DT6"),
    (routed("fd00::/64 encap seg6 mode encap segs fc00:1::1"), "fd00::/64: .* has no seg6.encap"),
    (routed("fd00::/64 nexthop via 2001:db8:b::2 nexthop via 2001:db8:b::11"), "no ECMP"),
    (routed("fd00::/64 via 2001:db8:b::2 mtu 1300"), "none for a route"),
    (ported("out1", vlan=7), "ports.out1: the board reads no VLAN tags"),
    (ported("out1", mtu=9000), "ports.out1: the SUME takes an mtu of at most 2034"),
    (ported("hosts", table=7), "main routing table only"),
    (ported("tap0", driver="tap"), "a TAP is no port of the board"),
    (cases.base() | {"impair": {"out0": {"loss": 0.1}}}, "no hooks or impairments"),
    (bier(("2001:db8:b::2", [2, 3]), ("2001:db8:b::11", [3])), "id 3: .* ECMP"),
]


@pytest.mark.parametrize(("keys", "limit"), HOST_CAN, ids=[limit for _, limit in HOST_CAN])
def test_what_only_the_host_can_do_is_refused_unless_it_may_be_left(keys, limit):
    with pytest.raises(InputError, match=f"{limit}.*--leave-to-host"):
        design_of(keys)
    board = Board(Config(**keys), SUME, leave_to_host=True)
    compile_design(board)
    assert sum("is left to the host" in note for note in board.notes) == 1


@pytest.mark.long
@pytest.mark.parametrize(
    ("keys", "limit"),
    [
        (ported("fifth"), "ports: there are 5, and the SUME has 4"),
        (ported("hosts", interface="nf4"), "use one of nf0 to nf3"),
        (shell(buckets=65537), "buckets: .* a power of two; use 65536"),
        (
            shell(buckets=1 << 19),
            "buckets times candidates come to 1048576, and a table holds 524288",
        ),
        (shell(buckets=1 << 18), "need 55 Mbit, and the SUME has 54 Mbit"),
        (shell(range(1, 4097), buckets=8192), "4096 different SIDs, and the limit is 4095"),
        (bier(bitstring_length=512), "it is 512, and the limit of the SUME is 256"),
        (shell() | {"bier": {"id": 1}}, "--program shell|bier"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_does_not_fit_is_refused_before_anything_is_written(keys, limit, tmp_path):
    done = export(keys, tmp_path / "out", "sume", "--leave-to-host", status=2)
    assert re.search(limit.replace("|", r"\|"), done.stderr), done.stderr
    assert "out.toml: " in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["out.toml"]


def test_ports_go_by_their_interfaces_and_then_by_order():
    keys = {"ports": {"a": {}, "b": {"interface": "nf0"}, "nf2": {}, "c": {}}}
    board = Board(Config(**keys), SUME, False)
    assert board.numbers == {"a": 1, "b": 0, "nf2": 2, "c": 3}
    assert "ports.a has no `mac`, so its interface must have 02:53:55:4d:45:01" in board.notes


def test_a_server_whose_mac_address_is_unknown_is_told_of(tmp_path):
    done = export(shell(backends=[{"sid": "2001:db8:b::77"}]), tmp_path / "out", "sume", "--json")
    assert any(
        "::77" in note and "ports.out0.neighbours" in note
        for note in json.loads(done.stdout)["notes"]
    )


def test_probes_that_the_board_cannot_follow_are_told_of():
    for keys, count in (({}, 1), ({"health": False}, 0)):
        board = Board(Config(**shell(**keys)), SUME, False)
        compile_design(board)
        assert sum("set health = false" in note for note in board.notes) == count


def test_an_update_refuses_another_key_and_can_fill_an_empty_board(tmp_path):
    export(shell(), folder := tmp_path / "project", "sume")
    with pytest.raises(InputError, match="a change of key"):
        design_of(shell(key="other"), former=Design.load(folder))
    files = project.update_files(*[Design.load(folder)] * 2)
    assert files["load.txt"] == (folder / "src/load.txt").read_text()


def test_a_set_goes_by_the_host_while_its_copies_change():
    first, second = "2001:db8:b::2", "2001:db8:a::2"
    former = design_of(bier((first, [2, 3]), (second, [4])), BMV2)
    design = design_of(bier((first, [2]), (second, [3, 4])), BMV2, former=former)
    lines = [line for line in commands.update(former, design) if "one_neighbour" not in line]
    assert [line.split()[1] for line in lines] == ["sets", "copies", "copies", "sets"]
    assert lines[0].endswith(" 0x0 0x0")


def test_a_folder_in_use_is_left_alone(tmp_path):
    (tmp_path / "Makefile").write_text("mine")
    for out in (tmp_path, tmp_path / "Makefile", tmp_path / "Makefile" / "below"):
        dataplane("p4", "export", EXAMPLE, "--target", "sume", "--out", out, status=2)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"Makefile": "mine"}


@pytest.mark.parametrize("target", [SUME, BMV2], ids=["sume", "bmv2"])
def test_an_update_has_only_what_changes_and_is_safe_at_every_line(target):
    former = design_of(shell(range(1, 41), buckets=4096), target)
    assert [
        *commands.update(
            former, design_of(shell(range(1, 41), buckets=4096), target, former=former)
        )
    ] == []
    lines = [
        *commands.update(
            former, design_of(shell(range(2, 42), buckets=4096), target, former=former)
        )
    ]
    assert len(lines) < len([*commands.whole(former)]) / 3
    order = [
        line.split()[1].removesuffix("_0") for line in lines if line.split()[1][-1] not in "123"
    ]
    order = [name for name, later in zip(order, [*order[1:], ""], strict=True) if name != later]
    assert order == [
        "edge_addresses",
        "segments",
        "history",
        "candidates",
        "segments",
        "edge_addresses",
    ]


@pytest.mark.parametrize("target", [SUME, BMV2], ids=["sume", "bmv2"])
def test_services_come_and_go(target):
    both = shell()
    both["services"] += shell([4], port=81)["services"]
    designs = [design_of(both, target)]
    for keys in (shell([4], port=81), both):
        designs.append(design_of(keys, target, former=designs[-1]))
    numbers = [{key[1]: row[0] for key, row in one.live("services").items()} for one in designs]
    assert numbers == [{80: 1, 81: 2}, {81: 2}, {80: 1, 81: 2}]
    assert {key[0] for key in designs[1].live("history")} == {2}
    assert designs[2].live("history") == designs[0].live("history")


@pytest.mark.parametrize(
    ("keys", "options", "message"),
    [
        (shell(buckets=512), {}, "entries alone cannot change buckets"),
        (shell(history=2), {}, "change of key, candidates or history"),
        (shell(), {"data_offset_limit": 8}, "cannot change --data-offset-limit"),
        (shell(), {"program": "srv6"}, "the project of --since is shell for sume"),
        (shell() | ported("hosts", interface="nf0"), {}, "cannot change ports"),
        (
            shell() | routed(*(f"fd00:{n}::/64 via 2001:db8:b::2" for n in range(300))),
            {},
            "has room for 255",
        ),
    ],
)
def test_an_update_must_fit_the_bitstream(keys, options, message):
    former = design_of(shell())
    with pytest.raises(InputError, match=message):
        design_of(keys, former=former, **options)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "reads version 1, not 2"),
        ("{", "[", "damaged"),
        ('"routes"', '"roots"', "damaged"),
        ('"HISTORY_BITS"', '"BITS"', "damaged"),
        ('"1 0 0 => ', '"1 0 0 => fffffffffffff', "damaged"),
        ('"1 0 0 => ', '"1 0 => ', "damaged"),
        ('"sume"', '"tofino"', "target"),
    ],
)
def test_a_damaged_project_is_refused(old, new, message, tmp_path):
    text = design_of(shell()).dumps()
    (tmp_path / "project.json").write_text(text)
    assert Design.load(tmp_path) == design_of(shell())
    (tmp_path / "project.json").write_text(text.replace(old, new, 1))
    with pytest.raises(InputError, match=f"project.json: .*{message}"):
        Design.load(tmp_path)


def test_the_order_of_entries_survives_a_tool_that_sorts_keys(tmp_path):
    design = design_of(shell())
    (tmp_path / "project.json").write_text(json.dumps(json.loads(design.dumps()), sort_keys=True))
    assert [*commands.whole(Design.load(tmp_path))] == [*commands.whole(design)]


def test_a_project_of_version_1_opens():
    former = Design.load(ROOT / "tests" / "p4" / "version_1")
    keys = shell(buckets=4)
    assert [*commands.update(former, design_of(keys, former=former))] == []


@pytest.fixture
def flow(tmp_path):
    """A project, and tools that only note how they are called."""
    project, tools, sdnet = tmp_path / "my project", tmp_path / "bin", tmp_path / "flow" / "sdnet"
    dataplane("p4", "export", EXAMPLE, "--target", "sume", "--out", project)
    template = sdnet / "templates" / "sss_p4_proj"
    for folder in (
        tools,
        sdnet / "bin",
        template / "simple_sume_switch",
        tmp_path / "flow/lib/hw/contrib/cores",
    ):
        folder.mkdir(parents=True)
    (template / "Makefile").write_text("all:\n\tmake -C src\n\tmake -C testdata\ninstall_sdnet:\n")
    (template / "simple_sume_switch" / "Makefile").write_text(
        "all:\n\tvivado $(P4_PROJECT_NAME)\n\tmkdir bitfiles; echo >bitfiles/board.bit\n"
    )
    names = ["p4c-sdnet", "sdnet", "vivado", "xsdk", "python", "python2"]
    for path in (
        *(tools / name for name in names),
        sdnet / "bin/pcap2axi",
    ):
        path.write_text(f'#!/bin/sh\necho "${{0##*/}} $*" >>"{tmp_path}/calls"\n')
        path.chmod(0o755)
    for name in ("make", "cp", "mkdir"):
        (tools / name).symlink_to(shutil.which(name))
    variables = {"PATH": str(tools), "SUME_FOLDER": str(sdnet.parent), "SUME_SDNET": str(sdnet)}
    return project, tools, variables


def test_build_runs_the_flow_to_a_bitstream(flow, tmp_path):
    project, _, variables = flow
    report = json.loads(dataplane("p4", "build", project, "--json", env=variables).stdout)
    assert report["outputs"] == [str(project / "simple_sume_switch/bitfiles/board.bit")]
    assert [one for one in (tmp_path / "calls").read_text().splitlines() if " -c " not in one] == [
        "p4c-sdnet -o shell_sume.sdnet --sdnet_info .sdnet_switch_info.dat shell_sume.p4",
        "python2 tables.py compile commands.txt",
        "pcap2axi --bus_width 256 --output Packet_in.axi src.pcap",
        "pcap2axi --bus_width 256 --output Packet_expect.axi dst.pcap",
        "vivado shell_sume",
    ]


@pytest.mark.long
def test_build_says_what_is_missing_or_has_failed(flow):
    project, tools, variables = flow
    (tools / "p4c-sdnet").write_text("#!/bin/sh\nexit 1\n")
    assert (
        "`make bitstream` has failed"
        in dataplane("p4", "build", project, env=variables, status=1).stderr
    )
    (tools / "vivado").unlink()
    del variables["SUME_SDNET"]
    done = dataplane("p4", "build", project, "--json", env=variables, status=1)
    assert list(json.loads(done.stdout)["missing"]) == ["vivado", "$SUME_SDNET"]
    assert "vivado is missing; install Vivado" in done.stderr
    assert "has no project.json" in dataplane("p4", "build", tools, status=2).stderr
