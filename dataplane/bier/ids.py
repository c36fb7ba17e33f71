"""BFR-ids, as users write them."""

import re
from collections.abc import Iterable
from itertools import groupby
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, TypeAdapter

from dataplane.inputs import InputError, Whole, explained

MAX_ID = 65535


def _expand_ranges(ids: Any) -> Any:
    """Lets "3-40" stand for all the ids from 3 to 40."""
    if not isinstance(ids, list | tuple):
        return ids
    expanded: list[object] = []
    for one in ids:
        span = (
            re.fullmatch(r"\s*(\d{1,5})\s*-\s*(\d{1,5})\s*", one) if isinstance(one, str) else None
        )
        if span and int(span[1]) > int(span[2]):
            raise InputError(f"the range {one!r} is empty; put the lower id first")
        expanded += range(int(span[1]), int(span[2]) + 1) if span else [one]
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
