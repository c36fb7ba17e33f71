"""That the benchmark works. What it measures is not judged here."""

import dataclasses
import json
import os
import shutil

import pytest
from scapy.layers.inet import TCP
from scapy.utils import wrpcap

from dataplane.bench import balancer, cases, routes
from dataplane.bench.ours import BenchError, Ours

from support import ROOT, arriving, dataplane, ip6, need
from support.ebpf import need_ebpf

QUICK = ("bench", "--json", "--rounds", "1", "--packets", "2560", "--seconds", "0.05")
SMALL = ["forward", "insert", "encap", "end*", "*-1k-*", "bier*", "forward-2-workers"]


def bench(*only, peers=False):
    words = [word for pattern in only for word in ("--only", pattern)]
    return json.loads(dataplane(*QUICK, *words, "--peers" if peers else "--no-peers").stdout)


@pytest.mark.long
def test_rows_on_memory_ports():
    rows = {row["name"]: row for row in bench(*SMALL)["results"]}
    assert len(rows) == 15
    assert all(row["ns_per_packet"] > 0 and row["ports"] == "memory" for row in rows.values())
    assert {row["peer"] for row in rows.values() if row.get("speedup")} == {
        "scapy",
        "maglev",
        "bier",
        "1-worker",
    }


@pytest.mark.long
def test_each_example_does_the_work_of_its_twin_in_c():
    """A row fails unless both sides give the expected bytes."""
    rows = bench("*-over-c", "forward-ipv4", "mixed")["results"]
    assert [row.get("peer") for row in rows].count("c") == 6 and len(rows) == 8


@pytest.mark.long
def test_a_users_own_router_is_timed(tmp_path):
    frames = [arriving(ip6(address) / TCP()) for address in ("fd00:5::1", "fe80::9")]
    wrpcap(str(capture := tmp_path / "in.pcap"), frames)
    words = [*QUICK, "--config", ROOT / "examples/router.toml"]
    done = dataplane(*words, "--in", f"in0={capture}")
    (row,) = json.loads(done.stdout)["results"]
    assert row["ns_per_packet"] > 0 and row["received"] == 2 * row["sent"] >= 2560
    assert list(row["drops"]) == ["link_scope"] and "link_scope" in done.stderr
    assert "--in PORT=FILE" in dataplane(*words, status=2).stderr
    assert "in0" in dataplane(*words, "--in", f"inn0={capture}", status=2).stderr


def test_two_workers_are_not_timed_on_one_core():
    alone = {"preexec_fn": lambda: os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})}
    named = dataplane(*QUICK, "--only", "forward-2-workers", status=2, **alone)
    assert "needs 2 cores" in named.stderr
    report = json.loads(dataplane(*QUICK, "--only", "forward-2-*", "--no-peers", **alone).stdout)
    assert list(report["left_out"]) == ["forward-2-workers"]


def test_a_million_flows_are_tracked():
    (row,) = bench("memory-1m-flows")["resources"]
    assert row["tracked"] > 0.999 * row["flows"]


@pytest.mark.live
def test_rows_between_veths_and_a_rebuild():
    result = bench("forward-packet", "tcp-packet", "tcp-nat44", "rebuild")
    assert [(row["name"], row["peer"]) for row in result["results"]] == [
        ("forward-packet", "loop"),
        ("forward-packet", "linux"),
        ("tcp-packet", "linux"),
        ("tcp-nat44", "forward"),
    ]
    assert result["results"][0]["latency_us"]["low"]["median"] > 0
    assert result["resources"][0]["sent"] > 0


@pytest.mark.live
def test_rows_with_ebpf_and_polling():
    need_ebpf()
    rows = bench("tcp-encap-tc", "cpu-shell-tc", "round-trip-tc", "latency-poll-packet")["results"]
    assert [(row["name"], row["peer"]) for row in rows if row["speedup"] > 0] == [
        ("tcp-encap-tc", "insert"),
        ("tcp-encap-tc", "linux"),
        ("cpu-shell-tc", "linux"),
        ("round-trip-tc", "linux"),
        ("latency-poll-packet", "sleeping"),
    ]


@pytest.mark.live
def test_the_rows_about_routes_with_small_tables():
    assert routes.change(1, False, large=2000)["route_ratio"] > 0
    assert routes.batch(1, False, count=2000)["per_second_by_socket"] > 0
    assert routes.load(1, False, count=2000)["linux_seconds"] >= 0
    assert 0 < (row := routes.memory(1, False, count=2000))["megabytes"] <= row["peak_megabytes"]
    row = routes.under_changes(1, False, count=2000, seconds=0.3)
    assert (row["lost"], row["changes_per_second"] > 0) == (0, True)


@pytest.mark.live
def test_the_row_beside_haproxy():
    need("haproxy")
    row = balancer.cost(1, requests=100, size=10**7)
    assert len(row) == 12 and all(value > 0 for value in row.values())


@pytest.mark.parametrize(
    ("route", "message"),
    [("blackhole fd00:5::/64", "lost"), ("fd00:5::/64 via 2001:db8:b::2", "wrong output")],
)
def test_a_run_that_does_other_work_gives_no_figure(route, message):
    with pytest.raises(BenchError, match=message):
        Ours(dataclasses.replace(cases.insert(), routes=[route])).measure(256)


@pytest.mark.live
@pytest.mark.skipif(not shutil.which("vpp"), reason="vpp is not on PATH")
def test_vpp_does_the_same_work():
    names = ["forward", "encap", "6lb-1k-flows", "bier-4-copies", "tcp-packet"]
    rows = bench(*names, peers=True)["results"]
    assert [row["name"] for row in rows if row["peer"] == "vpp" and row["speedup"] > 0] == names
