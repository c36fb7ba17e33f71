"""The commands for balancing and simulation."""

import json

import pytest

from dataplane.experiments.balancing import balance as scenario

from support import ROOT, dataplane, need

EXAMPLE = ROOT / "examples/router.toml"


def report(*words, **options):
    return json.loads(dataplane(*words, "--json", **options).stdout)


def test_where_asks_a_configuration():
    found = report("where", "[2001:DB8::2]:40000", "[2001:db8:f::1]:80", "--config", EXAMPLE)
    assert (found["mode"], found["server"], len(found["candidates"])) == ("maglev", None, 1)
    text = dataplane("where", "[2001:db8::2]:40000", "[2001:db8:f::1]:80", "--config", EXAMPLE)
    assert found["candidates"][0] in text.stdout


def test_size_needs_fewer_servers_with_6lb():
    sizes = report("size", "--rate", 600, "--service-time", 0.1, "--p90", 0.6)
    assert (sizes["maglev"]["servers"], sizes["6lb"]["servers"]) == (98, 68)


@pytest.mark.long
@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["where", "[::2]:1", "[2001:db8:f::1]:80"], "--config FILE or --control PATH"),
        (["where", "[::2]:1", "[2001:db8:f::1]:81", "--config", EXAMPLE], "there is no service"),
        (["where", "10.0.0.1:1", "[2001:db8:f::1]:80", "--config", EXAMPLE], "VIP's family"),
        (["where", "::2", "[2001:db8:f::1]:80", "--config", EXAMPLE], "::2"),
        (["size", "--rate", 1, "--service-time", 1], "it needs one target"),
        (["size", "--rate", "nan", "--service-time", 1, "--mean", 2], "above 0"),
        (["sim", "run", "figure-7.6"], "no such file or simulation"),
        (["sim", "run", ROOT / "examples/lab.toml"], "it has no [[requests]]"),
        (["sim", "run", "figure-7.5", "--out", EXAMPLE], "cannot write there"),
    ],
)
def test_bad_input_gets_one_line(words, message):
    done = dataplane(*words, status=2)
    assert message in done.stderr
    assert (done.stdout, done.stderr.count("\n")) == ("", 1)


@pytest.mark.long
def test_a_file_is_simulated_alike_in_every_process():
    first, again = (report("sim", "run", ROOT / "examples/sim.toml") for _ in range(2))
    assert first == again
    assert (first["clients"]["client"]["requests"], first["ok"]) == (10_000, True)
    assert first["lost"] > 0
    cut = report("sim", "run", ROOT / "examples/sim.toml", "--seconds", 1)["clients"]["client"]
    assert cut["requests"] > cut["failed"] == 0


@pytest.mark.live
@pytest.mark.parametrize("way", ["maglev", "6lb", "shell", "haproxy_leastconn"])
def test_the_balance_lab_fails_no_request(way):
    need(*["haproxy"] * ("haproxy" in way))
    latency = scenario.run(way, seconds=1)
    assert latency.requests > 400
    assert latency.failed == 0


@pytest.mark.live
@pytest.mark.slow
def test_the_autoscale_lab_starts_and_stops_servers_and_fails_no_request():
    outcome = report("lab", "run", "autoscale")
    assert outcome["failed"] == 0
    assert outcome["last_instances"] < outcome["most_instances"] >= 3
