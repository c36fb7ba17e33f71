"""Runs the eBPF programs on single frames, and holds their answers against the engine.

Two routers on memory ports get the same changes. The programs stand in front of one of them, as
they do on a live router, and the other gets every frame.
"""

import ctypes
import errno
import os
import socket
import struct
import time
from collections import Counter
from contextlib import ExitStack, suppress

from dataplane import Router
from dataplane.balance import topics
from dataplane.ebpf.accelerator import Ebpf
from dataplane.engine.drivers import bpf
from dataplane.engine.drivers.namespace import checked, libc
from dataplane.engine.drivers.xdp import AF_XDP, SOL_XDP
from dataplane.engine.native import ffi, lib
from dataplane.engine.observe.routes import counted_routes
from dataplane.engine.port import Port
from dataplane.lab import Lab, Topology

from support import assert_accounted, need_ebpf
from support.traffic import wire

KINDS = {"packet": "tc", "tap": "tc", "xdp": "xdp"}
TEST_RUN, REDIRECT, TC_NEXT, XDP_REDIRECT, RX_RING = 10, 7, 2**32 - 1, 4, 2
_REQUEST = struct.Struct("4I2Q2I")


def run_program(fd, frame):
    """Gives its verdict, and the frame as it leaves that."""
    given, out = ffi.from_buffer(frame), ffi.new("char[]", 4096)
    places = (int(ffi.cast("uintptr_t", one)) for one in (given, out))
    request = ctypes.create_string_buffer(_REQUEST.pack(fd, 0, len(frame), len(out), *places, 1, 0))
    checked(libc.syscall(bpf.SYSCALL, TEST_RUN, request, _REQUEST.size))
    _, verdict, _, size, *_ = _REQUEST.unpack_from(request)
    return verdict, ffi.buffer(out, size)[:]


class Twins(ExitStack):
    """`tally` counts the frames that the programs have "forwarded" and "left"."""

    def __init__(self, config, driver="packet"):
        super().__init__()
        need_ebpf()
        self.driver, self.tally = driver, Counter()
        self.engine, self.router = Router(config), Router(config)
        # BIER's copies leave for real, even in a test run.
        names = [*config.ports]
        hosts = {"box": {"sysctls": {"net.ipv6.conf.all.disable_ipv6": 1}}, "far": {}}
        lab = self.enter_context(Lab(Topology(hosts=hosts, links=[["box", "far"]] * len(names))))
        self._enter(lab.namespaces["box"])
        core = self.router.core
        core.context.accelerator = self.ebpf = Ebpf(core, lab.namespaces["box"])
        self.callback(self.ebpf.close)
        self.memory, self._programs, self._wires = self.ebpf.maps.memory, {}, {}
        for name, (near, far) in zip(names, lab.addressing.pairs, strict=True):
            index = core.workers.port_index(name)
            self.memory.ports[index].ifindex = socket.if_nametoindex(near.name)
            self.memory.ports[index].takes_xdp = True
            self.memory.ports[index].takes_xdp_with_srh = True
            self._wires[name] = sock = self.enter_context(wire(lab.hosts["far"], far.name))
            sock.setblocking(False)
        core.examine_ports()

    def _enter(self, namespace):
        """On one CPU, because a socket's filter hands its plan to the TC program there."""
        own, cpus = os.open("/proc/thread-self/ns/net", os.O_RDONLY), os.sched_getaffinity(0)
        self.callback(os.close, own)
        with open(namespace.open_self()) as there:
            checked(libc.setns(there.fileno(), 0))
        self.callback(libc.setns, own, 0)
        os.sched_setaffinity(0, {max(cpus)})
        self.callback(os.sched_setaffinity, 0, cpus)

    def both(self, work):
        for router in (self.engine, self.router):
            work(router)

    def programs(self, port):
        if port not in self._programs:
            settings = Port(driver=self.driver, ebpf=KINDS[self.driver])
            index = self.router.core.workers.port_index(port)
            self._programs[port] = loaded = self.enter_context(self.ebpf.load(settings, index))
            sock = self.enter_context(socket.socket(AF_XDP, socket.SOCK_RAW))
            sock.setsockopt(SOL_XDP, RX_RING, 64)
            bpf.update(loaded.maps["sockets"], 0, sock.fileno())
        return self._programs[port].programs

    def offer(self, port, frame):
        """What the programs send, as sorted pairs of a port and a frame; or None if they leave it.
        It then goes on waiting for the engine."""
        programs, before = self.programs(port), self._sent()
        now = self.router.core.workers.now + 500_000_000
        self.memory.clock_offset = (now - time.monotonic_ns()) % 2**64
        if self.driver == "packet":  # a test run takes one Ethernet header off for a filter
            is_left = run_program(programs["dp_filter"], bytes(14) + frame)[0] > 0
        program = {"packet": "dp_ingress", "tap": "dp_tap", "xdp": "dp_xdp"}[self.driver]
        verdict, out = run_program(programs[program], frame)
        ports = [name for name, count in (self._sent() - before).items() for _ in range(count)]
        assert self.driver != "packet" or is_left == (not ports), f"both or neither: {frame.hex()}"
        if not ports:
            assert (verdict, out) == (XDP_REDIRECT if self.driver == "xdp" else TC_NEXT, frame)
            return None
        assert verdict == (XDP_REDIRECT if self.driver == "xdp" else REDIRECT)
        copies = self._copies() if ports[1:] else []
        for name, _ in copies:
            ports.remove(name)
        (last,) = ports
        return sorted([*copies, (last, out)])

    def exchange(self, port, frame):
        """Whether the programs have forwarded it."""
        try:
            sent = self.offer(port, frame)
        except OSError as error:  # a test run refuses some frames that are too short
            if error.errno != errno.EINVAL or len(frame) >= 54:
                raise
            sent = None
        expected = _pairs(self.engine.process(port, frame))
        if sent is None:
            self.router.process(port, frame)
            self.release()
        else:
            assert _shown(sent) == _shown(expected), f"{port} {frame.hex()}"
        self.tally["left" if sent is None else "forwarded"] += 1
        return sent is not None

    def release(self):
        """As the engine does once it has dealt with the frames that were left to it."""
        lib.dp_clear(self.memory.waiting, ffi.sizeof(self.memory.waiting))

    def assert_counters_agree(self):
        ours, engines = self.router.counters(), self.engine.counters()
        assert_accounted(self.router)
        assert ours.features["ebpf_received"] == self.tally["forwarded"]
        for field in ("ports", "behaviours", "drops", "made"):
            assert getattr(ours, field) == getattr(engines, field)
        for view in (_counted, _services):
            assert view(self.router.core) == view(self.engine.core)

    def _sent(self):
        counts = self.ebpf.maps.c.cpus[max(os.sched_getaffinity(0))].counts
        indexes = self.router.core.workers.indexes.items()
        return Counter({name: counts[lib.DP_EBPF_SENT + at].packets for name, at in indexes})

    def _copies(self):
        found = []
        for name, sock in self._wires.items():
            with suppress(BlockingIOError):
                while frame := sock.recv(4096):
                    found += [(name, frame)] * (frame[12:14] == lib.DP_ETHERTYPE_BIER.to_bytes(2))
        return found


def _counted(core):
    return sorted(counted_routes(core.tables))


def _services(core):
    return topics.services.function(core)


def _pairs(by_port):
    return sorted((port, frame) for port, frames in by_port.items() for frame in frames)


def _shown(pairs):
    return [(port, frame.hex()) for port, frame in pairs]
