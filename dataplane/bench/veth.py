"""Times routers between two veths: a generator on one core, and the router on another."""

import os
import socket
import statistics
import struct
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import TypeVar

from dataplane.bench.compare import Row, compared, last_cores, on_core, summary
from dataplane.bench.functions import EXAMPLES
from dataplane.bench.ours import BenchError
from dataplane.bench.packets import ethernet, for_flows, packed, packet
from dataplane.bench.vpp import Vpp
from dataplane.control.config import Config
from dataplane.engine.drivers.existing import SOL_PACKET
from dataplane.engine.drivers.packet import PACKET_VNET_HDR
from dataplane.engine.native import ffi, lib, mac_bytes
from dataplane.engine.runtime.live import LiveRouter
from dataplane.inputs import checked
from dataplane.lab import Lab, Topology

T = TypeVar("T")
NAMES = [f"{work}-{driver}" for driver in ("packet", "xdp") for work in ("forward", "tcp")]
NAMES += ["tcp-nat44"]
# The load goes to a MAC address that the sink's kernel drops at once.
_SUNK, _NOBODY, _NOBODYS_MAC = "2001:db8:100::/40", "2001:db8:0:2::9", "02:00:00:02:00:09"
_SO_TIMESTAMPNS, _PORT, _SEGMENT = 35, 5001, 1428
_PUBLIC = "203.0.113.1"
_TIMES = struct.Struct("qq")
_HIGH_LOAD, _LOW_RATE, _TRAIN, _GSO_UDP = 0.7, 1000, 32, 5


class _Bed:
    """source -- eth0 router eth1 -- sink. The router is a Linux host, which others take over."""

    def __init__(self, kernel: bool, offloads: bool, resources: ExitStack) -> None:
        forwarding = {"net.ipv6.conf.all.forwarding": 1}
        sysctls = forwarding if kernel else {"net.ipv6.conf.all.disable_ipv6": 1}
        hosts = {"source": {}, "router": {"sysctls": sysctls}, "sink": {}}
        links = [("source", "router"), ("router", "sink")]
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
            (self.outward, _NOBODY, _NOBODYS_MAC),
        ]

    def sunk(self) -> int:
        lines = self.lab.namespaces["sink"].read("/proc/self/net/dev").splitlines()
        return next(int(line.split()[2]) for line in lines if self.sink.name in line)


@dataclass(frozen=True)
class _Flow:
    offered: float  # frames a second
    forwarded: float
    delays: list[float]  # of the probes, in microseconds


class _Side:
    nat = False

    def __init__(self, bed: _Bed) -> None:
        self.bed = bed

    def running(self, seconds: float) -> AbstractContextManager[object]:
        return nullcontext()

    def flow(self, seconds: float, rate: float = 0, train: int = _TRAIN) -> _Flow:
        """The source's kernel cuts each train into frames: its cheapest way to make them."""
        bed, hosts = self.bed, self.bed.lab.hosts
        udp = struct.pack(f"!4H{8 * train}x", 4000, 80, 8 + 8 * train, 0)
        is_cut = train > 1
        model = struct.pack("=BB4H", 1, _GSO_UDP * is_cut, 62, 8 * is_cut, 54, 6)  # virtio's header
        model += ethernet(bed.inward.mac, bed.source.mac)
        model += packet([packed("2001:db8:100::1")], transport=(socket.IPPROTO_UDP, udp))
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
            before = bed.sunk()
            fds, nanoseconds = (wire.fileno(), probe.fileno()), round(seconds * 1e9)
            sent = train * lib.dp_generate(*fds, load, rate / train, nanoseconds)
            forwarded = bed.sunk() - before
            delays = [*_delays(listener)]
        if forwarded < len(delays) + 10:
            raise BenchError(f"{type(self).__name__[1:]} forwards nothing between veths")
        return _Flow(sent / seconds, (forwarded - len(delays)) / seconds, delays)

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


class _Linux(_Side):
    pass


class _Ours(_Side):
    def __init__(
        self, bed: _Bed, driver: str, core: int, resources: ExitStack, nat: bool = False
    ) -> None:
        super().__init__(bed)
        ports = {
            end.name: {
                "driver": driver,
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
        ]
        self.nat = nat
        config = Config(ports=ports, routes=routes, plugins=[EXAMPLES / "nat44.py"] * nat)
        places = dict.fromkeys(ports, bed.lab.namespaces["router"])
        with on_core(core):
            self._router = resources.enter_context(LiveRouter(config, namespaces=places))


class _Loop(_Ours):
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


class _Vpp(_Side):
    def __init__(self, bed: _Bed, driver: str, core: int, resources: ExitStack) -> None:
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


def _latencies(side: _Side, seconds: float, high_rate: float, prefix: str) -> Row:
    row = {}
    for load, rate in (("low", _LOW_RATE), ("high", high_rate)):
        delays = side.flow(seconds, rate, train=1).delays
        if len(delays) > 1:
            marks = statistics.quantiles(delays, n=100, method="inclusive")
            row[load] = {"median": round(marks[49], 1), "p99": round(marks[98], 1)}
    return {f"{prefix}latency_us": row}


def run_between_veths(name: str, rounds: int, seconds: float, with_vpp: bool) -> list[Row]:
    """A row for each peer. For TCP, a packet stands for a full segment."""
    work, driver = name.split("-")
    second, first = last_cores(2)
    with ExitStack() as resources:

        def bed(kernel: bool = False) -> _Bed:
            # VPP's XDP driver cannot finish checksums, so there the hosts do that for all.
            return _Bed(kernel, work == "tcp" and driver != "xdp", resources)

        if name == "tcp-nat44":
            plain, nat = (_Ours(bed(), "packet", second, resources, one) for one in (False, True))
            resources.enter_context(on_core(first))
            return _tcp_rows(name, nat, {"forward": plain}, rounds, seconds, socket.AF_INET)
        peers: dict[str, _Side] = {}
        ours = _Ours(bed(), driver, second, resources)
        if with_vpp:
            peers["vpp"] = _Vpp(bed(), driver, second, resources)
        if work == "forward":
            peers["loop"] = _Loop(bed(), driver, second, resources)
        peers["linux"] = _Linux(bed(kernel=True))
        resources.enter_context(on_core(first))
        if work == "tcp":
            return _tcp_rows(name, ours, peers, rounds, seconds, socket.AF_INET6)
        return _forward_rows(name, ours, peers, rounds, seconds)


def _in_turns(
    sides: dict[str, _Side], rounds: int, measure: Callable[[_Side], T]
) -> dict[str, list[T]]:
    turns = [{name: measure(side) for name, side in sides.items()} for _ in range(rounds)]
    return {name: [turn[name] for turn in turns] for name in sides}


def _rows(name: str, times: dict[str, list[float]]) -> dict[str, Row]:
    ours = times.pop("ours")
    row = {"name": name, "ports": "veth"} | summary("ns_per_packet", ours)
    return {peer: row | compared(ours, peer, theirs) for peer, theirs in times.items()}


def _tcp_rows(
    name: str,
    ours: _Side,
    peers: dict[str, _Side],
    rounds: int,
    seconds: float,
    family: socket.AddressFamily,
) -> list[Row]:
    times = _in_turns(
        {"ours": ours} | peers, rounds, lambda one: _SEGMENT * 1e9 / one.tcp(seconds, family)
    )
    return [
        row
        | {
            f"{prefix}gbit_per_s": round(_SEGMENT * 8 / row[f"{prefix}ns_per_packet"], 2)
            for prefix in ("", "peer_")
        }
        for row in _rows(name, times).values()
    ]


def _forward_rows(
    name: str, ours: _Side, peers: dict[str, _Side], rounds: int, seconds: float
) -> list[Row]:
    flows = _in_turns({"ours": ours} | peers, rounds, lambda one: one.flow(seconds))
    rates = {one: statistics.median(flow.forwarded for flow in some) for one, some in flows.items()}
    offered = {one: statistics.median(flow.offered for flow in some) for one, some in flows.items()}
    rows = _rows(
        name, {one: [1e9 / flow.forwarded for flow in some] for one, some in flows.items()}
    )
    high = _HIGH_LOAD * min(rates.values())
    own = {"offered_mpps": round(offered["ours"] / 1e6, 3), "high_load_mpps": round(high / 1e6, 3)}
    ratios = [
        ours.flow(seconds).forwarded / ours.flow(seconds, rates["ours"]).forwarded
        for _ in range(rounds)
    ]
    own |= summary("overload_ratio", ratios) | _latencies(ours, seconds, high, "")
    for peer, row in rows.items():
        row |= own | {"peer_offered_mpps": round(offered[peer] / 1e6, 3)}
        row |= _latencies(peers[peer], seconds, high, "peer_") if peer != "loop" else {}
    return list(rows.values())
