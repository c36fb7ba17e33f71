"""The control socket of a running router. A request is a line of JSON, and so is its reply."""

import functools
import inspect
import json
import logging
import math
import os
import select
import socket
import socketserver
import stat
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, get_type_hints

import pydantic

from dataplane.control.client import MAX_REQUEST_BYTES, VERSION, check_batch_size, check_size
from dataplane.control.operator import Operator
from dataplane.engine.observe.capture import pcapng_packet, pcapng_start
from dataplane.engine.observe.watching import capturing
from dataplane.files.storage import check_version
from dataplane.inputs import InputError, checked, explained

_SECONDS, _POLL_SECONDS = 10, 0.02
_logged = ContextVar[list[str] | None]("logged", default=None)
log = logging.getLogger("dataplane")


class _Malformed(InputError):
    def __init__(self, cause: object) -> None:
        super().__init__(f"a malformed request: {cause!s:.200}")


class _Request(pydantic.BaseModel):
    version: Any
    command: str
    arguments: dict[str, Any]
    keep_open: bool = False  # for further requests


class _Server(socketserver.ThreadingUnixStreamServer):
    daemon_threads, request_queue_size = True, 128

    def __init__(self, path: Path, operator: Operator) -> None:
        super().__init__(str(path), _Handler, bind_and_activate=False)
        self.operator, self.tracing = operator, threading.Lock()
        self.connections: set[socket.socket] = set()


@functools.cache
def _arguments_of(function: Callable[..., Any]) -> type[pydantic.BaseModel]:
    hints = get_type_hints(function)
    fields: dict[str, Any] = {
        name: (hints[name], ... if one.default is one.empty else one.default)
        for name, one in inspect.signature(function).parameters.items()
        if name != "self"
    }
    return pydantic.create_model("arguments", __config__={"extra": "forbid"}, **fields)


def _checked(command: Callable[..., Any], arguments: dict[str, Any]) -> dict[str, Any]:
    try:
        return vars(checked(_arguments_of(getattr(command, "__func__", command)), arguments))
    except InputError as error:
        raise _Malformed(error) from None


@contextmanager
def _warnings() -> Iterator[Any]:
    """Lists those that this thread logs meanwhile."""
    texts: list[str] = []
    token = _logged.set(texts)
    try:
        yield texts
    finally:
        _logged.reset(token)


def _note_warning(record: logging.LogRecord) -> bool:
    if record.levelno == logging.WARNING and (texts := _logged.get()) is not None:
        texts.append(record.getMessage())
    return True


class _Handler(socketserver.StreamRequestHandler):
    timeout = _SECONDS
    server: _Server

    def handle(self) -> None:
        self.router, self._keeps_open = self.server.operator.router, False
        self.server.connections.add(self.connection)
        try:
            with suppress(OSError):
                self._answer()
                while self._keeps_open and self._awaits_request():
                    self._answer()
        finally:
            self.server.connections.discard(self.connection)

    def _awaits_request(self) -> bool:
        self.connection.settimeout(None)
        has_more = bool(self.rfile.peek(1))  # type: ignore[attr-defined]
        self.connection.settimeout(_SECONDS)
        return has_more

    def _answer(self) -> None:
        self._keeps_open, name = False, "?"
        line = self.rfile.readline(MAX_REQUEST_BYTES + 1)
        try:
            check_size(line)
            try:
                with explained():
                    request = _Request.model_validate_json(line)
            except InputError as error:
                raise _Malformed(error) from None
            check_version(request.version, VERSION)
            self._keeps_open, name = request.keep_open, request.command
            with _warnings() as warnings:
                result = self._run(name, request.arguments)
        except (InputError, MemoryError) as error:
            self._reply(error=str(error) or "out of memory")
        except (ConnectionError, TimeoutError):
            raise
        except Exception as error:
            log.exception("an internal error in the command %r", name)
            self._reply(error=f"an internal error: {error!r:.200}; the router's log has more")
        else:
            self._reply(result=result, **({"warnings": warnings} if warnings else {}))

    def _run(self, name: str, arguments: dict[str, Any]) -> Any:
        own = {"trace": self._trace, "capture": self._capture, "batch": self._batch}.get(name)
        command, is_features = (own, False) if own else self.server.operator.find(name)
        assert callable(command)
        arguments = _checked(command, arguments)
        return self.router.command(name, **arguments) if is_features else command(**arguments)

    def _batch(self, size: int, keep: bool) -> None:
        """The request is followed by that many bytes of lines. Fewer change nothing."""
        keeps_open, self._keeps_open = self._keeps_open, False
        check_batch_size(size)
        if len(data := self.rfile.read(size)) < size:
            raise InputError("the batch ends early, so nothing has changed")
        self._keeps_open = keeps_open
        self.server.operator.apply(data.decode(errors="replace"), keep)

    def _reply(self, data: bytes = b"", **keys: Any) -> None:
        keys |= {"keep_open": True} if self._keeps_open else {}
        self.wfile.write(json.dumps({"version": VERSION} | keys).encode() + b"\n" + data)

    def _ticks(self, seconds: float | None) -> Iterator[None]:
        """For that long, or until the client goes."""
        if seconds is not None and not 0 < seconds < math.inf:
            raise InputError(f"cannot wait for {seconds} s; give a time above 0")
        deadline, gone = time.monotonic() + (seconds or math.inf), select.poll()
        gone.register(self.connection, select.POLLRDHUP)
        while time.monotonic() < deadline and not gone.poll(_POLL_SECONDS * 1000):
            yield

    def _trace(self, count: int, filter: str, seconds: float) -> list[tuple[str, ...]]:
        """While a router looks for frames to trace, all take the slow path."""
        if not self.server.tracing.acquire(blocking=False):
            raise InputError("another trace is running; end that first")
        try:
            self.router.trace(count, filter)
            for _ in self._ticks(seconds):
                if self.router.core.workers.first.tracer.started >= count:
                    break
            time.sleep(_POLL_SECONDS)  # for frames that wait for a neighbour
            return [one.steps for one in self.router.traces()]
        finally:
            self.router.trace(0)
            self.server.tracing.release()

    def _capture(self, filter: str, count: int | None, seconds: float | None) -> None:
        """Each line is followed by as many bytes of pcapng as it says."""
        self.connection.settimeout(None)
        names = dict(self.router.core.workers.names)
        total, data = 0, pcapng_start([names.get(n, "") for n in range(max(names) + 1)])
        with capturing(self.router.core.context, filter) as capture:
            for _ in self._ticks(seconds):
                frames = [one for one in capture.take() if one[1] in names]
                frames = frames[: None if count is None else count - total]
                total += len(frames)
                if data := data + b"".join(pcapng_packet(*one) for one in frames):
                    self._reply(
                        data, result={"bytes": len(data), "frames": total, "missed": capture.missed}
                    )
                data = b""
                if total == count:
                    return


def _clear_stale(path: Path) -> None:
    """A router that was killed leaves its socket behind."""
    with suppress(FileNotFoundError), socket.socket(socket.AF_UNIX) as probe:
        if not stat.S_ISSOCK(path.lstat().st_mode):
            raise InputError(f"{path} exists and is no socket; choose another path")
        try:
            probe.connect(str(path))
        except ConnectionRefusedError:
            path.unlink()
        else:
            raise InputError(f"{path} is the socket of a running program; choose another path")


@contextmanager
def serve(operator: Operator, path: Path) -> Iterator[None]:
    """Only the router's own user, and root, can connect."""
    log.addFilter(_note_warning)
    with _Server(path, operator) as server:
        try:
            _clear_stale(path)
            os.fchmod(server.fileno(), 0o600)
            server.server_bind()
        except OSError as error:
            raise InputError(
                f"{path}: cannot make a socket there ({error.strerror or error}); fix the path"
            ) from None
        server.server_activate()
        threading.Thread(target=server.serve_forever, name="control", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
            for connection in [*server.connections]:
                with suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)
            path.unlink(missing_ok=True)
