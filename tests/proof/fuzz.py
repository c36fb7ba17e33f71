"""The libFuzzer target, which `scripts/fuzz` runs. An input is a sequence of frames and events.

Each step is a byte that says what happens, two for a length, and that many of a frame. The router
lives on between inputs, so that its tables fill.
"""

import logging
import struct
import sys
from pathlib import Path

import atheris

from support import assert_accounted
from support.everything import FRAMES, TRANSPORTED, everything, messages, with_right_checksums
from support.virtio import offloaded

STEP = struct.Struct("!BH")
PORTS = ("in0", "out0", "app", "vm")
PORT, VIRTIO, RAW, TICK, FLAP, TRACE = 3, 4, 8, 16, 32, 64
VIRTIO_BYTES = 10


def play(router, data):
    at = 0
    while at + STEP.size <= len(data):
        kind, length = STEP.unpack_from(data, at)
        at += STEP.size + length
        frame, port = data[at - length : at], PORTS[kind & PORT]
        skip = VIRTIO_BYTES if kind & VIRTIO else 0
        if not kind & RAW:
            frame = frame[:skip] + with_right_checksums(bytearray(frame[skip:]))
        if kind & FLAP:
            router.set_link("vm", bool(length & 1))
        if kind & TRACE:
            router.trace(1)
        router._receive(port, [frame], bool(kind & VIRTIO))
        router.advance(length % 64 / 16 if kind & TICK else 0, raw=True)
    assert_accounted(router)


def seed(corpus):
    steps = [(0, frame) for frame in FRAMES + messages()]
    steps += [(VIRTIO, offloaded(packet, 16)) for packet in TRANSPORTED]
    corpus.mkdir(parents=True, exist_ok=True)
    for number, (kind, frame) in enumerate(steps):
        twice = (STEP.pack(kind | more, len(frame)) + frame for more in (0, TICK))
        (corpus / f"seed-{number}").write_bytes(b"".join(twice))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    seed(Path(sys.argv[1]))
    fuzzed = everything()
    atheris.Setup(sys.argv, lambda data: play(fuzzed, data))
    atheris.Fuzz()
