"""Behaviours in C: the engine's own, and those that users bring as source files."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import platformdirs

from dataplane.engine import _native
from dataplane.files.storage import read_bytes
from dataplane.inputs import InputError, located

# A fused multiply-add would round differently from Python.
_GENERATED = ("-O2", "-ffp-contract=off", "-fno-math-errno", "-fno-plt")
_loaded: dict[str, ctypes.CDLL] = {}


@dataclass(frozen=True)
class CFunction:
    """A `dp_function` named `symbol` in the C file `source`, or else in the engine itself.

    The file is compiled when a router first uses it, so it always matches the engine's structures.
    A `parallel` one changes nothing but its frames, so every worker may run it; others run on the
    first.
    """

    symbol: str
    source: str | os.PathLike[str] | None = None
    parallel: bool = False


def address_of(function: CFunction) -> int:
    return _find(function) if function.source else _built_in(function)


@functools.cache
def _built_in(function: CFunction) -> int:
    return _find(function)


def _find(function: CFunction) -> int:
    with located(function.source):
        library = _engine()
        if function.source is not None:
            path = Path(function.source).resolve()
            library = _compile(path, read_bytes(path))
        try:
            return ctypes.cast(library[function.symbol], ctypes.c_void_p).value or 0
        except AttributeError:
            raise InputError(
                f"no C function {function.symbol!r}; define it with DP_BEHAVIOUR, not static"
            ) from None


@functools.cache
def _engine() -> ctypes.CDLL:
    # Global, so that plugins find the engine's functions.
    return ctypes.CDLL(_native.__file__, mode=ctypes.RTLD_GLOBAL)


def include_folder() -> Path:
    package = Path(__file__).parents[2]
    installed = package / "include"
    return installed if installed.is_dir() else package.parent / "csrc"


@functools.cache
def _compile(path: Path, _content: bytes) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(prefix="dataplane-") as folder:
        _run_compiler(path, library := Path(folder, "plugin.so"), "-O3")
        return _open(library)


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or "cc")


def _run_compiler(source: Path, library: Path, *options: str) -> None:
    flags = ["-std=c11", "-D_GNU_SOURCE", "-shared", "-fPIC", f"-I{include_folder()}", *options]
    command = [*_compiler(), *flags, "-o", str(library), "-x", "c", str(source), "-lm"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError:
        raise InputError(f"no C compiler {command[0]!r}; install one, or set CC") from None
    if done.returncode:
        raise InputError(f"it does not compile; fix this:\n{done.stderr.strip()}")


def _open(library: Path) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(str(library))
    except OSError as error:
        raise InputError(f"it does not load: {str(error).partition(': ')[2]}") from None


@functools.cache
def headers_digest() -> str:
    headers = sorted(include_folder().rglob("*.h"))
    return hashlib.sha256(b"".join(one.read_bytes() for one in headers)).hexdigest()


def compiled_address(text: str, symbol: str) -> int:
    """Of a function in C that the compiler has written. The library is cached on disk."""
    _engine()
    facts = [text, headers_digest(), platform.machine(), *_compiler(), *_GENERATED]
    cached = (
        platformdirs.user_cache_path("dataplane")
        / f"{hashlib.sha256(repr(facts).encode()).hexdigest()}.so"
    )
    if cached.name not in _loaded:
        with suppress(OSError):
            if cached.stat().st_uid == os.geteuid():  # another user's code must not run here
                _loaded[cached.name] = ctypes.CDLL(str(cached))
    if cached.name not in _loaded:
        with tempfile.TemporaryDirectory(prefix="dataplane-") as folder:
            (source := Path(folder, "plugin.c")).write_text(text)
            _run_compiler(source, library := Path(folder, cached.name), *_GENERATED)
            _loaded[cached.name] = _open(library)
            with suppress(OSError):  # a service may have no home
                cached.parent.mkdir(0o700, parents=True, exist_ok=True)
                Path(shutil.copy(library, cached.with_suffix(f".{os.getpid()}"))).replace(cached)
    return ctypes.cast(_loaded[cached.name][symbol], ctypes.c_void_p).value or 0
