"""The libFuzzer targets, which `scripts/fuzz` runs. An input is a sequence of frames and events.

Each step is a byte that says what happens, two for a length, and that many of a frame. The router
lives on between inputs, so that its tables fill.
"""

import logging
import struct
import sys
from collections.abc import Callable
from ipaddress import ip_address
from pathlib import Path
from typing import Any

import numpy as np
from scapy.layers.inet import TCP, UDP
from scapy.layers.inet6 import ICMPv6ND_NA, ICMPv6NDOptDstLLAddr

from dataplane import Router, Setup, section
from dataplane.bier import Socket
from dataplane.bier.layers import Shim
from dataplane.engine.native import ffi, lib
from dataplane.sim import hosts, streams
from dataplane.topology import Requests

from support import CLIENT_MAC, FAR, arriving, ip6, multicast, srv6
from support.everything import (
    BUFFERING,
    FRAMES,
    MOVING,
    OTHER_FRAMES,
    STAMPS,
    TRANSPORTED,
    VIP,
    WORKLOAD,
    assert_none_leaked,
    everything,
    messages,
    the_rest,
    with_right_checksums,
)
from support.virtio import offloaded

STEP = struct.Struct("!BH")
PORTS = ("in0", "out0", "app", "vm")
PORT, VIRTIO, RAW, TICK, FLAP, TRACE = 3, 4, 8, 16, 32, 64
JOIN = 128  # the frame arrives in one batch with that of the next step
UP, REFUSING, ACTING = 1, 2, 4  # in the length of a step that flaps
VIRTIO_BYTES = 10
NO_DEVICE = ffi.new("struct dp_driver *")
SERVER, SINK = "fd09::1", "fd09::2"
Step = tuple[int, bytes]


class Target:
    """`act` does something that the router's user would."""

    def __init__(self, router: Router, seeds: list[list[Step]], act: Callable[[], object]) -> None:
        self._router, self._act = router, act
        self.seeds = [
            b"".join(STEP.pack(kind, len(frame)) + frame for kind, frame in steps)
            for steps in seeds
        ]

    def play(self, data: bytes) -> None:
        router, at, batch = self._router, 0, []
        while at + STEP.size <= len(data):
            kind, length = STEP.unpack_from(data, at)
            at += STEP.size + length
            frame, skip = data[at - length : at], VIRTIO_BYTES if kind & VIRTIO else 0
            if not kind & RAW:
                frame = frame[:skip] + with_right_checksums(bytearray(frame[skip:]))
            batch.append(bytes(VIRTIO_BYTES - skip) + frame)
            if kind & FLAP:
                router.set_link("vm", bool(length & UP))
                self._refuse(bool(length & REFUSING))
                if length & ACTING:
                    self._act()
            if kind & TRACE:
                router.trace(1)
            if not kind & JOIN:
                router._receive(PORTS[kind & PORT], batch, virtio=True)
                router.advance(length % 64 / 16 if kind & TICK else 0, raw=True)
                batch = []
        self._refuse(False)
        assert_none_leaked(router)

    def reached(self) -> set[str]:
        return {*self._router.counters().behaviours}

    def _refuse(self, refusing: bool) -> None:
        """The port gives its frames back, as one does whose interface has just gone."""
        port = self._router._worker.port("vm")
        if refusing:
            lib.dp_tap_attach(port, NO_DEVICE, -1)
        else:
            lib.dp_memory_attach(port, self._router._logs[0])


def _frames(*packets: Any) -> list[bytes]:
    return [bytes(arriving(packet)) for packet in packets]


def _everywhere(step: Step) -> list[Step]:
    """At each port, and twice in one batch at the last."""
    return [(step[0] | more, step[1]) for more in (0, 1, 2, 3 | JOIN, 3 | TICK)]


def _flapping(frame: bytes, state: int) -> Step:
    return FLAP, frame + bytes((state - len(frame)) % 8)


def main_target() -> Target:
    """Its user moves a workload, to this router and away again."""
    router = everything()

    def move() -> None:
        now = router._command("mobility.show", address=MOVING)["hosts"]
        then = ["far"] if "near" in now else ["near"]
        router._command("mobility.probe", address=MOVING, expected=now, along=then, then=then)

    advertisement, to_workload, to_moving, *others = _frames(
        ip6("ff02::1", WORKLOAD, hlim=255)
        / ICMPv6ND_NA(tgt=WORKLOAD)
        / ICMPv6NDOptDstLLAddr(lladdr=CLIENT_MAC),
        srv6(BUFFERING, WORKLOAD) / TCP(),
        ip6(MOVING) / TCP(),
        ip6("2001:db8:a::1", VIP) / TCP(sport=81, dport=2000, flags="SA"),
        ip6("::1") / UDP(),
    )
    steps = [
        *((0, frame) for frame in (*FRAMES, *messages(), *others)),
        *((VIRTIO, offloaded(packet, 16)) for packet in TRANSPORTED),
        _flapping(to_moving, ACTING),
    ]
    resolving = [_flapping(to_workload, UP), (PORTS.index("vm"), advertisement)]
    refused = [*resolving, _flapping(to_workload, UP | REFUSING), (TICK, to_workload)]
    return Target(router, [*map(_everywhere, steps), refused], move)


@section("streams")
def _install_sink(setup: Setup, _: Any) -> None:
    setup.routing.own(ip_address(SINK), streams._Sink())


def rest_target() -> Target:
    """It also plays the hosts of a simulation. Its user reads a socket."""
    own = "2001:db8:a::1"
    requests = Requests(client="c", vip=FAR, port=80, rate=1, service_time=0, count=100)
    stream = ffi.new("struct dp_stream *")
    router = the_rest(
        plugins=[hosts._install_client, hosts._install_server, _install_sink],
        client=hosts.Client(requests, ip_address(own), np.random.default_rng(1)),
        server=([ip_address(SERVER)], [80], 2),
        streams=(
            stream,
            ffi.new("struct dp_arrivals[1]"),
            (),
            ffi.new("struct dp_stream *[]", [stream]),
        ),
    )
    listener = Socket(router)
    listener.bind(multicast.PORT)
    frames = OTHER_FRAMES + _frames(
        ip6(own, FAR) / TCP(dport=1024, flags="SA", options=STAMPS),
        ip6(SERVER) / TCP(options=STAMPS),
        ip6(SERVER) / TCP(flags="A") / bytes(8),
        ip6(SINK) / UDP(dport=lib.DP_FIRST_STREAM_PORT) / bytes(8),
    )
    # Feedback counts only if it names the flow that this router has made.
    out = router.process("in0", multicast.from_host(0)), router.advance(1)
    flow = multicast.sent(Shim, *out)[0][Shim].flow
    frames += _frames(multicast.nack(2, 0, flow=flow, source=multicast.OWN))
    of_socket = {"flow": 1, "port": multicast.PORT, "lossless": 1, "report_ms": 10}
    datagrams = _frames(
        *(multicast.data(number, **of_socket) for number in (0, 2, 1)),
        multicast.heartbeat(3, ended=1, **of_socket),
    )
    read = [*((0, frame) for frame in datagrams), _flapping(datagrams[0], ACTING)]
    sequences = [*(_everywhere((0, frame)) for frame in frames), read]
    return Target(router, sequences, lambda: multicast.drain(listener))


TARGETS = {"main": main_target, "rest": rest_target}

if __name__ == "__main__":
    import atheris

    logging.disable(logging.WARNING)
    target, corpus = TARGETS[sys.argv.pop(1)](), Path(sys.argv[1])
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    atheris.Setup(sys.argv, target.play)
    atheris.Fuzz()
