"""NAT for TCP and UDP: all inside hosts share one public IPv4 address.

The public address must be routed to the router, and not be a port's own. The routes are:

    default action Nat44 inside lan public 203.0.113.1 via 192.0.2.1
    203.0.113.1 action Nat44 inside lan public 203.0.113.1

It does not translate pings or fragmented datagrams.
"""

from scapy.layers.inet import TCP, UDP, IPerror

from dataplane import Drop, Map, behaviour

# For each direction of a flow: its new address, its new port, and when it was last renewed.
sessions = Map(capacity=2_000_000, timeout=300)


@behaviour("Nat44", compiled=True)
def nat44(packet, inside: str, public: str):
    outbound = packet.sniffed_on == inside
    if TCP not in packet and UDP not in packet:
        if outbound or IPerror not in packet:
            return Drop("not_translatable")
        sent = packet[IPerror]  # an ICMP error quotes the packet that it is about
        sent.src, sent.sport, _ = sessions[sent.proto, sent.dst, sent.dport, sent.src, sent.sport]
        packet.dst = sent.src
        return packet
    flow = packet.proto, packet.src, packet.sport, packet.dst, packet.dport
    address, port, renewed = sessions.get(flow, (public, 0, 0.0))
    if not port and not outbound:
        return Drop("no_session")
    if not port or (outbound and packet.time > renewed + 10):
        port = port or free_port(packet, public)
        answers = packet.proto, packet.dst, packet.dport, public, port
        sessions[answers] = packet.src, packet.sport, packet.time
        sessions[flow] = public, port, packet.time
    if outbound:
        packet.src, packet.sport = address, port
    else:
        packet.dst, packet.dport = address, port
    return packet


def free_port(packet, public):
    for attempt in range(64):
        port = 1024 + (packet.sport + attempt * 7919) % 64512
        if (packet.proto, packet.dst, packet.dport, public, port) not in sessions:
            return port
    raise LookupError("no free port")
