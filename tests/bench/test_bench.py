"""That the benchmark works. What it measures is not judged here."""

import dataclasses
import json
import shutil

import pytest

from dataplane.bench.cases import CASES
from dataplane.bench.ours import BenchError, Ours

from support import dataplane

QUICK = ("bench", "--json", "--rounds", "1", "--packets", "2560")


def test_every_row_is_measured():
    rows = json.loads(dataplane(*QUICK, "--no-peers").stdout)["results"]
    assert [row["name"] for row in rows] == [case.name for case in CASES]
    assert all(row["ns_per_packet"] > 0 and row["ports"] == "memory" for row in rows)


@pytest.mark.parametrize(
    ("route", "message"),
    [("blackhole fd00:5::/64", "lost"), ("fd00:5::/64 via 2001:db8:b::2", "wrong output")],
)
def test_a_run_that_does_other_work_gives_no_figure(route, message):
    (insert,) = (case for case in CASES if case.name == "insert")
    with pytest.raises(BenchError, match=message):
        Ours(dataclasses.replace(insert, routes=[route])).measure(256)


@pytest.mark.live
@pytest.mark.skipif(not shutil.which("vpp"), reason="vpp is not on PATH")
def test_vpp_does_the_work_of_every_row():
    rows = json.loads(dataplane(*QUICK).stdout)["results"]
    assert all(row["peer"] == "vpp" and row["speedup"] > 0 for row in rows)
