"""A router's maps and counters, as Python outside its plugins sees them."""

from collections.abc import Iterator, MutableMapping
from typing import Any, Protocol

from dataplane.engine.state.declarations import State, identity_of
from dataplane.engine.state.layouts import newest, tuples


class Commanded(Protocol):
    """A router, or the client of its control socket."""

    def command(self, name: str, **arguments: Any) -> Any: ...


class _View:
    def __init__(self, router: Commanded, state: State | str) -> None:
        self._router = router
        self._name = state if isinstance(state, str) else identity_of(state).full_name()

    def _ask(self, command: str, **arguments: Any) -> Any:
        return self._router.command(command, which=self._name, **arguments)


class MapView(_View, MutableMapping[Any, Any]):
    def __getitem__(self, key: Any) -> Any:
        if not (found := self._ask("map.get", key=key)):
            raise KeyError(key)
        return tuples(found[0])

    def __setitem__(self, key: Any, value: Any) -> None:
        self._ask("map.set", entries=[(key, value)])

    def __delitem__(self, key: Any) -> None:
        if not self._ask("map.remove", key=key):
            raise KeyError(key)

    def __iter__(self) -> Iterator[Any]:
        return (key for key, _ in self.items())

    def __len__(self) -> int:
        return int(self._ask("map.length"))

    def __repr__(self) -> str:
        return repr(dict(self.items()))

    def items(self) -> Any:
        return newest(lambda cursor: self._ask("map.page", cursor=cursor))

    def values(self) -> Any:
        return [value for _, value in self.items()]

    def update(self, *arguments: Any, **keys: Any) -> None:
        entries = [*dict(*arguments, **keys).items()]
        for start in range(0, len(entries), 1000):
            self._ask("map.set", entries=entries[start : start + 1000])

    def clear(self) -> None:
        self._ask("map.clear")


class CounterView(_View):
    @property
    def value(self) -> int:
        return int(self._ask("counter.get"))

    @value.setter
    def value(self, value: int) -> None:
        self._ask("counter.set", value=value)


class HasState:
    def command(self, name: str, **arguments: Any) -> Any:
        raise NotImplementedError

    def map(self, which: State | str) -> MapView:
        """This router's contents of a plugin's `Map`, given that or its name."""
        return MapView(self, which)

    def counter(self, which: State | str) -> CounterView:
        """The same for a `Counter`. Its `value` can be read and set."""
        return CounterView(self, which)
