"""A stateful firewall: only the inside may open TCP connections and UDP flows.

Route both directions through it, as in `default action Firewall inside lan via 192.0.2.1`.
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
