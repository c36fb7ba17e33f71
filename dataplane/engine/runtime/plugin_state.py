"""The commands, topics and metrics of plugins' maps and counters."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from dataplane.engine.rib.feature import Context, Metric
from dataplane.engine.state.stores import CounterStore, MapStore
from dataplane.inputs import InputError, suggest


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, OverflowError) as error:
        raise InputError(f"the map {name}: {error}") from None


class StateCommands:
    def __init__(self, context: Context) -> None:
        self._context = context

    def commands(self) -> dict[str, Callable[..., Any]]:
        return {
            "map.get": self._get,
            "map.set": self._set,
            "map.remove": self._remove,
            "map.length": self._length,
            "map.page": self._page,
            "map.clear": self._clear,
            "counter.get": self._get_counter,
            "counter.set": self._set_counter,
        }

    def maps(self) -> list[dict[str, Any]]:
        return [
            {
                "map": name,
                "key": store.shape.layouts.key and str(store.shape.layouts.key),
                "value": store.shape.layouts.value and str(store.shape.layouts.value),
                "entries": store.count(),
                "capacity": store.shape.capacity,
                "timeout": store.shape.timeout,
                "refused": store.refusals(),
            }
            for name, store in self._named("map").items()
        ]

    def counters(self) -> dict[str, int]:
        return {name: store.value for name, store in self._named("counter").items()}

    def metrics(self) -> Iterator[Metric]:
        counts, maps = {(name,): one for name, one in self.counters().items()}, self.maps()
        yield Metric("plugin_counter", "A plugin's counter", ["name"], counts, is_counter=True)
        for key, text in (
            ("entries", "The entries in a plugin's map"),
            ("capacity", "The most entries that a plugin's map holds"),
            ("refused", "New keys that a plugin's map has refused because it was full"),
        ):
            rows = {(one["map"],): one[key] for one in maps}
            yield Metric(f"map_{key}", text, ["name"], rows, is_counter=key == "refused")

    def _named(self, kind: str) -> dict[str, Any]:
        """A name that several have is given with their files'."""
        stores = {key: one for key, one in self._context.stores.items() if key.kind == kind}
        names = Counter(key.name for key in stores)
        return {k.name if names[k.name] == 1 else k.full_name(): one for k, one in stores.items()}

    def _find(self, kind: str, name: str) -> Any:
        stores = self._context.stores.items()
        known = self._named(kind)
        found = {key.full_name(): one for key, one in stores if key.kind == kind} | known
        if name not in found:
            raise InputError(f"there is no {kind} {name!r:.100}; {suggest(name, known)}")
        return found[name]

    def _map(self, name: str) -> MapStore:
        return self._find("map", name)  # type: ignore[no-any-return]

    def _counter(self, name: str) -> CounterStore:
        return self._find("counter", name)  # type: ignore[no-any-return]

    def _get(self, which: str, key: Any) -> list[Any]:
        with _explained(which):
            value = self._map(which).get(key)
        return [] if value is None else [value]

    def _set(self, which: str, entries: list[tuple[Any, Any]]) -> None:
        with _explained(which):
            self._map(which).update(entries)

    def _remove(self, which: str, key: Any) -> bool:
        with _explained(which):
            return self._map(which).pop(key, None) is not None

    def _length(self, which: str) -> int:
        return len(self._map(which))

    def _page(self, which: str, cursor: int) -> Any:
        return self._map(which).page(max(0, cursor))

    def _clear(self, which: str) -> None:
        self._map(which).clear()

    def _get_counter(self, which: str) -> int:
        return self._counter(which).value

    def _set_counter(self, which: str, value: int) -> None:
        if not 0 <= value < 2**63:
            raise InputError("a counter's value is from 0 to 2**63")
        self._counter(which).set(value)
