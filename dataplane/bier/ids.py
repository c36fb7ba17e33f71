"""BFR-ids, as users write them."""

import re
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, TypeAdapter

from dataplane.inputs import InputError, Whole, explained

MAX_ID = 65535


def _span(item: object) -> Sequence[object]:
    """Lets "3-40" stand for all the ids from 3 to 40."""
    ends = isinstance(item, str) and re.fullmatch(r"\s*(\d{1,9})\s*-\s*(\d{1,9})\s*", item)
    return range(int(ends[1]), int(ends[2]) + 1) if ends else (item,)


def count_ids(ids: object) -> int:
    """How many an unchecked list names, found without spelling them out."""
    if not isinstance(ids, list | tuple):
        return 0
    return len(ids) + sum(len(_span(item)) - 1 for item in ids if isinstance(item, str))


def _expand_ranges(ids: Any) -> Any:
    if not isinstance(ids, list | tuple):
        return ids
    expanded: list[object] = []
    for item in ids:
        span = _span(item)
        if not span:
            raise InputError(f"the range {item!r} is empty; put the lower id first")
        if isinstance(span, range) and span[-1] > MAX_ID:
            raise InputError(f"the range {item!r} goes too far; BFR-ids end at {MAX_ID}")
        expanded += span
        if len(expanded) > MAX_ID:
            raise InputError(f"it names more than {MAX_ID} ids; name each once")
    return expanded


Id = Annotated[Whole, Field(ge=1, le=MAX_ID)]
Ids = Annotated[tuple[Id, ...], BeforeValidator(_expand_ranges), Field(min_length=1)]
_IDS = TypeAdapter[tuple[int, ...]](Ids)


def parse_ids(ids: str | Iterable[int | str]) -> frozenset[int]:
    """From a collection, or from text like `2,5-9`."""
    listed = [part for part in ids.split(",") if part.strip()] if isinstance(ids, str) else [*ids]
    with explained("ids", skip=1):
        return frozenset(_IDS.validate_python(listed))


def format_ids(ids: Iterable[int]) -> str:
    runs = groupby(enumerate(sorted(ids)), lambda pair: pair[1] - pair[0])
    spans = ([one for _, one in run] for _, run in runs)
    return ",".join(f"{span[0]}-{span[-1]}" if span[1:] else str(span[0]) for span in spans)
