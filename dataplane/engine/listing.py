"""Reads a configuration's `routes`: single routes, and whole listings of `ip route show`."""

import logging
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

from dataplane.engine.iproute import COMMAND, Ignored, read_route
from dataplane.engine.iproute_words import CONTINUATIONS
from dataplane.engine.registry import Registry
from dataplane.engine.routes import MAX_ROUTES, Route
from dataplane.inputs import InputError, IPAddress, located, without_colours

_CONTINUES = re.compile(rf"\s*(?:{'|'.join(CONTINUATIONS)})(?:\s|$)")
_PROMPT = r"\s*(?:(?:\[[^\]]{1,200}\]|\S{0,200})[$#%>]\s*)?"
_ONLY_PROMPT = re.compile(_PROMPT)
_SHOW = re.compile(
    _PROMPT
    + r"(?:sudo\s+)?ip\s+(?:-(?:n|netns|f|family)\s+\S+\s+|-\S+\s+){0,20}r(?:o|ou|out|oute)?"
    r"(?:\s+(?:s|sh|sho|show|l|li|lis|list|ls|lst)(?P<selectors>\s.*)?)?"
)
_JSON = re.compile(r"\s*(?:\[\s*)?\{")
_NO_JSON = "the JSON of `ip -j` is not supported; paste what `ip route show` prints without -j"
_LONGEST_ROUTE = 1 << 20  # 256 next hops of 64 segments are shorter
log = logging.getLogger("dataplane")


@dataclass(slots=True)
class _Entry:
    """One route's lines."""

    lines: list[str]
    item: int
    line: int = 0  # in a listing
    table: str = ""  # which the listing's command selects

    def text(self) -> str:
        if len(self.lines) == 1 and not self.table:
            return self.lines[0]
        lines = [line.strip().removesuffix("\\").rstrip() for line in self.lines]
        return " ".join([*lines, "table", self.table] if self.table else lines)

    def place(self) -> str:
        return f"routes[{self.item}]" + (f", line {self.line}" if self.line else "")


def read_routes(
    items: Collection[object],
    registry: Registry,
    own: Collection[IPAddress],
    parsed: Mapping[str, Route],
    origin: str,
) -> Iterator[tuple[str | Route, Route]]:
    """Each route, with its source as one line. Lines that add no route are left out.

    `own` are the ports' addresses, and `parsed` has the lines that need not be read again.
    """
    if sum(item.count("\n") for item in items if isinstance(item, str)) > MAX_ROUTES:
        raise InputError(f"routes: a router has at most {MAX_ROUTES} lines of them; use fewer")
    count = 0
    for entry in _entries(items, registry):
        if isinstance(entry, Route):
            count += 1
            yield entry, entry
            continue
        text = entry.text()
        route: Route | Ignored | None = parsed.get(text)
        if route is None:
            try:
                route = read_route(text, registry, listed=bool(entry.line))
            except InputError as error:
                cause = _NO_JSON if _JSON.match(text) else error
                raise InputError(f"{entry.place()} {text!r:.200}: {cause}") from None
            if isinstance(route, Route) and (entry.line or entry.item != count):
                route._note(_place=entry.place())
        if isinstance(route, Route):
            count += 1
            yield text, route
        elif route.local and not (route.local.num_addresses == 1 and route.local[0] in own):
            log.warning(
                "%s: %s is a local address of the Linux host and of no port, so this line is "
                "ignored; add the address to a port, or remove the line",
                ": ".join(filter(None, (origin, entry.place()))),
                route.local,
            )


def _entries(items: Iterable[object], registry: Registry) -> Iterator[_Entry | Route]:
    """Joins the lines of each route, also if they are separate items."""
    last: _Entry | None = None
    for entry in _lines(items, registry):
        if isinstance(entry, _Entry) and last and _continues(last.lines[-1], entry.lines[0]):
            last.lines += entry.lines
            continue
        if last:
            yield last
        last = entry if isinstance(entry, _Entry) else None
        if not last:
            yield entry
    if last:
        yield last


def _continues(previous: str, line: str) -> bool:
    return previous.endswith("\\") or bool(_CONTINUES.match(line))


def _lines(items: Iterable[object], registry: Registry) -> Iterator[_Entry | Route]:
    for index, item in enumerate(items):
        if isinstance(item, Route):
            yield item
        elif not isinstance(item, str):
            from_ip = isinstance(item, Mapping) and "dst" in item
            cause = _NO_JSON if from_ip else "write a route as a line of text, in quotes"
            raise InputError(f"routes[{index}] {item!r:.200}: {cause}")
        elif "\n" not in (text := without_colours(item)) or _is_one_route(text, registry):
            yield _Entry([text], index)
        else:
            yield from _listing(text, index)


def _is_one_route(text: str, registry: Registry) -> bool:
    """A single route may be broken into lines anywhere."""
    with suppress(InputError):
        return len(text) <= _LONGEST_ROUTE and bool(read_route(text, registry))
    return False


def _listing(text: str, item: int) -> Iterator[_Entry]:
    table = ""
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        entry = _Entry([line], item, number, table)
        if show := _SHOW.fullmatch(line):
            with located(f"{entry.place()} {line!r:.200}"):
                table = _selected_table((show["selectors"] or "").split())
        elif line.startswith("#") and COMMAND.match(line):
            raise InputError(
                f"{entry.place()} {line!r:.200}: this `#` could be root's prompt or begin a "
                "comment; remove the `#`, or the whole line"
            )
        elif not (line.startswith("#") or _ONLY_PROMPT.fullmatch(line)):
            yield entry


def _selected_table(selectors: list[str]) -> str:
    """`ip route show` leaves out of its lines whatever the command has selected them by."""
    match selectors:
        case [] | ["cache"] | ["table", "all" | "0" | "cache"]:
            return ""
        case ["table", table]:
            return table
    raise InputError(
        "the lines that this command prints may lack what it selects them by; "
        "list the routes with `ip route show table all`, or `table` and a number"
    )
