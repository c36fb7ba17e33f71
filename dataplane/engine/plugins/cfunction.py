"""Behaviours in C: the engine's own, and those that users bring as source files."""

import ctypes
import functools
import os
import shlex
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from dataplane.engine import _native
from dataplane.files.storage import read_bytes
from dataplane.inputs import InputError, located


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


def _include_folder() -> Path:
    package = Path(__file__).parents[2]
    installed = package / "include"
    return installed if installed.is_dir() else package.parent / "csrc"


@functools.cache
def _compile(path: Path, _content: bytes) -> ctypes.CDLL:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    with tempfile.TemporaryDirectory(prefix="dataplane-") as folder:
        library = f"{folder}/plugin.so"
        flags = ["-std=c11", "-D_GNU_SOURCE", "-O3", "-shared", "-fPIC", f"-I{_include_folder()}"]
        command = [*compiler, *flags, "-o", library, "-x", "c", str(path)]
        try:
            done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        except OSError:
            raise InputError(f"no C compiler {compiler[0]!r}; install one, or set CC") from None
        if done.returncode:
            raise InputError(f"it does not compile; fix this:\n{done.stderr.strip()}")
        try:
            return ctypes.CDLL(library)
        except OSError as error:
            raise InputError(f"it does not load: {str(error).partition(': ')[2]}") from None
