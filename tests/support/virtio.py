"""Frames as a veth hands them over, for memory ports."""

import struct

from scapy.layers.inet import IP, TCP, UDP

from support import arriving

NEEDS_CHECKSUM, TCPV4, TCPV6, UDP_L4, GSO_ECN = 1, 1, 4, 5, 0x80


def offloaded(packet, size=0, flags=NEEDS_CHECKSUM):
    """A virtio header and a frame whose checksum covers only the pseudo-header."""
    frame = bytearray(bytes(arriving(packet)))
    transports = [one for one in packet.iterpayloads() if isinstance(one, TCP | UDP)]
    layer, offset = transports[-1], 16 if TCP in packet else 6
    start = len(frame) - len(layer)
    frame[start + offset : start + offset + 2], whole = bytes(2), frame[start + offset :][:2]
    body = bytes(frame[start:]) + bytes(len(layer) % 2)
    pseudo = (0xFFFF - int.from_bytes(whole) - int.from_bytes(body)) % 0xFFFF
    frame[start + offset : start + offset + 2] = pseudo.to_bytes(2)
    kind = UDP_L4 if TCP not in packet else TCPV4 if isinstance(layer.underlayer, IP) else TCPV6
    kind |= GSO_ECN if TCP in packet and packet[TCP].flags.C else 0
    return struct.pack("=BBHHHH", flags, kind if size else 0, 0, size, start, offset) + frame


def process_offloaded(router, *frames):
    router.receive_frames("in0", frames, virtio=True)
    return router.advance(0, raw=True)
