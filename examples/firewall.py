"""A stateful firewall: only the inside may open TCP connections and UDP flows.

Both directions must pass it. With the subnet 10.0.0.0/24 on the port `lan`, the routes are:

    default action Firewall inside lan via 192.0.2.1
    10.0.0.0/24 action Firewall inside lan

Other protocols pass, and so do later fragments, which are of no use without their first.
"""

from scapy.layers.inet import TCP, UDP

from dataplane import Counter, Drop, Map, behaviour

flows = Map(capacity=1_000_000, timeout=300, per_flow=True)
refused = Counter("refused")


@behaviour("Firewall", compiled=True)
def firewall(packet, inside: str):
    if TCP not in packet and UDP not in packet:
        return packet
    if packet.sniffed_on == inside:
        flows[TCP in packet, packet.src, packet.sport, packet.dst, packet.dport] = True
    elif (TCP in packet, packet.dst, packet.dport, packet.src, packet.sport) not in flows:
        refused.add()
        return Drop("no_state")
    return packet
