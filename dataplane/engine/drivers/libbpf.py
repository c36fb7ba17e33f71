"""Builds the programs in csrc/ebpf/kernel with clang, and loads them with libbpf."""

import ctypes
import errno
import functools
import hashlib
import os
import shlex
import shutil
import subprocess
from collections.abc import Collection, Mapping
from contextlib import ExitStack, suppress
from ctypes import c_bool, c_char_p, c_int, c_size_t, c_uint32, c_void_p

import platformdirs

from dataplane.engine.plugins.cfunction import headers_digest, include_folder
from dataplane.inputs import InputError

NAME = "libbpf.so.1"
FLAGS = ("-target", "bpf", "-mcpu=v3", "-O2", "-g", "-std=gnu11", "-ffreestanding", "-nostdlibinc")
_SIGNATURES = {
    "bpf_object__open_mem": (c_void_p, c_char_p, c_size_t, c_void_p),
    "bpf_object__load": (c_int, c_void_p),
    "bpf_object__close": (None, c_void_p),
    "bpf_object__find_map_by_name": (c_void_p, c_void_p, c_char_p),
    "bpf_object__next_program": (c_void_p, c_void_p, c_void_p),
    "bpf_map__reuse_fd": (c_int, c_void_p, c_int),
    "bpf_map__set_initial_value": (c_int, c_void_p, c_char_p, c_size_t),
    "bpf_program__name": (c_char_p, c_void_p),
    "bpf_program__fd": (c_int, c_void_p),
    "bpf_program__set_autoload": (c_int, c_void_p, c_bool),
    "bpf_program__set_log_buf": (c_int, c_void_p, c_void_p, c_size_t),
    "libbpf_set_print": (c_void_p, c_void_p),
}
_LOG_BYTES = 16 << 20


class TcHook(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("ifindex", c_int), ("where", c_int), ("parent", c_uint32))


class TcOptions(ctypes.Structure):
    _fields_ = (
        ("size", c_size_t),
        ("program", c_int),
        *((name, c_uint32) for name in ("flags", "id", "handle", "priority")),
    )


class MissingError(InputError):
    """This host lacks clang or libbpf."""


@functools.cache
def library() -> ctypes.CDLL:
    try:
        found = ctypes.CDLL(NAME, use_errno=True)
    except OSError:
        raise MissingError(
            "`ebpf` needs libbpf 1.0 or later; install it (on Debian: apt install libbpf1)"
        ) from None
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(found, name)
        function.restype, function.argtypes = result, arguments
    found.libbpf_set_print(None)
    return found


def checked(result: int) -> int:
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result


@functools.cache
def build(name: str) -> bytes:
    """The object code of a file of programs. It is cached on disk."""
    clang, folder = shlex.split(os.environ.get("CLANG") or "clang"), include_folder()
    digest = hashlib.sha256(repr((name, headers_digest(), clang, FLAGS)).encode()).hexdigest()
    cached = platformdirs.user_cache_path("dataplane") / f"{digest}.bpf.o"
    with suppress(OSError):
        if cached.stat().st_uid == os.geteuid():  # another user's code must not run here
            return cached.read_bytes()
    if not shutil.which(clang[0]):
        raise MissingError(
            f"`ebpf` needs the compiler {clang[0]!r}; "
            "install it (on Debian: apt install clang), or set CLANG"
        )
    kernel = folder / "ebpf" / "kernel"
    places = f"-I{folder}", f"-I{kernel / 'libc'}", str(kernel / f"{name}.h")
    done = subprocess.run([*clang, *FLAGS, "-c", "-o-", "-xc", *places], capture_output=True)
    if done.returncode:
        raise MissingError(
            f"{clang[0]} cannot build the eBPF programs; use clang 14 or later:\n"
            + done.stderr.decode(errors="replace").strip()[-1000:]
        )
    with suppress(OSError):  # a service may have no home
        cached.parent.mkdir(0o700, parents=True, exist_ok=True)
        (aside := cached.with_suffix(f".{os.getpid()}")).write_bytes(done.stdout)
        aside.replace(cached)
    return done.stdout


def load(
    name: str,
    wanted: Collection[str],
    maps: Mapping[str, int],
    settings: bytes,
    resources: ExitStack,
) -> dict[str, int]:
    """The descriptors of the `wanted` programs of a file, until `resources` close."""
    libbpf, code = library(), build(name)
    if not (loaded := libbpf.bpf_object__open_mem(code, len(code), None)):
        raise InputError(f"libbpf cannot read the eBPF programs: {os.strerror(ctypes.get_errno())}")
    resources.callback(libbpf.bpf_object__close, loaded)
    find = functools.partial(libbpf.bpf_object__find_map_by_name, loaded)
    for key, fd in maps.items():
        if found := find(key.encode()):
            checked(libbpf.bpf_map__reuse_fd(found, fd))
    checked(libbpf.bpf_map__set_initial_value(find(b".rodata.settings"), settings, len(settings)))
    programs, program, log = {}, None, ctypes.create_string_buffer(_LOG_BYTES)
    while program := libbpf.bpf_object__next_program(loaded, program):
        programs[key := libbpf.bpf_program__name(program).decode()] = program
        libbpf.bpf_program__set_autoload(program, key in wanted)
        libbpf.bpf_program__set_log_buf(program, log, len(log))
    if (result := libbpf.bpf_object__load(loaded)) and result != -errno.EPERM:
        last = "\n".join(log.value.decode(errors="replace").splitlines()[-4:])
        raise InputError(
            f"the kernel refuses the eBPF programs ({os.strerror(-result)}); "
            f"they need Linux 6.1 or later\n{last}".strip()
        )
    checked(result)
    return {key: libbpf.bpf_program__fd(programs[key]) for key in wanted}
