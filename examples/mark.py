from dataplane import behaviour


@behaviour("Mark")
def mark(packet, dscp: int = 46):
    setattr(packet, "tc" if packet.version == 6 else "tos", dscp << 2)
    return packet
