"""`Map` and `Counter`. A plugin's variable only declares one: each router has its own contents."""

import inspect
import itertools
import re
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from dataplane.engine.state.layouts import Layouts, declared
from dataplane.inputs import InputError

MAX_CAPACITY = 50_000_000
_LIBRARIES, _LONGEST_SEARCHED = ("scapy.", "numpy.", "dataplane.engine."), 256
_current = ContextVar[Callable[["State"], Any] | None]("stores", default=None)
_serials = itertools.count(1)


class Identity(NamedTuple):
    """A reload keeps the contents of what has the same."""

    kind: str
    file: str
    name: str
    serial: int  # 0 unless only a function's variable names it

    def full_name(self) -> str:
        return f"{Path(self.file).stem}.{self.name}" + f".{self.serial}" * bool(self.serial)


class State:
    def __init__(self, name: str | None, module: dict[str, Any]) -> None:
        if name is not None and not re.fullmatch(r"\w[\w.-]{0,63}", str(name)):
            raise InputError(f"{name!r:.100} cannot name a map or a counter; use one word")
        self._name, self._module, self._serial = name, module, next(_serials)
        self._variable = "unnamed"

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {identity_of(self).name}>"

    def _store(self) -> Any:
        if not (find := _current.get()):
            raise RuntimeError(
                f"each router has its own {self!r}; use it in a behaviour, a section or a timer, "
                f"or through router.{identity_of(self).kind}()"
            )
        return find(self)


def _callers_module() -> dict[str, Any]:
    frame: Any = inspect.currentframe()
    return frame.f_back.f_back.f_globals  # type: ignore[no-any-return]


class Map(State, MutableMapping[Any, Any]):
    """A dict of at most `capacity` entries. Adding to a full one raises OverflowError.

    An entry expires `timeout` seconds after it was last written. The types of keys and values
    follow from their use, unless `key` and `value` give them. With `per_flow`, each worker has its
    own entries, and gets all packets of its flows.
    """

    def __init__(
        self,
        capacity: int,
        timeout: float | None = None,
        *,
        key: Any = None,
        value: Any = None,
        per_flow: bool = False,
        name: str | None = None,
    ) -> None:
        super().__init__(name, _callers_module())
        if not isinstance(capacity, int) or not 1 <= capacity <= MAX_CAPACITY:
            raise InputError(f"a map's capacity is a whole number from 1 to {MAX_CAPACITY:,}")
        if timeout is not None and not 1e-6 <= timeout <= 1e9:
            raise InputError("a map's timeout is from 1e-6 to 1e9 seconds, or None")
        self.capacity, self.timeout, self.per_flow = capacity, timeout, per_flow
        self.layouts = Layouts().join(Layouts(key and declared(key), value and declared(value)))

    def __getitem__(self, key: Any) -> Any:
        return self._store()[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._store()[key] = value

    def __delitem__(self, key: Any) -> None:
        del self._store()[key]

    def __iter__(self) -> Iterator[Any]:
        yield from self._store()

    def __len__(self) -> int:
        return len(self._store())

    def items(self) -> Any:
        return self._store().items()

    def values(self) -> Any:
        return [value for _, value in self.items()]

    def clear(self) -> None:
        self._store().clear()

    def get_many(self, keys: Any, default: Any = 0) -> tuple[Any, Any]:
        """For NumPy: which keys it has, and their values. A tuple is given as a tuple of arrays."""
        from dataplane.engine.state import arrays

        return arrays.get(self._store(), keys, default)

    def set_many(self, keys: Any, values: Any, *, add: bool = False) -> Any:
        """With `add` it adds to the values, which start at 0. Says which keys have found room."""
        from dataplane.engine.state import arrays

        return arrays.put(self._store(), keys, values, add)


class Counter(State):
    """A number that only grows, for `dataplane show counters` and the metrics."""

    def __init__(self, name: str) -> None:
        super().__init__(str(name), _callers_module())

    def add(self, amount: int = 1) -> None:
        """Adds to the counter of the router that runs the behaviour."""
        self._store().add(amount)

    @property
    def value(self) -> int:
        """Its value in the router that runs the behaviour."""
        return int(self._store().value)


def identity_of(state: State) -> Identity:
    module = state._module
    name = state._name or next((name for name, one in module.items() if one is state), None)
    file = str(module.get("__file__") or module.get("__name__"))
    kind = "map" if isinstance(state, Map) else "counter"
    return Identity(kind, file, name or state._variable, 0 if name else state._serial)


@contextmanager
def using(find: Callable[[State], Any]) -> Iterator[None]:
    """Meanwhile `find` gives the store of each map and counter that this thread uses."""
    token = _current.set(find)
    try:
        yield
    finally:
        _current.reset(token)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)


def find_state(plugin: object) -> list[State]:
    """What a module declares, or what a function may use, itself or through others."""
    found, seen = list[State](), set[int]()
    variables = vars(plugin).items() if isinstance(plugin, ModuleType) else [("", plugin)]
    waiting: list[tuple[str, Any, tuple[str, ...]]] = [(key, one, ()) for key, one in variables]
    for name, one, attributes in waiting:
        if isinstance(one, ModuleType) or (isinstance(one, type) and attributes):
            members = vars(one)  # cffi's `lib` builds this anew each time
            waiting += ((key, members[key], ()) for key in attributes if key in members)
        elif id(one) in seen:
            continue
        elif isinstance(one, State):
            one._variable = name or one._variable
            found.append(one)
        elif isinstance(one, FunctionType) and not str(one.__module__).startswith(_LIBRARIES):
            names = tuple(_names_in(one.__code__))
            waiting += (
                (key, one.__globals__[key], names) for key in names if key in one.__globals__
            )
            for key, cell in zip(one.__code__.co_freevars, one.__closure__ or (), strict=True):
                with suppress(ValueError):  # it is not assigned yet
                    waiting.append((key, cell.cell_contents, names))
        elif type(one) in (list, tuple, dict) and len(one) <= _LONGEST_SEARCHED:
            waiting += ((name, item, ()) for item in (one.values() if type(one) is dict else one))
        seen.add(id(one))
    return found
