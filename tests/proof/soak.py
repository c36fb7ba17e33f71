"""Mixed frames under continuous reconfiguration. Its arguments are how many, and which router."""

import gc
import logging
import random
import resource
import sys
from collections.abc import Iterator
from pathlib import Path

from dataplane import Router
from dataplane.engine.native import lib
from dataplane.engine.rib.settings import section_of

from support import assert_accounted
from support.everything import (
    FRAMES,
    OTHER_FRAMES,
    assert_none_leaked,
    everything,
    messages,
    mutants,
    the_rest,
)

ROUND = 10_000  # frames in a burst
PORTS = ("in0", "vm", "out0", "vm", "app")  # each gets a burst between two configurations
MOST_GROWTH = 1.15  # of the peak of memory, from the first half of the run to the second


def resident_bytes() -> int:
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def reconfigure(router: Router, number: int, chance: random.Random) -> None:
    running = router.core.settings
    services = section_of(running, "services") or ()
    weights = [
        f"server set {one.sid} service {service} weight {chance.choice([0, 1, 1])}"
        for service in services
        for one in service.backends
    ]
    if number % 10 == 0:
        router.reconfigure(running)
    route = f"fd99:{number % 65536:x}::/32"
    router.apply(
        [*weights, f"route replace {route} encap seg6 mode encap segs fc00:1::{number % 999}"]
    )
    router.apply(f"route remove {route}")


def soak(
    count: int, router: Router, valid: list[bytes], seeds: list[bytes]
) -> Iterator[tuple[int, int, int]]:
    """After each tenth, it gives the frames so far, the configurations and the memory in use."""
    chance, bursts = random.Random(1), []
    for seed in range(20):
        frames = [*mutants(seeds, ROUND // 2, seed), *chance.choices(valid, k=ROUND // 2)]
        chance.shuffle(frames)
        bursts.append((b"".join(frames), [*map(len, frames)]))
    tenth = max(1, count // (10 * ROUND * len(PORTS)))
    for number in range(1, 10 * tenth + 1):
        for name, (data, lengths) in zip(PORTS, chance.sample(bursts, len(PORTS)), strict=True):
            port = router.core.workers.port(name)
            lib.dp_memory_receive(router.core.workers.first, port, data, lengths, ROUND, False)
            router._logs[0].used = 0
            router.advance(0.1, raw=True)
        reconfigure(router, number, chance)
        router.set_link("vm", number % 2 == 0)
        assert_accounted(router)
        if number % tenth == 0:
            assert_none_leaked(router)
            received = sum(port.received for port in router.counters().ports.values())
            yield received, number, resident_bytes()


def main(count: str, name: str = "main") -> None:
    make, valid, others = {
        "main": (everything, FRAMES, messages()),
        "rest": (the_rest, OTHER_FRAMES, FRAMES),
    }[name]
    sizes = []
    for frames, configurations, memory in soak(int(count), make(), valid, valid + others):
        print(f"{frames:,} frames, {configurations:,} configurations, {memory / 1e6:.1f} MB")
        sizes.append(memory)
    assert max(sizes[5:]) <= MOST_GROWTH * max(sizes[:5]), "its memory grows"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main(*sys.argv[1:])
