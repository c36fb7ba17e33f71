"""Flows and histories, to and from a state file."""

import base64
import hashlib
import logging
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dataplane.balance.settings import Service
from dataplane.balance.table import Layout, shape_of
from dataplane.engine.native import CData, ffi, lib

Saved = Mapping[str, Any]
log = logging.getLogger("dataplane")


def _text(data: Any) -> str:
    return base64.b64encode(zlib.compress(data, 1)).decode()


def _array(kind: str, text: str) -> CData:
    return ffi.from_buffer(f"{kind}[]", zlib.decompress(base64.b64decode(text)))


def save_flows(workers: Sequence[CData], tables: Sequence[CData]) -> Callable[[], Saved]:
    """Copies them, between batches. The function that it gives may run later."""
    parts = []
    for worker, table in zip(workers, tables, strict=True):
        flows = ffi.new("struct dp_saved_flow[]", table.count)
        more = ffi.new("struct dp_saved_connection[]", table.count) if table.owner else ffi.NULL
        count = lib.dp_flows_save(worker, table, flows, more)
        arrays = {"flows": flows} | ({"connections": more} if table.owner else {})
        parts.append((arrays, count))
    capacity = int(tables[0].capacity)
    return lambda: {
        "capacity": capacity,
        "tables": [
            {key: _text(ffi.buffer(one[0:count])) for key, one in arrays.items()}
            for arrays, count in parts
        ],
    }


def restore_flows(workers: Sequence[CData], tables: Sequence[CData], saved: Saved) -> None:
    if (saved["capacity"], len(saved["tables"])) != (tables[0].capacity, len(tables)):
        log.warning(
            "the saved flows are left out, as the workers or the flows' capacity have changed"
        )
        return
    for worker, table, part in zip(workers, tables, saved["tables"], strict=True):
        flows = _array("struct dp_saved_flow", part["flows"])
        more = (
            _array("struct dp_saved_connection", part["connections"]) if table.owner else ffi.NULL
        )
        count = min(len(flows), len(more)) if table.owner else len(flows)
        lib.dp_flows_restore(worker, table, flows, more, count, saved["elapsed"])


def _hashing(service: Service) -> list[object]:
    return [*shape_of(service), service.hash, hashlib.sha256(service.key.encode()).hexdigest()]


def save_history(service: Service, layout: Layout) -> Saved:
    if shape_of(service)[2] == 1:
        return {}
    return {"hashing": _hashing(service), "history": _text(ffi.buffer(layout.history))}


def restore_history(service: Service, saved: Saved) -> Layout | None:
    if "history" not in saved:
        return None
    history, (buckets, columns, depth) = _array("uint16_t", saved["history"]), shape_of(service)
    if (
        saved["hashing"] != _hashing(service)
        or len(history) != buckets * columns * depth
        or max(memoryview(ffi.buffer(history)).cast("H")) > lib.DP_NO_SERVER
    ):
        log.warning("%s: its saved history is left out, as it hashes otherwise now", service)
        return None
    return Layout(history, buckets, columns, depth, 0, {})
