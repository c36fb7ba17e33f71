"""The client of a running router's control socket."""

import json
import os
import select
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

from dataplane.engine.reports import Counters, PortCounters, Trace
from dataplane.files.storage import MAX_FILE_BYTES
from dataplane.inputs import InputError

VERSION = 1
MAX_REQUEST_BYTES = 1 << 20
_SECONDS = 120  # a large table takes a while to compile


@dataclass(frozen=True)
class Changes:
    """Routes are their lines, a server is `SID in SERVICE`, a file's code `plugin FILE`, and the
    rest keys like `ports.in0`."""

    added: list[str]
    removed: list[str]
    changed: list[str]


@dataclass(frozen=True)
class CaptureCounts:
    """`missed` frames were forwarded, but came too quickly to be kept."""

    frames: int
    missed: int


def check_size(request: bytes) -> None:
    if len(request) > MAX_REQUEST_BYTES:
        raise InputError(
            f"a request has at most {MAX_REQUEST_BYTES >> 20} MB; put this in the file, and reload"
        )


def _await_reply(replies: IO[bytes]) -> None:
    ready = select.poll()
    ready.register(replies, select.POLLIN)
    ready.poll()


class Client:
    """The router that `dataplane run --control PATH` runs. Changes are whole or not at all, and
    last until it reloads its file. Calls that take a router or a gateway take this too."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = os.fspath(path)

    def counters(self) -> Counters:
        keys = self._command("counters")
        return Counters(
            **keys | {"ports": {name: PortCounters(**one) for name, one in keys["ports"].items()}}
        )

    def routes(self) -> list[str]:
        """The configured ones, as lines."""
        return list(self._command("routes"))

    def reload(self) -> Changes:
        """Goes back to the router's file, as that is now."""
        return Changes(**self._command("reload"))

    def add_route(self, line: str, *, replace: bool = False) -> Changes:
        """With `replace`, in place of one with the same prefix, table and metric."""
        return Changes(**self._command("route.add", line=line, replace=replace))

    def remove_route(
        self, prefix: str, *, table: int | str = "main", metric: int | None = None
    ) -> Changes:
        return Changes(**self._command("route.remove", prefix=prefix, table=table, metric=metric))

    def set_server(self, sid: str, weight: int, *, service: str | None = None) -> Changes:
        """Adds a server or changes its weight; 0 drains it. `service` is like `[2001:db8::1]:80`,
        and is needed if there are several."""
        return Changes(**self._command("server.set", sid=sid, weight=weight, service=service))

    def remove_server(self, sid: str, *, service: str | None = None) -> Changes:
        return Changes(**self._command("server.set", sid=sid, weight=None, service=service))

    def trace(self, count: int = 1, filter: str = "", seconds: float = 10) -> list[Trace]:
        """The traces of the next frames that pass the filter, or of as many as come before
        the time is up, or KeyboardInterrupt."""
        with self._ask(
            "trace", {"count": count, "filter": filter, "seconds": seconds}, None
        ) as replies:
            try:
                _await_reply(replies)
            except KeyboardInterrupt:
                with socket.socket(fileno=os.dup(replies.fileno())) as connection:
                    connection.shutdown(socket.SHUT_WR)  # which ends the trace
            return [Trace(tuple(steps)) for steps in self._read(replies)]

    def capture(
        self,
        file: IO[bytes],
        filter: str = "",
        *,
        count: int | None = None,
        seconds: float | None = None,
    ) -> CaptureCounts:
        """Writes pcapng of what the ports receive and send, until a limit or KeyboardInterrupt."""
        frames = missed = 0
        with self._ask(
            "capture", {"filter": filter, "count": count, "seconds": seconds}, None
        ) as replies:
            try:
                while part := self._read(replies):
                    file.write(replies.read(part["bytes"]))
                    file.flush()
                    frames, missed = part["frames"], part["missed"]
            except KeyboardInterrupt:
                pass
        return CaptureCounts(frames, missed)

    def _command(self, name: str, **arguments: Any) -> Any:
        with self._ask(name, arguments, _SECONDS) as replies:
            return self._read(replies)

    @contextmanager
    def _ask(
        self, name: str, arguments: dict[str, Any], seconds: float | None
    ) -> Iterator[IO[bytes]]:
        keys = {"version": VERSION, "command": name, "arguments": arguments}
        request = json.dumps(keys, default=str).encode() + b"\n"
        check_size(request)
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(seconds)
            try:
                connection.connect(self._path)
                connection.sendall(request)
            except OSError as fault:
                raise self._silence(fault) from None
            with connection.makefile("rb") as replies:
                yield replies

    def _read(self, replies: IO[bytes]) -> Any:
        try:
            reply = json.loads(replies.readline(MAX_FILE_BYTES))
            error, result = reply.get("error"), reply.get("result")
        except (OSError, ValueError, AttributeError) as fault:
            raise self._silence(fault) from None
        if error:
            raise InputError(f"{self._path}: {error}")
        return result

    def _silence(self, fault: Exception) -> InputError:
        why = getattr(fault, "strerror", None) or "no proper answer"
        return InputError(
            f"{self._path}: no router answers there ({why}); if it has stopped, start it with "
            "`dataplane run CONFIG --control PATH`, as the same user"
        )
