"""The client of a running router's control socket."""

import json
import logging
import os
import select
import socket
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any, Self

from dataplane.engine.observe.counters import Counters, PortCounters
from dataplane.engine.observe.watching import Trace
from dataplane.engine.runtime.reports import Changes
from dataplane.engine.state.views import HasState
from dataplane.files.storage import MAX_FILE_BYTES
from dataplane.inputs import InputError

VERSION = 1
MAX_REQUEST_BYTES = 1 << 20
_SECONDS = 120  # a large table takes a while to compile
log = logging.getLogger("dataplane")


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


def _await_reply(replies: IO[bytes], milliseconds: int | None = None) -> bool:
    ready = select.poll()
    ready.register(replies, select.POLLIN)
    return bool(ready.poll(milliseconds))


def check_batch_size(size: int) -> None:
    if not 0 <= size <= MAX_FILE_BYTES:
        raise InputError(f"a batch has at most {MAX_FILE_BYTES >> 20} MB; split it")


class _Connection:
    def __init__(self) -> None:
        self.socket = socket.socket(socket.AF_UNIX)
        self.replies = self.socket.makefile("rb")
        self.is_reusable, self._process = False, os.getpid()

    def is_usable(self) -> bool:
        """An idle connection has nothing to read, unless the router has closed it."""
        return self._process == os.getpid() and not _await_reply(self.replies, 0)

    def close(self) -> None:
        self.replies.close()
        self.socket.close()

    def __del__(self) -> None:
        if hasattr(self, "replies"):
            self.close()


class Client(HasState):
    """The router that `dataplane run --control PATH` runs. Calls that take a router or a gateway
    take this too. It keeps its connection, and opens another if the router has restarted.

    Changes are whole or not at all. They last until the router reloads its file or restarts, or
    with `keep` beyond that.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = os.fspath(path)
        self._idle: list[_Connection] = []

    def close(self) -> None:
        """Closes the connection. A later call opens another."""
        self._idle = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def counters(self) -> Counters:
        """The router's counters of ports, drops, behaviours and features."""
        keys = self.command("counters")
        return Counters(
            **keys | {"ports": {name: PortCounters(**one) for name, one in keys["ports"].items()}}
        )

    def routes(self) -> list[str]:
        """Those from the file and from commands, as lines."""
        return list(self.command("routes"))

    def reload(self) -> Changes:
        """Goes back to the router's file, as that is now."""
        return Changes(**self.command("reload"))

    def forget(self) -> list[str]:
        """Stops keeping the changes that were made with `keep`, and returns them."""
        return list(self.command("forget"))

    def table(self) -> Iterator[dict[str, Any]]:
        """The routes in force, as `dataplane show routes` lists them."""
        page: dict[str, Any] = {"next": None}
        while page := self.command("routes.table", after=page["next"]):
            yield from page["routes"]
            if not page["next"]:
                return

    def get_route(self, address: str, *, table: int | str = "main") -> dict[str, Any] | None:
        """The route that a packet to that address takes."""
        found: dict[str, Any] | None = self.command("route.get", address=address, table=table)
        return found

    def apply(self, changes: str | Iterable[str], *, keep: bool = False) -> None:
        """Applies lines like `route add fd00::/8 via 2001:db8::2`, all of them or none."""
        if not isinstance(changes, str):
            changes = "\n".join(line.replace("\n", " ").replace("\r", " ") for line in changes)
        check_batch_size(len(data := changes.encode(errors="replace")))
        with self._ask("batch", {"size": len(data), "keep": keep}, _SECONDS, data) as connection:
            self._read(connection)

    def add_route(self, line: str, *, replace: bool = False, keep: bool = False) -> Changes:
        """With `replace`, in place of one with the same prefix, table and metric."""
        return self._change("route.add", keep, line=line, replace=replace)

    def remove_route(
        self,
        prefix: str,
        *,
        table: int | str = "main",
        metric: int | None = None,
        keep: bool = False,
    ) -> Changes:
        """Removes a route. Give its table and metric where the prefix has several."""
        return self._change("route.remove", keep, prefix=prefix, table=table, metric=metric)

    def set_server(
        self, sid: str, weight: int, *, service: str | None = None, keep: bool = False
    ) -> Changes:
        """Adds a server or changes its weight; 0 drains it. `service` is like `[2001:db8::1]:80`,
        and is needed if there are several."""
        return self._change("server.set", keep, sid=sid, weight=weight, service=service)

    def remove_server(self, sid: str, *, service: str | None = None, keep: bool = False) -> Changes:
        """Removes a server from a service, which ends its connections."""
        return self._change("server.set", keep, sid=sid, weight=None, service=service)

    def trace(self, count: int = 1, filter: str = "", seconds: float = 10) -> list[Trace]:
        """The traces of the next frames that pass the filter, or of as many as come before
        the time is up, or KeyboardInterrupt."""
        with self._ask(
            "trace", {"count": count, "filter": filter, "seconds": seconds}, None
        ) as connection:
            try:
                _await_reply(connection.replies)
            except KeyboardInterrupt:
                connection.socket.shutdown(socket.SHUT_WR)  # which ends the trace
            return [Trace(tuple(steps)) for steps in self._read(connection)]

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
        ) as connection:
            try:
                while part := self._read(connection):
                    file.write(connection.replies.read(part["bytes"]))
                    file.flush()
                    frames, missed = part["frames"], part["missed"]
            except KeyboardInterrupt:
                pass
        return CaptureCounts(frames, missed)

    def command(self, name: str, **arguments: Any) -> Any:
        """For the other packages of dataplane; it is not public."""
        with self._ask(name, arguments, _SECONDS) as connection:
            return self._read(connection)

    def _change(self, name: str, keep: bool, **arguments: Any) -> Changes:
        """Routers of the first release know no `keep`."""
        return Changes(**self.command(name, **arguments, **({"keep": True} if keep else {})))

    @contextmanager
    def _ask(
        self, name: str, arguments: dict[str, Any], seconds: float | None, data: bytes = b""
    ) -> Iterator[_Connection]:
        """Without `seconds` the connection is not used again, since its client may end it."""
        keys = {"version": VERSION, "command": name, "arguments": arguments}
        request = json.dumps(keys | {"keep_open": bool(seconds)}, default=str).encode() + b"\n"
        check_size(request)
        try:
            connection = self._connect()
            connection.socket.settimeout(seconds)
            connection.socket.sendall(request + data)
        except OSError as fault:
            raise self._silence(fault) from None
        try:
            yield connection
        finally:
            self._idle.append(connection) if connection.is_reusable else connection.close()

    def _connect(self) -> _Connection:
        with suppress(IndexError):
            while not (connection := self._idle.pop()).is_usable():
                pass
            connection.is_reusable = False
            return connection
        connection = _Connection()
        connection.socket.settimeout(_SECONDS)
        connection.socket.connect(self._path)
        return connection

    def _read(self, connection: _Connection) -> Any:
        try:
            reply = json.loads(connection.replies.readline(MAX_FILE_BYTES))
            error, result = reply.get("error"), reply.get("result")
        except (OSError, ValueError, AttributeError) as fault:
            raise self._silence(fault) from None
        connection.is_reusable = bool(reply.get("keep_open"))
        for warning in reply.get("warnings", ()):
            log.warning("%s", warning)
        if error:
            raise InputError(f"{self._path}: {error}")
        return result

    def _silence(self, fault: Exception) -> InputError:
        why = getattr(fault, "strerror", None) or "no proper answer"
        return InputError(
            f"{self._path}: no router answers there ({why}); if it has stopped, start it with "
            "`dataplane run CONFIG --control PATH`, as the same user"
        )
