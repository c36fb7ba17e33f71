"""The control socket of a running router. A request is a line of JSON, and so is its reply."""

import dataclasses
import json
import math
import os
import select
import socket
import socketserver
import stat
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dataplane.control.client import MAX_REQUEST_BYTES, VERSION, check_size
from dataplane.engine.capture import pcapng_packet, pcapng_start
from dataplane.engine.router import BaseRouter
from dataplane.engine.watching import capturing, parse_filter
from dataplane.files.storage import check_version
from dataplane.inputs import InputError

_SECONDS, _POLL_SECONDS = 10, 0.02
Commands = Mapping[str, Callable[..., Any]]


class _Handler(socketserver.StreamRequestHandler):
    timeout = _SECONDS
    router: BaseRouter
    commands: Commands
    tracing: threading.Lock

    def handle(self) -> None:
        with suppress(OSError):
            try:
                check_size(line := self.rfile.readline(MAX_REQUEST_BYTES + 1))
                request = json.loads(line)
                check_version(request["version"], VERSION)
                self._reply(result=self._run(request["command"], request["arguments"]))
            except (InputError, MemoryError) as error:
                self._reply(error=str(error) or "out of memory")
            except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
                self._reply(error=f"a malformed request: {error!r:.200}")

    def _run(self, name: str, arguments: dict[str, Any]) -> Any:
        own: Commands = {
            "counters": lambda: dataclasses.asdict(self.router.counters()),
            "filter": lambda filter: parse_filter(filter, self.router._worker),
            "trace": self._trace,
            "capture": self._capture,
            **self.commands,
        }
        return own[name](**arguments) if name in own else self.router._command(name, **arguments)

    def _reply(self, data: bytes = b"", **keys: Any) -> None:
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
        """While a router looks for frames to trace, all take its slower way."""
        if not self.tracing.acquire(blocking=False):
            raise InputError("another trace is running; end that first")
        try:
            self.router.trace(count, filter)
            for _ in self._ticks(seconds):
                if self.router._worker.c.tracer.started >= count:
                    break
            time.sleep(_POLL_SECONDS)  # for frames that wait for a neighbour
            return [one.steps for one in self.router.traces()]
        finally:
            self.router.trace(0)
            self.tracing.release()

    def _capture(self, filter: str, count: int | None, seconds: float | None) -> None:
        """Each line is followed by as many bytes of pcapng as it says."""
        self.connection.settimeout(None)
        total, data = 0, pcapng_start(self.router._worker.names)
        with capturing(self.router, filter) as capture:
            for _ in self._ticks(seconds):
                frames = capture.take()[: None if count is None else count - total]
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
def serve(router: BaseRouter, path: Path, commands: Commands | None = None) -> Iterator[None]:
    """Only the router's own user, and root, can connect."""
    shared = {"router": router, "commands": commands or {}, "tracing": threading.Lock()}
    handler = type("Handler", (_Handler,), shared)
    with socketserver.ThreadingUnixStreamServer(str(path), handler, False) as server:
        server.daemon_threads, server.request_queue_size = True, 128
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
            path.unlink(missing_ok=True)
