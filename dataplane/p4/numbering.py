"""Short numbers for SIDs and services, which stay the same from one update to the next."""

from collections.abc import Hashable, Iterable, Mapping
from ipaddress import IPv6Address
from typing import TypeVar

from dataplane.inputs import InputError
from dataplane.p4.design import Design
from dataplane.p4.targets import ID_BITS

T = TypeVar("T", bound=Hashable)


def renumber(things: Iterable[T], former: Mapping[T, int], most: int, what: str) -> dict[T, int]:
    """From 1. The number of one that goes is not given away at once, since entries still name it
    while the update is applied."""
    wanted, taken = list(dict.fromkeys(things)), set(former.values())
    count = len({*wanted, *former})
    if count > most:
        going = ", with those that this update removes" if count > len(wanted) else ""
        raise InputError(f"there are {count} {what}{going}, and the limit is {most}; use fewer")
    free = (number for number in range(1, most + 1) if number not in taken)
    return {one: former.get(one) or next(free) for one in wanted}


def former_sids(former: Design | None) -> dict[IPv6Address, int]:
    rows = former.live("segments") if former else {}
    return {IPv6Address(sid): number for (number,), (sid,) in rows.items()}


def number_sids(
    design: Design, sids: Iterable[IPv6Address], former: Design | None
) -> dict[IPv6Address, int]:
    ids = renumber(sorted(sids), former_sids(former), (1 << ID_BITS) - 1, "different SIDs")
    design.entries["segments"] = {(number,): (int(sid),) for sid, number in ids.items()}
    return ids


def pack(ids: Iterable[int]) -> int:
    return sum(number << ID_BITS * place for place, number in enumerate(ids))


def unpack(ids: int) -> list[int]:
    return [ids >> at & (1 << ID_BITS) - 1 for at in range(0, ids.bit_length(), ID_BITS)]
