"""Cut and mutated frames, against a router that has everything. It is run under ASan too."""

import pytest

from support import (
    assert_accounted,
    drops,
)
from support.everything import FRAMES, TRANSPORTED, everything, messages, mutants
from support.virtio import offloaded, process_offloaded


def test_the_seeds_are_valid_and_every_cut_of_them_is_dropped():
    tested = everything()
    tested.process("in0", FRAMES)
    unasked = {"closed_port", "probe_came_back"}  # answers to probes that were never sent
    assert drops(tested).keys() == {"too_big", "bier_unreachable", "owner_unknown", *unasked}
    cuts = [frame[:size] for frame in FRAMES[:-2] for size in range(len(frame))]
    tested = everything()
    assert tested.process("in0", cuts) == {}
    assert sum(drops(tested).values()) == len(cuts)


@pytest.mark.parametrize("port", [{}, {"external": True}, {"ingress": ["Touch"]}])
def test_mutants_are_all_accounted_for(port):
    tested = everything(**port)
    tested.trace(1000)
    out = tested.process("in0", list(mutants(FRAMES, 60_000, seed=1)))
    tested.process("out0", list(mutants(out["out0"], 20_000, seed=3)))
    assert max(map(len, out["out0"])) <= 1280 + 14
    tested.advance(400, raw=True)
    assert len(drops(tested)) > 15
    assert tested.counters().held == 0


@pytest.mark.parametrize("port", [{}, {"ingress": ["Touch"]}])
def test_lying_virtio_headers_are_all_accounted_for(port):
    tested = everything(**port)
    frames = [offloaded(seed, size) for seed in TRANSPORTED for size in (0, 16, 1230)]
    process_offloaded(tested, *mutants(frames, 30_000, seed=2, skip=10))
    assert drops(tested)["bad_offload"] > 100


def test_mutants_of_the_balancers_messages_are_all_accounted_for():
    tested = everything()
    frames = messages()
    tested.process("in0", frames + list(mutants(frames, 60_000, seed=4)))
    tested.advance(30, raw=True)
    assert {"stray_message", "unknown_application", "bad_srh"} <= drops(tested).keys()


def test_an_oversized_frame_is_dropped():
    tested = everything()
    assert tested.process("in0", [b"", bytes(70_000)]) == {}
    assert drops(tested) == {"too_big": 1, "truncated": 1}
    assert_accounted(tested)
