"""Mixed frames under continuous reconfiguration. Its argument is how many."""

import gc
import logging
import random
import resource
import sys
from pathlib import Path

from dataplane.engine.native import lib

from support import assert_accounted
from support.everything import FRAMES, everything, messages, mutants

ROUND, BURSTS = 10_000, 5  # frames in a burst, and bursts between two configurations


def resident_bytes():
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def soak(count):
    """After each tenth, it gives the frames so far, the configurations and the memory in use."""
    router, chance, seeds = everything(), random.Random(1), FRAMES + messages()
    base, bursts = router._setup._settings, []
    for seed in range(20):
        frames = [*mutants(seeds, ROUND // 2, seed), *chance.choices(FRAMES, k=ROUND // 2)]
        chance.shuffle(frames)
        bursts.append((b"".join(frames), [*map(len, frames)]))
    rounds = count // (ROUND * BURSTS)
    for number in range(1, rounds + 1):
        for data, lengths in chance.sample(bursts, BURSTS):
            port = router._worker.port("in0")
            lib.dp_memory_receive(router._worker.c, port, data, lengths, ROUND, False)
            router._logs[0].used = 0
            router.advance(0.1, raw=True)
        services = [
            one | {"backends": [b | {"weight": chance.choice([0, 1, 1])} for b in one["backends"]]}
            for one in base._source["services"]
        ]
        routes = [*base._source["routes"], f"blackhole fd99:{number % 65536:x}::/32"]
        router.reconfigure(base._changed({"services": services, "routes": routes}))
        router.set_link("vm", number % 2 == 0)
        assert_accounted(router)
        if number % (rounds // 10) == 0:
            yield router.counters().ports["in0"].received, number, resident_bytes()


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for frames, configurations, memory in soak(int(sys.argv[1])):
        print(f"{frames:,} frames, {configurations:,} configurations, {memory / 1e6:.1f} MB")
