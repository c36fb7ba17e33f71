"""The file in which a live router keeps what must outlast it."""

import hashlib
import json
import logging
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from dataplane.files.storage import parse_json, read_bytes, write_text
from dataplane.inputs import InputError, located

VERSION = 1
_SAVE_SECONDS, _RETRY_SECONDS = 1, 5  # each try holds up the workers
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


class Saver:
    """Saves after each change, and once the thread that forwards has ended."""

    def __init__(
        self,
        path: Path,
        forwarding: threading.Thread,
        snapshot: Callable[[], Mapping[str, Any]],
        has_changed: Callable[[], bool],
    ) -> None:
        self._path, self._forwarding = path, forwarding
        self._snapshot, self._has_changed = snapshot, has_changed
        self._failure = ""  # of the latest try
        self._thread = threading.Thread(target=self._run, name="dataplane-state", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Waits for the last save, and raises its failure once."""
        self._thread.join()
        failure, self._failure = self._failure, ""
        if failure:
            raise OSError(f"the state was not saved, so a restart may reset connections: {failure}")

    def _run(self) -> None:
        ended = False
        while not ended:
            self._forwarding.join(_RETRY_SECONDS if self._failure else _SAVE_SECONDS)
            ended = not self._forwarding.is_alive()
            if ended or self._has_changed() or self._failure:
                earlier, self._failure = self._failure, self._try()
                if not ended and self._failure != earlier:
                    log.warning("%s", self._failure or f"{self._path} is up to date again")

    def _try(self) -> str:
        try:
            save(self._path, self._snapshot())
        except InputError as error:
            return str(error)
        except MemoryError:
            return f"{self._path}: there is no memory to write it"
        return ""
