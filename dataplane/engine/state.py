"""The file in which a live router keeps what must outlast it."""

import hashlib
import json
import logging
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dataplane.inputs import InputError, located
from dataplane.storage import parse_json, read_bytes, write_text

VERSION = 1
log = logging.getLogger("dataplane")


def _digest(keys: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(keys, sort_keys=True).encode()).hexdigest()


def load(path: Path) -> dict[str, Any]:
    """By feature, what it has saved, each with the seconds that have `elapsed`."""
    if not path.exists():
        save(path, {})  # so that a path which cannot be written is told of now
        return {}
    with located(path):
        try:
            keys = parse_json(read_bytes(path, path.stat().st_size).decode())
        except (InputError, UnicodeDecodeError):
            keys = {}
        if type(version := keys.get("version")) is int and version > VERSION:
            raise InputError(f"it has version {version}; upgrade dataplane, or move the file away")
        if keys.pop("sha256", None) != _digest(keys):
            raise InputError("it is damaged, or no state file; move it away to start afresh")
    elapsed = min(max(0, int(time.time() - keys["time"])), 2**31)
    return {name: one | {"elapsed": elapsed} for name, one in keys["features"].items()}


def save(path: Path, features: Mapping[str, Any]) -> None:
    keys = {"version": VERSION, "time": int(time.time()), "features": features}
    write_text(path, json.dumps(keys | {"sha256": _digest(keys)}) + "\n", private=True)
