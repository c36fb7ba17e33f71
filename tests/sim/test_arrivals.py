"""Arrivals and service times, from distributions and from files."""

import numpy as np
import pytest
from scipy import stats

from dataplane import InputError
from dataplane.deploy.arrivals import draw
from dataplane.sim import Simulation
from dataplane.topology import Requests, Topology

TARGET = {"client": "c", "vip": "2001:db8:f::1", "port": 80}
FILE = """version = 1
hosts = ["c", "s"]
routers = ["r"]
links = [["c", "r"], ["r", "s"]]
services = [{ vip = "2001:db8:f::1", port = 80, balancers = ["r"], servers = ["s"] }]
requests = [{ client = "c", vip = "2001:db8:f::1", port = 80, trace = "day.csv" }]
"""


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("exponential", stats.expon()),
        ("uniform", stats.uniform()),
        ({"name": "lognormal", "shape": 0.8}, stats.lognorm(0.8)),
        ({"name": "pareto", "shape": 2.5}, stats.pareto(2.5)),
        ({"name": "weibull", "shape": 0.7}, stats.weibull_min(0.7)),
        ({"name": "gamma", "shape": 3}, stats.gamma(3)),
    ],
)
def test_a_distribution_is_scipys_with_the_given_mean(given, expected):
    stream = Requests(**TARGET, rate=4, count=5000, service_time=0.3, arrivals=given, service=given)
    starts, works = draw(stream, np.random.default_rng(1))
    for sample in (np.diff(starts) * 4, works / 0.3):
        assert stats.kstest(sample * expected.mean(), expected.cdf).pvalue > 0.001


def test_constant_gaps_follow_a_rising_rate():
    stream = Requests(**TARGET, rate=[0, 200], seconds=10, service_time=0, arrivals="constant")
    starts, _ = draw(stream, np.random.default_rng(1))
    assert np.histogram(starts, [0, 5, 10])[0] == pytest.approx([250, 750], abs=1)


def simulate(folder, trace):
    (folder / "lab.toml").write_text(FILE)
    (folder / "day.csv").write_bytes(trace.encode())
    return Simulation(Topology.load(folder / "lab.toml"))


@pytest.mark.parametrize(
    "trace",
    [
        "# time,service_time\n1.7e9,0.5\n1700000000.25,0.1\n1700000002,0.2\n",
        "time,service_time\n2025-01-31T23:59:59Z,.5\n2025-01-31 23:59:59.25,.1\n"
        "2025-02-01T00:00:01,.2",
        "time,service_time\n100,0.5\n100.25,0.1\n102,0.2\n",
        '\ufeffURL;Service time;Time\r\n\r\n"a;b";200 ms;102\r\n;0.5;100\r\n;0.1;100.25\r\n;;\r\n',
    ],
)
def test_a_trace_is_replayed(tmp_path, trace):
    (simulation := simulate(tmp_path, trace)).run()
    starts, times = simulation.requests("c")
    assert (starts.tolist(), times) == ([0, 0.25, 2], pytest.approx([0.5, 0.35, 0.2], abs=1e-3))


@pytest.mark.parametrize(
    ("trace", "message"),
    [
        ("time,service_time\n1,1\n\n2,soon\n", "day.csv: line 4: service_time"),
        ("time,service_time\n1,1\n2\n", "line 3: service_time: it has no value"),
        ("time,service_time\n1,5,0,2\n", "line 2: it has more values"),
        ("time,service_time\nnan,1\n", "line 2: time"),
        ("1,1\n", "first row must name the columns"),
        ("time\n1\n", "give service times once"),
    ],
)
def test_a_bad_trace_is_refused_with_its_place(tmp_path, trace, message):
    with pytest.raises(InputError, match=message):
        simulate(tmp_path, trace)
