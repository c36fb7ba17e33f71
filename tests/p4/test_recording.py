"""What bmv2 has answered, for machines without it."""

import json

import pytest

from support.p4.equality import RECORDED, RECORDING, digests, hold_against_engine

HEAD, *LINES = map(json.loads, RECORDING.read_text().splitlines())


def recorded(name):
    steps = [[] for _ in RECORDED[name][0].steps]
    for _, step, port, frame, must, answers in (line for line in LINES if line[0] == name):
        answers = [(out, bytes.fromhex(one or frame)) for out, one in answers]
        steps[step].append((port, bytes.fromhex(frame), must, answers))
    return steps


def test_the_recording_is_of_these_sources_and_entries():
    assert digests() == HEAD, "record anew: cd tests && python -m support.p4.equality"


@pytest.mark.parametrize("name", RECORDED)
def test_the_engine_gives_what_bmv2_gave(name):
    assert hold_against_engine(RECORDED[name][0], recorded(name))["equal"] >= 40


@pytest.mark.parametrize("name", RECORDED)
def test_one_wrong_bit_is_noticed(name):
    steps = recorded(name)
    answers = next(row[3] for row in steps[0] if row[2])
    port, frame = answers[-1]
    answers[-1] = port, frame[:-1] + bytes([frame[-1] ^ 1])
    with pytest.raises(AssertionError):
        hold_against_engine(RECORDED[name][0], steps)
