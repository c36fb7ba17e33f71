from dataplane import behaviour


@behaviour("Mark")
def mark(packet, dscp: int = 46):
    packet.tc = dscp << 2
    return packet
