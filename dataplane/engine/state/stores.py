"""One router's contents of a map or a counter. Any thread may use them."""

import copy
import operator
import random
import threading
import weakref
from collections.abc import Iterator, MutableMapping
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

from dataplane.engine.native import CData, ffi, lib, owned
from dataplane.engine.state.layouts import (
    Layout,
    Layouts,
    Scalar,
    decode,
    encode,
    layout_of,
    newest,
    words_of,
)
from dataplane.engine.workers.group import Workers
from dataplane.engine.workers.steps import Steps

MAX_AMOUNT = 2**48
PAGE = 4096  # entries that are listed at once


@dataclass(frozen=True)
class Shape:
    capacity: int = 1
    timeout: float | None = None
    per_flow: bool = False
    layouts: Layouts = field(default_factory=Layouts)


class Handle:
    """A `struct dp_map`, and the shards that it points to."""

    def __init__(self) -> None:
        self.c: CData = ffi.new("struct dp_map *")
        self.shards: list[CData] = []


class MapStore(MutableMapping[Any, Any]):
    def __init__(self, workers: Workers, secrets: random.Random) -> None:
        self.workers, self.lock = workers, threading.RLock()
        self.shape, self._shards = Shape(), list[CData]()
        self._secret = [secrets.getrandbits(64) for _ in range(lib.DP_MAP_WORDS)]
        self._fixed = Layouts()  # by the declaration, and by code in C
        self._handles = weakref.WeakValueDictionary[Layouts, Handle]()

    def handle(self, fixed: Layouts) -> Handle:
        """For code that was made for those layouts. It never points to entries of others."""
        return self._handles.setdefault(fixed, Handle())

    def configure(self, shape: Shape, steps: Steps) -> str:
        """Says which entries are lost by that, if any."""
        self.lock.acquire()
        steps.then(self.lock.release)
        self._fixed, old = shape.layouts, self.shape.layouts
        wanted = Layouts(self._fixed.key or old.key, self._fixed.value or old.value)
        try:
            fits = [*map(words_of, wanted.join(old))] == [*map(words_of, wanted)]
        except TypeError:
            fits = False
        most = max((one.count for one in self._shards), default=0)
        self._reshape(replace(shape, layouts=wanted if fits else self._fixed), fits, steps)
        if most and not fits:
            return "holds other types now, so it starts empty"
        return f"is smaller now, so it keeps only {shape.capacity:,} entries" * (
            most > shape.capacity
        )

    def fit(self, key: Layout, value: Layout) -> Layouts:
        """Widens its layouts to hold those, if it may. Hold the lock."""
        wanted = self.shape.layouts.join(Layouts(key, value))
        for fixed, one in zip(self._fixed, wanted, strict=True):
            if fixed and words_of(fixed) != words_of(one):
                raise TypeError(
                    f"it holds {fixed}, and so cannot hold {one}; give such a value, "
                    "or declare a wider type in the Map"
                )
        if wanted != self.shape.layouts:
            self._reshape(replace(self.shape, layouts=wanted), True, steps := Steps())
            self.workers.run(steps)
        return wanted

    def may_have(self, key: Layout) -> Layout | None:
        """The layout of its keys, if one of that layout can be among them. Hold the lock."""
        own = self.shape.layouts
        try:
            return own.key if own.value and own.join(Layouts(key)) == own else None
        except TypeError:
            return None

    def work(self, verb: int, count: int, keys: Any, values: Any, first: int = 0) -> list[int]:
        """Runs a `struct dp_map_job` on buffers, and gives its stamps. Hold the lock."""
        stamps, steps = ffi.new("uint64_t[]", count), Steps()
        words = words_of(self.shape.layouts.value)
        doubles = sum(1 << n for n, one in enumerate(words) if one is Scalar.FLOAT)
        rows = [ffi.from_buffer("uint64_t[]", one) for one in (keys, values)]
        fields = verb, count, *rows, stamps, self.workers.now, doubles, first
        job = ffi.new("struct dp_map_job *", fields)
        for shard in self._shards:
            steps.call(lib.dp_shard_work, shard, job)
        self._run(steps)
        return list(stamps)

    def __getitem__(self, key: Any) -> Any:
        return self._find(lib.DP_MAP_GET, key)

    def __delitem__(self, key: Any) -> None:
        self._find(lib.DP_MAP_REMOVE, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        with self.lock:
            layouts = self.fit(layout_of(key), layout_of(value))
            assert layouts.key and layouts.value
            rows = encode(layouts.key, key), encode(layouts.value, value)
            if not self.work(lib.DP_MAP_SET, 1, *rows)[0]:
                raise OverflowError(f"the map is full, with {self.shape.capacity} entries")

    def __iter__(self) -> Iterator[Any]:
        return (key for key, _ in self.items())

    def __len__(self) -> int:
        return len(self.items()) if len(self._shards) > 1 else self.count()

    def items(self) -> Any:
        return newest(self.page)

    def page(self, cursor: int) -> tuple[list[tuple[Any, int, Any]], int | None]:
        """Some keys with their stamps and values, and the cursor of the next page."""
        with self.lock:
            (index, first), (key, value) = divmod(cursor, 1 << 32), self.shape.layouts
            if not (key and value) or index >= len(self._shards):
                return [], None
            shard, stamps = self._shards[index], ffi.new("uint64_t[]", PAGE)
            keys, values = (ffi.new("uint64_t[]", PAGE * len(words_of(x))) for x in (key, value))
            fields = lib.DP_MAP_LIST, PAGE, keys, values, stamps, self.workers.now, 0, first
            (steps := Steps()).call(
                lib.dp_shard_work, shard, ffi.new("struct dp_map_job *", fields)
            )
            self._run(steps)
            rows = [
                (_row(key, keys, n), stamp, _row(value, values, n))
                for n, stamp in enumerate(stamps)
                if stamp
            ]
            return rows, cursor + PAGE if first + PAGE < shard.used else (index + 1) << 32

    def clear(self) -> None:
        with self.lock:
            self._reshape(self.shape, False, steps := Steps())
            self._run(steps)

    def take_all(self) -> Any:
        """Its items, which are removed at the same moment."""
        with self.lock:
            former = copy.copy(self)
            self.clear()
        return former.items()

    def count(self) -> int:
        """An entry that several workers have counts for each."""
        with self.lock:
            steps = Steps()
            counts = [steps.call(lib.dp_shard_count, s, self.workers.now) for s in self._shards]
            self._run(steps)
        return sum(one.value for one in counts)

    def refusals(self) -> int:
        return sum(one.full for one in self._shards)

    def _run(self, steps: Steps) -> None:
        if (threads := self.workers.threads) and not threads.hung():
            self.workers.run(steps)
        else:
            steps.run_with(lib.dp_run_steps)

    def _find(self, verb: int, key: Any) -> Any:
        with self.lock:
            layout = self.may_have(own := layout_of(key))
            row = bytearray(encode(layout or own, key))
            value = ffi.new("uint64_t[]", lib.DP_MAP_WORDS)
            if not layout or not self.work(verb, 1, row, ffi.buffer(value))[0]:
                raise KeyError(key)
            assert self.shape.layouts.value
            return _row(self.shape.layouts.value, value, 0)

    def _reshape(self, shape: Shape, keeps_entries: bool, steps: Steps) -> None:
        old, former, self.shape = self._shards, self.shape, shape
        key, value = map(words_of, shape.layouts)
        if not (old and keeps_entries) or _plain(former) != _plain(shape):
            timeout = round((shape.timeout or 0) * 1e9)
            sizes = shape.capacity, timeout, len(key) or 1, len(value), self._secret
            self._shards = [
                owned(lib.dp_shard_new(*sizes), lib.dp_shard_free)
                for _ in (self.workers.each if shape.per_flow else [0])
            ]
            pairs = zip(key + value, chain(*map(words_of, former.layouts)), strict=False)
            widened = sum(1 << n for n, (a, b) in enumerate(pairs) if a is Scalar.FLOAT and a != b)
            for index, new in enumerate(self._shards):
                new.full = old[index].full if index < len(old) else 0
                sources = old[index : index + 1] if len(old) == len(self._shards) else old
                for source in sources if keeps_entries else ():
                    steps.call(lib.dp_shard_copy, new, source, widened, self.workers.now)
        if handle := self._handles.get(self._fixed):
            self.attach(handle, steps)

    def attach(self, handle: Handle, steps: Steps) -> None:
        if handle.shards is not self._shards:
            steps.keep(handle.shards)
            handle.shards = shards = self._shards
            steps.set(handle.c, shards=[shards[n % len(shards)] for n in range(lib.DP_MAX_WORKERS)])


def _plain(shape: Shape) -> object:
    return shape.capacity, shape.timeout, shape.per_flow, [*map(words_of, shape.layouts)]


def _row(layout: Layout, rows: CData, number: int) -> Any:
    count = len(words_of(layout))
    data = ffi.buffer(rows + number * count, 8 * count)
    return decode(layout, (data[at : at + 8] for at in range(0, 8 * count, 8)))


class CounterStore:
    def __init__(self) -> None:
        self.c: CData = ffi.new("struct dp_counter *")
        self._lock = threading.Lock()

    @property
    def value(self) -> int:
        return int(lib.dp_counter_value(self.c))

    def add(self, amount: int = 1) -> None:
        if not 0 <= operator.index(amount) < MAX_AMOUNT:
            raise OverflowError(f"a counter grows by 0 to 2**48 at a time, not by {amount}")
        self._move(int(amount))

    def set(self, value: int) -> None:
        self._move(value - self.value)

    def _move(self, amount: int) -> None:
        own = lib.DP_MAX_WORKERS * lib.DP_COUNTER_STRIDE
        with self._lock:
            self.c.parts[own] = (self.c.parts[own] + amount) % 2**64
