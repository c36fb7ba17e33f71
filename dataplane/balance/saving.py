"""Flows and histories, to and from a state file."""

import base64
import hashlib
import logging
import zlib
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from dataplane.balance.settings import Service
from dataplane.balance.table import Layout, shape_of
from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.rib.feature import Part
from dataplane.engine.workers.group import Workers
from dataplane.engine.workers.steps import Steps

Saved = Mapping[str, Any]
log = logging.getLogger("dataplane")


def _text(data: Any) -> str:
    return base64.b64encode(zlib.compress(data, 1)).decode()


def _array(kind: str, text: str) -> CData:
    return ffi.from_buffer(f"{kind}[]", zlib.decompress(base64.b64decode(text)))


def _more_of(table: CData) -> tuple[str, str]:
    """The key and the type of what is saved beside each flow."""
    return ("connections", "struct dp_saved_connection") if table.owner else ("marks", "uint16_t")


def save_flows(workers: Workers, tables: Sequence[CData]) -> Saved:
    """`tables` are those of the first workers. They are copied in slices, between batches."""
    saved = []
    for index, table in enumerate(tables):
        kinds = dict([("flows", "struct dp_saved_flow"), _more_of(table)])
        slices = [ffi.new(f"{one}[]", lib.DP_SAVED_AT_ONCE) for one in kinds.values()]
        copies, bucket = [bytearray() for _ in kinds], ffi.new("uint32_t *")
        while bucket[0] < table.bucket_count:
            steps = Steps()
            count = steps.call(lib.dp_flows_save, workers.each[index], table, bucket, *slices)
            workers.look(steps, index)
            for copy, one in zip(copies, slices, strict=True):
                copy.extend(ffi.buffer(one[0 : count.value]))
        saved.append(
            {key: Part(partial(_text, one)) for key, one in zip(kinds, copies, strict=True)}
        )
    return {"capacity": int(tables[0].capacity), "tables": saved}


def restore_flows(
    workers: Sequence[CData], tables: Sequence[CData], saved: Saved, steps: Steps
) -> None:
    if (saved["capacity"], len(saved["tables"])) != (tables[0].capacity, len(tables)):
        log.warning(
            "the saved flows are left out, as the workers or the flows' capacity have changed"
        )
        return
    for worker, table, part in zip(workers, tables, saved["tables"], strict=True):
        flows = _array("struct dp_saved_flow", part["flows"])
        key, kind = _more_of(table)
        if key == "marks" and key not in part:  # the first release has none
            more = ffi.new("uint16_t[]", [lib.DP_ANY_MARK] * len(flows))
        else:
            more = _array(kind, part[key])
        count = min(len(flows), len(more))
        steps.call(lib.dp_flows_restore, worker, table, flows, more, count, saved["elapsed"])


def _hashing(service: Service) -> list[object]:
    return [*shape_of(service), service.hash, hashlib.sha256(service.key.encode()).hexdigest()]


def save_history(service: Service, layout: Layout) -> Saved:
    if shape_of(service)[2] == 1:
        return {}
    return {
        "hashing": _hashing(service),
        "history": Part(lambda: _text(ffi.buffer(layout.history))),
    }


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
