"""A balancer, a router for each agent, and models of the hosts' and the clients' TCP, in virtual
time. Any of them can be paused, cut off or restarted."""

import random
import struct
from collections import Counter, deque
from dataclasses import dataclass
from ipaddress import ip_address

from scapy.utils import checksum

from dataplane import Config, balance
from dataplane.bench.ours import MultiWorkerRouter
from dataplane.engine.native import lib

from support import CLIENT, CLIENT4, OUT_MAC, config
from support.rack import BALANCER, VIP, VIP4

FIN, SYN, RST, ACK = 1, 2, 4, 16
STEP = 0.25
FORGED = bytes.fromhex("3fff0000")  # what is sent to these addresses is lost
SECRET = "open sesame"
# What a cluster's `mode` may be beside a service's: its keys, and the IP version of its servers.
VARIANTS = {
    "least-loaded": ({"mode": "6lb", "policy": "least-loaded"}, 6),
    "shell-least-loaded-signed": ({"mode": "shell", "policy": "least-loaded", "secret": SECRET}, 6),
    "least-loaded-gue4": ({"mode": "6lb", "policy": "least-loaded", "encap": "gue"}, 4),
    "shell-gue6": ({"mode": "shell", "encap": "gue"}, 6),
    "chain-gue4-signed": ({"mode": "chain", "encap": "gue", "secret": SECRET}, 4),
}
_MACS = bytes.fromhex(OUT_MAC.replace(":", "")) + bytes(6)


@dataclass
class Segment:
    source: bytes
    destination: bytes
    ports: tuple[int, int]
    flags: int
    seq: int = 0
    ack: int = 0
    stamps: tuple[int, int] | None = None
    size: int = 0

    def _sum(self, tcp):
        return checksum(self.source + self.destination + struct.pack("!HH", 6, len(tcp)) + tcp)

    def frame(self):
        options = struct.pack("!4BII", 1, 1, 8, 10, *self.stamps) if self.stamps else b""
        offset, rest = 20 + len(options) << 2, options + bytes(self.size)
        start = struct.pack("!HHIIBBH", *self.ports, self.seq, self.ack, offset, self.flags, 999)
        tcp = start + struct.pack("!H2x", self._sum(start + bytes(4) + rest)) + rest
        ends = self.source + self.destination
        if len(self.source) == 16:
            return _MACS + struct.pack("!HIHBB", 0x86DD, 6 << 28, len(tcp), 6, 64) + ends + tcp
        start = struct.pack("!BxH4xBB", 0x45, 20 + len(tcp), 64, 6)
        return _MACS + b"\x08\0" + start + checksum(start + ends).to_bytes(2) + ends + tcp

    @classmethod
    def parse(cls, frame):
        """None unless it is plain TCP, whose checksum must be right."""
        if frame[12] == 8:
            protocol, ends, tcp = frame[23], (frame[26:30], frame[30:34]), frame[34:]
        else:
            protocol, ends, tcp = frame[20], (frame[22:38], frame[38:54]), frame[54:]
        if protocol != 6:
            return None
        *ports, seq, ack, offset, flags = struct.unpack_from("!HHIIBB", tcp)
        stamps = struct.unpack_from("!II", tcp, 24) if offset > 0x50 and tcp[22] == 8 else None
        segment = cls(*ends, tuple(ports), flags, seq, ack, stamps, len(tcp) - (offset >> 2))
        assert not segment._sum(tcp)
        return segment

    def answer(self, flags, seq, ack=0, stamps=None, size=0):
        ends = self.destination, self.source
        return Segment(*ends, self.ports[::-1], flags, seq, ack, stamps, size)


@dataclass
class Connection:
    """The client's end."""

    port: int
    timestamps: bool
    owner: str | None = None
    ack: int = 0
    echo: int = 0
    answers: int = 0
    was_reset: bool = False


class Server:
    """`fault` is None; "stall", when frames wait for the agent; "flap", when they are lost; or
    "unplugged", when the link between the agent and its host is down."""

    def __init__(self, cluster, name, number):
        self.cluster, self.name, self.sid = cluster, name, f"fc00::{number:x}"
        self.sid = self.sid if cluster.server_version == 6 else f"10.9.0.{number}"
        self.initial = number << 20
        self.sockets = {}  # by the client's port, the offset of its clock
        self.waiting, self.fault, self.listens = [], None, True
        self.restart()

    def restart(self):
        """Of the agent, without a state file."""
        self.agent = MultiWorkerRouter(
            Config(
                ports={
                    "up": {"addresses": ["2001:db8:b::2/64"], "neighbours": {BALANCER: OUT_MAC}},
                    "app": {"neighbours": {"fe80::2": "02:00:00:00:09:02"}},
                },
                routes=[f"::/0 via {BALANCER}", f"0.0.0.0/0 via inet6 {BALANCER}"],
                agents=[
                    {"sid": self.sid, "vip": self.cluster.vip, "port": 80, "threshold": 4}
                    | {"via": "fe80::2", "dev": "app"}
                    | self.cluster.agent_keys
                ],
                flows={"agent_capacity": 4096},
            )
        )

    def set_fault(self, fault):
        self.fault = fault
        self.agent.set_link("app", up=fault != "unplugged")
        waiting, self.waiting = self.waiting, []
        for frame in waiting:
            self.receive(frame)
        self.cluster.settle()

    def receive(self, frame, port="up"):
        if self.fault == "stall":
            self.waiting.append(frame)
        elif self.fault != "flap":
            out = self.agent.process(port, frame)
            self.cluster.in_flight += out.get("up", ())
            for one in out.get("app", ()):
                if (segment := Segment.parse(one)) and (answer := self._answer(segment)):
                    self.receive(answer.frame(), "app")

    def push(self, connection):
        """The application speaks first."""
        self.receive(self._data(self.cluster.segment(connection)).frame(), "app")
        self.cluster.settle()

    def _stamps(self, segment):
        clock = (self.sockets.get(segment.ports[0], 0) + round(self.cluster.time * 1000)) % 2**32
        return segment.stamps and (clock, segment.stamps[0])

    def _data(self, segment):
        return segment.answer(ACK, self.initial + 1, segment.seq, self._stamps(segment), 1)

    def _answer(self, segment):
        port = segment.ports[0]
        if segment.flags & RST:
            return None
        if segment.flags & SYN and not self.listens:
            return segment.answer(RST | ACK, 0, segment.seq + 1)
        if segment.flags & SYN:
            if segment.source == self.cluster.client:
                self.sockets.setdefault(port, self.cluster.random.getrandbits(32))
            return segment.answer(SYN | ACK, self.initial, segment.seq + 1, self._stamps(segment))
        if port in self.sockets and segment.ack == self.initial + 1:
            return self._data(segment) if segment.size else None
        self.cluster.strays[port] += 1
        return segment.answer(RST, segment.ack)


class Cluster:
    """`strays` counts, by the client's port, the segments that a host has reset."""

    def __init__(self, mode, version=6, count=4, seed=0, workers=1, **service):
        self.random, self.time, self.workers = random.Random(seed), 0, workers
        self.vip, client = (VIP, CLIENT) if version == 6 else (VIP4, CLIENT4)
        self.client = ip_address(client).packed
        keys, self.server_version = VARIANTS.get(mode, ({"mode": mode}, 6))
        service = keys | service
        self.agent_keys = {key: service[key] for key in ("encap", "secret") if key in service}
        if "encap" in service:
            self.agent_keys["peers"] = [
                "fc00::/64",
                BALANCER,
                "10.9.0.0/24",
                "198.51.100.1",
                "192.0.2.1",
            ]
        self.servers = {f"s{n}": Server(self, f"s{n}", n) for n in range(1, count + 1)}
        self._by_sid = {ip_address(one.sid).packed: one for one in self.servers.values()}
        self._service = {"vip": self.vip, "port": 80, "health": True} | service
        self._service.setdefault("buckets", 256)
        self.weights = dict.fromkeys(self.servers, 1)
        self.connections, self.strays, self.in_flight = {}, Counter(), deque()
        self.restart_balancer()
        self.advance(STEP)

    def _config(self):
        backends = [
            {"sid": self.servers[name].sid, "weight": w} for name, w in self.weights.items()
        ]
        return config(
            srv6={"source": BALANCER},
            services=[self._service | {"backends": backends}],
            flows={"capacity": 4096},
            workers=self.workers,
        )

    def restart_balancer(self):
        self.balancer = MultiWorkerRouter(self._config())

    def reload(self, **weights):
        """A weight of None removes the server."""
        self.weights = {name: w for name, w in (self.weights | weights).items() if w is not None}
        self.balancer.reconfigure(self._config())

    def health(self):
        return [one.health for one in balance.servers(self.balancer)]

    def advance(self, seconds):
        for _ in range(round(seconds / STEP)):
            self.time += STEP
            for server in self.servers.values():
                server.agent.advance(STEP, raw=True)
            for frames in self.balancer.advance(STEP, raw=True).values():
                self.in_flight += frames
            for other in self.balancer.core.workers.each[1:]:
                lib.dp_advance(other, self.balancer.core.workers.first.now)
            self.settle()

    def settle(self):
        for _ in range(100_000):
            if not self.in_flight:
                return
            frame = self.in_flight.popleft()
            segment = Segment.parse(frame)
            if segment and segment.destination == self.client:
                self._take(segment)
            elif segment and segment.destination.startswith(FORGED):
                pass
            elif server := self._by_sid.get(frame[30:34] if frame[12] == 8 else frame[38:54]):
                server.receive(frame)
            else:
                self._to_balancer("out0", frame)
        raise AssertionError("a packet loops")

    def _to_balancer(self, port, frame):
        """By any of its workers."""
        index, worker = self.random.randrange(self.workers), self.balancer.core.workers
        c_port = worker.ports_at(worker.port_index(port))[index]
        lib.dp_memory_receive(worker.each[index], c_port, frame, [len(frame)], 1, False)
        worker.settle()
        self.balancer._answer_call()
        for frames in self.balancer.take_by_port(raw=True).values():
            self.in_flight += frames

    def _take(self, segment):
        connection = self.connections[segment.ports[1]]
        if segment.flags & RST:
            connection.was_reset |= segment.seq == connection.ack
            return
        if segment.flags & SYN and not connection.owner:
            connection.ack, connection.owner = segment.seq + 1, f"s{segment.seq >> 20}"
            connection.echo = segment.stamps[0] if segment.stamps else 0
            self._to_balancer("in0", self.segment(connection).frame())
        elif segment.size:
            if segment.stamps:  # RFC 7323 section 5.3
                assert (segment.stamps[0] - connection.echo) % 2**32 < 2**28
                connection.echo = segment.stamps[0]
            connection.answers += 1
            self._to_balancer("in0", self.segment(connection).frame())

    def segment(self, connection, flags=ACK, size=0):
        ends, ports = (self.client, ip_address(self.vip).packed), (connection.port, 80)
        stamps = (1, connection.echo) if connection.timestamps else None
        return Segment(*ends, ports, flags, 100 + (flags != SYN), connection.ack, stamps, size)

    def send(self, connections, flags=ACK, size=1):
        """Returns those that got an answer."""
        before = [one.answers for one in connections]
        for one in connections:
            self._to_balancer("in0", self.segment(one, flags, size).frame())
        self.settle()
        return [one for one, count in zip(connections, before, strict=True) if one.answers > count]

    def strangers(self, count):
        """Connections that no server has. Every third lacks timestamps."""
        ports = range(1024 + len(self.connections), 1024 + len(self.connections) + count)
        self.connections |= {port: Connection(port, timestamps=port % 3 > 0) for port in ports}
        return [self.connections[port] for port in ports]

    def open(self, count):
        """Returns the connections that were established at once."""
        new = self.strangers(count)
        for one in new:
            self.send([one], SYN, 0)
        return [one for one in new if one.owner and not one.was_reset]
