"""Each of the papers' experiments, in its short form."""

import json
from dataclasses import replace

import pytest

from dataplane.balance.latency import Latency
from dataplane.cli.output import print_latencies
from dataplane.experiments.balancing.autoscale import Change, Outcome
from dataplane.experiments.catalogue import EXPERIMENTS
from dataplane.experiments.results import Judgement, all_results

from support import commands, dataplane
from support.manual import PAGES
from support.planning import shared
from support.qemu import need_qemu

QUICK = [name for name in EXPERIMENTS if name not in ("vm-migration", "multicast-scale")]
# These compare times, which a busy machine distorts.
TIMED = ("thesis-4.6", "thesis-7.25", "oktopus-time", "obsta-table-1")


def run(name, folder):
    words = ["--zoo", shared("zoo")] if EXPERIMENTS[name].networks else []
    words += ["--short", "--json", "--out", folder]
    status, out, error = commands.dataplane("results", "run", name, *words)
    assert status in (0, 1) and out, error
    assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    return json.loads(out)["experiments"][name]


@pytest.mark.slow
@pytest.mark.parametrize("name", QUICK)
def test_a_short_run_bears_its_results_out(name, tmp_path):
    results = run(name, tmp_path)["results"]
    assert results or name == "repair-gaps"
    assert [one for one in results if one["verdict"] == "fails" and one["name"] not in TIMED] == []


@pytest.mark.long
def test_asking_for_one_packet_of_each_gap_gives_the_thesiss_repairs(tmp_path):
    found = run("repair-gaps", tmp_path)["findings"]
    assert found["every_loss_repairs_at_5_percent"] == pytest.approx(238_000, rel=0.05)
    assert found["one_a_gap_repairs_at_5_percent"] == pytest.approx(148_768, rel=0.05)


@pytest.mark.live
@pytest.mark.qemu
def test_a_virtual_machine_loses_nothing_with_a_buffer(tmp_path):
    need_qemu()
    found = run("vm-migration", tmp_path)["findings"]
    assert found["buffered_lost_pings"] == found["buffered_failed_requests"] == 0
    assert min(found["baseline_lost_pings"], found["unbuffered_lost_pings"]) > 0


def test_all_leaves_out_what_lacks_its_networks_and_fails_with_any_result(tmp_path, monkeypatch):
    wrong = replace(all_results()["thesis-6.6"], agrees=(50, 60))
    chosen = {one.name: one for one in (wrong, all_results()["thesis-5.8"])}
    for module in ("dataplane.cli.results", "dataplane.experiments.results"):
        monkeypatch.setattr(f"{module}.all_results", lambda: chosen)
    status, out, _ = commands.dataplane("results", "run", "all", "--json", "--out", tmp_path)
    report = json.loads(out)
    assert (status, report["ok"], [*report["left_out"]]) == (1, False, ["figure-5.8"])


def test_a_verdict_follows_from_the_value():
    result = all_results()["thesis-7.13"]
    verdicts = [Judgement(result, gain).verdict for gain in (2.3, 1.5, 1, None)]
    assert verdicts == ["reproduced", "differs", "fails", "fails"]


def test_the_balancing_labs_fail_with_no_gain_and_no_scaling():
    slow, quick = Latency.of([0.2]), Latency.of([0.1])
    oks = [print_latencies({"maglev": slow, "6lb": one}, True, ["6lb"]) for one in (slow, quick)]
    assert oks == [False, True]
    runs = ([Change(0, "s", "", count) for count in counts] for counts in ((1,), (1, 4), (1, 4, 2)))
    assert [Outcome(quick, changes).ok for changes in runs] == [False, False, True]


def test_the_page_has_each_result_with_its_experiment_or_a_reason():
    page = PAGES["papers.md"].read_text()
    for one in all_results().values():
        assert f"| `{one.name}` | {one.measure} | {one.stated} |" in page
        assert one.experiment in EXPERIMENTS or one.why
    assert sum(bool(one.experiment) for one in all_results().values()) >= 40


@pytest.mark.parametrize(
    ("name", "message"),
    [("thesis-7.15", "thesis-7.1"), ("thesis-8.4", "needs Vivado"), ("obsta-real", "give --zoo")],
)
def test_what_cannot_run_is_refused(name, message):
    assert message in dataplane("results", "run", name, status=2).stderr
