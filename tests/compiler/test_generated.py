"""Random functions give the same results in both forms, for good and malformed packets alike.

PROGRAMS=200 SEED=5 makes a longer run.
"""

import logging
import os
import re
from collections import Counter

import pytest
from hypothesis import Phase, given, seed, settings
from hypothesis import strategies as st

from dataplane import InputError, Router
from dataplane.compiler.catalogue import Catalogue
from dataplane.compiler.numbers import OUTGROWN
from dataplane.compiler.program import translate
from dataplane.engine.plugins.packets import dissect
from dataplane.engine.plugins.registry import Registry
from dataplane.testing import InterpretingRouter, results_of

from support import assert_accounted, config
from support.everything import mutants
from support.programs import LINK_FRAMES, ROUTED_FRAMES, Writer, source_of

CASES, PACKETS = 6, 40
# docs/reference/compiler.md lists these: where the compiled form raises, and Python does not.
LIMITS = (
    OUTGROWN,
    "a field of another type",
    "gives the layer other fields",
    "the header is cut",
    "TCP option",
)


def make_cases(path, chance, link):
    """Most packets get a faster copy of a function that changes no layers, and one that is faster
    still if it reads no payload. So some programs have only cases of those kinds."""
    writer, cases = Writer(chance, link), []
    unwanted = chance.choice([[], ["general"], ["general", "payload"]])
    for _ in range(50 * CASES):
        path.write_text(source_of([case := writer.case()]))
        (registry := Registry()).add(path)
        try:
            program = translate(registry.behaviour("Generated")(), link, lambda one: one.layouts)
        except InputError as error:
            assert f"{path}, line " in str(error) and "; " in str(error)
            continue
        cases += [case] * (not any(getattr(program.needs, one) for one in unwanted))
        if len(cases) == CASES:
            return cases
    raise AssertionError("nearly all cases are refused")


def step(router, frame):
    before = Counter(router.counters().drops)
    router.receive_frames("in0", [frame])
    results = results_of(router)
    results["drops"] = dict(Counter(results["drops"]) - before)
    results["frames"] = {port: [*map(bytes.hex, some)] for port, some in results["frames"].items()}
    maps = {name: sorted(entries.items()) for name, entries in results.pop("maps").items()}
    return {key: repr(one) for key, one in (results | maps).items()}  # NaN is not equal to itself


def looks_behind_unknown_layer(case, frame):
    known = Catalogue({}, link=True).knows
    return re.search("Raw|payload", case) and not all(map(known, dissect(frame).layers()))


def compare(routers, frame, case):
    compiled = routers[0]
    table, hits = dict(compiled.map("table").items()), compiled.counter("hits").value
    got, wanted = (step(router, frame) for router in routers)
    if got == wanted:
        return
    compiled.map("table").clear()
    compiled.map("table").update(table)
    compiled.counter("hits").value = hits
    compiled.trace(1)
    step(compiled, frame)
    trace = "".join(map(str, compiled.traces()[-1:]))
    differences = (f"{key}:\n{got[key]}\n{one}" for key, one in wanted.items() if got[key] != one)
    is_limit = any(one in trace for one in LIMITS) or looks_behind_unknown_layer(case, frame)
    assert is_limit, "\n".join([case, frame.hex(), trace, *differences])
    for router in routers:
        router.counter("hits").value = 0
        for name in ("ints", "floats", "bools", "hosts", "table"):
            router.map(name).clear()


@pytest.mark.long
@pytest.mark.parametrize("link", [False, True], ids=["routes", "hook"])
@seed(int(os.environ.get("SEED", "1")))
@settings(max_examples=int(os.environ.get("PROGRAMS", "3")), phases=[Phase.generate])
@given(chance=st.randoms(use_true_random=True))
def test_both_forms_agree(tmp_path_factory, link, chance):
    path = tmp_path_factory.mktemp("program") / "generated.py"
    path.write_text(source_of(cases := make_cases(path, chance, link)))
    routes = [] if link else [f"{prefix} action Generated" for prefix in ("::/0", "0.0.0.0/0")]
    settings = config(*routes, plugins=[path], **({"hook": "in0"} if link else {}))
    routers = Router(settings), InterpretingRouter(settings)
    models = LINK_FRAMES if link else ROUTED_FRAMES
    logging.disable(logging.ERROR)
    try:
        for case in cases:
            odd = mutants(models, PACKETS // 2, chance.random())
            for frame in [*chance.sample(models, PACKETS // 2), *odd]:
                compare(routers, frame, case)
            for router in routers:
                router.advance(1)
    finally:
        logging.disable(logging.NOTSET)
    assert_accounted(routers[0])
