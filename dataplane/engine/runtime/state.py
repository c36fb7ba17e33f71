"""The file in which a live router keeps what must outlast it.

While the router runs, large values are in files of their own, named by their digests, so a save
writes only those that have changed. That is version 2. When the router stops it writes all into one
file, which is version 1.
"""

import hashlib
import json
import logging
import shutil
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from dataplane.engine.rib.feature import Part
from dataplane.files.storage import parse_json, read_bytes, remove_leftovers, write_text
from dataplane.inputs import InputError, located

VERSION = 2
_SAVE_SECONDS, _RETRY_SECONDS = 0.5, 5
_REFERENCE, _LONGEST_INLINE = "$part", 1024
_DAMAGED = "it is damaged, or no state file; move it away to start afresh"
log = logging.getLogger("dataplane")


def _digest(keys: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(keys, sort_keys=True).encode()).hexdigest()


def _folder_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.parts")


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """Changes the parts in a document, and the references to them."""
    if isinstance(value, Part) or (isinstance(value, dict) and _REFERENCE in value):
        return change(value)
    if isinstance(value, dict):
        return {key: _mapped(one, change) for key, one in value.items()}
    is_nested = isinstance(value, list) and value and isinstance(value[0], dict)
    return [_mapped(one, change) for one in value] if is_nested else value


def _read_part(folder: Path, digest: str) -> str:
    file = folder / digest
    with suppress(OSError, UnicodeDecodeError):
        if (
            file.parent == folder
            and hashlib.sha256(data := file.read_bytes()).hexdigest() == digest
        ):
            return data.decode()
    raise InputError(f"its part {file} is missing or damaged; move it away to start afresh")


def load(path: Path) -> dict[str, Any]:
    """By feature, what it has saved, each with the seconds that have `elapsed`."""
    remove_leftovers(path)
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
            raise InputError(_DAMAGED)
        folder = _folder_of(path)
        features = _mapped(keys["features"], lambda one: _read_part(folder, one[_REFERENCE]))
    times = keys.get("times", {})  # of features that were last saved before the file was
    return {
        name: one
        | {"elapsed": min(max(0, int(time.time() - times.get(name, keys["time"]))), 2**31)}
        for name, one in features.items()
    }


def save(path: Path, features: Mapping[str, Any], **more: Any) -> None:
    keys = {"version": 1, "time": int(time.time()), "features": features} | more
    write_text(path, json.dumps(keys | {"sha256": _digest(keys)}) + "\n", private=True)


class Saver:
    """Saves soon after a name appears in `unsaved`, and when it is closed.

    `snapshot` gets those names, or None for all. It gives None for a feature that it leaves out.
    """

    def __init__(
        self, path: Path, snapshot: Callable[[set[str] | None], dict[str, Any]], unsaved: set[str]
    ) -> None:
        self._path, self._folder = path, _folder_of(path)
        self._snapshot, self._unsaved = snapshot, unsaved
        self._features: dict[str, Any] | None = None  # as last saved, with references
        self._times: dict[str, int] = {}
        self._failure = ""  # of the latest try
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="dataplane-state", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Waits for the last save, and raises its failure once."""
        self._closed.set()
        self._thread.join()
        failure, self._failure = self._failure, ""
        if failure:
            raise OSError(f"the state was not saved, so a restart may reset connections: {failure}")

    def _run(self) -> None:
        while not self._closed.wait(_RETRY_SECONDS if self._failure else _SAVE_SECONDS):
            if self._unsaved or self._failure:
                earlier, self._failure = self._failure, self._try(self._save_changes)
                if self._failure != earlier:
                    log.warning("%s", self._failure or f"{self._path} is up to date again")
        self._failure = self._try(self._save_whole)

    def _try(self, save: Callable[[], None]) -> str:
        try:
            save()
        except (InputError, OSError) as error:
            self._features = None
            return str(error)
        except MemoryError:
            self._features = None
            return f"{self._path}: there is no memory to write it"
        return ""

    def _save_changes(self) -> None:
        names, former = {self._unsaved.pop() for _ in range(len(self._unsaved))}, self._features
        features, present = {}, self._present()
        for name, one in self._snapshot(None if former is None else names).items():
            if one is not None:
                features[name] = _mapped(one, lambda part: self._refer_to(part, present))
                self._times[name] = int(time.time())
            elif former and name in former:
                features[name] = former[name]
        save(self._path, features, version=VERSION, times=self._times)
        self._features, used = features, set[str]()
        _mapped(features, lambda reference: used.add(reference[_REFERENCE]))
        for name in present - used:
            (self._folder / name).unlink(missing_ok=True)

    def _present(self) -> set[str]:
        return {one.name for one in self._folder.iterdir()} if self._folder.is_dir() else set()

    def _refer_to(self, part: Part, present: set[str]) -> object:
        if part.digest not in present:
            if len(text := part.text()) <= _LONGEST_INLINE:
                return text
            part.digest = hashlib.sha256(text.encode()).hexdigest()
            if part.digest not in present:
                self._folder.mkdir(0o700, exist_ok=True)
                write_text(self._folder / part.digest, text, private=True)
                present.add(part.digest)
        return {_REFERENCE: part.digest}

    def _save_whole(self) -> None:
        def text_of(part: Part) -> str:
            with suppress(InputError):  # reading it back is quicker than compressing it again
                return _read_part(self._folder, part.digest)
            return part.text()

        save(self._path, _mapped(self._snapshot(None), text_of))
        shutil.rmtree(self._folder, ignore_errors=True)
