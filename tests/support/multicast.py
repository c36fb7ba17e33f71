"""Reliable multicast in simulations, and one router that tests play the network for."""

from contextlib import suppress

from scapy.layers.igmp import IGMP, IGMPv3_MQ, IGMPv3_MR, IGMPv3_MR_Group
from scapy.layers.inet import IP, IPOption_Router_Alert
from scapy.layers.inet6 import (
    UDP,
    ICMPv6MLDMultAddrRec,
    ICMPv6MLQuery2,
    ICMPv6MLReport,
    ICMPv6MLReport2,
    IPv6,
    IPv6ExtHdrHopByHop,
    RouterAlert,
)
from scapy.packet import Raw

from dataplane.bier import Socket
from dataplane.bier.layers import BIER, Feedback, Nack, Shim
from dataplane.sim import Simulation
from dataplane.topology import Topology

from support import CLIENT, SRH, arriving, router

PORT, GROUP, FLOW = 9, "ff3e::1", 0xF10
OWN, SOURCE = 5, 1


def tree(fanouts=(2, 4), seed=1, reliable=None, first=None, **link):
    """`first` holds further keys of the source's link."""
    shape = {"name": "tree", "fanouts": fanouts, "host": {"bier": True}, "link": link}
    topology = Topology(shape=shape, bier={"reliable": reliable or {}})
    links = (topology.links[0].model_copy(update=first or {}), *topology.links[1:])
    return Simulation(topology.model_copy(update={"links": links}), seed)


def bfr_id(simulation, name):
    return int(simulation.plan.addressing.expand(f"{{{name}.id}}"))


def listener(simulation, name):
    sock = Socket(simulation.hosts[name])
    sock.bind(PORT)
    return sock


def drain(sock):
    found = []
    with suppress(BlockingIOError):
        while True:
            found.append(sock.recvfrom())
    return found


class Bulk:
    """Numbered datagrams from `source` to every other host, as fast as the socket takes them."""

    def __init__(self, simulation, count, absent=(), **options):
        self.simulation, self.count = simulation, count
        names = [name for name in simulation.hosts if name != "source"]
        self.ids = {name: bfr_id(simulation, name) for name in names}
        self.readers = {name: listener(simulation, name) for name in names if name not in absent}
        self.sender = Socket(simulation.hosts["source"], **options)
        self.to = (frozenset(self.ids.values()), PORT)
        self.got = dict.fromkeys(self.readers, 0)
        self.ended, self.sent, self.receipts = {}, 0, None

    def run(self, seconds=60):
        end = self.simulation.time + seconds
        while self.receipts is None and self.simulation.time < end:
            with suppress(BlockingIOError):
                while self.sent < self.count:
                    self.sender.sendto(self.sent.to_bytes(4) + bytes(1296), self.to)
                    self.sent += 1
                self.receipts = self.sender.finish(self.to)
            self.simulation.run(0.005)
            for name, reader in self.readers.items():
                for data, origin in drain(reader):
                    self.got[name] += origin.lost
                    if data:
                        assert int.from_bytes(data[:4]) == self.got[name]
                        self.got[name] += 1
                    else:
                        self.ended[name] = (origin.whole, self.simulation.time)
        return self

    def states(self):
        return {name: self.receipts[one].state for name, one in self.ids.items()}


def sid(one):
    return f"fc00:{one:x}::b1e"


def end(own=OWN, ingress=(), plugins=(), **reliable):
    """A router whose BIER neighbours are all behind out0, and whose hosts are behind in0."""
    others = [one for one in range(1, 300) if one != own]
    bier = {
        "id": own,
        "neighbours": [{"via": "2001:db8:b::2", "ids": others}],
        "ingress": ingress,
        "reliable": {"sids": "fc00:{id}::b1e"} | reliable,
    }
    return router(bier=bier, plugins=plugins)


def bits(*ids):
    return sum(1 << one - 1 for one in ids).to_bytes(32)


def datagram(number):
    return IPv6(src=CLIENT, dst=GROUP, hlim=9) / UDP(sport=1, dport=2) / Raw(b"%d" % number)


def data(number, by=SOURCE, payload=None, **fields):
    """By default the source has kept everything, and the flow began with 0."""
    recent = min(number, 1000)
    fields = {"flow": FLOW, "source": SOURCE, "kept": recent, "backlog": recent} | fields
    shim = BIER.to([OWN], bfir_id=by) / Shim(sequence=number % 2**32, **fields)
    return shim if fields.get("type") == 2 else shim / (payload or datagram(number))


def repair(number, by=SOURCE, **fields):
    return data(number, by, type=1, by_peer=by != SOURCE, **fields)


def heartbeat(number, **fields):
    return data(number, type=2, **fields)


def nack(sender, first, wanted=1, path=(OWN,), flow=FLOW, source=SOURCE):
    packet = IPv6(src=sid(sender), dst=sid(path[0]))
    if len(path) > 1:
        packet /= SRH(addresses=[sid(one) for one in reversed(path)])
    head = Feedback(sender=sender, source=source, flow=flow)
    return packet / UDP() / head / Nack(first=first, wanted=wanted)


def from_host(number):
    return arriving(datagram(number), dst="33:33:00:00:00:01")


def delivered(*outs):
    return [int(frame[UDP].load) for out in outs for frame in out.get("in0", ())]


def sent(layer, *outs):
    return [frame for out in outs for frame in out.get("out0", ()) if layer in frame]


def asked(*outs):
    return [number for frame in sent(Nack, *outs) for number in frame[Nack].sequences()]


def _on_link(sender, to, message):
    if ":" in to:
        alert = IPv6ExtHdrHopByHop(options=[RouterAlert()])
        return IPv6(src=sender, dst=to, hlim=1) / alert / message
    return IP(src=sender, dst=to, ttl=1, options=[IPOption_Router_Alert()]) / message


def report(group, kind=4, sources=()):
    """Of MLDv2 or IGMPv3, by Scapy. 4 joins for any source and 3 leaves; 5 and 6 do so for some."""
    if ":" in group:
        record = ICMPv6MLDMultAddrRec(rtype=kind, dst=group, sources=[*sources])
        return _on_link("fe80::9", "ff02::16", ICMPv6MLReport2(records=[record]))
    record = IGMPv3_MR_Group(rtype=kind, maddr=group, srcaddrs=[*sources])
    return _on_link("192.0.2.9", "224.0.0.22", IGMPv3_MR(records=[record]))


def older(group, kind):
    """Of MLDv1, IGMPv2 or IGMPv1, by its type."""
    if ":" in group:
        return _on_link("fe80::9", group, ICMPv6MLReport(type=kind, mladdr=group))
    return _on_link("192.0.2.9", group, IGMP(type=kind, mrcode=0, gaddr=group))


def query(sender, group=None):
    if ":" in sender:
        return _on_link(sender, group or "ff02::1", ICMPv6MLQuery2(mladdr=group or "::", QQIC=60))
    message = IGMPv3_MQ(gaddr=group or "0.0.0.0", qqic=60)
    return _on_link(sender, group or "224.0.0.1", message)


def path_of(frame):
    sids = frame[SRH].addresses[::-1] if SRH in frame else [frame[IPv6].dst]
    return [int(one.split(":")[1], 16) for one in sids]
