"""Gives a router its own store for each map and counter that its plugins declare."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any, NamedTuple

from dataplane.engine.native import CData
from dataplane.engine.plugins.guard import Guard
from dataplane.engine.state.declarations import Identity, Map, State, identity_of, using
from dataplane.engine.state.layouts import Layouts
from dataplane.engine.state.stores import CounterStore, MapStore, Shape
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError

log = logging.getLogger("dataplane")


class Use(NamedTuple):
    """What code in C needs of a map."""

    layouts: Layouts
    writes: bool


def uses_of(builder: Any, declared: Map) -> Use:
    """That of all such code together. `builder` is a `Builder`, as everywhere in this file."""
    uses = builder.claimed(builder.tables.map_uses, declared)
    try:
        layouts = reduce(Layouts.join, (one.layouts for one in uses), declared.layouts)
    except TypeError as error:
        raise InputError(f"the map {identity_of(declared).name}: {error}; use two maps") from None
    return Use(layouts, any(one.writes for one in uses))


def bind(builder: Any, declared: State) -> Any:
    """Gives its store, which lives for as long as any unit binds it."""
    identity, tables = identity_of(declared), builder.tables
    builder.claim(tables.declared_state, identity, declared)
    builder.need(key := ("state", identity), partial(_build_store, identity))
    store = tables.graph.units[key].state
    builder.on_commit(lambda _: tables.workers.stores.update({declared: store}))
    return store


def pointer_to(builder: Any, declared: State, use: Use) -> CData:
    """A `struct dp_map` or a `struct dp_counter`."""
    store = builder.keep(bind(builder, declared))
    if not isinstance(declared, Map):
        return store.c
    builder.claim(builder.tables.map_uses, declared, use)
    handle = builder.keep(store.handle(uses_of(builder, declared).layouts))
    builder.on_commit(lambda steps: steps.before_end(partial(store.attach, handle)))
    return handle.c


def _build_store(identity: Identity, builder: Any) -> None:
    tables, unit = builder.tables, builder.unit
    stores = tables.context.stores
    if unit.state is None:
        is_map = identity.kind == "map"
        unit.state = MapStore(tables.workers, tables.context.random) if is_map else CounterStore()
    declared = [None, *builder.claimed(tables.declared_state, identity)][-1]
    store, shape = unit.state, None
    if isinstance(declared, Map):
        layouts = uses_of(builder, declared).layouts
        shape = Shape(declared.capacity, declared.timeout, declared.per_flow, layouts)

    def commit(steps: Steps) -> None:
        stores[identity] = store
        if shape and (loss := store.configure(shape, steps)):
            log.warning("the map %s %s", identity.name, loss)

    def retire(_: Steps) -> None:
        if not unit.scope:
            del stores[identity]
            for key in [key for key, one in tables.workers.stores.items() if one is store]:
                del tables.workers.stores[key]

    builder.on_commit(commit)
    builder.on_retire(retire)


class _Deferred:
    """Stands in for a store while a section's function runs, since its change may yet fail."""

    def __init__(self, calls: list[Callable[[], object]], declared: Any) -> None:
        self._calls, self._declared = calls, declared

    def _later(self, method: str, *arguments: object) -> None:
        self._calls.append(partial(getattr(self._declared, method), *arguments))

    def __setitem__(self, key: object, value: object) -> None:
        self._later("__setitem__", key, value)

    def clear(self) -> None:
        self._later("clear")

    def add(self, amount: int) -> None:
        self._later("add", amount)

    def __getattr__(self, _: object) -> Any:
        raise RuntimeError("a section's function can only write to maps; read them in a timer")

    __getitem__ = __delitem__ = __getattr__


@contextmanager
def deferring_writes(builder: Any, name: str, declared: Iterable[State]) -> Iterator[None]:
    calls, guard = list[Callable[[], object]](), Guard(name, builder.tables.workers)
    for one in declared:
        bind(builder, one)
    with using(partial(_Deferred, calls)):
        yield
    if calls:
        builder.on_commit(lambda steps: steps.then(lambda: all(map(guard.run, calls))))
