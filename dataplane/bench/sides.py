"""Routers between two veths, and the traffic with which they are timed."""

import os
import socket
import statistics
import struct
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dataplane.bench.compare import on_core
from dataplane.bench.functions import EXAMPLES
from dataplane.bench.ours import BenchError
from dataplane.bench.packets import (
    CLIENT_PORT,
    SERVER,
    SERVICE_PORT,
    ethernet,
    for_flows,
    packed,
    packet,
    tcp,
)
from dataplane.bench.vpp import Vpp
from dataplane.control.config import Config
from dataplane.engine.drivers.device import Device
from dataplane.engine.drivers.existing import SOL_PACKET
from dataplane.engine.drivers.packet import PACKET_VNET_HDR
from dataplane.engine.native import ffi, lib, mac_bytes
from dataplane.engine.runtime.live import LiveRouter
from dataplane.inputs import checked
from dataplane.lab import Lab, Topology

# The load goes to a MAC address that the sink's kernel drops at once.
_SUNK, _NOBODY, _NOBODYS_MAC = "2001:db8:100::/40", "2001:db8:0:2::9", "02:00:00:02:00:09"
SINK, SID = "2001:db8:0:2::2", "2001:db8:0:2::5"  # both are the sink's
SEGMENT = 1428  # bytes
_SO_TIMESTAMPNS, _PORT = 35, 5001
_PUBLIC = "203.0.113.1"
_TIMES = struct.Struct("qq")
_TRAIN, _GSO_TCP, _GSO_UDP, _ECHO, _ECHO_REPLY = 32, 4, 5, 128, 129


def cpu_time() -> float:
    """The seconds for which all cores together have not been idle, from an arbitrary start."""
    lines = Path("/proc/stat").read_text().splitlines()
    cores = [line.split() for line in lines[1:] if line.startswith("cpu")]
    idle = sum(int(fields[at]) for fields in cores for at in (4, 5)) / os.sysconf("SC_CLK_TCK")
    return len(cores) * time.monotonic() - idle


class Bed:
    """source -- eth0 router eth1 -- sink. The router is a Linux host, which others take over."""

    def __init__(self, kernel: bool, offloads: bool, resources: ExitStack) -> None:
        forwarding = {"net.ipv6.conf.all.forwarding": 1}
        sysctls = forwarding if kernel else {"net.ipv6.conf.all.disable_ipv6": 1}
        hosts = {"source": {}, "router": {"sysctls": sysctls}, "sink": {"addresses": [SID]}}
        links = [("source", "router"), {"ends": ("router", "sink"), "mtu": 1600}]
        self.lab = lab = resources.enter_context(
            Lab(checked(Topology, {"hosts": hosts, "links": links}))
        )
        (self.source, self.inward), (self.outward, self.sink) = lab.addressing.pairs
        for far, near in ((self.source, self.inward), (self.sink, self.outward)):
            gateways = [str(near.ipv6.ip), str(near.ipv4.ip)]
            lab.namespaces[far.node].call("configure", interfaces={}, gateways=gateways)
            if not offloads:
                lab.namespaces[far.node].call("finish_checksums", name=far.name)
        if kernel:
            lab.namespaces["router"].call(
                "route", prefix=_SUNK, via=_NOBODY, mac=_NOBODYS_MAC, name=self.outward.name
            )
        self.neighbours = [
            (self.inward, str(self.source.ipv6.ip), self.source.mac),
            (self.outward, str(self.sink.ipv6.ip), self.sink.mac),
            (self.outward, SID, self.sink.mac),
            (self.outward, _NOBODY, _NOBODYS_MAC),
        ]

    def accept_xdp(self) -> None:
        """A veth takes frames from XDP only while it has GRO."""
        for end in (self.source, self.sink):
            with self.lab.hosts[end.node].socket(type=socket.SOCK_DGRAM) as control:
                Device(control, end.name).set_features(["rx-gro"], on=True)

    def sunk(self) -> int:
        lines = self.lab.namespaces["sink"].read("/proc/self/net/dev").splitlines()
        return next(int(line.split()[2]) for line in lines if self.sink.name in line)


@dataclass(frozen=True)
class Flow:
    offered: float  # frames a second
    forwarded: float
    delays: list[float]  # of the probes, in microseconds
    other_cores: float  # how many were busy, beside the generator's


class Side:
    nat, forwards = False, True

    def __init__(self, bed: Bed) -> None:
        self.bed = bed

    def running(self, seconds: float) -> AbstractContextManager[object]:
        return nullcontext()

    def flow(
        self, seconds: float, rate: float = 0, train: int = _TRAIN, is_tcp: bool = False
    ) -> Flow:
        """The source's kernel cuts each train into frames: its cheapest way to make them."""
        bed, hosts = self.bed, self.bed.lab.hosts
        udp = socket.IPPROTO_UDP, struct.pack("!4H", CLIENT_PORT, SERVICE_PORT, 8 + 8 * train, 0)
        (protocol, header), is_cut = tcp() if is_tcp else udp, train > 1
        kind, checksum = (_GSO_TCP, 16) if is_tcp else (_GSO_UDP, 6)
        virtio = 1, kind * is_cut, 54 + len(header), 8 * is_cut, 54, checksum
        model = struct.pack("=BB4H", *virtio) + ethernet(bed.inward.mac, bed.source.mac)
        model += packet([packed(SERVER)], transport=(protocol, header + bytes(8 * train)))
        frames = for_flows(model, 1000)
        data = ffi.from_buffer(frames)
        load = ffi.new("struct dp_load *", (data, len(model), len(frames), 0))
        with (
            hosts["source"].socket(socket.AF_PACKET, socket.SOCK_RAW) as wire,
            hosts["source"].socket(type=socket.SOCK_DGRAM) as probe,
            hosts["sink"].socket(type=socket.SOCK_DGRAM) as listener,
            self.running(seconds),
        ):
            wire.setsockopt(SOL_PACKET, PACKET_VNET_HDR, 1)
            wire.bind((bed.source.name, 0))
            listener.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
            listener.bind(("::", _PORT))
            probe.connect((str(bed.sink.ipv6.ip), _PORT))
            before, busy = bed.sunk(), cpu_time()
            fds, nanoseconds = (wire.fileno(), probe.fileno()), round(seconds * 1e9)
            sent = train * lib.dp_generate(*fds, load, rate / train, nanoseconds)
            others, forwarded = (cpu_time() - busy) / seconds - 1, bed.sunk() - before
            delays = [*_delays(listener)]
        if self.forwards and forwarded < len(delays) + 10:
            raise BenchError(f"{type(self).__name__} forwards nothing between veths")
        return Flow(sent / seconds, (forwarded - len(delays)) / seconds, delays, max(others, 0))

    def round_trip(self, seconds: float) -> float:
        """The median of pings that are a millisecond apart, in nanoseconds."""
        times = list[float]()
        host, sink = self.bed.lab.hosts["source"], str(self.bed.sink.ipv6.ip)
        with (
            host.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6) as sock,
            self.running(seconds),
        ):
            sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
            sock.connect((sink, 0))
            sock.settimeout(10)
            request, end = bytes([_ECHO, *bytes(63)]), time.monotonic() + seconds
            while not times or time.monotonic() < end:
                time.sleep(0.001)
                start, answer = time.time_ns(), b""
                os.write(sock.fileno(), request)
                while answer != bytes([_ECHO_REPLY]):
                    answer, ((_, _, stamp),), _, _ = sock.recvmsg(1, 64)
                whole, nanoseconds = _TIMES.unpack(stamp)
                times.append(whole * 10**9 + nanoseconds - start)
        return statistics.median(times)

    def tcp(self, seconds: float, family: socket.AddressFamily) -> float:
        """Bytes a second."""
        hosts, sink = self.bed.lab.hosts, self.bed.sink
        address = str((sink.ipv6 if family == socket.AF_INET6 else sink.ipv4).ip)
        with hosts["sink"].socket(family) as listener, hosts["source"].socket(family) as client:
            listener.bind((address, 0))
            listener.listen()
            client.settimeout(10)
            with self.running(seconds), ThreadPoolExecutor(1) as thread:
                client.connect((address, listener.getsockname()[1]))
                with listener.accept()[0] as server:
                    if (server.getpeername()[0] == _PUBLIC) != self.nat:
                        raise BenchError("TCP does not take the path that is to be timed")
                    data, size, start = bytes(1 << 20), 0, time.monotonic()
                    thread.submit(_pour, client, data)
                    server.settimeout(10)
                    buffer = bytearray(data)
                    while (took := time.monotonic() - start) < seconds:
                        size += server.recv_into(buffer)
                    client.shutdown(socket.SHUT_RDWR)
        return size / took


def _pour(client: socket.socket, data: bytes) -> None:
    with suppress(OSError):
        while True:
            client.sendall(data)


def _delays(listener: socket.socket) -> Iterator[float]:
    with suppress(BlockingIOError):
        while True:
            data, ((_, _, stamp),), _, _ = listener.recvmsg(64, 64, socket.MSG_DONTWAIT)
            came, left = _TIMES.unpack(stamp), _TIMES.unpack(data)
            yield (came[0] - left[0]) * 1e6 + (came[1] - left[1]) / 1e3


class LinuxSide(Side):
    pass


class Idle(Side):
    """No router: what it costs to make the frames."""

    forwards = False


class OurSide(Side):
    def __init__(
        self,
        bed: Bed,
        keys_of_ports: dict[str, Any],
        core: int,
        resources: ExitStack,
        nat: bool = False,
        **keys: Any,
    ) -> None:
        """`keys` are those of a router's file."""
        super().__init__(bed)
        ports = {
            end.name: {
                **keys_of_ports,
                "addresses": [end.ipv6],
                "neighbours": {one: mac for port, one, mac in bed.neighbours if port == end},
            }
            for end in (bed.inward, bed.outward)
        }
        self._core = core
        action = f"action Nat44 inside {bed.inward.name} public {_PUBLIC}" * nat
        routes = [
            f"{_SUNK} via {_NOBODY}",
            f"{bed.source.ipv4.ip} via inet6 {bed.source.ipv6.ip}",
            f"{bed.sink.ipv4.ip} {action} via inet6 {bed.sink.ipv6.ip}",
            *[f"{_PUBLIC} {action}"] * nat,
            *keys.pop("routes", ()),
        ]
        self.nat = nat
        config = Config(ports=ports, routes=routes, plugins=[EXAMPLES / "nat44.py"] * nat, **keys)
        places = dict.fromkeys(ports, bed.lab.namespaces["router"])
        with on_core(core):
            self._router = resources.enter_context(LiveRouter(config, namespaces=places))


class LoopSide(OurSide):
    @contextmanager
    def running(self, seconds: float) -> Iterator[None]:
        workers, nanoseconds = self._router.core.workers, round((seconds + 0.05) * 1e9)

        def pass_through() -> None:
            os.sched_setaffinity(0, {self._core})  # since the step may run on this thread
            workers.call(lib.dp_pass_through, workers.first, mac_bytes(_NOBODYS_MAC), nanoseconds)

        with ThreadPoolExecutor(1) as thread:
            done = thread.submit(pass_through)
            time.sleep(0.01)
            yield
            done.result()


class VppSide(Side):
    def __init__(self, bed: Bed, driver: str, core: int, resources: ExitStack) -> None:
        super().__init__(bed)
        self._vpp = vpp = Vpp(bed.lab.hosts["router"], core, f"af_{driver}", resources)
        self.version, names = vpp.version, {}
        for end in (bed.inward, bed.outward):
            name = names[end] = f"host-{end.name}"
            vpp.ask(
                f"create interface af_xdp host-if {end.name} name {name}"
                if driver == "xdp"
                else f"create host-interface v2 name {end.name}",
                f"set interface mac address {name} {end.mac}",
                f"set interface rx-mode {name} polling",
                *vpp.addressing(name, str(end.ipv6)),
            )
        vpp.ask(
            *(
                f"set ip neighbor {names[end]} {one} {mac} static"
                for end, one, mac in bed.neighbours
            ),
            f"ip route add {_SUNK} via {_NOBODY} {names[bed.outward]}",
        )
        vpp.pause()

    @contextmanager
    def running(self, seconds: float) -> Iterator[None]:
        with self._vpp.running():
            time.sleep(0.05)
            yield
