"""A token bucket for each source address, as in `default action Police rate 125000 via ...`."""

from dataplane import Drop, Map, behaviour

buckets = Map(capacity=1_000_000, timeout=60)


@behaviour("Police", compiled=True)
def police(packet, rate: float, burst: float = 100_000):
    """`rate` is in bytes a second, and `burst` in bytes."""
    tokens, last = buckets.get(packet.src, (burst, packet.time))
    tokens = min(burst, tokens + (packet.time - last) * rate)
    if tokens < len(packet):
        return Drop("over_rate")
    buckets[packet.src] = tokens - len(packet), packet.time
    return packet
