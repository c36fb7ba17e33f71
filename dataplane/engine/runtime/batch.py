"""Reads a batch of changes: lines like `route add ...` and `port remove ...`."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from ipaddress import ip_network
from typing import Any

from dataplane.engine.plugins.declarations import Choice
from dataplane.engine.plugins.registry import Registry
from dataplane.engine.rib.iproute import parse_route
from dataplane.engine.rib.iproute_words import Words
from dataplane.engine.rib.lines import Meaning, Meanings, Parsed, RouteLines, Verb
from dataplane.engine.rib.listing import meaning_of
from dataplane.engine.rib.routes import MAX_ROUTES
from dataplane.engine.rib.sets import would_take_discovery
from dataplane.engine.rib.settings import Settings
from dataplane.inputs import MAIN_TABLE, InputError, parse_table, suggest, without_colours

CHANGE = "change "
_IP = r"\s*(?:(?:sudo\s+)?ip\s+(?P<family>-[46]\s+)?)?"
_ROUTE = re.compile(_IP + r"(?:r|ro|route)\s+(?P<verb>a|add|replace|remove|del|delete)(?:\s+|$)")
_COMMENT = re.compile(r"""^((?:[^'"#]|(?<=\S)#|'[^']*'|"[^"]*")*+)#.*""")
_SYNONYMS = {"a": "add", "del": "remove", "delete": "remove", "addr": "address"}
_SYNONYMS |= {"neighbor": "neighbour", "neigh": "neighbour"}
_MAX_KNOWN, _CHUNK = 1 << 16, 1 << 14
# It gets the settings, the rest of its line, and whether the line is a kept one that is applied
# again, which must then do no harm if it holds already. It gives the new settings, and what the
# line is about: a later line about the same thing takes its place.
Edit = Callable[[Settings, Words, bool], tuple[Settings, str]]


def change(name: str) -> Callable[[Edit], Choice]:
    """Declares a kind of line by its first two words."""
    return lambda edit: Choice(CHANGE + name, edit)


def parse_keys(words: Iterable[str]) -> dict[str, Any]:
    """Pairs like `mtu 9000 external true`. A key may have dots, as in `health.interval`."""
    keys: dict[str, Any] = {}
    rest = Words(words)
    while rest:
        *tables, key = (whole := rest.popleft()).split(".")
        inner, value = keys, rest.value(whole)
        for name in tables:
            inner = inner.setdefault(name, {}) if isinstance(inner, dict) else inner
        if not isinstance(inner, dict) or key in inner:
            raise InputError(f"`{whole}` is given twice; keep one")
        inner[key] = {"true": True, "false": False}.get(value, value)
    return keys


def joined(lines: Sequence[str]) -> Sequence[str]:
    """Without comments, and with each change on its first line. The numbers of lines stay."""
    text = "\n".join(lines)
    if not any(mark in text for mark in ("#", "\\", "nexthop ")):
        return lines
    whole, first, is_open = [""] * len(lines), 0, False
    for index, line in enumerate(lines):
        line = _COMMENT.sub(r"\1", line).strip()
        first = first if is_open or line.startswith("nexthop ") else index
        is_open = line.endswith("\\")
        whole[first] = f"{whole[first]} {line.removesuffix(chr(92))}".strip()
    return whole


@dataclass
class Batch:
    settings: Settings
    routes: RouteLines
    others: dict[int, str] = field(default_factory=dict)  # what each is about, by its index

    def subjects(self, most: int) -> dict[int, str]:
        """The same for all the other lines, and the first `most` about routes."""
        routes, subjects = self.routes, dict(self.others)
        for index in range(min(most, len(routes))):
            meaning = routes.meanings[routes.kinds[index]]
            metric = meaning.template.rank if meaning.template else meaning.metric
            key = routes.key(index) if meaning.version else None
            subjects[routes.number(index)] = f"route {key} {meaning.table} {metric}"
        return subjects


class BatchReader:
    """It remembers the kinds of route line that it has parsed."""

    def __init__(self, registry: Registry) -> None:
        self.registry = registry
        self._known = Meanings(partial(_parse_route, registry))

    def read(
        self,
        lines: Sequence[str],
        settings: Settings,
        name: Callable[[int], str],
        again: bool = False,
    ) -> Batch:
        """`name` gives the place of the line at an index."""
        if len(lines) > MAX_ROUTES:
            raise InputError(f"a batch has at most {MAX_ROUTES} lines; split it")
        if len(self._known) > _MAX_KNOWN:
            self._known.clear()
        batch = Batch(settings, RouteLines(name, again))

        def alone(start: int, offset: int) -> Parsed | None:
            line = without_colours(lines[index := start + offset]).strip()
            try:
                if _ROUTE.match(line):
                    return _parse_route(self.registry, line, line)
                if line:
                    batch.settings, batch.others[index] = self._edit(batch.settings, line, again)
            except InputError as error:
                raise InputError(f"{name(index)} {line!r:.200}: {error}".lstrip()) from None
            return None

        for start in range(0, len(lines), _CHUNK):
            some = lines[start : start + _CHUNK]
            numbers = range(start, start + len(some))
            batch.routes.read(some, numbers, self._known, partial(alone, start))
        return batch

    def _edit(self, settings: Settings, line: str, again: bool) -> tuple[Settings, str]:
        words = Words.of(re.sub(_IP, "", line, count=1))
        name = " ".join(_SYNONYMS.get(word, word) for word in [*words][:2])
        if not (choice := self.registry.choice(CHANGE + name)):
            known = ["route add", "route replace", "route remove", *self.registry.choices(CHANGE)]
            raise InputError(f"unknown command {name!r:.100}; {suggest(name, known)}")
        edit: Edit = choice.function
        return edit(settings, Words([*words][2:]), again)


def _parse_route(registry: Registry, line: str, pattern: str) -> Parsed | None:
    if not (start := _ROUTE.match(line)):
        return None
    verb, rest = Verb(_SYNONYMS.get(start["verb"], start["verb"])), line[start.end() :]
    command = f"ip {start['family']}route add " if start["family"] else ""
    if verb is Verb.REMOVE:
        return _parse_removal(registry, command, Words.of(rest))
    route = parse_route(command + rest, registry)
    if would_take_discovery(route):
        raise InputError("neighbour discovery needs these link-local addresses; leave it out")
    return meaning_of(route, command + pattern[start.end() :].strip(), verb)


def _parse_removal(registry: Registry, command: str, words: Words) -> Parsed:
    text, table, metric = words.value("route remove"), MAIN_TABLE, None
    while words:
        if words.take("table"):
            table = parse_table(words.value("table"))
        elif words.take("metric"):
            metric = words.number("metric")
        else:
            raise InputError(
                f"a route is removed by its prefix, `table` and `metric`; remove {words[0]!r:.100} "
                "and its value"
            )
    if text in ("default", "any", "all") and not command:
        return ip_network("::/0"), Meaning(Verb.REMOVE, table, 0, metric=metric)
    prefix = parse_route(f"{command}blackhole {text}", registry).prefix
    return prefix, Meaning(Verb.REMOVE, table, prefix.version, metric=metric)
