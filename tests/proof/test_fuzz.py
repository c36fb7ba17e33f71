"""That the fuzzers start from every behaviour, and that their check can fail."""

import importlib
import re
from collections.abc import Iterator

import pytest
from proof.fuzz import TARGETS

from dataplane import Action, CFunction
from dataplane.engine.plugins.declarations import declaration_of

from support import ROOT


def actions(base: type[Action] = Action) -> Iterator[type[Action]]:
    for action in base.__subclasses__():
        yield action
        yield from actions(action)


def behaviours_in_c() -> set[str]:
    for path in ROOT.glob("dataplane/**/*.py"):
        if re.search(r"^@behaviour\(.*function=", path.read_text(), re.MULTILINE | re.DOTALL):
            importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    return {
        declaration_of(action).name
        for action in actions()
        if action.__module__.startswith("dataplane.")
        and not action.__module__.startswith("dataplane.bench.")
        and "_declaration" in vars(action)
        and isinstance(declaration_of(action).function, CFunction)
    }


def test_the_seeds_reach_every_behaviour_in_c() -> None:
    reached = set()
    for make in TARGETS.values():
        target = make()
        for seed in target.seeds:
            target.play(seed)
        reached |= target.reached()
    assert reached - {"Touch"} == behaviours_in_c()


def test_frames_cross_between_the_two_workers() -> None:
    target = TARGETS["workers"]()
    for seed in target.seeds:
        target.play(seed)
    assert target._router.counters().features["handed_over"] > 100


def test_a_leaked_frame_is_noticed() -> None:
    target = TARGETS["main"]()
    worker = target._router.core.workers.first
    worker.pool.small.count -= 1
    worker.made += 1
    with pytest.raises(AssertionError, match="leaked"):
        target.play(b"")
