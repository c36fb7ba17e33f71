"""Tables of prefixes in C: see csrc/rib/table.h."""

from bisect import bisect_left, insort
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from dataplane.engine.native import CData, Key, ffi, lib, owned
from dataplane.engine.rib.graph import Claims, Graph, Question, Scope, Topic
from dataplane.inputs import IPNetwork

_PAGE = 256


class Listed(NamedTuple):
    key: Key
    value: int
    published: int
    order: int
    spelling: int


class PrefixTable:
    """Of one IP version. It enters itself in `staged` when it is changed."""

    def __init__(
        self,
        version: int,
        lpm: CData,
        readers: Sequence[CData],
        staged: dict["PrefixTable", None],
    ) -> None:
        self.version, self.lpm, self._staged = version, lpm, staged
        self.c = owned(lib.dp_table_new(lpm, readers, len(readers)), lib.dp_table_free)

    def __len__(self) -> int:
        return int(lib.dp_table_count(self.c))

    def stage(self) -> None:
        self._staged[self] = None

    def get(self, key: Key) -> int:
        return int(lib.dp_table_get(self.c, [key[1:]]))

    def set(self, key: Key, value: int) -> None:
        self._staged[self] = None
        if not lib.dp_table_set(self.c, [(*key[1:], value)]):
            raise MemoryError("no memory for a routing table")

    def match(self, key: Key) -> tuple[Key, int]:
        """The longest prefix that holds `key`, and its value; which is 0 if there is none."""
        found = lib.dp_table_match(self.c, [key[1:]])
        return Key(self.version, found.high, found.low, found.length), found.value

    def having(self, values: Iterable[int], end: int) -> Iterator[Listed]:
        """The prefixes with any of those values, in no order. No value is as high as `end`."""
        wanted, place = ffi.new("bool[]", end), ffi.new("uint32_t *")
        for value in values:
            wanted[value] = True
        page = ffi.new("struct dp_listed[]", _PAGE)
        while count := lib.dp_table_search(self.c, wanted, place, page, _PAGE):
            yield from map(self._listed, page[0:count])

    def _listed(self, one: CData) -> Listed:
        key = Key(self.version, one.prefix.high, one.prefix.low, one.prefix.length)
        return Listed(key, one.prefix.value, one.published, one.order, one.spelling)

    def prepare(self) -> int:
        """Gives the number of prefixes that have changed."""
        if (count := lib.dp_table_prepare(self.c)) < 0:
            raise MemoryError("no memory for a routing table")
        return int(count)

    def listed(self, after: Key | None = None, changed: bool = False) -> Iterator[Listed]:
        page, count = ffi.new("struct dp_listed[]", 1 if changed else _PAGE), 1
        while count:
            count = lib.dp_table_list(
                self.c, [after[1:]] if after else ffi.NULL, changed, page, len(page)
            )
            for one in map(self._listed, page[0:count]):
                after = one.key
                yield one


def fixed_table(values: Mapping[IPNetwork, int], version: int) -> PrefixTable:
    """Of the prefixes of one IP version. A value of 0 leaves one out."""
    staged: dict[PrefixTable, None] = {}
    table = PrefixTable(version, ffi.new("struct dp_lpm *"), [], staged)
    for prefix, value in values.items():
        if prefix.version == version:
            table.set(Key.of(prefix), value)
    table.prepare()
    lib.dp_table_publish(table.c)
    staged.clear()
    return table


class Votes(Claims[Key, int]):
    """A table in which each prefix has the value that `decide` makes of the claims on it."""

    def __init__(self, table: PrefixTable, decide: Callable[[Collection[int]], int]) -> None:
        super().__init__()
        self.table, self._decide = table, decide

    def changed(self, graph: Graph, key: Key) -> None:
        self.table.set(key, self._decide(self.counts[key]) if key in self.counts else 0)


class Watches(Topic):
    """The addresses for which scopes have asked a table, sorted so that a changed prefix finds
    those that it holds."""

    def __init__(self, table: PrefixTable) -> None:
        super().__init__(table)
        self._sorted: list[Key] = []

    def add(self, question: Question, scope: Scope) -> None:
        if question not in self.askers:
            insort(self._sorted, question[1])
        super().add(question, scope)

    def remove(self, question: Question, scope: Scope) -> None:
        super().remove(question, scope)
        if question not in self.askers:
            del self._sorted[bisect_left(self._sorted, question[1])]

    def within(self, prefix: Key) -> list[Question]:
        end = (prefix.high << 64 | prefix.low) + (1 << 128 - prefix.length)
        first = bisect_left(self._sorted, prefix[:3])
        last = bisect_left(self._sorted, (prefix.version, *divmod(end, 1 << 64)), first)
        return [(PrefixTable.match, key) for key in self._sorted[first:last]]
