import json
import math
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from dataplane import InputError
from dataplane.balance.models import Chain, Hunting, size
from dataplane.experiments.balancing.scaling import needed

REFERENCE = json.loads(Path(__file__).with_suffix(".json").read_text())


@pytest.mark.parametrize("row", REFERENCE["hunting"], ids=lambda r: f"{r['lambda']}-{r['c']}")
def test_hunting(row):
    model = Hunting(row["lambda"], row["c"])
    ours = (model.passed, model.mean(), model.fairness, model.wrongly_passed, model.percentile(90))
    keys = ("s_c", "ET", "fairness", "wrongful_rejection", "p90")
    assert ours == approx([row[key] for key in keys], rel=1e-8)


def test_a_threshold_of_0_is_a_single_choice():
    for row in REFERENCE["single_choice"]:
        model = Hunting(row["lambda"], 0)
        ours = (model.mean(), model.fairness, model.percentile(90))
        assert ours == approx([row["ET"], row["fairness"], row["p90"]], rel=1e-8)


def test_the_mean_holds_where_the_thesiss_formula_is_0_over_0():
    for threshold, point in REFERENCE["singular_points"].items():
        assert Hunting(point["lam"], int(threshold)).mean() == approx(point["ET"], rel=1e-8)


def test_thresholds_4_and_8_cross_where_they_should():
    assert Hunting(0.9825, 4).mean() < Hunting(0.9825, 8).mean()
    assert Hunting(0.9826, 4).mean() > Hunting(0.9826, 8).mean()


@pytest.mark.parametrize("row", REFERENCE["chain"], ids=lambda r: f"{r['n']}-{r['c']}-{r['rho']}")
def test_chain(row):
    model = Chain(row["rho"], row["n"], row["c"])
    if row["ET"] is None:
        assert (model.stable, model.mean(), model.percentile(90)) == (False, math.inf, math.inf)
        return
    ours = {
        "ET": model.mean(),
        "EN_last": model.last_queue,
        "last_utilisation": model.last_utilisation,
        "arrivals_at_last_seeing_ge_c": model.found_full,
        "arrivals_at_last_seeing_empty": model.found_empty,
    }
    assert ours == approx({key: row[key] for key in ours}, rel=1e-5)


def test_the_limits_of_a_chain():
    for name, limit in REFERENCE["stability_limits"].items():
        shape = int(name[1]), int(name[-1])
        assert Chain(limit - 1e-5, *shape).stable
        assert not Chain(limit + 1e-5, *shape).stable
    for instances, load in REFERENCE["most_load_for_a_mean_of_2"].items():
        assert Chain(load, int(instances), 2).mean() == approx(2, rel=1e-4)


def test_a_chain_of_one_is_an_mm1_queue():
    assert Chain(0.7, 1, 3).percentile(90) == approx(math.log(10) / 0.3)


def test_the_server_hours_of_a_day():
    loads = 1.35 * (1 - np.cos(np.linspace(0, 2 * np.pi, 100_000)))
    hours = {mode: servers.mean() * 24 for mode, servers in needed(loads).items()}
    assert hours == approx({"Maglev": 78.73, "chain": 62.566}, abs=0.01)


def test_sizes_are_the_fewest_that_meet_the_target():
    sizes = size(rate=600, service_time=0.1, target=0.6)
    assert sizes["maglev"].servers == math.ceil(60 / (1 - math.log(10) / 6))
    best = sizes["6lb"]
    assert best.seconds == approx(Hunting(60 / best.servers, best.threshold).percentile(90) / 10)
    assert best.seconds <= 0.6
    assert min(Hunting(60 / (best.servers - 1), c).percentile(90) for c in range(1, 33)) > 6
    assert sizes["chain"] is None
    assert size(18, 0.1, 0.2, percentile=None)["chain"].servers == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Hunting(1, 4), "load of 1 is out of range"),
        (lambda: Hunting(math.nan, 4), "out of range"),
        (lambda: Hunting(0.5, 1.5), "threshold of 1.5"),
        (lambda: Hunting(0.5, 1).percentile(100), "percentile of 100"),
        (lambda: Chain(1, 40, 2), "simulate them"),
        (lambda: Chain(1, 0, 2), "needs some load, an instance"),
        (lambda: size(10, 0.1, 0.2), "an idle server takes 0.23 s"),
        (lambda: size(-1, 0.1, 1), "must be above 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
