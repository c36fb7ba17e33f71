"""Finds the sources that send most, in fixed memory, with a count-min sketch.

Use `default action HeavyHitters threshold 1000000 via ...`, and then `dataplane map list heavy`.
"""

from ipaddress import ip_address

from dataplane import Map, behaviour

MULTIPLIERS = (0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9)  # one for each row
sketch = Map(capacity=3 * 4096)  # by row and column: the second, and the bytes in it
heavy = Map(capacity=1024, timeout=10)  # by source: its bytes in one second


@behaviour("HeavyHitters", compiled=True)
def heavy_hitters(packet, threshold: int):
    source, now, estimate = int(ip_address(packet.src)), int(packet.time), 2**62
    for row, multiplier in enumerate(MULTIPLIERS):
        column = ((source >> 64 ^ source) * multiplier & 2**64 - 1) >> 52
        second, count = sketch.get((row, column), (now, 0))
        count = len(packet) + (count if second == now else 0)
        sketch[row, column] = now, count
        estimate = min(estimate, count)
    if estimate > threshold and (packet.src in heavy or len(heavy) < heavy.capacity):
        heavy[packet.src] = estimate
    return packet
