"""Reads and writes users' files, within bounds."""

import json
import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import tomli

from dataplane.inputs import InputError, without_colours

MAX_FILE_BYTES = 256 << 20
MAX_DEPTH = 32
MAX_LISTED_LINES = 4_000_000
MAX_DIGITS = 40
_TOO_DEEP = f"lists or tables are nested too deeply; flatten them to at most {MAX_DEPTH} levels"
_TOO_MANY_DIGITS = f"a number has more than {MAX_DIGITS} digits; shorten it"
# tomli's time and memory grow with the square of a key's parts. No comment has so many dots.
_ENDLESS_KEY = re.compile(r"""\.(?:[ \t]*(?:[\w-]+|'[^'\n]*'|"(?:[^"\\\n]|\\.)*")[ \t]*\.){200}""")


@contextmanager
def reading(path: Path) -> Iterator[BinaryIO]:
    """An open file, whose faults are InputErrors."""
    if "\0" in str(path):
        raise InputError("no file can have that name; check the path")
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"cannot read it ({error.strerror}); check the path") from None
    except UnicodeEncodeError:
        raise InputError("no file can have that name; check the path") from None


def read_bytes(path: Path, count: int | None = None) -> bytes:
    """The first `count` bytes of a file; or all of one that has at most MAX_FILE_BYTES."""
    with reading(path) as file:
        if count is not None:
            return file.read(count)
        if os.fstat(file.fileno()).st_size <= MAX_FILE_BYTES:
            data = file.read(MAX_FILE_BYTES + 1)  # a pipe tells no size
            if len(data) <= MAX_FILE_BYTES:
                return data
    raise InputError(f"it is larger than {MAX_FILE_BYTES >> 20} MB; is this the right file?")


def read_text(path: Path) -> str:
    """Reads UTF-8, UTF-16 with a byte order mark, or Windows-1252 as Excel saves it."""
    from bs4.dammit import UnicodeDammit  # 35 ms, which most commands need not spend

    data, encodings = read_bytes(path), ["utf-8", "cp1252", "latin-1"]
    return (data and UnicodeDammit(data, user_encodings=encodings).unicode_markup) or ""


def _check_bounds(document: dict[str, Any]) -> None:
    """What passes can be walked by recursion, and shown in a message."""
    level: list[Any] = [document]
    largest = 10**MAX_DIGITS - 1
    for _ in range(MAX_DEPTH):
        holders, level = level, []
        for holder in holders:
            for value in holder.values() if type(holder) is dict else holder:
                if type(value) is int and abs(value) > largest:
                    raise InputError(_TOO_MANY_DIGITS)
                if type(value) is dict or type(value) is list:
                    level.append(value)
    if level:
        raise InputError(_TOO_DEEP)


def parse_toml(text: str, version: int) -> dict[str, Any]:
    """The keys of a versioned TOML document, less its version."""
    text = re.sub(r"\r\n?", "\n", without_colours(text.removeprefix("\ufeff")))
    if text.count('",\n') > MAX_LISTED_LINES:  # reading so many would take a minute
        raise InputError(f"it lists more than {MAX_LISTED_LINES} routes or other texts; use fewer")
    if _ENDLESS_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        keys = tomli.loads(text)
    except tomli.TOMLDecodeError as error:
        at = re.search(r"at line (\d+)", str(error))
        line = f" in {text.split(chr(10))[int(at[1]) - 1].strip()!r:.100}" if at else ""
        fix = "put text with backslashes between '''" if "'\\'" in str(error) else "fix the syntax"
        raise InputError(f"not valid TOML: {error}; {fix}{line}") from None
    except ValueError:  # int() has its own bound
        raise InputError(_TOO_MANY_DIGITS) from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    _check_bounds(keys)
    if "version" not in keys:
        raise InputError(f"version: this key is required; make the first line: version = {version}")
    check_version(keys.pop("version"), version)
    return keys


def parse_json(text: str) -> dict[str, Any]:
    """The keys of a JSON document."""

    def table(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        keys = dict(pairs)
        if len(keys) < len(pairs):
            ((name, _),) = Counter(name for name, _ in pairs).most_common(1)
            raise InputError(f"the key {name!r:.100} is given twice; keep one")
        return keys

    try:
        keys = json.loads(text, object_pairs_hook=table)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(f"not valid JSON: {error}; fix the syntax") from None
    except ValueError:  # int() has its own bound
        raise InputError(_TOO_MANY_DIGITS) from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    if not isinstance(keys, dict):
        raise InputError("it holds no JSON object; write its keys in { }")
    _check_bounds(keys)
    return keys


def write_text(path: Path, text: str, private: bool = False) -> None:
    """A file that is there is replaced whole, or not at all."""
    target, mode = Path(os.path.realpath(path)), 0o600 if private else 0o666
    aside = target.with_name(f".{target.name:.200}.{os.getpid()}")
    try:
        if path.exists() and not path.is_file():  # such as a pipe
            path.write_text(text, "utf-8")
            return
        try:
            with open(aside, "w", encoding="utf-8", opener=partial(os.open, mode=mode)) as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            aside.replace(target)
        finally:
            aside.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror}); choose another") from None


def remove_leftovers(path: Path) -> None:
    """Removes what `write_text` has left of that file when its process was killed."""
    target = Path(os.path.realpath(path))
    with suppress(OSError):
        for file in target.parent.iterdir():
            if re.fullmatch(re.escape(f".{target.name:.200}.") + "[0-9]+", file.name):
                file.unlink()


def check_version(found: object, version: int) -> None:
    if type(found) is not int or found != version:
        raise InputError(
            f"version: this release reads version {version}, not {found!r}; "
            f"write version = {version}, or upgrade dataplane"
        )
