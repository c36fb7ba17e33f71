"""Reads a configuration's `routes`: single routes, and whole listings of `ip route show`."""

import logging
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import chain, groupby, islice
from typing import Any

from dataplane.engine.plugins.registry import Registry
from dataplane.engine.rib.iproute import COMMAND, read_route
from dataplane.engine.rib.iproute_words import CONTINUATIONS
from dataplane.engine.rib.lines import Meaning, Meanings, Parsed, RouteLines, Template, Verb
from dataplane.engine.rib.routes import MAX_ROUTES, Route
from dataplane.engine.rib.sets import discovery_warning, would_take_discovery
from dataplane.inputs import InputError, IPAddress, located, without_colours

_CONTINUES = re.compile(rf"\s*(?:{'|'.join(CONTINUATIONS)})(?:\s|$)")
_PROMPT = r"\s*(?:(?:\[[^\]]{1,200}\]|\S{0,200})[$#%>]\s*)?"
_ONLY_PROMPT = re.compile(_PROMPT)
_SHOW = re.compile(
    _PROMPT
    + r"(?:sudo\s+)?ip\s+(?:-(?:n|netns|f|family)\s+\S+\s+|-\S+\s+){0,20}r(?:o|ou|out|oute)?"
    r"(?:\s+(?:s|sh|sho|show|l|li|lis|list|ls|lst)(?P<selectors>\s.*)?)?"
)
_BEGINS_WITH_PREFIX = re.compile(r"[0-9a-f]*[:.][0-9a-f:./]+ ")
_JSON = re.compile(r"\s*(?:\[\s*)?\{")
_NO_JSON = "the JSON of `ip -j` is not supported; paste what `ip route show` prints without -j"
_LONGEST_ROUTE = 1 << 20  # 256 next hops of 64 segments are shorter
_CHUNK = 1 << 14  # lines
log = logging.getLogger("dataplane")


_Line = tuple[int, str, str]  # its number, its text, and the table that its listing selects


def _place(number: int) -> str:
    """A line's number has its item above 32 bits, and below them its place in a listing, or 0."""
    item, line = divmod(number, 1 << 32)
    return f"routes[{item}]" + (f", line {line}" if line else "")


def meaning_of(route: Route, text: str | None, verb: Verb) -> Parsed:
    return route.prefix, Meaning(verb, route.table, route.prefix.version, Template(route, text))


def read_routes(
    items: Collection[object], registry: Registry, own: Collection[IPAddress], origin: str
) -> RouteLines:
    """Lines that add no route are left out. `own` are the ports' addresses."""
    if sum(item.count("\n") for item in items if isinstance(item, str)) > MAX_ROUTES:
        raise InputError(f"routes: a router has at most {MAX_ROUTES} lines of them; use fewer")
    reader = _Reader(registry, own, origin)
    for kind, entries in groupby(_entries(items, registry), _kind_of):
        while chunk := [*islice(entries, _CHUNK)]:
            if kind is Route:
                for number, route in chunk:
                    reader.add(route, number)
            else:
                reader.read(chunk, listed=bool(kind))
    return reader.lines


def _kind_of(entry: tuple[int, Any]) -> object:
    return entry[0] & 0xFFFFFFFF != 0 if type(entry[1]) is str else Route


class _Reader:
    def __init__(self, registry: Registry, own: Collection[IPAddress], origin: str) -> None:
        self.lines = RouteLines(_place)
        self._registry, self._own, self._origin = registry, own, origin
        self._known = [Meanings(partial(_parse, registry, listed)) for listed in (False, True)]

    def add(self, route: Route, number: int) -> None:
        if self._is_usable(route, number):
            self.lines.append(*meaning_of(route, None, Verb.LIST), number)

    def read(self, entries: list[tuple[int, str]], listed: bool) -> None:
        numbers, texts = zip(*entries, strict=True)

        def alone(index: int) -> Parsed | None:
            number, text = entries[index]
            try:
                route = read_route(text, self._registry, listed)
            except InputError as error:
                cause = _NO_JSON if _JSON.match(text) else error
                raise InputError(f"{_place(number)} {text!r:.200}: {cause}") from None
            if isinstance(route, Route):
                return (
                    meaning_of(route, text, Verb.LIST) if self._is_usable(route, number) else None
                )
            local = route.local
            if local and not (local.num_addresses == 1 and local[0] in self._own):
                self._warn(
                    _place(number),
                    f"{local} is a local address of the Linux host and of no port, so this line is "
                    "ignored; add the address to a port, or remove the line",
                )
            return None

        self.lines.read(texts, numbers, self._known[listed], alone)

    def _is_usable(self, route: Route, number: int) -> bool:
        if not would_take_discovery(route):
            return True
        if warning := discovery_warning(route):
            self._warn(f"{_place(number)} ({route.prefix})", warning)
        return False

    def _warn(self, place: str, text: str) -> None:
        log.warning("%s", ": ".join(filter(None, (self._origin, place, text))))


def _parse(registry: Registry, listed: bool, text: str, pattern: str) -> Parsed | None:
    route = read_route(text, registry, listed)
    return meaning_of(route, pattern, Verb.LIST) if isinstance(route, Route) else None


def _entries(items: Iterable[object], registry: Registry) -> Iterator[tuple[int, Any]]:
    """Each route with its number, as a Route or as one line. A route's lines are joined, also if
    they are separate items."""
    number, parts, table = 0, list[str](), ""
    for line in chain(_lines(items, registry), [(0, None, "")]):
        text = line[1]
        if parts and type(text) is str and (parts[-1][-1:] == "\\" or _CONTINUES.match(text)):
            parts.append(text)
            continue
        if len(parts) == 1 and not table:
            yield number, parts[0]
        elif parts:
            words = [part.strip().removesuffix("\\").rstrip() for part in parts]
            yield number, " ".join([*words, "table", table] if table else words)
        number, parts, table = line[0], [text] if type(text) is str else [], line[2]
        if isinstance(text, Route):
            yield number, text


def _lines(items: Iterable[object], registry: Registry) -> Iterator[tuple[int, Any, str]]:
    for index, item in enumerate(items):
        if isinstance(item, str):
            text = without_colours(str(item)) if "\x1b" in item or type(item) is not str else item
            if "\n" not in text or _is_one_route(text, registry):
                yield index << 32, text, ""
            else:
                yield from _listing(text, index)
        elif isinstance(item, Route):
            yield index << 32, item, ""
        else:
            from_ip = isinstance(item, Mapping) and "dst" in item
            cause = _NO_JSON if from_ip else "write a route as a line of text, in quotes"
            raise InputError(f"routes[{index}] {item!r:.200}: {cause}")


def _is_one_route(text: str, registry: Registry) -> bool:
    """A single route may be broken into lines anywhere."""
    with suppress(InputError):
        return len(text) <= _LONGEST_ROUTE and bool(read_route(text, registry))
    return False


def _listing(text: str, item: int) -> Iterator[_Line]:
    table = ""
    for number, line in enumerate(map(str.strip, text.split("\n")), item << 32 | 1):
        if _BEGINS_WITH_PREFIX.match(line):
            yield number, line, table
        elif show := _SHOW.fullmatch(line):
            with located(f"{_place(number)} {line!r:.200}"):
                table = _selected_table((show["selectors"] or "").split())
        elif line.startswith("#") and COMMAND.match(line):
            raise InputError(
                f"{_place(number)} {line!r:.200}: this `#` could be root's prompt or begin a "
                "comment; remove the `#`, or the whole line"
            )
        elif not (line.startswith("#") or _ONLY_PROMPT.fullmatch(line)):
            yield number, line, table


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
