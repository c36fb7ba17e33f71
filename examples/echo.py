"""Answers pings for every address of a prefix, as in `192.0.2.128/25 action Echo`.

Other packets follow the route's next hop.
"""

from scapy.layers.inet import ICMP
from scapy.layers.inet6 import ICMPv6EchoRequest

from dataplane import behaviour


@behaviour("Echo", compiled=True)
def echo(packet):
    if ICMPv6EchoRequest in packet:
        packet[ICMPv6EchoRequest].type, packet.hlim = 129, 64
    elif ICMP in packet and packet[ICMP].type == 8:
        packet[ICMP].type, packet.ttl = 0, 64
    else:
        return packet
    packet.src, packet.dst = packet.dst, packet.src
    return packet
