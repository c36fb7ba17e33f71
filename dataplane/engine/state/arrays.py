"""Reads and writes many entries of a map at once, for NumPy plugins."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dataplane.engine.native import lib
from dataplane.engine.state.layouts import (
    MAPPED,
    Layout,
    Record,
    Scalar,
    encode,
    layout_of,
    leaves_of,
    words_of,
)
from dataplane.engine.state.stores import MapStore

Array = NDArray[Any]
_TYPES = {Scalar.FLOAT: "f8", Scalar.ADDRESS: "V16"}
_KINDS = {
    "b": Scalar.BOOL,
    "i": Scalar.INT,
    "u": Scalar.INT,
    "f": Scalar.FLOAT,
    "V": Scalar.ADDRESS,
}
_IPV4 = np.dtype(">u4")


def _layout(columns: Any, known: Layout | None) -> Layout:
    """A batch's IPv4 addresses are 32-bit integers, so only a map's own layout tells them apart."""
    if isinstance(columns, tuple):
        items = known.items if isinstance(known, Record) else ()
        return Record(tuple(map(_layout, columns, (*items, *[None] * len(columns)))))
    if not isinstance(columns, np.ndarray):
        return layout_of(columns)
    if known is Scalar.ADDRESS and columns.dtype.str[1:] == "u4":
        return known
    if columns.dtype.kind not in _KINDS or (columns.dtype.kind == "V" and columns.itemsize != 16):
        raise TypeError(f"an array of {columns.dtype} cannot be stored in a map")
    return _KINDS[columns.dtype.kind]


def _flat(columns: Any) -> Iterator[Any]:
    if isinstance(columns, tuple):
        for one in columns:
            yield from _flat(one)
    else:
        yield columns


def _rows(layout: Layout, columns: Any, count: int) -> Array:
    rows = np.zeros(count, [("", _TYPES.get(one, "i8")) for one in leaves_of(layout)])
    for name, leaf, column in zip(
        rows.dtype.names or (), leaves_of(layout), _flat(columns), strict=True
    ):
        if not isinstance(column, np.ndarray):
            rows[name] = np.frombuffer(encode(leaf, column), rows.dtype[name])
        elif leaf is Scalar.ADDRESS and column.dtype.kind == "u":
            mapped = np.zeros(count, [("prefix", "V12"), ("address", _IPV4)])
            mapped["prefix"], mapped["address"] = np.void(MAPPED), column
            rows[name] = mapped.view("V16")
        else:
            rows[name] = column + 0.0 if leaf is Scalar.FLOAT else column
    return rows


def _columns(layout: Layout, leaves: Iterator[Array]) -> Any:
    if isinstance(layout, Record):
        items = [_columns(item, leaves) for item in layout.items]
        return tuple(items) if layout.kind is tuple else layout.kind(*items)
    return next(leaves).astype(bool) if layout is Scalar.BOOL else next(leaves)


def _count(keys: Any) -> int:
    return max(len(one) for one in _flat(keys) if isinstance(one, np.ndarray))


def get(store: MapStore, keys: Any, default: Any) -> tuple[Array, Any]:
    with store.lock:
        own, count = store.shape.layouts, _count(keys)
        layout = own.value or _layout(default, None)
        if isinstance(layout, Record) and not isinstance(default, tuple):
            default = (default,) * len([*leaves_of(layout)])
        values, stamps = _rows(layout, default, count), [0] * count
        if key := store.may_have(_layout(keys, own.key)):
            stamps = store.work(lib.DP_MAP_GET, count, _rows(key, keys, count), values)
    return np.array(stamps, bool), _columns(layout, (values[n] for n in values.dtype.names or ()))


def put(store: MapStore, keys: Any, values: Any, add: bool) -> Array:
    with store.lock:
        own, count = store.shape.layouts, _count(keys)
        wanted = _layout(values, own.value)
        if add and not {*words_of(wanted)} <= {Scalar.INT, Scalar.FLOAT}:
            raise TypeError("only integers and floats can be added")
        key, value = store.fit(_layout(keys, own.key), wanted)
        assert key and value
        verb = lib.DP_MAP_ADD if add else lib.DP_MAP_SET
        rows = _rows(key, keys, count), _rows(value, values, count)
        return np.array(store.work(verb, count, *rows), bool)
