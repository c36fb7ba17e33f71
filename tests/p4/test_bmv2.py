"""The v1model tops, compiled by p4c and run on bmv2, give the engine's bytes."""

import pytest

from support.p4 import cases
from support.p4.equality import ask_bmv2, hold_against_engine

pytestmark = pytest.mark.live


@pytest.mark.parametrize(
    ("case", "count", "least"),
    [
        pytest.param(cases.shell(), 4500, 10_000, id="shell"),
        pytest.param(cases.shell(limit=13, buckets=128), 300, 500, id="shell-13"),
        pytest.param(cases.shell(limit=11, buckets=2), 300, 500, id="shell-11"),
        pytest.param(cases.shell(limit=8, buckets=512), 300, 400, id="shell-8"),
        pytest.param(cases.srv6(), 8000, 10_000, id="srv6"),
        pytest.param(cases.bier(), 8000, 10_000, id="bier"),
        pytest.param(cases.bier(64), 500, 500, id="bier-64"),
        pytest.param(cases.bier(2048), 500, 500, id="bier-2048"),
    ],
)
def test_a_frame_leaves_as_from_the_engine_or_reaches_the_host(case, count, least, tmp_path):
    tally = hold_against_engine(case, ask_bmv2(case, count, tmp_path))
    print(dict(tally))
    assert tally["equal"] >= least
