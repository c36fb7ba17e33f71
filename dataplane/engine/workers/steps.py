"""Lists of C calls, by which Python reads and changes a worker's state: see csrc/core/steps.h."""

from collections.abc import Callable
from typing import Any

from dataplane.engine.native import CData, ffi, lib

_FUNCTIONS = {ffi.string(one.name).decode(): one.function for one in lib.dp_step_functions}


class Outcome:
    """What a step has returned, once the steps have run."""

    value = 0


class Steps:
    """Nothing happens until they are given to `Workers.run`."""

    def __init__(self) -> None:
        self._rows: list[tuple[CData, list[int]]] = []
        self._outcomes: list[Outcome] = []
        self._last: list[tuple[Any, ...]] = []
        self._adders: list[Callable[[Steps], object]] = []
        self._kept: list[object] = []
        self._afterwards: list[Callable[[], object]] = []

    def __len__(self) -> int:
        return len(self._rows) + len(self._last) + len(self._adders)

    def call(self, function: Any, *arguments: CData | int | bytes) -> Outcome:
        """Calls a function of `lib` whose arguments are integers and pointers."""
        self._rows.append((_FUNCTIONS[function.__name__], [*map(self._word, arguments)]))
        self._outcomes.append(Outcome())
        return self._outcomes[-1]

    def call_last(self, function: Any, *arguments: CData | int | bytes) -> None:
        """The same after all other steps. It is for a call that sends frames, which must find the
        whole of a change in force."""
        self._last.append((function, *arguments))

    def before_end(self, add: Callable[["Steps"], object]) -> None:
        """Lets `add` add its steps once all others but the last ones are known."""
        self._adders.append(add)

    def store(self, pointer: CData, value: object) -> None:
        kind = ffi.typeof(pointer)
        self.call(lib.dp_copy, pointer, ffi.new(kind, value), ffi.sizeof(kind.item))

    def set(self, struct: CData, **fields: object) -> None:
        for name, value in fields.items():
            self.store(ffi.addressof(struct, name), value)

    def read(self, source: CData, field: str | None = None) -> CData:
        """Gives memory that will hold a copy of an array, of what a pointer points to, or of one
        of its fields."""
        source = source if field is None else ffi.addressof(source, field)
        kind = ffi.typeof(source)
        count = len(source) if kind.kind == "array" else 1
        copy = ffi.new(kind, count) if kind.kind == "array" else ffi.new(kind)
        self.call(lib.dp_copy, copy, source, count * ffi.sizeof(kind.item))
        return copy

    def keep(self, memory: object) -> None:
        """Keeps it until the steps have run, and so no longer refer to it."""
        self._kept.append(memory)

    def then(self, call: Callable[[], object]) -> None:
        """Calls it in Python when the steps have run."""
        self._afterwards.append(call)

    def run_with(self, runner: Callable[[CData, int], object]) -> None:
        for add in self._adders:
            add(self)
        for last in self._last:
            self.call(*last)
        if self._rows:
            rows = ffi.new("struct dp_step[]", self._rows)
            runner(rows, len(rows))
            for outcome, row in zip(self._outcomes, rows, strict=True):
                outcome.value = row.result
        for call in self._afterwards:
            call()

    def _word(self, argument: CData | int | bytes) -> int:
        if isinstance(argument, int):
            return argument & 0xFFFFFFFFFFFFFFFF
        pointer = ffi.from_buffer(argument) if isinstance(argument, bytes) else argument
        self._kept.append(pointer)
        return int(ffi.cast("uintptr_t", pointer))
