"""A routing table with the shape of the Internet's IPv6 table."""

import functools
import random
from ipaddress import IPv6Network

import numpy as np

from dataplane.bench.packets import NEIGHBOURS, Rows

# Rough percentages by length. What is longer than /32 lies in some of the allocations.
_SHARES = {29: 3, 32: 12, 33: 2, 34: 2, 36: 4, 40: 10, 42: 2, 44: 10, 45: 1, 46: 3, 47: 3, 48: 48}
_REGISTRIES = (0x2001, 0x2400, 0x2402, 0x2406, 0x2600, 0x2604, 0x2620, 0x2800, 0x2804, 0x2C0F)
_BLOCKS = (*_REGISTRIES, *range(0x2A00, 0x2A14))
_DOCUMENTATION = 0x20010DB8


class Table:
    """Each prefix, as its first 64 bits and its length, leads to one of four neighbours."""

    def __init__(self, count: int) -> None:
        draw, vias = random.Random(1), list(NEIGHBOURS)
        self.routes: dict[tuple[int, int], str] = {}
        allocations = [_BLOCKS[0] << 16]
        while len(self.routes) < count:
            (length,) = draw.choices(list(_SHARES), list(_SHARES.values()))
            if length <= 32:
                top = draw.choice(_BLOCKS) << 16 | draw.getrandbits(16)
                allocations += [top] * (top >> 3 != _DOCUMENTATION >> 3)
            # A few networks announce most of the long prefixes.
            top = allocations[-1 if length <= 32 else int(len(allocations) * draw.random() ** 2)]
            bits = (top << 32 | draw.getrandbits(32)) >> 64 - length << 64 - length
            self.routes[bits, length] = draw.choice(vias)

    def lines(self) -> list[str]:
        return [
            f"{IPv6Network((bits << 64, length))} via {via}"
            for (bits, length), via in self.routes.items()
        ]

    def destinations(self, count: int) -> Rows:
        """Random addresses in random prefixes."""
        draw = random.Random(2)
        addresses = b"".join(
            (bits << 64 | draw.getrandbits(128 - length)).to_bytes(16)
            for bits, length in draw.choices(list(self.routes), k=count)
        )
        return np.frombuffer(addresses, np.uint8).reshape(-1, 16)

    def via(self, address: bytes) -> str:
        bits = int.from_bytes(address[:8])
        keys = ((bits >> 64 - length << 64 - length, length) for length in sorted(_SHARES)[::-1])
        return next(self.routes[key] for key in keys if key in self.routes)


table = functools.cache(Table)
