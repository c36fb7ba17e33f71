"""Where received bytes go."""

import errno
import os
import secrets
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO


class PendingFile:
    """A file that gets its name only when it is whole. Where it can, it has none until then."""

    def __init__(self, folder: Path, name: str, size: int | None, overwrite: bool) -> None:
        self._path, self._overwrite = folder / name, overwrite
        if os.path.lexists(os.fsencode(self._path)) and not overwrite:  # the encoding may fail
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))
        space = os.statvfs(folder)
        if space.f_blocks and (size or 0) > space.f_bavail * space.f_frsize:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        self._aside = folder / f".dataplane-{secrets.token_hex(8)}.part"
        try:
            fd = os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666)
            self._source = Path(f"/proc/self/fd/{fd}")
        except OSError:  # not every file system has nameless files
            fd = os.open(self._aside, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o666)
            self._source = self._aside
        self._file = open(fd, "wb", buffering=1 << 18)  # noqa: SIM115

    def write(self, data: bytes) -> None:
        self._file.write(data)

    def commit(self) -> None:
        self._file.flush()
        os.fsync(self._file.fileno())
        if not self._overwrite:  # a link fails if the name has been taken meanwhile
            self._link(self._path)
            return
        if self._source != self._aside:
            self._link(self._aside)
        self._aside.replace(self._path)

    def close(self) -> None:
        with suppress(OSError):
            self._file.close()
        with suppress(OSError):
            self._aside.unlink()

    def _link(self, path: Path) -> None:
        # Given a folder's descriptor, Python calls linkat, which follows the link in /proc.
        folder = os.open(path.parent, os.O_PATH)
        try:
            os.link(self._source, path.name, dst_dir_fd=folder)
        finally:
            os.close(folder)


class Passing:
    """An unbuffered stream, such as standard output. Closing this never blocks."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._waiting = file, bytearray()

    def write(self, data: bytes) -> None:
        self._waiting += data

    def commit(self) -> None:
        while self._waiting:
            del self._waiting[: self._file.write(self._waiting) or 0]

    def close(self) -> None:
        self._waiting.clear()
