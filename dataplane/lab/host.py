"""A lab's Linux hosts, and the programs that run in them."""

import fcntl
import os
import re
import select
import signal
import socket
import subprocess
import sysconfig
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import tomli_w

from dataplane.inputs import InputError, split_words
from dataplane.lab.holder import EXTRA_FD, PIDFD_SEND_SIGNAL, checked, libc
from dataplane.lab.namespaces import Namespace
from dataplane.lab.waiting import wait_until
from dataplane.topology.addressing import Addressing

Words = str | Sequence[object]
_CLOSE_ON_EXEC = 1
_LISTENING = {"tcp": "0A", "tcp6": "0A", "udp": "07", "udp6": "07"}


def _memory_file() -> IO[bytes]:
    fd = checked(libc.memfd_create(b"output", _CLOSE_ON_EXEC))
    fcntl.fcntl(fd, fcntl.F_SETFL, os.O_APPEND)
    return open(fd, "rb")


def _contents(file: IO[bytes] | None) -> str:
    data = os.pread(file.fileno(), os.fstat(file.fileno()).st_size, 0) if file else b""
    return data.decode(errors="replace")


def cpu_seconds(process: Path) -> float:
    """Of all threads in a folder of /proc, with the time that the kernel works on their behalf."""
    tasks = (process / "task").glob("*/schedstat")
    return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9


class Process:
    """A program in a host. It ends with the lab at the latest."""

    def __init__(
        self, args: list[str], handle: int, status: int, outputs: Sequence[IO[bytes] | None]
    ) -> None:
        self.args = args
        self._handle = open(handle, "rb", buffering=0)  # noqa: SIM115
        self._status = open(status, "rb", buffering=0)  # noqa: SIM115
        self._outputs = outputs
        self._returncode: int | None = None

    def proc_folder(self) -> Path:
        """Its folder in the caller's /proc. It is not public."""
        about = Path(f"/proc/self/fdinfo/{self._handle.fileno()}").read_text()
        return Path("/proc", re.findall(r"Pid:\s+(\d+)", about)[0])

    @property
    def stdout(self) -> str:
        """All that it has written so far."""
        return _contents(self._outputs[0])

    @property
    def stderr(self) -> str:
        """All that it has written to standard error so far."""
        return _contents(self._outputs[1])

    def poll(self) -> int | None:
        """Its exit status, or None while it runs."""
        with suppress(subprocess.TimeoutExpired):
            self.wait(0)
        return self._returncode

    def wait(self, timeout: float | None = None) -> int:
        """Its exit status, or minus the signal that ended it."""
        if self._returncode is None:
            ready = select.poll()
            ready.register(self._status)
            if not ready.poll(None if timeout is None else timeout * 1000):
                raise subprocess.TimeoutExpired(self.args, timeout or 0, self.stdout, self.stderr)
            self._returncode = int(self._status.read(16) or -signal.SIGKILL)
        return self._returncode

    def send_signal(self, number: int) -> None:
        """Sends it a signal, unless it has ended."""
        with suppress(ProcessLookupError):
            checked(libc.syscall(PIDFD_SEND_SIGNAL, self._handle.fileno(), int(number), None, 0))

    def __del__(self) -> None:
        for file in (self._handle, self._status, *self._outputs):
            if file:
                file.close()


class Host:
    """Commands are lists of words, or lines that are split as a shell would, though none runs.

    In them {node}, {node.ipv4} and {node.sid} stand for addresses.
    """

    def __init__(
        self,
        name: str,
        namespace: Namespace,
        addressing: Addressing,
        folder: Path,
        engine: Mapping[str, Any] | None = None,
    ) -> None:
        self.name = name
        self._engine = engine
        self.namespace = namespace
        self._addressing = addressing
        self._folder = folder

    def start(
        self,
        command: Words,
        *,
        env: Mapping[str, str] | None = None,
        stdin: Any = None,
        stdout: Any = None,
        stderr: Any = None,
    ) -> Process:
        """Starts a program. Output that is not sent to a file or descriptor is kept."""
        given = (
            split_words(command) if isinstance(command, str) else [str(word) for word in command]
        )
        if not given:
            raise InputError(f"{self.name}: the command is empty; name a program")
        if any(isinstance(stream, int) and stream < 0 for stream in (stdin, stdout, stderr)):
            raise InputError("pass files or descriptors, not subprocess's constants; try os.pipe()")
        words = self._addressing.expand(given)
        kept = [_memory_file() if stream is None else None for stream in (stdout, stderr)]
        with open(os.devnull, "rb") as nothing, _memory_file() as config:
            streams = [nothing if stdin is None else stdin, kept[0] or stdout, kept[1] or stderr]
            # So that `dataplane` is found, though its environment may not be activated.
            search = f"{os.environ.get('PATH', os.defpath)}:{sysconfig.get_path('scripts')}"
            environment = os.environ | {"PATH": search}
            if self._engine:  # a file with no name cannot be left behind
                os.write(config.fileno(), tomli_w.dumps({"version": 1, **self._engine}).encode())
                streams.append(config)
                environment["DATAPLANE_CONFIG"] = f"/dev/fd/{EXTRA_FD}"
            environment |= env or {}
            fds = [stream if isinstance(stream, int) else stream.fileno() for stream in streams]
            try:
                handle, status = self.namespace.call(
                    "spawn", fds, words=words, environment=environment, folder=str(self._folder)
                )
            except OSError as error:
                raise InputError(
                    f"{self.name}: cannot run {words[0]} ({error.strerror}); "
                    "install it, or fix its name"
                ) from None
        return Process(words, handle, status, kept)

    def run(
        self, command: Words, *, timeout: float | None = 60, check: bool = True, **options: Any
    ) -> subprocess.CompletedProcess[str]:
        """Runs a program to its end. As subprocess.run, with text captured and `check` on."""
        process = self.start(command, **options)
        try:
            status = process.wait(timeout)
        finally:
            process.send_signal(signal.SIGKILL)
        if check and status:
            error = subprocess.CalledProcessError(
                status, process.args, process.stdout, process.stderr
            )
            error.add_note(process.stderr)
            raise error
        return subprocess.CompletedProcess(process.args, status, process.stdout, process.stderr)

    def wait_for_port(self, port: int, timeout: float = 20) -> None:
        """Waits until a program listens on a TCP or UDP port. It sends nothing."""
        failure = f"nothing listens on port {port} of {self.name}"
        wait_until(lambda: self.count_listeners(port), failure, timeout)

    def socket(
        self, family: int = socket.AF_INET6, type: int = socket.SOCK_STREAM, proto: int = 0
    ) -> socket.socket:
        """A socket of this host, for use in the calling process."""
        return self.namespace.socket(family, type, proto)

    def count_listeners(self, port: int) -> int:
        """It is not public."""
        return sum(
            fields[1].endswith(f":{port:04X}") and fields[3] == state
            for table, state in _LISTENING.items()
            for fields in map(
                str.split, self.namespace.read(f"/proc/self/net/{table}").splitlines()
            )
        )
