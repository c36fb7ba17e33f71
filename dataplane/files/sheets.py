"""Reads lists that people keep in spreadsheets, as CSV or JSON."""

import csv
import difflib
import io
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dataplane.files.storage import check_version, parse_json, read_text
from dataplane.inputs import InputError

VERSION = 1
MAX_ROWS, MAX_COLUMNS = 2_000_000, 16_384
_HEADER_WITHIN = 30  # lines
_LONGEST_HEADING = 100
Row = tuple[str, dict[str, Any]]  # its place in the file, and its cells by column


@dataclass(frozen=True)
class Column:
    """`names` are the headings that it may have, with its own first. Any other heading with one of
    the `hints` in it is asked about."""

    names: Sequence[str]
    required: bool = True
    numeric: bool = False
    hints: Sequence[str] = ()


ENDS = (
    Column(("source", "src", "from", "origin")),
    Column(("destination", "dst", "dest", "to", "target")),
)


def read_rows(path: Path, key: str, columns: Sequence[Column]) -> list[Row]:
    """JSON has a list of objects, alone or under `key`. A unit in a heading goes to its cells."""
    text = read_text(path)
    is_json = re.match(r"\s*(\{|\[\s*[]{[])", text)
    rows = [*(_json_rows(text, key, columns) if is_json else _csv_rows(text, columns))]
    for column in columns:
        name = column.names[0]
        for place, cells in rows:
            if column.required and name not in cells:
                raise InputError(f"{place}: it has no {name}; fill that in")
        if column.numeric:
            _settle_decimals(rows, name, not is_json and _header(_lines(text), columns)[0] == ";")
    return rows


def _match(heading: str, columns: Sequence[Column]) -> tuple[str, str] | None:
    """The column's name, and the heading's unit."""
    if len(heading.strip()) > _LONGEST_HEADING:  # the pattern would take long over it
        return None
    parts = re.fullmatch(
        r"(.*?)(?:[ _]*[([](.*)[])]|[ _](?:in )?(m?s|us|[kmg]?bps))?", heading.strip(), re.I | re.S
    )
    assert parts
    word = re.sub(r"[\s_-]+", " ", parts[1].lower().lstrip("# "))
    unit = parts[2] or parts[3] or ""
    unit = unit if unit[:1].isalpha() else ""
    found = (column for column in columns if word in column.names)
    return next(((one.names[0], unit * one.numeric) for one in found), None)


def _named(headings: Sequence[str], columns: Sequence[Column]) -> dict[int, tuple[str, str]]:
    if len(headings) > MAX_COLUMNS:
        raise InputError(f"a list has up to {MAX_COLUMNS} columns; remove some")
    found = {place: one for place, text in enumerate(headings) if (one := _match(text, columns))}
    names = [name for name, _ in found.values()]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two columns could be the {name}; rename or remove one")
    return found


def _cells(values: Sequence[Any], named: Mapping[int, tuple[str, str]]) -> dict[str, Any]:
    cells = {}
    for place, (name, unit) in named.items():
        value = values[place] if place < len(values) else None
        value = value.strip() if isinstance(value, str) else value
        if value not in (None, ""):
            cells[name] = f"{value} {unit}" if unit and str(value)[-1].isdigit() else value
    return cells


def _check_length(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"a list has up to {MAX_ROWS} rows; split it")


def _json_rows(text: str, key: str, columns: Sequence[Column]) -> Iterator[Row]:
    keys = parse_json(f"{{{json.dumps(key)}:{text}}}" if text.lstrip()[0] == "[" else text)
    check_version(keys.get("version", VERSION), VERSION)
    if not isinstance(keys.get(key), list):
        raise InputError(f"it has no list `{key}`; add one")
    _check_length(len(keys[key]))
    known: dict[tuple[str, ...], dict[int, tuple[str, str]]] = {}
    for index, item in enumerate(keys[key]):
        if not isinstance(item, dict):
            raise InputError(f"{key}[{index}]: write an object here, in {{ }}")
        if (headings := tuple(item)) not in known:
            known[headings] = _named(headings, columns)
            _check_unread(f"{key}[{index}]", headings, known[headings], columns)
        yield f"{key}[{index}]", _cells([*item.values()], known[headings])


def _check_unread(
    place: str,
    headings: Sequence[str],
    named: Mapping[int, tuple[str, str]],
    columns: Sequence[Column],
) -> None:
    """Other columns are the user's own, unless one looks like a column that is missing."""
    for heading in headings:
        if heading.strip().lower() in ("unit", "units"):
            raise InputError(f"{place}: put units in the cells or in a heading, not in a column")
    for column in columns:
        if all(name != column.names[0] for name, _ in named.values()):
            for index, heading in enumerate(headings):
                near = difflib.get_close_matches(heading.lower(), column.names, cutoff=0.7)
                if index not in named and (
                    near or any(hint in heading.lower() for hint in column.hints)
                ):
                    raise InputError(
                        f"{place}: is {heading!r} the {column.names[0]}? Name it so, or otherwise"
                    )


def _lines(text: str) -> str:
    return re.sub(r"\r\n?", "\n", text.replace("\0", ""))


def _header(text: str, columns: Sequence[Column]) -> tuple[str, int]:
    """The delimiter, and the number of the line with the headings."""
    wanted = {column.names[0] for column in columns if column.required}
    for number, line in enumerate(text[:1_000_000].split("\n")[:_HEADER_WITHIN]):
        for delimiter in ",;\t|":
            cells = next(
                csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True), []
            )
            if wanted <= {one[0] for cell in cells if (one := _match(cell, columns))}:
                return delimiter, number
    raise InputError(
        f"no line near its start has the headings {', '.join(sorted(wanted))}; add such a line"
    )


def _csv_rows(text: str, columns: Sequence[Column]) -> Iterator[Row]:
    text = _lines(text)
    delimiter, skipped = _header(text, columns)
    _check_length(text.rstrip().count("\n") - skipped)
    lines = io.StringIO(text.split("\n", skipped)[-1])
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        headings = next(reader)
        named = _named(headings, columns)
        _check_unread(f"line {skipped + 1}", headings, named, columns)
        width = max(place for place, heading in enumerate(headings) if heading.strip()) + 1
        for values in reader:
            place = f"line {skipped + reader.line_num}"
            is_whole = 0 not in named and len(values) == len(headings) and any(values[1:])
            if values and values[0].startswith("#") and not is_whole:  # else an id like #1
                continue
            if any(value.strip() for value in values[width:]):
                raise InputError(
                    f"{place}: it has more cells than there are headings; "
                    f"put quotes around what has a {delimiter!r} in it"
                )
            if "".join(values).strip() and values != headings:
                yield place, _cells(values, named)
    except csv.Error as error:
        raise InputError(f"line {skipped + reader.line_num}: {error}; fix its quotes") from None


def _settle_decimals(rows: Sequence[Row], name: str, semicolons: bool) -> None:
    """Rewrites a column's numbers with a decimal point and no grouping. One like 1,234 is read as
    the column's others are."""
    numbers, marks = [], set()
    for place, cells in rows:
        value = cells.get(name)
        if isinstance(value, str) and (
            parts := re.fullmatch(r"([\d.,'\u2019\s]*\d)(.*)", value, re.S)
        ):
            digits = re.sub(r"['\u2019\s](?=\d{3}(?!\d))", "", parts[1])
            separators = re.findall(r"[.,]", digits)
            if len(set(separators)) < len(separators) and len(set(separators)) == 1:
                marks.add("." if separators[0] == "," else ",")
            elif separators and not re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", digits):
                marks.add(separators[-1])
            numbers.append((place, cells, digits, re.sub(r"\s+", " ", parts[2])))
    if len(marks) > 1:
        raise InputError(f"its {name}s have both decimal commas and points; use one of them")
    decimal = marks.pop() if marks else None
    for place, cells, digits, rest in numbers:
        if not decimal and ("," in digits or (semicolons and "." in digits)):
            raise InputError(
                f"{place}: {cells[name]!r} may have decimals or be thousands; "
                "add a 0 to decimals, or take the mark out of thousands"
            )
        mark, grouping = (",", ".") if decimal == "," else (".", ",")
        if not re.fullmatch(rf"(\d*|\d{{1,3}}([{grouping}]\d{{3}})+)([{mark}]\d+)?", digits):
            raise InputError(f"{place}: {cells[name]!r} is not a number; fix it")
        cells[name] = digits.replace(grouping, "").replace(mark, ".") + rest
