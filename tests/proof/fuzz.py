"""The libFuzzer targets, which `scripts/fuzz` runs. An input is a sequence of frames and events.

Each step is a byte that says what happens, two for a length, and that many of a frame. The router
lives on between inputs, so that its tables fill.
"""

import logging
import struct
import sys
from pathlib import Path

import atheris
from scapy.layers.inet import TCP
from scapy.layers.l2 import Ether

from dataplane.bier.layers import Shim

from support import CLIENT_MAC, arriving, assert_accounted, ip4, ip6, multicast, router, srv6
from support.everything import FRAMES, TRANSPORTED, everything, messages, with_right_checksums
from support.virtio import offloaded

STEP = struct.Struct("!BH")
PORTS = ("in0", "out0", "app", "vm")
PORT, VIRTIO, RAW, TICK, FLAP, TRACE = 3, 4, 8, 16, 32, 64
VIRTIO_BYTES = 10


def play(fuzzed, data):
    at = 0
    while at + STEP.size <= len(data):
        kind, length = STEP.unpack_from(data, at)
        at += STEP.size + length
        frame, port = data[at - length : at], PORTS[kind & PORT]
        skip = VIRTIO_BYTES if kind & VIRTIO else 0
        if not kind & RAW:
            frame = frame[:skip] + with_right_checksums(bytearray(frame[skip:]))
        if kind & FLAP:
            fuzzed.set_link("vm", bool(length & 1))
        if kind & TRACE:
            fuzzed.trace(1)
        fuzzed._receive(port, [frame], bool(kind & VIRTIO))
        fuzzed.advance(length % 64 / 16 if kind & TICK else 0, raw=True)
    assert_accounted(fuzzed)


def main_target():
    steps = [(0, frame) for frame in FRAMES + messages()]
    return everything(), steps + [(VIRTIO, offloaded(packet, 16)) for packet in TRANSPORTED]


def rest_target():
    """Reliable multicast, meters, impairments, and the behaviours that `everything` lacks."""
    actions = [
        "End.B6.Encaps.Red srh segs fc00:9::1,fc00:9::2",
        "End.DT4 table main",
        "End.DT6 table main",
        "End.DX4 nh4 198.51.100.2",
        "End.DX6 nh6 2001:db8:b::2",
        "End.T table main",
    ]
    sids = {f"fd07::{number}": action for number, action in enumerate(actions, 1)}
    fuzzed = router(
        *(f"{sid} encap seg6local action {action}" for sid, action in sids.items()),
        "fd08::1 encap seg6 mode l2encap.red segs fc00:9::1,fc00:9::2",
        ports={"vm": {"hotplug": True}, "app": {}},
        meter={"ports": ["in0"], "pairs": 16},
        impair={"out0": {"rate": "10M", "jitter": 0.01, "loss": 0.1, "duplicate": 0.1}},
        bier={
            "id": multicast.OWN,
            "neighbours": [{"via": "2001:db8:b::2", "ids": [1, 2, 3, 4, 300]}],
            "ingress": [{"group": multicast.GROUP, "ids": [2, 3, 300], "reliable": True}],
            "reliable": {"sids": "fc00:{id}::b1e", "peerstrings": 2, "window": 64, "flows": 16},
        },
    )
    inner = ip6() / TCP(), ip4() / TCP(), Ether(src=CLIENT_MAC, dst=CLIENT_MAC) / ip6()
    packets = [
        *(srv6(sid, *more) / one for sid in sids for more in ([], ["fd08::1"]) for one in inner),
        *(make(n) for make in (multicast.data, multicast.repair) for n in (0, 1, 5, 70)),
        multicast.heartbeat(9),
        multicast.nack(3, 0, 0b1011),
        multicast.nack(3, 0, 0b1011, (multicast.OWN, 4, multicast.SOURCE)),
    ]
    frames = [*map(arriving, packets), multicast.from_host(0)]
    steps = [(0, bytes(frame)) for frame in frames]
    # Feedback counts only if it names the flow that this router has made.
    for sent in fuzzed.process("in0", frames[-1]).get("out0", []) + fuzzed.advance(1)["out0"]:
        if Shim in sent:
            nack = multicast.nack(2, 0, flow=sent[Shim].flow, source=multicast.OWN)
            steps.append((0, bytes(arriving(nack))))
    return fuzzed, steps


def seed(corpus, steps):
    corpus.mkdir(parents=True, exist_ok=True)
    for number, (kind, frame) in enumerate(steps):
        twice = (STEP.pack(kind | more, len(frame)) + frame for more in (0, TICK))
        (corpus / f"seed-{number}").write_bytes(b"".join(twice))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    target, first_steps = {"main": main_target, "rest": rest_target}[sys.argv.pop(1)]()
    seed(Path(sys.argv[1]), first_steps)
    atheris.Setup(sys.argv, lambda data: play(target, data))
    atheris.Fuzz()
