"""The libFuzzer targets, which `scripts/fuzz` runs. An input is a sequence of frames and events.

Each step is a byte that says what happens, two for a length, and that many of a frame. The router
lives on between inputs, so that its tables fill.
"""

import logging
import struct
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from ipaddress import ip_address
from pathlib import Path
from typing import Any

import numpy as np
from scapy.layers.inet import TCP, UDP
from scapy.layers.inet6 import ICMPv6ND_NA, ICMPv6NDOptDstLLAddr

from dataplane import InputError, Route, Router, Setup, section
from dataplane.bench.ours import MultiWorkerRouter
from dataplane.bier import Socket
from dataplane.bier.layers import Feedback, Report, Shim
from dataplane.deploy.arrivals import draw
from dataplane.engine.native import ffi, lib
from dataplane.sim import hosts, streams
from dataplane.topology import Pool, Requests

from support import CLIENT, CLIENT4, CLIENT_MAC, FAR, arriving, config, ip4, ip6, multicast, srv6
from support.everything import (
    BUFFERING,
    FORWARDING,
    FRAMES,
    MODES,
    MOVING,
    OTHER_FRAMES,
    STAMPS,
    TRANSPORTED,
    VIP,
    VIP4,
    WORKLOAD,
    assert_none_leaked,
    cut,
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
BEAT = 10**9 // 16  # in nanoseconds; a tick lasts up to 63, by its length
VIRTIO_BYTES = 10
NO_DEVICE = ffi.new("struct dp_driver *")
SERVER, SINK, PLANNED = "fd09::1", "fd09::2", "fd09::3"
Step = tuple[int, bytes]
CHANGES = (
    "route remove fd01::/16",
    "route replace fd01::/16 via fd77::1 count\nroute add fd77::/16 via 2001:db8:b::9",
    "route replace fd00::/16 action Touch",
    "route replace fc00:1::/32 nexthop via 2001:db8:b::2 nexthop via 2001:db8:b::7",
    "route remove fd02::/16",
    f"route remove {BUFFERING}/48",
    "neighbour remove 2001:db8:b::2 dev out0",
    "address remove 2001:db8:a::1/64 dev in0",
    "address add 2001:db8:c::1/64 dev vm",
    "port add more addresses 2001:db8:d::1/64\nroute replace fd01::/16 via 2001:db8:d::2",
    "route remove fd01::/16\nport remove more",
    f"server set fc00:9::1 service [{VIP}]:80/tcp",
    f"server remove fd00::1 service [{VIP}]:80/tcp",
    f"service remove [{VIP}]:80/udp",
)


def steps_of(data: bytes) -> Iterator[Step]:
    at = 0
    while at + STEP.size <= len(data):
        kind, length = STEP.unpack_from(data, at)
        at += STEP.size + length
        yield kind, data[at - length : at]


def input_of(steps: list[Step]) -> bytes:
    return b"".join(STEP.pack(kind, len(frame)) + frame for kind, frame in steps)


def with_a_cut(data: bytes) -> list[Step]:
    """One of the frames comes again, cut short. libFuzzer seldom does that and spares the rest."""
    steps, choice = [*steps_of(data)], zlib.crc32(data)
    if not steps:
        return steps
    kind, frame = steps[choice % len(steps)]
    skip = VIRTIO_BYTES if kind & VIRTIO else 0
    short = frame[:skip] + cut(bytearray(frame[skip:]), choice / 2**32)
    return [*steps, (kind & (PORT | VIRTIO), short)]


class TwoWorkers(MultiWorkerRouter):
    """A batch goes to either worker. What it hands over waits for a tick, or for a change."""

    def receive_frames(self, port: str, frames: Sequence[bytes], virtio: bool = False) -> None:
        workers, data = self.core.workers, b"".join(frames)
        index = zlib.crc32(data) % 2
        own = workers.ports_at(workers.port_index(port))[index]
        lib.dp_memory_receive(
            workers.each[index], own, data, [*map(len, frames)], len(frames), virtio
        )
        self._answer_call()
        self._logs[1].used = 0

    def advance_to(self, now: int) -> None:
        workers = self.core.workers
        if now > workers.now:
            workers.settle()
            while lib.dp_advance(workers.each[1], now) <= now:
                pass
        super().advance_to(now)


class Target:
    """`act` does something that the router's user would, which ends with the input."""

    def __init__(
        self,
        router: Router,
        seeds: list[list[Step]],
        act: Callable[[ExitStack], None],
        changes: Sequence[str] = ("",),
    ) -> None:
        self._router, self._act, self._config = router, act, router.core.settings
        self._changes = changes
        self.seeds = [*map(input_of, seeds)]

    def play(self, data: bytes) -> None:
        with ExitStack() as ending:
            self._take(with_a_cut(data), ending)
        if self._router.core.history.passing:
            self._router.reconfigure(self._config)
        self._refuse(False)
        assert_none_leaked(self._router)

    def reached(self) -> set[str]:
        return {*self._router.counters().behaviours}

    def _take(self, steps: list[Step], ending: ExitStack) -> None:
        router, batch = self._router, []
        for kind, frame in steps:
            length, skip = len(frame), VIRTIO_BYTES if kind & VIRTIO else 0
            if not kind & RAW:
                frame = frame[:skip] + with_right_checksums(bytearray(frame[skip:]))
            batch.append(bytes(VIRTIO_BYTES - skip) + frame.ljust(skip, b"\0"))
            if kind & FLAP:
                router.set_link("vm", bool(length & UP))
                self._refuse(bool(length & REFUSING))
                if length & ACTING:
                    self._act(ending)
            if kind & (FLAP | TRACE) == FLAP | TRACE:
                with suppress(InputError):
                    router.apply(self._changes[length % len(self._changes)])
            if kind & TRACE:
                router.trace(1)
            if not kind & JOIN:
                router.receive_frames(PORTS[kind & PORT], batch, virtio=True)
                router.advance_to(
                    router.core.workers.first.now + (length % 64 * BEAT if kind & TICK else 0)
                )
                router._logs[0].used, batch = 0, []

    def _refuse(self, refusing: bool) -> None:
        """The port gives its frames back, as one does whose interface has just gone."""
        port = self._router.core.workers.port("vm")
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


def _connections() -> Iterator[list[Step]]:
    """One that runs its course and one that is refused, for each service. Either agent may have
    taken it, so both applications answer."""
    for number, port in enumerate(MODES):
        for up, down in ((ip6(VIP), ip6(CLIENT, VIP)), (ip4(VIP4), ip4(CLIENT4, VIP4))):
            for script in (["S", "sa", "A", "fa", "FA"], ["S", "ra"]):
                steps, own = [], 3000 + number + 10 * len(script)
                for flags in script:
                    tcp = TCP(flags=flags.upper(), ack=1, options=STAMPS)
                    tcp.sport, tcp.dport = (own, port) if flags.isupper() else (port, own)
                    (frame,) = _frames((up if flags.isupper() else down) / tcp)
                    names = ["vm"] if flags.isupper() else ["in0", "app"]
                    steps += [(PORTS.index(name), frame) for name in names]
                yield steps


def main_target() -> Target:
    return _moving_target(everything())


def workers_target() -> Target:
    return _moving_target(
        everything(lambda *lines, **keys: TwoWorkers(config(*lines, workers=2, **keys)))
    )


def _moving_target(router: Router) -> Target:
    """Its user moves a workload, to this router and away again."""

    def move(_: ExitStack) -> None:
        now = router.command("mobility.show", address=MOVING)["hosts"]
        then = ["far"] if "near" in now else ["near"]
        router.command("mobility.probe", address=MOVING, expected=now, along=then, then=then)

    advertisement, to_workload, by_two_hosts, to_moving, *others = _frames(
        ip6("ff02::1", WORKLOAD, hlim=255)
        / ICMPv6ND_NA(tgt=WORKLOAD)
        / ICMPv6NDOptDstLLAddr(lladdr=CLIENT_MAC),
        srv6(BUFFERING, WORKLOAD) / TCP(),
        srv6(FORWARDING, "fc00:1::f", WORKLOAD) / TCP(),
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
    refused = [
        [*resolving, (TICK, frame), _flapping(frame, UP | REFUSING), (TICK, frame)]
        for frame in (to_workload, by_two_hosts)
    ]
    # Each change comes between two frames, while earlier ones may be held.
    changing = [
        [(0, frame), (FLAP | TRACE, bytes(number)), (TICK, frame)]
        for number in range(len(CHANGES))
        for frame in (to_workload, *_frames(ip6(VIP) / TCP(dport=80), ip6("fd01::1") / TCP()))
    ]
    seeds = [*map(_everywhere, steps), *refused, *_connections(), *changing]
    return Target(router, seeds, move, CHANGES)


@section("streams")
def _install_sink(setup: Setup, _: Any) -> None:
    setup.own(ip_address(SINK), streams._Sink())
    setup.route(Route(PLANNED, action=streams.OwnOnly(gateway="2001:db8:b::2", port="out0")))


def rest_target() -> Target:
    """It also plays the hosts of a simulation. Its user reads and writes a socket."""
    own = "2001:db8:a::1"
    requests = Requests(client="c", vip=FAR, port=80, rate=1, service_time=0, count=100)
    stream = ffi.new("struct dp_stream *")
    router = the_rest(
        plugins=[hosts._install_client, hosts._install_server, _install_sink],
        client=hosts.Client(requests, ip_address(own), draw(requests, np.random.default_rng(1))),
        server=hosts.Server([Pool(vip=SERVER, port=80, balancers=["r"], servers=["s"])], 2),
        streams=(
            stream,
            ffi.new("struct dp_arrivals[1]"),
            (),
            ffi.new("struct dp_stream *[]", [stream]),
        ),
    )
    listener = Socket(router)
    listener.bind(multicast.PORT)

    def talk(ending: ExitStack) -> None:
        multicast.drain(listener)
        ending.close()
        listener.endpoint.c.random = 1  # so that the flow has the same id each time
        ending.enter_context(Socket(router)).sendto(b"x", ([2, 3], multicast.PORT))

    frames = OTHER_FRAMES + _frames(
        ip6(own, FAR) / TCP(dport=1024, flags="SA", options=STAMPS),
        ip6(SERVER) / TCP(options=STAMPS),
        ip6(SERVER) / TCP(flags="A") / bytes(8),
        ip6(PLANNED) / UDP(),
        ip6(SINK) / UDP(dport=lib.DP_FIRST_STREAM_PORT) / bytes(8),
    )
    # Feedback counts only if it names a flow that this router has made.
    with ExitStack() as ending:
        talk(ending)
        out = router.process("in0", multicast.from_host(0)), router.advance(1)
    feedback = []
    for flow in sorted({frame[Shim].flow for frame in multicast.sent(Shim, *out)}):
        nack, report = (multicast.nack(2, 0, flow=flow, source=multicast.OWN) for _ in range(2))
        report[Feedback].payload, report[Feedback].type = Report(delivered=1, seen=1), 4
        feedback += [[_flapping(frames[-1], ACTING), (0, one)] for one in _frames(nack, report)]
    of_socket = {"flow": 1, "port": multicast.PORT, "lossless": 1, "report_ms": 10}
    datagrams = _frames(
        *(multicast.data(number, **of_socket) for number in (0, 2, 1)),
        multicast.heartbeat(3, ended=1, **of_socket),
    )
    read = [*((0, frame) for frame in datagrams), _flapping(datagrams[0], ACTING)]
    sequences = [*(_everywhere((0, frame)) for frame in frames), read, *feedback]
    return Target(router, sequences, talk)


TARGETS = {"main": main_target, "rest": rest_target, "workers": workers_target}

if __name__ == "__main__":
    import atheris

    logging.disable(logging.WARNING)
    target, corpus = TARGETS[sys.argv.pop(1)](), Path(sys.argv[1])
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    atheris.Setup(sys.argv, target.play)
    atheris.Fuzz()
