"""Several candidates for each bucket, and their history."""

import hashlib
from collections import Counter
from ipaddress import IPv6Address

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dataplane import Router
from dataplane.balance import Service
from dataplane.balance.table import lay_out
from dataplane.engine.native import ffi, lib
from dataplane.experiments.balancing.hashing import moved_by_removal, reset_by_changes

from support import maglev
from support.rack import SIDS, Rack

NUMBERS = st.integers(1, 40)
WEIGHTS = st.dictionaries(NUMBERS, st.integers(1, 20), min_size=1, max_size=9)
EQUAL = st.sets(NUMBERS, min_size=1, max_size=9).map(lambda numbers: dict.fromkeys(numbers, 3))
TABLES = pytest.mark.parametrize("table", ["maglev", "rendezvous"])


def sid(number):
    return f"fc00::{number:x}"


def layout(weights, former=None, **keys):
    service = Service(vip="2001:db8:f::1", port=80, mode="shell", backends=(), **keys)
    ids = {IPv6Address(sid(number)): number for number in weights}
    return lay_out(service, ids, {one: weights[ids[one]] for one in ids}, former)


def rows(weights, **keys):
    made = layout(weights, **keys)
    return [[made.cell(at, n)[0] for n in range(made.width)] for at in range(made.buckets)]


def test_figure_7_4_of_the_thesis():
    def filled(servers):
        ids = ffi.new("uint16_t[]", 14)
        table = ffi.new("struct dp_candidates *", (ids, 7, 2))
        assert lib.dp_fill_by_turns(table, 0, 2, [(0, n + 1, 1, n) for n in servers], len(servers))
        return " ".join(f"{ids[at]}{ids[at + 1]}" for at in range(0, 14, 2))

    assert filled([0, 1, 2, 3]) == "01 03 10 20 31 23 21"
    assert filled([1, 2, 3]) == "12 31 12 23 31 32 21"


@TABLES
@given(WEIGHTS | EQUAL, st.sampled_from([13, 64, 251]), st.integers(1, 8), st.text(max_size=3))
def test_the_candidates_are_the_models_whatever_the_order(table, weights, buckets, count, key):
    model = maglev.rendezvous if table == "rendezvous" else maglev.candidates
    expected = model({sid(number): weights[number] for number in weights}, buckets, count, key)
    ours = rows(weights, buckets=buckets, candidates=count, key=key, table=table)
    assert [list(map(sid, row)) for row in ours] == expected
    assert {len(set(row)) for row in ours} == {min(count, len(weights))}


@pytest.mark.parametrize(
    ("table", "weights", "digest"),
    [
        ("maglev", (1, 1, 1, 1), "69b192935ffa546f"),
        ("maglev", (1, 2, 7, 1), "14d9cbc92cddeb80"),
        ("rendezvous", (1, 2, 7, 1), "5b869567b6b8eb67"),
    ],
)
def test_the_candidates_of_released_versions_never_change(table, weights, digest):
    ours = rows(dict(enumerate(weights, 1)), buckets=4096, table=table)
    assert hashlib.sha256(str(ours).encode()).hexdigest()[:16] == digest


@TABLES
@pytest.mark.parametrize("mode", ["maglev", "6lb", "shell"])
def test_weights_1_2_7_give_those_shares_of_the_first_offers(table, mode):
    rack = Rack(mode, table=table)
    router = Router(rack.config({"a": 1, "b": 2, "c": 7}))
    shares = Counter(frame[38:54] for frame in router.process("in0", rack.syns(60_000))["out0"])
    found = [shares[IPv6Address(one).packed] / 60_000 for one in SIDS.values()]
    assert found == pytest.approx([0.1, 0.2, 0.7], abs=0.01)


@given(WEIGHTS.filter(lambda weights: len(weights) > 1), st.integers(1, 3), st.data())
def test_rendezvous_takes_no_bucket_from_a_surviving_server(weights, count, data):
    gone = data.draw(st.sampled_from(sorted(weights)))
    keys = {"buckets": 256, "candidates": count, "table": "rendezvous"}
    after = rows({number: weights[number] for number in weights if number != gone}, **keys)
    for old, new in zip(rows(weights, **keys), after, strict=True):
        assert set(old) - {gone} <= set(new)


@given(st.lists(WEIGHTS | EQUAL, min_size=2, max_size=6), st.integers(1, 4))
def test_a_cell_has_its_latest_servers_that_are_still_listed(lists, depth):
    made, cells = None, {(at, column): [] for at in range(31) for column in range(2)}
    for weights in lists:
        made, table = layout(weights, made, buckets=31, history=depth), rows(weights, buckets=31)
        for (at, column), cell in cells.items():
            latest = dict.fromkeys(table[at][column : column + 1] + cell)
            cell[:] = [number for number in latest if number in weights][:depth]
            assert made.cell(at, column) == cell


def test_a_second_candidate_halves_the_failures_as_an_independent_computation_finds():
    rng = np.random.default_rng(1)
    found = [moved_by_removal([8], rng, 5, candidates=count)[0] for count in (1, 2)]
    assert found == pytest.approx([2.26, 1.23], abs=0.1)


def test_a_history_of_two_forgets_nothing_at_one_change():
    rng = np.random.default_rng(1)
    one, two = (reset_by_changes(10, rng, 1, buckets=35591, history=depth) for depth in (1, 2))
    assert one[1] > 1
    assert two[1] == 0 < two[10] < one[10] / 5
