"""A balancer and its agents on memory ports. The test plays the client and the applications."""

from ipaddress import IPv6Address

from scapy.layers.inet import IP, TCP
from scapy.layers.inet6 import IPv6

from dataplane import Config, Router, balance
from dataplane.engine.plugins.packets import dissect

from support import CLIENT, CLIENT4, GATEWAY_MAC, OUT_MAC, arriving, config

SIDS = {"a": "fc00::a", "b": "fc00::b", "c": "fc00::c"}
NAMES = {sid: name for name, sid in SIDS.items()}
BALANCER, VIP, VIP4 = "2001:db8:b::1", "2001:db8:f::1", "203.0.113.1"
TASKS = [
    *("deliver", "find", "offer-shell", "offer", "offer-chain", "steer", "recover", "probe"),
    *("ask-tail", "ask-draining", "create", "remove", "alive", "grow", "shrink", "drained"),
]


def task(frame):
    """Of a frame that has an SRH right behind its IPv6 header."""
    return TASKS[frame[60]] if frame[12:14] == b"\x86\xdd" and frame[20] == 43 else None


class Rack:
    """Each call gives by name the IP packets that have reached the client and the applications.
    `wire` has the tasks of the frames between balancer and agents since the call before."""

    def __init__(self, mode, version=6, agent=None, flows=None, **service):
        self.version = version
        self.vip, self.client = (VIP, CLIENT) if version == 6 else (VIP4, CLIENT4)
        self.agent_keys = {key: service[key] for key in ("secret",) if key in service}
        self._service = {"vip": self.vip, "port": 80, "mode": mode} | service
        self._flows = flows or {"capacity": 4096, "agent_capacity": 4096}
        self.balancer = Router(self.config())
        self.agents = Router(self.agents_config(**agent or {}))
        self.wire = []
        self.advance(0)

    def config(self, weights=None, *routes, **service):
        weights = dict.fromkeys(SIDS, 1) if weights is None else weights
        backends = [{"sid": SIDS[name], "weight": weight} for name, weight in weights.items()]
        return config(
            *routes,
            in0={"external": True},
            srv6={"source": BALANCER},
            services=[self._service | {"backends": backends} | service],
            flows=self._flows,
        )

    def agents_config(self, **agent):
        ports = {name: {"neighbours": {"fe80::2": "02:00:00:00:09:02"}} for name in SIDS}
        ports["up"] = {
            "mac": GATEWAY_MAC,
            "addresses": ["2001:db8:b::2/64"],
            "neighbours": {BALANCER: OUT_MAC},
        }
        keys = {"vip": self.vip, "port": 80, "via": "fe80::2", "threshold": 1}
        keys |= self.agent_keys | agent
        return Config(
            ports=ports,
            routes=[f"::/0 via {BALANCER}", f"0.0.0.0/0 via inet6 {BALANCER}"],
            agents=[{"sid": sid, "dev": name} | keys for name, sid in SIDS.items()],
            flows=self._flows,
        )

    def ip(self, src, dst, **fields):
        return (IPv6 if self.version == 6 else IP)(src=src, dst=dst, **fields)

    def up(self, port, flags="A", seq=101, ack=501, **fields):
        """A client's segment."""
        seq, ack = (100, 0) if flags == "S" else (seq, ack)
        tcp = TCP(sport=port, dport=80, flags=flags, seq=seq, ack=ack, **fields)
        return self.ip(self.client, self.vip) / tcp

    def down(self, port, flags="A", seq=501, ack=101, **fields):
        """An application's."""
        seq = 500 if flags == "SA" else seq
        tcp = TCP(sport=80, dport=port, flags=flags, seq=seq, ack=ack, **fields)
        return self.ip(self.vip, self.client) / tcp

    def send(self, packets, sender="client"):
        router, port = (self.balancer, "in0") if sender == "client" else (self.agents, sender)
        out = router.process(port, packets)
        return self._settle({name: [bytes(one) for one in out[name]] for name in out})

    def advance(self, seconds):
        """In steps, so that questions get their answers in time."""
        reached, steps = {}, max(1, round(min(seconds * 4, 400)))
        for _ in range(steps):
            out = self.agents.advance(seconds / steps, raw=True)
            out |= self.balancer.advance(seconds / steps, raw=True)
            for name, packets in self._settle(out).items():
                reached.setdefault(name, []).extend(packets)
        return reached

    def _settle(self, out):
        reached, self.wire = {}, []
        pending = list(out.items())
        while pending:
            port, frames = pending.pop(0)
            if port in ("out0", "up"):
                self.wire += filter(None, map(task, frames))
                router, peer = (self.agents, "up") if port == "out0" else (self.balancer, "out0")
                pending += router.process(peer, frames).items()
            else:
                reached.setdefault("client" if port == "in0" else port, []).extend(frames)
        return {
            name: [dissect(one).payload for one in frames] if len(frames) < 200 else frames
            for name, frames in reached.items()
        }

    def owner(self, packets):
        """The one application that gets them."""
        (name,) = self.send(packets)
        return name

    def open(self, port):
        name = self.owner(self.up(port, "S"))
        assert list(self.send(self.down(port, "SA"), name)) == ["client"]
        assert self.owner(self.up(port)) == name
        return name

    def close(self, port, name):
        self.send(self.down(port, "FA"), name)
        self.send(self.up(port, "FA", ack=502))

    def where(self, port):
        client, vip = (f"[{one}]" if ":" in one else one for one in (self.client, self.vip))
        return balance.where(self.balancer, f"{client}:{port}", f"{vip}:80")

    def ports_for(self, *names):
        """Client ports whose first candidates are these."""
        wanted = [SIDS[name] for name in names]
        return (
            port
            for port in range(1024, 65536)
            if self.where(port).candidates[: len(names)] == wanted
        )

    def state(self, name):
        return next(one for one in balance.agents(self.agents) if one.sid == SIDS[name])

    def syns(self, count, first=0):
        """Raw frames of SYNs, each from another address."""
        model, base = bytes(arriving(self.up(1, "S"))), int(IPv6Address("2001:db8:99::"))
        return [model[:22] + (base + first + n).to_bytes(16) + model[38:] for n in range(count)]
