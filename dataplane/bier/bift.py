"""Bit index forwarding tables (RFC 8279 sections 6.4 and 6.7.2), as plain data."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

MAX_TABLES = 64


def split_by_set(ids: Iterable[int], length: int) -> dict[int, int]:
    """The bitstring of each set that holds one of the BFR-ids."""
    sets: dict[int, int] = defaultdict(int)
    for one in ids:
        number, position = divmod(one - 1, length)
        sets[number] |= 1 << position
    return dict(sorted(sets.items()))


def deterministic_tables(paths: Mapping[int, Sequence[int]]) -> list[dict[int, int]]:
    """Tables of one neighbour for each bit, which together use a bit's `paths` evenly.

    They are exactly even unless that would take more than MAX_TABLES.
    """
    count = min(math.lcm(*(len(choices) for choices in paths.values())), MAX_TABLES)
    return [
        {position: choices[table % len(choices)] for position, choices in paths.items()}
        for table in range(count)
    ]


def forwarding_masks(table: Mapping[int, int], length: int) -> dict[int, int]:
    """The F-BM of each neighbour. Neighbour 0 has the bits that lead nowhere."""
    masks = {0: (1 << length) - 1}
    for position, neighbour in table.items():
        masks[neighbour] = masks.get(neighbour, 0) | 1 << position
        masks[0] &= ~(1 << position)
    return masks
