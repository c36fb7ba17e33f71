"""The network of the `cloud` lab."""

from typing import Any

from scapy.layers.inet import IP
from scapy.layers.l2 import Ether

from dataplane import Drop, behaviour

ARP, TCP, UDP = 0x0806, 6, 17


@behaviour("TcpAndUdpOnly", compiled=True)
def tcp_and_udp_only(packet: Any) -> Any:
    if packet[Ether].type == ARP or (IP in packet and packet[IP].proto in (TCP, UDP)):
        return packet
    return Drop("not_tcp_or_udp")
