"""An SRv6 End behaviour that notes in the SRH which node the packet has passed, and when.

Use `fc00::7/128 encap seg6local action EndStamp node 7`.
"""

from scapy.layers.inet6 import IPv6ExtHdrSegmentRouting as SRH
from scapy.layers.inet6 import IPv6ExtHdrSegmentRoutingTLV as TLV

from dataplane import Drop, behaviour

EXPERIMENTAL = 252  # a type of TLV that may change on the way (RFC 8754 section 8.2)


@behaviour("EndStamp", compiled=True)
def end_stamp(packet, node: int):
    if SRH not in packet or packet[SRH].segleft == 0:
        return Drop("no_segments_left")
    srh = packet[SRH]
    microseconds = int(packet.time * 1e6) % 2**32
    stamp = node.to_bytes(2) + microseconds.to_bytes(4)
    srh.tlv_objects.append(TLV(type=EXPERIMENTAL, len=len(stamp), value=stamp))
    srh.segleft -= 1
    packet.dst = srh.addresses[srh.segleft]
    return packet
