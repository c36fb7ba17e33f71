"""Answers pings for every address of a prefix, as in `192.0.2.128/25 action Echo`.

Other packets follow the route's next hop.
"""

from scapy.layers.inet import ICMP, IP
from scapy.layers.inet6 import ICMPv6EchoReply, ICMPv6EchoRequest, IPv6

from dataplane import behaviour


@behaviour("Echo", compiled=True)
def echo(packet):
    if ICMPv6EchoRequest in packet:
        request = packet[ICMPv6EchoRequest]
        reply = ICMPv6EchoReply(id=request.id, seq=request.seq, data=request.data)
        return IPv6(src=packet.dst, dst=packet.src) / reply
    if ICMP in packet and packet[ICMP].type == 8:
        packet[IP].src, packet[IP].dst, packet.ttl = packet.dst, packet.src, 64
        packet[ICMP].type = 0
    return packet
