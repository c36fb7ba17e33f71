"""The control socket of a running router. A connection carries one line of JSON each way."""

import json
import os
import socket
import socketserver
import stat
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dataplane.engine.router import BaseRouter
from dataplane.inputs import InputError, check_version

VERSION = 1
MAX_MESSAGE_BYTES = 1 << 20
_SECONDS = 10


class Client:
    """The router that `dataplane run --control PATH` runs, for calls that take a gateway."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = os.fspath(path)

    def _command(self, name: str, **arguments: Any) -> Any:
        request = {"version": VERSION, "command": name, "arguments": arguments}
        try:
            with socket.socket(socket.AF_UNIX) as connection:
                connection.settimeout(_SECONDS)
                connection.connect(self._path)
                connection.sendall(json.dumps(request).encode() + b"\n")
                with connection.makefile("rb") as replies:
                    reply = json.loads(replies.readline(MAX_MESSAGE_BYTES))
            error, result = reply.get("error"), reply.get("result")
        except (OSError, ValueError, AttributeError) as fault:
            why = getattr(fault, "strerror", None) or "no proper answer"
            raise InputError(
                f"{self._path}: no router answers there ({why}); start one with "
                "`dataplane run CONFIG --control PATH`, as the same user"
            ) from None
        if error:
            raise InputError(f"{self._path}: {error}")
        return result


def _answer(router: BaseRouter, line: bytes) -> dict[str, Any]:
    try:
        request = json.loads(line)
        check_version(request["version"], VERSION)
        return {"result": router._command(request["command"], **request["arguments"])}
    except InputError as error:
        return {"error": str(error)}
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        return {"error": f"a malformed request: {error!r:.200}"}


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
def serve(router: BaseRouter, path: Path) -> Iterator[None]:
    """Only the router's own user, and root, can connect."""

    class Handler(socketserver.StreamRequestHandler):
        timeout = _SECONDS

        def handle(self) -> None:
            with suppress(OSError):
                reply = _answer(router, self.rfile.readline(MAX_MESSAGE_BYTES))
                self.wfile.write(json.dumps({"version": VERSION} | reply).encode() + b"\n")

    with socketserver.ThreadingUnixStreamServer(str(path), Handler, False) as server:
        server.daemon_threads, server.request_queue_size = True, 128
        try:
            _clear_stale(path)
            os.fchmod(server.fileno(), 0o600)
            server.server_bind()
        except OSError as error:
            raise InputError(
                f"{path}: cannot make a socket there ({error.strerror or error}); mend the path"
            ) from None
        server.server_activate()
        threading.Thread(target=server.serve_forever, name="control", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
            path.unlink(missing_ok=True)
