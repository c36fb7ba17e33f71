import json

import pytest

from dataplane import InputError
from dataplane.files.sheets import ENDS, read_rows
from dataplane.planning.aggregation import Flow, read_flows
from dataplane.planning.placement import Cluster, read_demands
from dataplane.topology import Topology

TOPOLOGY = Topology(routers=["1", "b", "Zürich"], links=[("1", "b")])
CLEAN = "source,destination,max_delay\n1,b,0.0125\nb,Zürich,\n"
FLOWS = [Flow("1", "b", 0.0125), Flow("b", "Zürich")]
OBJECTS = [{"source": 1, "destination": "b", "max_delay": "12,5 ms"}, {"from": "b", "to": "Zürich"}]


def flows(tmp_path, text, encoding="utf-8"):
    (tmp_path / "f").write_bytes(text.encode(encoding))
    return read_flows(tmp_path / "f", TOPOLOGY)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN + "# a note, with a comma\n#1,b,4\n",
        "Flows, by site;;\n\nFrom;To;Max delay (ms)\n;;\n1;b;12,5\n\nb;Zürich;\n",
        'sep=,\nNote, "SRC", Dst, delay_ms\n"a, b", 1, b, "12,5"\n# a remark\nc, b, Zürich\n',
        json.dumps(OBJECTS, ensure_ascii=False),
        json.dumps({"version": 1, "flows": OBJECTS}),
    ],
)
def test_flows_read_the_same_however_they_are_saved(tmp_path, text, encoding):
    assert flows(tmp_path, text, encoding) == FLOWS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,b,0.1\n", "has the headings destination, source"),
        (CLEAN.replace("0.0125", "0,0125"), "line 2: it has more cells than there are headings"),
        (CLEAN.replace("1,b", "1,c"), "line 2: there is no node 'c'"),
        (CLEAN.replace("1,b", "1,"), "line 2: it has no destination"),
        (CLEAN.replace("0.0125", "soon"), "line 2: 'soon' is not a delay"),
        (CLEAN.replace("max_delay", "max_dealy"), "is 'max_dealy' the max delay"),
        (CLEAN.replace("max_delay", "src"), "two columns could be the source"),
        ("from;to;delay\n1;b;1,250\n", "line 2: '1,250' may have decimals or be thousands"),
        ("from;to;delay\n1;b;1.250\n", "may have decimals or be thousands"),
        ("from;to;delay\n1;b;5 10\n", "is not a number"),
        ("from,to,Deadline (ms)\n1,b,5\n", "is 'Deadline .ms.' the max delay"),
        ("from,to,delay,unit\n1,b,5,ms\n", "put units in the cells"),
        ('from,to,note\n1,b,"open\nb,1,\n', "fix its quotes"),
        ("from;to;delay\n1;b;1,5\n1;b;1.5\n", "both decimal commas and points"),
        ('[{"source": 1}]', r"flows\[0\]: it has no destination"),
        ('{"version": 2, "flows": []}', "reads version 1"),
    ],
)
def test_what_is_unclear_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        flows(tmp_path, text)


@pytest.mark.parametrize(
    ("heading", "cells", "rates"),
    [
        ("Rate (Mbit/s)", ["1.250", "0,5", "0"], [1250e6, 0.5e6, 0]),
        ("rate", ["1,250", "2,000,000", "1e3"], [1250, 2e6, 1000]),
        ("rate_kbps", ["1 250,5", "7,2 Mbps", "1,250"], [1250.5e3, 7.2e6, 1250]),
    ],
)
def test_a_number_is_read_as_its_columns_others_are(tmp_path, heading, cells, rates):
    (tmp_path / "d").write_text(f"from;to;{heading}\n" + "".join(f"a;b;{one}\n" for one in cells))
    cluster = Cluster(machines={"m": 2}, tasks=[{"id": "a"}, {"id": "b"}])
    assert [one.rate for one in read_demands(tmp_path / "d", cluster).demands] == rates


@pytest.mark.parametrize(
    ("start", "repeated", "times", "message"),
    [
        ("from,to\n", "0,1\n", 2_000_001, "up to 2000000 rows"),
        ("[{}", ",0", 2_000_000, "up to 2000000 rows"),
        ("from,to", ",", 16_383, "up to 16384 columns"),
        ("from,to\n0,", "1", 131_073, r"field limit \(131072\)"),
    ],
)
def test_a_list_beyond_a_limit_is_refused(tmp_path, start, repeated, times, message):
    (tmp_path / "list").write_text(start + repeated * times + "]" * start.startswith("["))
    with pytest.raises(InputError, match=message):
        read_rows(tmp_path / "list", "flows", ENDS)


def test_a_huge_list_is_not_taken_for_one_in_another_encoding(tmp_path, monkeypatch):
    monkeypatch.setattr("dataplane.files.storage.MAX_FILE_BYTES", 1 << 20)
    (tmp_path / "list").write_text("from,to\n" + " " * (1 << 20))
    with pytest.raises(InputError, match="larger than 1 MB"):
        read_rows(tmp_path / "list", "flows", ENDS)


def test_a_very_long_heading_is_passed_over(tmp_path):
    (tmp_path / "list").write_text("from,to," + "_" * 100_000 + "x\n0,1\n")
    rows = read_rows(tmp_path / "list", "flows", ENDS)
    assert rows == [("line 2", {"source": "0", "destination": "1"})]
