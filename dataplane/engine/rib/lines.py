"""Many route lines in little memory: each is a prefix, and the number of what it says of that."""

from array import array
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from ipaddress import ip_network
from typing import Any, overload

from dataplane.engine.native import CData, Key, ffi, lib
from dataplane.engine.plugins.declarations import declaration_of, value_of
from dataplane.engine.rib.routes import Route, metric_of, with_prefix
from dataplane.inputs import InputError, IPNetwork

_ROW_SIZE = ffi.sizeof("struct dp_line")
_STAND_INS = {"4": "198.18.7.0/24", "6": "2001:db8:7fff::/48"}
_STAND_IN_PREFIXES = {version: ip_network(text) for version, text in _STAND_INS.items()}


class Template:
    """A route without its prefix. `text` is its line, with a NUL for the prefix if that is cut out.
    `rank` orders it among the routes for one prefix."""

    __slots__ = ("_hash", "_value", "is_per_prefix", "rank", "route", "text")

    def __init__(self, route: Route, text: str | None = None, rank: float | None = None) -> None:
        self.route, self.rank = route, metric_of(route) if rank is None else rank
        actions = [path.action for path in route.nexthops if path.action]
        # Each of these routes has a counter or a successor of its own.
        self.is_per_prefix = bool(
            route.sid or route.count or any(declaration_of(one).passes_on for one in actions)
        )
        paths = tuple(
            (path.via, path.dev, path.weight, path.onlink, path.action and value_of(path.action))
            for path in route.nexthops
        )
        self._value: Hashable = (
            *(text, route.prefix.version, self.rank, route.preference, route.table),
            *(route.sid, route.mtu, route.count, paths),
        )
        self._hash, self.text = hash(self._value), text

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Template) and self._value == other._value

    def resolved(self, builder: Any) -> Route:
        """A route that is learned from the kernel finds its ports and next hops only now."""
        return self.route

    def report(self, builder: Any, why: str) -> None:
        """Such a route cannot be carried out."""

    def line(self, key: Key, spelling: int = 0) -> str:
        if self.text is None:
            metric = "" if self.route.metric is None else f" metric {self.route.metric}"
            return f"{with_prefix(self.route, key.network())}{metric}"
        return self.text.replace("\0", spelled(key, spelling))


def spelled(key: Key, spelling: int = 0) -> str:
    text = ffi.new("char[]", lib.DP_PREFIX_TEXT)
    lib.dp_spell_prefix([key[1:]], key.version, spelling, text)
    return str(ffi.string(text).decode())


class Verb(Enum):
    LIST = "list"  # as a file does, where Linux's routes may share a prefix and a metric
    ADD = "add"
    REPLACE = "replace"
    REMOVE = "remove"
    LEARN = "learn"


@dataclass(frozen=True, slots=True)
class Meaning:
    """What a line does to its prefix. `version` is 0 for a removal of `default`."""

    verb: Verb
    table: int
    version: int
    template: Template | None = None
    metric: int | None = None  # of the route to remove
    edit: Callable[[Any, Key], Any] | None = (
        None  # of a learned route: makes a prefix's new members
    )


Parsed = tuple[IPNetwork, Meaning]
# Given a line, and the same with a NUL for its prefix. None leaves the line out.
Parser = Callable[[str, str], Parsed | None]


class Meanings(dict[str, Meaning | None]):
    """By a line's IP version and its text without the prefix. None if each such line must be parsed
    by itself."""

    def __init__(self, parse: Parser) -> None:
        self.parse = parse

    def __missing__(self, rest: str) -> Meaning | None:
        version, pattern, parsed = rest[0], rest[1:], None
        if version != "0":
            try:  # noqa: SIM105
                parsed = self.parse(pattern.replace("\0", _STAND_INS[version]), pattern)
            except InputError:  # it is raised again with the real prefix
                pass
        self[rest] = parsed[1] if parsed and parsed[0] == _STAND_IN_PREFIXES[version] else None
        return self[rest]


class _Kinds(dict[str, int]):
    def __init__(self, known: Meanings, meanings: list[Meaning]) -> None:
        self._known, self._meanings = known, meanings

    def __missing__(self, rest: str) -> int:
        if meaning := self._known[rest]:
            self._meanings.append(meaning)
        self[rest] = len(self._meanings) - 1 if meaning else 0
        return self[rest]


class RouteLines(Sequence[Route]):
    """Each line has a number, from which `name` makes its place for messages.

    Lines that are applied `again` do no harm if they hold already.
    """

    def __init__(self, name: Callable[[int], str], again: bool = False) -> None:
        self.again = again
        self.meanings = [Meaning(Verb.LIST, 0, 0)]  # by kind, from 1
        self.kinds = array("I")
        self._rows, self._numbers, self._name = bytearray(), array("Q"), name
        self._kinds_of: dict[Meaning, int] = {}

    def read(
        self,
        lines: Sequence[str],
        numbers: Sequence[int],
        known: Meanings,
        alone: Callable[[int], Parsed | None],
    ) -> None:
        """`alone` parses the line at an index, if its like are not `known`."""
        text = "\n".join([*lines, ""])
        if text.count("\n") != len(lines):
            text = "\n".join([*("" if "\n" in line else line for line in lines), ""])
        data = text.encode(errors="surrogatepass")
        rows, rest = ffi.new("struct dp_line[]", len(lines)), bytearray(len(data) + len(lines))
        size = lib.dp_split_lines(data, len(data), rows, ffi.from_buffer(rest))
        rests = str(memoryview(rest)[:size], "utf-8", "surrogatepass").split("\n")[:-1]
        kinds = array("I", map(_Kinds(known, self.meanings).__getitem__, rests))
        start, view = 0, memoryview(ffi.buffer(rows))
        while start < len(lines):
            try:
                end = kinds.index(0, start)
            except ValueError:
                end = len(lines)
            self._rows += view[start * _ROW_SIZE : end * _ROW_SIZE]
            self.kinds += kinds[start:end]
            self._numbers.extend(numbers[start:end])
            if end < len(lines) and (parsed := alone(end)):
                self.append(*parsed, numbers[end])
            start = end + 1

    def extend(self, rows: bytes, kinds: bytes) -> None:
        """Takes `struct dp_line`s, and their indexes in `meanings`. They have no numbers."""
        self._rows += rows
        self.kinds.frombytes(kinds)
        self._numbers.frombytes(bytes(2 * len(kinds)))

    def append(self, prefix: IPNetwork, meaning: Meaning, number: int) -> None:
        if meaning not in self._kinds_of:
            self._kinds_of[meaning] = len(self.meanings)
            self.meanings.append(meaning)
        version, high, low, length = Key.of(prefix)
        self._rows += ffi.buffer(ffi.new("struct dp_line *", (high, low, length, version)))
        self.kinds.append(self._kinds_of[meaning])
        self._numbers.append(number)

    def rows(self) -> CData:
        """No line can be added while this is in use."""
        return ffi.from_buffer("struct dp_line[]", self._rows)

    def key(self, index: int) -> Key:
        row = self.rows()[index]
        return Key(row.version, row.high, row.low, row.length)

    def number(self, index: int) -> int:
        return self._numbers[index]

    def place(self, index: int) -> str:
        place, prefix = self._name(self._numbers[index]), self.key(index).network()
        return f"{place} ({prefix})" if place else str(prefix)

    def find(self, template: Template, key: Key) -> int | None:
        """The first line that gives this route."""
        row = ffi.buffer(ffi.new("struct dp_line *", key[1:]))[
            : ffi.offsetof("struct dp_line", "version")
        ]
        at = self._rows.find(row)
        while at >= 0:
            index, inside = divmod(at, _ROW_SIZE)
            if not inside and self.meanings[self.kinds[index]].template == template:
                return int(index)
            at = self._rows.find(row, at + 1)
        return None

    def __len__(self) -> int:
        return len(self.kinds)

    @overload
    def __getitem__(self, index: int) -> Route: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Route]: ...
    def __getitem__(self, index: int | slice) -> Route | Sequence[Route]:
        if isinstance(index, slice):
            return tuple(map(self.__getitem__, range(len(self))[index]))
        template = self.meanings[self.kinds[index]].template
        assert template
        return with_prefix(template.route, self.key(index % len(self)).network())

    def __iter__(self) -> Iterator[Route]:
        return map(self.__getitem__, range(len(self)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and [*self] == [*other]
