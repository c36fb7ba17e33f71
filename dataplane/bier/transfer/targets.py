"""Where received bytes go."""

import errno
import fcntl
import hashlib
import os
import secrets
from contextlib import suppress
from typing import BinaryIO


def error_of(number: int) -> OSError:
    return OSError(number, os.strerror(number))


def look_at(folder: int, name: str) -> os.stat_result | None:
    """It follows no link."""
    with suppress(FileNotFoundError):
        return os.lstat(os.fsencode(name), dir_fd=folder)  # the encoding may fail
    return None


def check_room(folder: int, size: int) -> None:
    space = os.statvfs(folder)
    if space.f_blocks and size > space.f_bavail * space.f_frsize:
        raise error_of(errno.ENOSPC)


def hidden_name() -> str:
    return f".dataplane-{secrets.token_hex(8)}.part"


class PendingFile:
    """A file that gets its name only when it is whole. Where it can, it has none until then.

    With a `kept` name it goes on with what an earlier one has left there, and leaves its own.
    """

    def __init__(
        self, folder: int, name: str, overwrite: bool, mode: int = 0o666, kept: str | None = None
    ) -> None:
        self._name, self._overwrite, self.digest = name, overwrite, hashlib.sha256()
        fd = _open_kept(folder, kept, mode) if kept else None
        self._is_kept = self._has_name = fd is not None
        self._aside = kept if kept and self._is_kept else hidden_name()
        if fd is None:
            try:
                fd = os.open(".", os.O_TMPFILE | os.O_WRONLY, mode, dir_fd=folder)
            except OSError:  # not every file system has nameless files
                fd = os.open(self._aside, os.O_CREAT | os.O_EXCL | os.O_WRONLY, mode, dir_fd=folder)
                self._has_name = True
        self._file, self._folder = open(fd, "wb"), os.dup(folder)  # noqa: SIM115
        if self._is_kept:
            with open(fd, "rb", 0, closefd=False) as earlier:
                self.digest = hashlib.file_digest(earlier, "sha256")
        self.size = self._file.seek(0, os.SEEK_END)

    def write(self, data: bytes | memoryview) -> None:
        self._file.write(data)
        self.digest.update(data)
        self.size += len(data)

    def describe(self, mode: int, mtime_ns: int) -> None:
        self._file.flush()
        os.chmod(self._file.fileno(), mode)
        os.utime(self._file.fileno(), ns=(mtime_ns, mtime_ns))

    def commit(self) -> None:
        self._file.flush()
        os.fsync(self._file.fileno())
        self._is_kept = False
        if not self._overwrite:  # a link fails if the name has been taken meanwhile
            self._link(self._name)
            return
        if not self._has_name:
            self._link(self._aside)
            self._has_name = True
        os.replace(self._aside, self._name, src_dir_fd=self._folder, dst_dir_fd=self._folder)

    def close(self, discards: bool = False) -> None:
        if self._file.closed:
            return
        if self._has_name and (discards or not self._is_kept or not self.size):
            with suppress(OSError):
                os.unlink(self._aside, dir_fd=self._folder)
        os.close(self._folder)
        with suppress(OSError):
            self._file.close()

    def _link(self, name: str) -> None:
        # Given a folder's descriptor, Python calls linkat, which follows the link in /proc.
        os.link(f"/proc/self/fd/{self._file.fileno()}", name, dst_dir_fd=self._folder)


def _open_kept(folder: int, name: str, mode: int) -> int | None:
    """None if it is not ours alone."""
    try:
        fd = os.open(
            name, os.O_CREAT | os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK, mode, dir_fd=folder
        )
    except OSError:
        return None
    with suppress(OSError):
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if os.fstat(fd).st_nlink == 1 and os.lseek(fd, 0, os.SEEK_CUR) == 0:  # nor a pipe
            return fd
    os.close(fd)
    return None


class Passing:
    """An unbuffered stream, such as standard output. Closing this never blocks."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._waiting, self.digest = file, bytearray(), hashlib.sha256()

    def write(self, data: bytes | memoryview) -> None:
        self._waiting += data
        self.digest.update(data)

    def commit(self) -> None:
        while self._waiting:
            del self._waiting[: self._file.write(self._waiting) or 0]

    def close(self) -> None:
        self._waiting.clear()
