"""Makes a manifest's files and folders inside a folder. It follows no link on the way."""

import hashlib
import os
import stat
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

from dataplane.bier.transfer.manifest import NOTHING, Entry, UnsafeNameError
from dataplane.bier.transfer.targets import PendingFile, check_room, hidden_name, look_at

RESUMABLE = 4 << 20  # of a file from this size on, a part is kept for the next attempt
_MOST_COMMITS, _PERMISSIONS, _OWN = 32, 0o777, 0o700
_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW


class DamagedError(Exception):
    pass


def _name(entry: Entry) -> str:
    return entry.path.rpartition("/")[2]


def _kept_name(entry: Entry, content: str = "") -> str:
    """Without `content`, what the parts of all the file's versions begin with."""
    start = f".dataplane-{hashlib.sha256(_name(entry).encode()).hexdigest()[:16]}-"
    return f"{start}{content[:32]}.part" if content else start


def _commit(file: PendingFile) -> None:
    with closing(file):
        file.commit()


class Tree:
    """`conflicts` are the paths that are taken by something else, which stays."""

    def __init__(self, root: Path, entries: Sequence[Entry], overwrite: bool) -> None:
        self.entries, self._root, self._overwrite = entries, root, overwrite
        self.conflicts: dict[str, None] = {}
        self.bytes = self.skipped = 0  # that are in place; and files that were there before
        self._open = "", os.open(root, os.O_RDONLY | os.O_DIRECTORY)
        self._root_fd = os.dup(self._open[1])
        self._wanted: dict[int, int] = {}  # by an entry's index, the offset that comes next
        self._files: dict[int, PendingFile] = {}
        self._folders: list[tuple[Entry, bool]] = []  # with whether it is to get its mode
        self._parts: dict[str, list[str]] = {}  # by folder, the names of kept parts
        self._coming = deque[tuple[int, int]]()  # indexes and offsets
        self._commits = deque[tuple[Entry, Future[None]]]()
        self._threads = ThreadPoolExecutor(4)  # which wait for the disk

    @property
    def is_whole(self) -> bool:
        return not self._wanted

    @property
    def is_cut_short(self) -> bool:
        """Whether the sender has announced more than has come."""
        return bool(self._coming)

    def survey(self) -> list[int]:
        """Makes all that needs no data, and returns from where each file is wanted."""
        for index, entry in enumerate(self.entries):
            if entry.path.rpartition("/")[0] in self.conflicts:
                self.conflicts[entry.path] = None
                continue
            found = look_at(self._folder_of(entry), _name(entry))
            if entry.kind == "folder":
                self._make_folder(entry, found)
            elif found and self._is_same(entry, found):
                self._keep(entry, found)
            elif found and (not self._overwrite or stat.S_ISDIR(found.st_mode)):
                self.conflicts[entry.path] = None
            elif entry.kind == "link":
                self._make_link(entry)
            else:
                self._want(index, entry)
        check_room(
            self._root_fd, sum(self.entries[one].size - at for one, at in self._wanted.items())
        )
        return [self._wanted.get(index, NOTHING) for index in range(len(self.entries))]

    def expect(self, offsets: Sequence[int]) -> None:
        """From where the sender gives each file."""
        sizes = (one.size for one in self.entries)
        pairs = enumerate(zip(offsets, sizes, strict=True))
        self._coming = deque((index, at) for index, (at, size) in pairs if 0 <= at < size)

    def write(self, data: memoryview) -> None:
        while data and self._coming:
            index, offset = self._coming.popleft()
            entry = self.entries[index]
            part, data = data[: entry.size - offset], data[entry.size - offset :]
            if offset + len(part) < entry.size:
                self._coming.appendleft((index, offset + len(part)))
            if 0 <= (known := self._wanted.get(index, NOTHING) - offset) < len(part):
                self._add(index, part[known:])

    def finish(self) -> None:
        """Waits until all files have their names."""
        self._await_commits(0)
        for entry, gets_mode in reversed(self._folders):
            with suppress(PermissionError):  # it is another user's
                os.utime(folder := self._enter(entry.path), ns=(entry.mtime_ns, entry.mtime_ns))
                if gets_mode:
                    os.chmod(folder, entry.mode & _PERMISSIONS)

    def discard_parts(self) -> None:
        for file in self._files.values():
            file.close(discards=True)

    def close(self) -> None:
        self._threads.shutdown()
        for file in self._files.values():
            file.close()
        os.close(self._open[1])
        os.close(self._root_fd)

    def _enter(self, path: str) -> int:
        """The descriptor is good until the next call."""
        if path != self._open[0]:
            is_inside = path.startswith(f"{self._open[0]}/")
            fd = os.dup(self._open[1] if is_inside else self._root_fd)
            for name in filter(None, path[len(self._open[0]) * is_inside :].split("/")):
                try:
                    inner = os.open(name, _FOLDER, dir_fd=fd)
                finally:
                    os.close(fd)
                fd = inner
            os.close(self._open[1])
            self._open = path, fd
        return self._open[1]

    def _folder_of(self, entry: Entry) -> int:
        return self._enter(entry.path.rpartition("/")[0])

    def _make_folder(self, entry: Entry, found: os.stat_result | None) -> None:
        """It stays writable until the end. One that was there keeps a mode that is not ours."""
        folder, working = self._folder_of(entry), entry.mode & _PERMISSIONS | _OWN
        if found and not stat.S_ISDIR(found.st_mode):
            if not self._overwrite:
                self.conflicts[entry.path] = None
                return
            os.unlink(_name(entry), dir_fd=folder)
            found = None
        if not found:
            os.mkdir(_name(entry), _OWN, dir_fd=folder)
        is_ours = not found or self._overwrite or found.st_mode & _PERMISSIONS | _OWN == working
        with suppress(PermissionError):
            if is_ours:
                os.chmod(self._enter(entry.path), working)
        self._folders.append((entry, is_ours))

    def _make_link(self, entry: Entry) -> None:
        root = self._root.resolve()
        if not Path(os.path.realpath((root / entry.path).parent / entry.content)).is_relative_to(
            root
        ):
            raise UnsafeNameError(f"the link {entry.path!a:.200} leads outside")
        folder, name = self._folder_of(entry), hidden_name() if self._overwrite else _name(entry)
        os.symlink(entry.content, name, dir_fd=folder)
        os.utime(name, ns=(entry.mtime_ns, entry.mtime_ns), dir_fd=folder, follow_symlinks=False)
        if self._overwrite:
            os.replace(name, _name(entry), src_dir_fd=folder, dst_dir_fd=folder)

    def _read(self, entry: Entry) -> int:
        return os.open(
            _name(entry), os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=self._folder_of(entry)
        )

    def _is_same(self, entry: Entry, found: os.stat_result) -> bool:
        """By its content, because builds often give all their files one time."""
        if entry.kind == "link":
            is_link = stat.S_ISLNK(found.st_mode)
            return (
                is_link
                and os.readlink(_name(entry), dir_fd=self._folder_of(entry)) == entry.content
            )
        if not stat.S_ISREG(found.st_mode) or found.st_size != entry.size:
            return False
        with suppress(PermissionError), open(self._read(entry), "rb", 0) as file:
            return hashlib.file_digest(file, "sha256").hexdigest() == entry.content
        return False

    def _keep(self, entry: Entry, found: os.stat_result) -> None:
        self.bytes, self.skipped = self.bytes + entry.size, self.skipped + (entry.kind == "file")
        if self._overwrite and entry.kind == "file":
            with suppress(PermissionError), open(self._read(entry), "rb", 0) as file:
                os.chmod(file.fileno(), entry.mode & _PERMISSIONS)
                os.utime(file.fileno(), ns=(entry.mtime_ns, entry.mtime_ns))
        elif entry.kind == "file" and (found.st_mode ^ entry.mode) & _PERMISSIONS:
            self.conflicts[entry.path] = None

    def _want(self, index: int, entry: Entry) -> None:
        self._wanted[index] = 0
        if not entry.size or (entry.size >= RESUMABLE and self._has_part(entry)):
            self._wanted[index] = (file := self._open_file(index)).size
            self.bytes += file.size
            if file.size >= entry.size:
                self._conclude(index)

    def _has_part(self, entry: Entry) -> bool:
        """It removes those of the file's other versions."""
        folder, path = self._folder_of(entry), entry.path.rpartition("/")[0]
        if path not in self._parts:
            self._parts[path] = [one for one in os.listdir(folder) if one.startswith(".dataplane-")]
        start, own = _kept_name(entry), _kept_name(entry, entry.content)
        for name in (one for one in self._parts[path] if one.startswith(start) and one != own):
            os.unlink(name, dir_fd=folder)
        return own in self._parts[path]

    def _open_file(self, index: int) -> PendingFile:
        if index not in self._files:
            entry = self.entries[index]
            kept = _kept_name(entry, entry.content) if entry.size >= RESUMABLE else None
            self._files[index] = PendingFile(
                self._folder_of(entry), _name(entry), self._overwrite, 0o600, kept
            )
        return self._files[index]

    def _add(self, index: int, part: memoryview) -> None:
        self._open_file(index).write(part)
        self._wanted[index] += len(part)
        self.bytes += len(part)
        if self._wanted[index] == self.entries[index].size:
            self._conclude(index)

    def _conclude(self, index: int) -> None:
        entry, file = self.entries[index], self._files[index]
        if file.digest.hexdigest() != entry.content:
            file.close(discards=True)
            raise DamagedError(entry.path)
        file.describe(entry.mode & _PERMISSIONS, entry.mtime_ns)
        del self._files[index], self._wanted[index]
        self._commits.append((entry, self._threads.submit(_commit, file)))
        self._await_commits(_MOST_COMMITS)

    def _await_commits(self, most: int) -> None:
        while len(self._commits) > most:
            entry, commit = self._commits.popleft()
            try:
                commit.result()
            except FileExistsError:
                self.conflicts[entry.path] = None
